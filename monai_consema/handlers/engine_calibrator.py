"""The calibrator, fed by an Ignite engine in place of a loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ignite.engine import Engine
from torch.nn import Module, ModuleList

from monai_consema.calibration.calibrate import Fitted
from monai_consema.handlers.batch_samples import sampler_indices, samples_in
from monai_consema.handlers.calibrator import ConformalMarginCalibrator
from monai_consema.handlers.rank_sync import RankExchange
from monai_consema.handlers.reader_axis_order import reversing_readers
from monai_consema.options.settings import Settings


class EngineCalibrator(ConformalMarginCalibrator):
    """A calibrator that adds what only an engine knows: its networks, sampler and readers."""

    @property
    def settings(self) -> Settings:
        """The options, parsed and checked."""
        return self._settings

    def start_epoch(self, engine: Engine) -> None:
        """Forget the cases so far, and note the engine's weights, sampler and readers."""
        self._reversing = reversing_readers(engine)
        self._indices = sampler_indices(engine)
        self.reset()
        self._start(_networks_of(engine))

    def accumulate_iteration(
        self, engine: Engine, output_transform: Callable[[Any], Any] | None
    ) -> None:
        """Score the cases of the batch that the engine has just run."""
        samples = samples_in(engine, output_transform, with_truth=not self._reads_truths)
        self._score(samples, indices=self._indices, reversing=self._reversing)

    def finish_epoch(self, exchange: RankExchange) -> Fitted:
        """Return the calibration of all ranks' cases, with the cases themselves."""
        return self._fit(exchange)


def _networks_of(engine: Engine) -> Module | None:
    """Return a MONAI evaluator's own networks, so that changed weights show without ``network``."""
    candidates = [getattr(engine, "network", None), *getattr(engine, "networks", ())]
    networks = [network for network in candidates if isinstance(network, Module)]
    return ModuleList(networks) if networks else None
