"""Intervals and their results, in the words that the terminal and the reports share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import CalibratedQuantity, LabelMargin
from monai_consema.calibration.interval_fitting import typical_estimate
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.quantities.quantity import Interval, Quantity
from monai_consema.evaluation.interval_coverage import IntervalRow
from monai_consema.evaluation.results import Results
from monai_consema.report.evaluation_wording import amount, confidence_text, share_text
from monai_consema.report.verdict_wording import bounds_text
from monai_consema.text import abbreviate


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
    conjunction = "and" if interval.holds(true_value) else "but"
    return f"{text}, {conjunction} it is {quantity.value_text(true_value, interval.unit)}"


def size_text(quantity: Quantity, sizes: dict[str, float], unit: str) -> str:
    """Say how wide the median interval is, or how high the median bound. See ``IntervalRow``."""
    if math.isnan(sizes["width"]):
        return "-"
    if quantity.is_lower_bound:
        return f"at least {quantity.value_text(sizes['bound'], unit)}"
    text = f"{quantity.value_text(sizes['width'], unit)} wide"
    if math.isnan(sizes["relative_width"]):
        return text
    return f"{text}, {amount(sizes['relative_width'])} times the prediction"


def result_rows(results: Results) -> list[dict[str, Any]]:
    """Return the table of the intervals' results, with a row for each kind, label and group."""
    unit = "case" if results.lacks_subjects else results.calibration.terms.unit
    rows = []
    for row in results.interval_rows:
        cells: dict[str, Any] = {} if row.entry.group is None else {"group": row.entry.group}
        cells |= {"label": row.entry.label.text, "kind": row.title, f"{unit}s": len(row.held)}
        cells["coverage"] = share_text(row.coverage)
        cells["95% interval"] = confidence_text(results.confidence_interval(row))
        cells["median"] = size_text(row.quantity, row.sizes, row.unit)
        rows.append(cells)
    return rows


def verdict_text(results: Results) -> str:
    """Return a paragraph on whether the test cases bear the intervals out.

    Like the margin's, it claims no more than they show.
    """
    rows = results.interval_rows
    target = percent(1 - exact(results.calibration.alpha))
    tested = [(row, row.verdict) for row in rows if row.verdict]
    tested.sort(key=lambda pair: pair[1].at_least)
    if short := [row for row in rows if results.is_consistent(row) is False]:
        coverages = abbreviate((f"{share_text(row.coverage)} for {row.name}" for row in short), 4)
        condition = ", if the cases are independent" if results.lacks_subjects else ""
        sentences = [
            f"The intervals fall short: the coverage is {coverages}, further below the {target} "
            f"promised than chance is likely to give{condition}.",
            "Do the test cases differ from the calibration cases?",
        ]
    elif tested and not results.bias_reason:
        sentences = [
            f"The intervals' coverage is consistent with the promise of {target}.",
            bounds_text("it", [(verdict, f" for {row.name}") for row, verdict in tested]),
        ]
        if low := [row.name for row, verdict in tested if verdict.rules_out_target]:
            sentences.append(
                f"In this very calibration it is below {target} for {abbreviate(low, 4)}, though a "
                "valid one on so few cases may be that unlucky. Calibrate on more."
            )
    else:
        sentences = ["The test cases cannot tell whether the intervals hold."]
    if untested := [row for row in rows if not row.verdict]:
        sentences.append(f"Untested: {abbreviate(map(_why_untested, untested), 4)}.")
    return " ".join(sentences)


def _why_untested(row: IntervalRow) -> str:
    cause = "too few calibration cases" if row.trivial else "no test case counts"
    return f"{row.name} ({cause})"
