"""Calibrating while an Ignite engine runs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sized
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ignite.engine import Engine, Events
from monai.apps.utils import get_logger
from torch.nn import Module

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.dataset.subject_inference import independence_text
from monai_consema.errors import ConsemaError
from monai_consema.files.atomic import check_outputs
from monai_consema.handlers.calibrator import ConformalMarginCalibrator, PathLike
from monai_consema.handlers.engine_calibrator import EngineCalibrator
from monai_consema.handlers.rank_sync import RankExchange, current_rank
from monai_consema.options.declarations import DEFAULTS, Options, in_help_order
from monai_consema.options.docstrings import described

if TYPE_CHECKING:
    from typing_extensions import Unpack

_LOG = get_logger(__name__)


@described(ConformalMarginCalibrator, options=in_help_order(Options))
class ConformalCalibrationHandler:
    """Calibrate while a MONAI evaluator, or any Ignite engine, runs.

    It is ``ConformalMarginCalibrator``, called for each batch. Use cases that
    the model was neither trained nor tuned on, so not those of a training's
    validation. After each epoch the margins go to ``engine.state.metrics``, as
    ``conformal_margin_<label>`` or ``conformal_margin_<group>_<label>``. In a
    distributed run, attach it on every rank: all get the result, a case that a
    sampler repeats counts once, and rank 0 writes.

    Example:
        >>> import torch
        >>> from ignite.engine import Engine
        >>> from monai_consema import ConformalCalibrationHandler
        >>> pred = torch.tensor([[[[1, 0, 0, 0]]]])  # batch, channel, x, y
        >>> label = torch.tensor([[[[1, 1, 1, 0]]]])
        >>> engine = Engine(lambda engine, batch: batch)
        >>> ConformalCalibrationHandler(alpha=0.1).attach(engine)
        >>> state = engine.run([{"pred": pred, "label": label}] * 9)
        >>> state.metrics
        {'conformal_margin_1': 2}

    Args:
        save_path: the calibration file to write after each epoch, or None for none.
        output_transform: takes ``engine.state.output`` to (predictions, truths), each a batch or
            a list of channel-first cases. By default the keys ``pred`` and ``label`` are used.
        truth: ... ``output_transform`` then need return only the predictions.

    Attributes:
        calibration: the ``Calibration`` of the last epoch; None until it ends.
    """

    def __init__(
        self,
        save_path: PathLike | None = None,
        *,
        alpha: float = DEFAULTS["alpha"],
        tau: float = DEFAULTS["tau"],
        element: Any = DEFAULTS["element"],
        labels: Any = None,
        spacing: Any = None,
        output_transform: Callable[[Any], Any] | None = None,
        truth: PathLike | None = None,
        network: Module | None = None,
        subject_key: Hashable | None = None,
        group_key: Hashable | None = None,
        fold_key: Hashable | None = None,
        cases: PathLike | None = None,
        members: Any = None,
        doubt: Hashable | None = None,
        image_key: Hashable | None = None,
        images: PathLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._calibrator = EngineCalibrator(
            alpha,
            tau,
            element,
            labels=labels,
            spacing=spacing,
            truth=truth,
            network=network,
            subject_key=subject_key,
            group_key=group_key,
            fold_key=fold_key,
            cases=cases,
            members=members,
            doubt=doubt,
            image_key=image_key,
            images=images,
            **options,
        )
        self.save_path, self.output_transform, self.network = save_path, output_transform, network
        self.settings = self._calibrator.settings
        self.calibration: Calibration | None = None
        self._exchange: RankExchange | None = None
        self._metric_names: list[str] = []

    def attach(self, engine: Engine) -> None:
        """Score each case that the engine runs, and calibrate after each epoch.

        Args:
            engine: an Ignite engine. A MONAI evaluator calls this itself,
                for each of its ``val_handlers``.
        """
        engine.add_event_handler(Events.EPOCH_STARTED, self._start)
        engine.add_event_handler(Events.ITERATION_COMPLETED, self._score)
        engine.add_event_handler(Events.EPOCH_COMPLETED, self._finish)
        engine.run = self._guarded(engine, engine.run)  # type: ignore[method-assign]

    def _guarded(self, engine: Engine, run: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap ``engine.run``, so that the other ranks never wait for this one in vain.

        An engine with no data fires no event, and one that fails never ends its epoch.
        """

        @wraps(run)
        def guarded_run(*args: Any, **kwargs: Any) -> Any:
            data = getattr(engine, "data_loader", args[0] if args else kwargs.get("data"))
            self._exchange = RankExchange()
            failure: BaseException = ConsemaError("its engine stopped before the epoch's end")
            try:
                is_empty = isinstance(data, Sized) and _length(data) == 0
                if not is_empty:
                    return run(*args, **kwargs)
                self._reset(engine)
                self._finish(engine)
                return engine.state
            except BaseException as error:
                failure = error
                raise
            finally:
                if self._exchange:
                    self._exchange.post("scored", failure)

        return guarded_run

    def _start(self, engine: Engine) -> None:
        """Begin an epoch: drop the last one's results, and check that the file can be written."""
        self._exchange = self._exchange or RankExchange()
        self.calibration = None
        for name in self._metric_names:
            engine.state.metrics.pop(name, None)
        self._reset(engine)
        if self.save_path is not None and current_rank() == 0:
            check_outputs([Path(self.save_path)], [], overwrite=True)

    def _reset(self, engine: Engine) -> None:
        self._calibrator.network = self.network
        self._calibrator.start_epoch(engine)

    def _score(self, engine: Engine) -> None:
        self._calibrator.accumulate_iteration(engine, self.output_transform)

    def _finish(self, engine: Engine) -> None:
        """End an epoch: calibrate, save on rank 0, and put the margins into the metrics."""
        exchange, self._exchange = self._exchange or RankExchange(), None
        calibration, used, aside = self._calibrator.finish_epoch(exchange)
        if current_rank() == 0:
            try:
                if self.save_path is not None:
                    calibration.save(self.save_path)
            except BaseException as error:
                exchange.post("saved", error)
                raise
            exchange.post("saved")
            wrote = f" Wrote {self.save_path}." if self.save_path else ""
            independence = independence_text([case.id for case in (*used, *aside)])
            _LOG.info("%r %s%s", calibration, independence, wrote)
        exchange.expect("saved", range(1))
        self.calibration = calibration
        margins = {_metric_name(entry): entry.margin for entry in calibration.entries}
        engine.state.metrics.update(margins)
        self._metric_names = list(margins)


def _metric_name(entry: LabelMargin) -> str:
    """Return the key of an entry's margin in ``engine.state.metrics``."""
    if entry.group:
        return f"conformal_margin_{entry.group}_{entry.label.name}"
    return f"conformal_margin_{entry.label.name}"


def _length(data: Sized) -> int | None:
    """Return the length of the data, or None if it has none."""
    try:
        return len(data)
    except TypeError:  # a DataLoader over an iterable data set
        return None
