"""Calibrating while an Ignite engine runs."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Sized
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ignite.engine import Engine, Events
from monai.apps.utils import get_logger
from torch.nn import Module

from monai_consema.batch.calibrate import Concluded, conclude, measure_case
from monai_consema.calibration.docstrings import described
from monai_consema.calibration.measurement import Measurement
from monai_consema.calibration.options import (
    DEFAULTS,
    Options,
    in_help_order,
    parse_option,
    warn_of_no_effect,
)
from monai_consema.calibration.settings import make_settings
from monai_consema.conformal.case_id import ALL_FOLDS, CaseId
from monai_consema.errors import (
    BundleError,
    ConsemaError,
    SettingsError,
    UnmatchedError,
    named,
    warn,
)
from monai_consema.handlers.ranks import Meeting, own_rank, world_size
from monai_consema.handlers.readers import reversing_readers
from monai_consema.handlers.samples import Sample, sampler_indices, samples_in
from monai_consema.handlers.weights import weights_sha256
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.survey import survey
from monai_consema.io.cases.table import CaseRow, CaseTable
from monai_consema.io.finding.folds import is_of_another_fold
from monai_consema.io.finding.program_rows import SampleRows
from monai_consema.io.finding.rows import make_row
from monai_consema.io.finding.subjects import independence_text
from monai_consema.io.writing.atomic import check_outputs
from monai_consema.transforms.margin_sources import channel_first

if TYPE_CHECKING:
    from typing_extensions import Unpack

_LOG = get_logger(__name__)

PathLike = str | os.PathLike[str]


@dataclass
class _Share:
    """What one rank saw in one epoch."""

    measurements: list[Measurement] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    #: The label file of each image.
    matches: dict[str, Any] = field(default_factory=dict)
    weights: str | None = None
    unlabelled: set[str] = field(default_factory=set)
    other_folds: list[CaseId] = field(default_factory=list)


@described(options=in_help_order(Options))
class ConformalCalibrationHandler:
    """Calibrate while a MONAI evaluator, or any Ignite engine, runs.

    It does what ``calibrate`` does, on cases that the model was neither trained
    nor tuned on, and keeps scores, not masks. After each epoch the margins go
    to ``engine.state.metrics``, as ``conformal_margin_<label>`` or
    ``conformal_margin_<group>_<label>``. In a distributed run, attach it on
    every rank: all get the result, a case that a sampler repeats counts once,
    and rank 0 writes.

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
        truth: ... The engine then need load no labels, and ``output_transform`` need return only
            the predictions.
        network: the model, to record a hash of its weights for ``ConformalWeightsHandler``.
        allow_unlabelled: leave out images that have no label file in ``truth``.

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
        **options: Unpack[Options],
    ) -> None:
        keys = {"subject_key": subject_key, "group_key": group_key, "doubt": doubt}
        fold = parse_option("fold", options.get("fold"))
        if fold == ALL_FOLDS and network is not None:
            raise SettingsError(
                "fold 'all' needs each case from its own fold's model, but there is one network. "
                "Calibrate its fold, or save each fold's masks for the command calibrate"
            )
        if parse_option("fold_key", fold_key) or (fold and "{fold}" not in str(truth).lower()):
            keys["fold_key"] = parse_option("fold_key", fold_key) or "fold"
        self._new_rows = partial(SampleRows, truth=truth, members=members, cases=cases, **keys)
        self._rows = self._new_rows()
        if truth == "":
            raise SettingsError(
                "give the folder of label files as truth (--conformal_truth FOLDER)"
            )
        self.settings = make_settings(
            alpha=alpha,
            tau=tau,
            element=element,
            labels=labels,
            spacing=spacing,
            by_subject="subject" in self._rows.keys,
            has_members=bool(self._rows.members),
            has_doubts="doubt" in self._rows.keys,
            **options,
        )
        self.save_path, self.output_transform, self.network = save_path, output_transform, network
        if self.settings.reading.allow_unlabelled and parse_option("truth", truth) is None:
            warn_of_no_effect(["allow_unlabelled"], "unless the label files are given as truth")
        self.calibration: Calibration | None = None
        self._meeting: Meeting | None = None
        self._metric_names: list[str] = []
        self._table = CaseTable([], reading=self.settings.reading)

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
        """An engine with no data fires no event, and one that fails never ends its epoch.

        Either would leave the other ranks waiting.
        """

        @wraps(run)
        def guarded_run(*args: Any, **kwargs: Any) -> Any:
            data = getattr(engine, "data_loader", args[0] if args else kwargs.get("data"))
            self._meeting = Meeting()
            ending: BaseException = ConsemaError("its engine stopped before the epoch's end")
            try:
                if not isinstance(data, Sized) or _length(data) != 0:
                    return run(*args, **kwargs)
                self._share = _Share()
                self._finish(engine)
                return engine.state
            except BaseException as error:
                ending = error
                raise
            finally:
                if self._meeting:
                    self._meeting.post("scored", ending)

        return guarded_run

    def _start(self, engine: Engine) -> None:
        self._meeting = self._meeting or Meeting()
        self.calibration = None
        for name in self._metric_names:
            engine.state.metrics.pop(name, None)
        self._share = _Share(weights=None if self.network is None else weights_sha256(self.network))
        self._reversing, self._rows = reversing_readers(engine), self._new_rows()
        self._indices, self._seen = sampler_indices(engine), 0
        # What the label files state of their values holds for the whole epoch.
        entries = self._rows.truths.entries if self._rows.truths else []
        truths = [make_row(e.name, None, e.source, file_names=e.file_names) for e in entries]
        self._table = survey(CaseTable(truths), self.settings.reading)
        if self.save_path is not None and own_rank() == 0:
            check_outputs([Path(self.save_path)], [], overwrite=True)

    def _row(self, sample: Sample) -> CaseRow:
        # Without file names, only a sampler's indices tell its padding from new cases.
        index = self._indices[self._seen] if self._seen < len(self._indices) else None
        name = f"sample {self._seen if index is None else index}"
        wrap = partial(channel_first, reversing=self._reversing)
        row = self._rows.row(
            sample.pred, sample, wrap, truth=sample.truth, file=sample.file, name=name
        )
        unnamed = row.id.source is None and index is not None
        return replace(row, id=replace(row.id, source=name)) if unnamed else row

    def _score(self, engine: Engine) -> None:
        share, settings = self._share, replace(self.settings, reading=self._table.reading)
        samples = samples_in(engine, self.output_transform, with_truth=not self._rows.truths)
        for position, sample in enumerate(samples):
            name = sample.file or f"iteration {engine.state.iteration}, sample {position}"
            try:
                row = self._row(sample)
                if self._rows.truths:
                    share.matches[os.path.abspath(name)] = row.truth
                if is_of_another_fold(row.id, settings.reading):
                    share.other_folds.append(row.id)
                else:
                    share.measurements.append(measure_case(settings, row))
            except UnmatchedError as error:
                if settings.reading.allow_unlabelled:
                    share.unlabelled.add(name)
                else:
                    share.problems.append(
                        f"{error}. If only some are labelled, set allow_unlabelled"
                    )
            except ConsemaError as error:
                share.problems.append(named(str(error), name))
            self._seen += 1

    def _finish(self, engine: Engine) -> None:
        meeting, self._meeting = self._meeting or Meeting(), None
        calibration, used, aside = self._conclude(meeting.gather(self._share))
        if own_rank() == 0:
            try:
                if self.save_path is not None:
                    calibration.save(self.save_path)
            except BaseException as error:
                meeting.post("saved", error)
                raise
            meeting.post("saved")
            wrote = f" Wrote {self.save_path}." if self.save_path else ""
            counted = independence_text([case.id for case in (*used, *aside)])
            _LOG.info("%r %s%s", calibration, counted, wrote)
        meeting.expect("saved", range(1))
        self.calibration = calibration
        margins = {
            "_".join(
                filter(None, ["conformal_margin", entry.group, entry.label.name])
            ): entry.margin
            for entry in calibration.entries
        }
        engine.state.metrics.update(margins)
        self._metric_names = list(margins)

    def _conclude(self, shares: list[_Share]) -> Concluded:
        measurements = [case for share in shares for case in share.measurements]
        problems = sorted({problem for share in shares for problem in share.problems})
        images = defaultdict(set)
        for share in shares:
            for image, label_file in share.matches.items():
                images[label_file].add(image)
        for label_file, matched in images.items():
            if len(matched) > 1:
                raise SettingsError(
                    f"{label_file} is ambiguous: it matches {', '.join(sorted(matched))}"
                )
        hashes = {share.weights for share in shares} - {None}
        if len(hashes) > 1:
            raise BundleError("the ranks ran networks with different weights")
        if world_size() > 1 and any(case.id.source is None for case in measurements):
            warn(
                "the samples have no file names and the sampler is no DistributedSampler, so a "
                "case that two ranks saw would count twice"
            )
        unlabelled = {name for share in shares for name in share.unlabelled}
        more = {"weights_sha256": next(iter(hashes), None), "unlabelled_cases": len(unlabelled)}
        table = replace(self._table, other_folds=[c for s in shares for c in s.other_folds])
        return conclude(table, measurements, problems, self.settings, **more)


def _length(data: Sized) -> int | None:
    try:
        return len(data)
    except TypeError:  # a DataLoader over an iterable data set
        return None
