"""The result of calibrating: margins, their promise, and the data that they hold for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from monai_consema.conformal.families.family import Family
from monai_consema.conformal.promise import Promise
from monai_consema.errors import SettingsError, counted
from monai_consema.masks.grid import Grid
from monai_consema.masks.labels import Label
from monai_consema.morphology.element import Spacing

Self = TypeVar("Self", bound="CalibrationRecord")


@dataclass(frozen=True)
class LabelMargin:
    label: Label
    margin: float
    #: Sorted, one per case or subject. Under risk control: the missed shares at the margin.
    scores: tuple[float, ...]
    #: Cases that do not count for this label, since they lack the structure.
    absent: int
    empty_predictions: int
    group: str | None = None


@dataclass(frozen=True)
class SeenGrids:
    """What the calibration cases' grids were like, beside their spacing. See ``Grid``."""

    lengths: tuple[int, int]
    scales: tuple[float, float]
    spacing_sources: tuple[str, ...]
    cropped: bool

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> SeenGrids:
        lengths, scales = [grid.length for grid in grids], [round(grid.scale, 6) for grid in grids]
        sources = tuple(sorted({grid.source for grid in grids if grid.source}))
        cropped = any(grid.cropped for grid in grids)
        return cls((min(lengths), max(lengths)), (min(scales), max(scales)), sources, cropped)


@dataclass(frozen=True, repr=False)
class CalibrationRecord:
    promise: Promise
    family: Family
    entries: tuple[LabelMargin, ...]
    ndim: int
    #: The least and the greatest spacing along each axis, in mm; None unless all cases had one.
    spacing_range: tuple[Spacing, Spacing] | None
    cases: int
    #: Labels with too few cases, and how many they had.
    uncalibrated: tuple[tuple[Label, int], ...] = ()
    skipped_cases: int = 0
    set_aside_cases: int = 0
    threshold: float | None = None
    #: The number of channels and their layout, where predictions had several.
    channels: tuple[int, str] | None = None
    axes: str | None = None
    fingerprints: tuple[str, ...] = ()
    weights_sha256: str | None = None
    #: None in files of version 1.
    grids: SeenGrids | None = None
    background: int | None = None
    ignore: tuple[int | str, ...] = ()
    #: Predictions that were left out for lack of a truth.
    unlabelled_cases: int = 0

    @property
    def alpha(self) -> float:
        return self.promise.alpha

    @property
    def tau(self) -> float:
        return self.promise.tau

    @property
    def element(self) -> Any:
        """The element's name, or its arrays; None for the threshold family."""
        element = getattr(self.family, "element", None)
        return element and element.spec

    @property
    def unit(self) -> str:
        return self.family.unit(self.spacing_range is not None)

    @property
    def labels(self) -> dict[str, tuple[int, ...]]:
        """The values of each calibrated label, in the order of the output channels."""
        return {entry.label.name: entry.label.values for entry in self.entries}

    @property
    def calibrated_labels(self) -> tuple[Label, ...]:
        return tuple(dict.fromkeys(entry.label for entry in self.entries))

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(e.group for e in self.entries if e.group is not None))

    @property
    def margins(self) -> dict[str, float]:
        return {entry.label.name: entry.margin for entry in self._of_one_group()}

    @property
    def scores(self) -> dict[str, tuple[float, ...]]:
        return {entry.label.name: entry.scores for entry in self._of_one_group()}

    @property
    def guarantee(self) -> str:
        """The promise in one plain sentence."""
        return self.promise.sentence(
            self.family, several_labels=len(self.labels) > 1, grouped=bool(self.groups)
        )

    def _of_one_group(self) -> tuple[LabelMargin, ...]:
        if len(self.groups) > 1:
            raise SettingsError(
                f"each group ({', '.join(self.groups)}) has its own margins: use for_group(name)"
            )
        return self.entries

    def for_group(self: Self, group: str | None) -> Self:
        """The part of this calibration that holds for one group."""
        if group is None and not self.groups:
            return self
        if not self.groups:
            raise SettingsError(f"the group {group!r} is given, but the calibration has no groups")
        if group not in self.groups:
            problem = "no group is given" if group is None else f"the group {group!r} is unknown"
            raise SettingsError(
                f"{problem}: the calibration holds for the groups {', '.join(self.groups)} only"
            )
        return replace(self, entries=tuple(e for e in self.entries if e.group == group))

    def margin_text(self, margin: float) -> str:
        if margin == math.inf:
            return "infinite"
        unit = "voxel" if self.unit == "voxels" and abs(margin) == 1 else self.unit
        return f"{margin:.6g} {unit}"

    def __repr__(self) -> str:
        margins = ", ".join(
            f"{f'{e.group}/' if e.group else ''}{e.label.name}: {self.margin_text(e.margin)}"
            for e in self.entries
        )
        return f"<Calibration on {counted(self.cases, 'case')}. {margins}. {self.guarantee}>"
