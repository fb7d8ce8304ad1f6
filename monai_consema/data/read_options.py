"""What the user states about the cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from monai_consema.data.labels import Label, name_key


@dataclass(frozen=True)
class Reading:
    """How the user wants cases to be read."""

    labels: tuple[Label, ...] | None = None
    threshold: float | None = None
    channels: str | None = None
    spacing: Any = None
    trust_grid: bool = False
    #: Every case counts on its own, whatever subjects its files show.
    independent: bool = False
    #: No structure is taken from the name of a file or of a value.
    by_value: bool = False
    #: Both of those, and no objection to the names of a pair.
    ignore_names: bool = False
    skip_bad_cases: bool = False
    allow_unlabelled: bool = False
    axis_order: str | None = None
    #: The one whose predictions are wanted, or "all".
    fold: str | None = None
    #: None where nobody has said; it then counts as 0, unless the images' edges say otherwise.
    background: int | None = None
    ignore: tuple[int, ...] = ()
    ignored_segments: tuple[str, ...] = ()
    needs_probabilities: bool = False
    #: Take probabilities that lie beside a mask, where there are any.
    prefers_probabilities: bool = False
    #: The labels are a calibration's, and stay as they are whatever the files call them.
    calibrated: bool = False
    #: By ``name_key``. If there are any, the files and segments of other structures are not read.
    only_structures: frozenset[str] = frozenset()
    #: The number of channels and their layout at calibration, which spares a guess.
    calibrated_channels: tuple[int, str] | None = None

    @property
    def members_are_folds(self) -> bool:
        return self.calibrated and self.fold == "all"

    @property
    def structures(self) -> set[str]:
        """The ``name_key`` of each name in the labels."""
        return {name_key(n) for label in self.labels or () for n in (label.name, *label.segments)}

    def layout_for(self, count: int) -> str | None:
        known = self.calibrated_channels
        return self.channels or (known[1] if known and known[0] == count else None)
