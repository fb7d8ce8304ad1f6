"""What the user states about the cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from monai_consema.masks.labels import Label


@dataclass(frozen=True)
class Reading:
    """How the user wants cases to be read."""

    labels: tuple[Label, ...] | None = None
    threshold: float | None = None
    channels: str | None = None
    spacing: Any = None
    trust_grid: bool = False
    needs_probabilities: bool = False
    #: The number of channels and their layout at calibration, which spares a guess.
    calibrated_channels: tuple[int, str] | None = None

    def layout_for(self, count: int) -> str | None:
        known = self.calibrated_channels
        return self.channels or (known[1] if known and known[0] == count else None)
