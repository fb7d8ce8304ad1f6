"""How the intervals did on test cases, in the words that the terminal and the report share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.conformal.quantities.quantity import Quantity
from monai_consema.evaluation.interval_coverage import IntervalRow
from monai_consema.evaluation.results import Results
from monai_consema.report.evaluation_wording import amount, confidence_text, share_text
from monai_consema.report.verdict_wording import bounds_text, target_text
from monai_consema.text import abbreviate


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
    target = target_text(results)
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
