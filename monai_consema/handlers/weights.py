"""Tying a calibration to the weights that it was made with."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from ignite.engine import Engine, Events

from monai_consema.errors import BundleError, warn
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option
from monai_consema.transforms.tensor_growing import CalibrationLike, LazyCalibration

_WRAPPERS = re.compile(r"^((module|_orig_mod)\.)+")


def weights_sha256(network: torch.nn.Module) -> str:
    """Return a hash of the weights in use, whichever file they came from and device they are on."""
    return _state_sha256(network.state_dict())


def hashes_in_checkpoint(path: Path) -> set[str]:
    """Return the hash of each set of weights in a checkpoint or a TorchScript file.

    A checkpoint may be a state dict, or hold several by name. An unreadable file has none.
    """
    try:
        if path.suffix == ".ts":
            return {weights_sha256(torch.jit.load(path, map_location="cpu"))}
        saved = torch.load(path, map_location="cpu", weights_only=True)
        candidates = [saved, *saved.values()]
        return {_state_sha256(state) for state in candidates if isinstance(state, Mapping)}
    except Exception:  # unpickling raises all sorts
        return set()


def _state_sha256(state_dict: Mapping[Any, Any]) -> str:
    """Return the SHA-256 of a state dict's tensors: their names, types, shapes and bytes.

    The prefixes that ``DataParallel`` and ``torch.compile`` add to the names are left out.
    """
    digest = hashlib.sha256()
    state = {_WRAPPERS.sub("", str(name)): value for name, value in state_dict.items()}
    for name, value in sorted(state.items()):
        if isinstance(value, torch.Tensor):
            digest.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
            flat = value.detach().cpu().contiguous().reshape(-1)
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()


@described()
class ConformalWeightsHandler:
    """Stop an engine at its start if the weights are not the calibrated ones.

    A margin holds for one model only. The calibration knows the weights if
    ``ConformalCalibrationHandler`` was given the ``network``; if not, this
    only warns.

    Example:
        >>> import torch
        >>> from ignite.engine import Engine
        >>> from monai_consema import ConformalWeightsHandler
        >>> network = torch.nn.Conv2d(1, 2, 3)
        >>> engine = Engine(lambda engine, batch: network(batch))
        >>> check = ConformalWeightsHandler("calibration.json", network=network)
        >>> check.attach(engine)

    Args:
        network: the model that the engine runs.
        enabled: False skips the check, and so gives up the guarantee.
    """

    def __init__(
        self, calibration: CalibrationLike, *, network: torch.nn.Module, enabled: bool = True
    ) -> None:
        self._calibration, self.network = LazyCalibration(calibration), network
        self.enabled = enabled is None or parse_option("check_weights", enabled)

    def attach(self, engine: Engine) -> None:
        """Check the weights at the start of each epoch.

        Args:
            engine: an Ignite engine. A MONAI evaluator calls this itself,
                for each of its ``val_handlers``.
        """
        # CheckpointLoader loads on STARTED, which comes before this.
        if self.enabled:
            engine.add_event_handler(Events.EPOCH_STARTED, self._check)

    def _check(self, _engine: Engine) -> None:
        """Check that the network has the calibrated weights, or warn if none are recorded."""
        expected = self._calibration.value.weights_sha256
        if expected is None:
            warn("the calibration records no weights, so it cannot be checked against this model")
        elif (actual := weights_sha256(self.network)) != expected:
            raise BundleError(
                f"the model's weights have changed since calibration (hash {actual[:12]}, was "
                f"{expected[:12]}), and a margin holds for one model only. Calibrate again, or go "
                "on without a guarantee by passing --conformal_check_weights False"
            )
