"""Intervals and their guarantees, in the words that the terminal and the reports share."""

from __future__ import annotations

import math

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import CalibratedQuantity, LabelMargin
from monai_consema.calibration.interval_fitting import typical_estimate
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.quantities.quantity import Interval, Quantity


def heading_of(quantity: Quantity, ndim: int) -> str:
    """Return what a quantity's interval is called, with a capital: "Volume interval"."""
    title = quantity.title(ndim)
    return title[0].upper() + title[1:]


def guarantee_lines(calibration: Calibration) -> list[str]:
    """Return the line in which a command or a page states each interval's guarantee."""
    sentences = calibration.interval_guarantees
    return [
        f"{heading_of(quantity, calibration.ndim)}: {sentences[quantity.name]}"
        for quantity in calibration.quantities
    ]


def typical_example(entry: LabelMargin, calibrated: CalibratedQuantity, cases: Scores) -> str:
    """Return a clause on a typical case, such as "a predicted 1.47 mL means 1.22 to 1.76 mL"."""
    if calibrated.quantile == math.inf:
        return "too few cases count, so it says nothing"
    typical = typical_estimate(entry, calibrated.quantity, cases)
    return calibrated.quantity.example(typical, calibrated.interval(typical))


def case_text(quantity: Quantity, interval: Interval, true_value: float | None = None) -> str:
    """Format one case's interval, with the true value if that is known."""
    text = quantity.interval_text(interval)
    if true_value is None:
        return text
    true_text = quantity.value_text(true_value, interval.unit)
    if interval.holds(true_value):
        return f"{text}, and it is {true_text}"
    # Rounding must not make a miss read as one of the ends.
    if true_text in (
        quantity.value_text(end, interval.unit) for end in (interval.low, interval.high)
    ):
        return f"{text}, but it lies just outside"
    return f"{text}, but it is {true_text}"
