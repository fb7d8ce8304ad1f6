"""The parts of a calibration: one entry for each label and group, and the grids that were seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from monai_consema.conformal.abstention import ReviewLimit
from monai_consema.conformal.lesions import LesionCount
from monai_consema.conformal.quantities.quantity import Estimate, Interval, Quantity
from monai_consema.data.grid import Grid
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.data.labels import Label
from monai_consema.errors import MaskError
from monai_consema.text import printable

#: Widens a quantile, so that rounding never leaves out a case whose score equals it.
_ROUNDING_SLACK = 1e-9


def margin_name(label: Label, group: str | None) -> str:
    """Return how messages name a margin, such as "label liver in group north"."""
    return f"label {label.text}" + ("" if group is None else f" in group {printable(group)}")


@dataclass(frozen=True)
class MonitorReference:
    """Sorted values of one label, each subject by its first case, to hold later ones against."""

    #: Of all predictions, whatever their truth.
    volumes: tuple[float, ...]
    #: Likewise; empty for hard masks on their own.
    doubts: tuple[float, ...]
    #: Under risk control, whose scores depend on the margin: each case's own.
    own_margins: tuple[float, ...]
    #: Under risk control for subjects: the largest of those among each subject's cases. Empty in
    #: files before version 4.
    subject_margins: tuple[float, ...] = ()


@dataclass(frozen=True)
class CalibratedQuantity:
    """The conformal quantile of one quantity, for one label in one group."""

    quantity: Quantity
    #: Infinite if there are too few scores, so that the interval says nothing.
    quantile: float
    #: Sorted, one per case or subject.
    scores: tuple[float, ...]
    #: That of the estimates behind the scores. See ``Estimate``.
    uncertainty_source: str | None = None
    #: The least of their uncertainty scores, if they have any.
    least_uncertainty: float | None = None

    def is_too_sure(self, estimate: Estimate) -> bool:
        """Return whether a prediction is under half as uncertain as any calibration case."""
        if self.least_uncertainty is None or estimate.uncertainty_source is None:
            return False
        return estimate.scale < self.least_uncertainty / 2

    def interval(self, estimate: Estimate) -> Interval:
        """Return the interval for a new prediction."""
        quantity, grid = self.quantity, estimate.grid
        low, high = quantity.ends(
            self._like_the_scores(estimate), self.quantile * (1 + _ROUNDING_SLACK)
        )
        unit = quantity.unit(grid.spacing is not None, grid.ndim)
        return Interval(estimate.value, low, high, unit)

    def _like_the_scores(self, estimate: Estimate) -> Estimate:
        """Return an estimate on the scale that the quantile was found on, or refuse it."""
        if estimate.is_empty or estimate.uncertainty_source == self.uncertainty_source:
            return estimate
        if self.uncertainty_source is None:
            # These scores were not divided by an uncertainty, so it must not shrink the quantile.
            return estimate._replace(scale=1.0, uncertainty_source=None)
        raise MaskError(
            f"is a hard mask, but the {self.quantity.title(estimate.grid.ndim)} was calibrated on "
            f"the uncertainty of {self.uncertainty_source}. Pass those, as at calibration, or "
            "calibrate on hard masks"
        )


@dataclass(frozen=True)
class LabelMargin:
    """One entry of a calibration: the margin of one label in one group, and its evidence."""

    label: Label
    margin: float
    #: Sorted, one per case or subject. Under risk control: the missed shares at the margin.
    scores: tuple[float, ...]
    #: Cases that do not count for this label, since they lack the structure.
    absent: int
    empty_predictions: int
    group: str | None = None
    review: ReviewLimit | None = None
    #: Among the cases that are not sent to review, where the guarantee leaves some lesions out.
    lesions: LesionCount | None = None
    #: None in files before version 3, and under fold "all".
    reference: MonitorReference | None = field(default=None, compare=False)
    quantities: tuple[CalibratedQuantity, ...] = ()
    #: Of the bare predictions, for users to recognise their model by. None before version 4.
    mean_dice: float | None = None
    #: Over all of its group's cases, if they are instance maps.
    instances: InstanceCount | None = None

    def sends_to_review(self, doubts: Mapping[str, float]) -> bool:
        """Return whether a case with these uncertainty scores, by label, goes to review."""
        return self.review is not None and not self.review.accepts(doubts[self.label.name])

    @property
    def text(self) -> str:
        """Its name in messages."""
        return margin_name(self.label, self.group)


@dataclass(frozen=True)
class SeenGrids:
    """What the calibration cases' grids were like, beside their spacing. See ``Grid``."""

    lengths: tuple[int, int]
    scales: tuple[float, float]
    spacing_sources: tuple[str, ...]
    cropped: bool

    @classmethod
    def of(cls, grids: Sequence[Grid]) -> SeenGrids:
        """Return the ranges of these grids."""
        lengths, scales = [grid.length for grid in grids], [round(grid.scale, 6) for grid in grids]
        sources = tuple(sorted({grid.source for grid in grids if grid.source}))
        cropped = any(grid.cropped for grid in grids)
        return cls((min(lengths), max(lengths)), (min(scales), max(scales)), sources, cropped)
