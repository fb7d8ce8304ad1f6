"""How the intervals of calibrated quantities did on labelled cases, and the test of that."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import CalibratedQuantity, LabelMargin
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.quantities.quantity import Estimate, Interval, Quantity
from monai_consema.dataset.grouping import group_by_subject
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import error_context
from monai_consema.evaluation.confidence_bounds import SampleMean
from monai_consema.evaluation.verdict import Verdict, quantile_verdict


class IntervalOutcome(NamedTuple):
    """One interval of one label of a case that its guarantee is about."""

    id: CaseId
    estimate: Estimate
    interval: Interval
    true_value: float

    @property
    def holds(self) -> bool:
        """Whether the true value lies in the interval."""
        return self.interval.holds(self.true_value)


@dataclass(frozen=True)
class IntervalRow:
    """One line of results: one quantity's intervals, for one label in one group."""

    calibration: Calibration
    entry: LabelMargin
    calibrated: CalibratedQuantity
    outcomes: list[IntervalOutcome]

    @property
    def quantity(self) -> Quantity:
        return self.calibrated.quantity

    @property
    def title(self) -> str:
        """What its intervals are called, such as "volume interval"."""
        return self.quantity.title(self.calibration.ndim)

    @property
    def name(self) -> str:
        """Its name in messages, such as "the volume interval of label 1"."""
        return f"the {self.title} of {self.entry.text}"

    @property
    def unit(self) -> str:
        """That of its values and widths."""
        calibration = self.calibration
        return self.quantity.unit(calibration.spacing_range is not None, calibration.ndim)

    @property
    def trivial(self) -> bool:
        """Whether the calibration had too few cases for it, so that it holds any value."""
        return self.calibrated.quantile == math.inf

    @cached_property
    def held(self) -> list[tuple[CaseId, bool]]:
        """Whether it held, for each case or subject that counts.

        Under a guarantee for subjects, it must hold in all of a subject's cases.
        """
        if not self.calibration.terms.by_subject:
            return [(outcome.id, outcome.holds) for outcome in self.outcomes]
        subjects = group_by_subject(self.outcomes, lambda outcome: outcome.id)
        return [(cases[0].id, all(outcome.holds for outcome in cases)) for cases in subjects]

    @property
    def coverage(self) -> float:
        """The share in which it held, with each subject weighing the same; NaN without cases."""
        return SampleMean.of(self.held).mean if self.held else math.nan

    @cached_property
    def verdict(self) -> Verdict | None:
        """The test of its coverage, as of a margin's; None if there is nothing to test."""
        if self.trivial or not self.held:
            return None
        size = len(self.calibrated.scores)
        return quantile_verdict(SampleMean.of(self.held), self.calibration.terms, size)

    @property
    def sizes(self) -> dict[str, float]:
        """The medians over the cases that ``size_names`` lists; NaN without cases."""
        intervals = [outcome.interval for outcome in self.outcomes]
        medians = {
            "width": _median(i.high - i.low for i in intervals),
            "bound": _median(i.low for i in intervals),
            "relative_width": _median(
                (i.high - i.low) / i.predicted for i in intervals if i.predicted
            ),
        }
        return {name: medians[name] for name in size_names(self.quantity)}


def interval_rows(calibration: Calibration, cases: Scores) -> Iterator[IntervalRow]:
    """Try each interval of a calibration on scored cases. Those in review count too."""
    for entry in calibration.entries:
        for calibrated in entry.quantities:
            measured = cases.measurements_for(entry, calibrated.quantity)
            outcomes = []
            for case, (estimate, true_value) in measured:
                with error_context(case.name):
                    interval = calibrated.interval(estimate)
                outcomes.append(IntervalOutcome(case, estimate, interval, true_value))
            yield IntervalRow(calibration, entry, calibrated, outcomes)


def size_names(quantity: Quantity) -> tuple[str, ...]:
    """Return the figures that say how tight a quantity's intervals are.

    The relative width is over the predicted value, and so leaves out empty predictions.
    """
    return ("width", "bound") if quantity.is_lower_bound else ("width", "relative_width")


def _median(values: Iterable[float]) -> float:
    listed = list(values)
    return median(listed) if listed else math.nan
