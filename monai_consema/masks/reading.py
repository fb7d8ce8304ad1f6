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
    ignore_names: bool = False
    axis_order: str | None = None
    #: None where nobody has said; it then counts as 0, unless the images' edges say otherwise.
    background: int | None = None
    ignore: tuple[int, ...] = ()
    ignored_segments: tuple[str, ...] = ()
    needs_probabilities: bool = False
    #: Take probabilities that lie beside a mask, where there are any.
    prefers_probabilities: bool = False
    #: The labels are a calibration's, and stay as they are whatever the files call them.
    calibrated: bool = False
    #: The one structure that all files are named after.
    sole_title: str | None = None
    #: What the files call each value, for labels that are found as the cases are read.
    titles: tuple[tuple[int, tuple[str, ...]], ...] = ()
    #: The number of channels and their layout at calibration, which spares a guess.
    calibrated_channels: tuple[int, str] | None = None

    def layout_for(self, count: int) -> str | None:
        known = self.calibrated_channels
        return self.channels or (known[1] if known and known[0] == count else None)
