"""An evaluation's results, in the words and numbers that the terminal and the report share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.grid import volume_unit
from monai_consema.dataset.subject_inference import unit_name
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.results import JOINT, ResultRow, Results
from monai_consema.report.instance_wording import unmatched_cells
from monai_consema.text import format_number


def number(value: float, digits: int) -> str:
    """Format a number with ``digits`` decimals, and NaN as "-"."""
    return "-" if math.isnan(value) else f"{value:,.{digits}f}"


def amount(value: float) -> str:
    """Format a size with three significant digits or as a whole number, and NaN as "-"."""
    return "-" if math.isnan(value) else format_number(value)


def share_text(value: float) -> str:
    """Format a share as a percentage, and NaN as "-"."""
    return "-" if math.isnan(value) else f"{value:.1%}"


def needed_text(calibration: Calibration, score: float, margin: float) -> str:
    """Format the margin that a case needed.

    A case that falls short must never seem to have needed the very margin. So where rounding makes
    the two read alike, the text begins with "just over".
    """
    text = calibration.margin_text(score)
    falls_short = score > calibration.family.limit(margin)
    if falls_short and text == calibration.margin_text(margin):
        return f"just over {text}"
    return text


def result_rows(evaluation: Evaluation) -> list[dict[str, Any]]:
    """Return the table of results, with a row for each label and group."""
    return [_cells(evaluation, row) for row in evaluation.rows()]


def _cells(evaluation: Evaluation, row: ResultRow) -> dict[str, Any]:
    """Return one row of the results by column, with only the columns that the calibration needs."""
    calibration, summary = evaluation.calibration, row.summary
    guarantee = calibration.terms
    label_texts = {label.name: label.text for label in calibration.calibrated_labels}
    cells: dict[str, Any] = {} if row.group is None else {"group": row.group}
    cells["label"] = JOINT if row.label is None else label_texts[row.label]
    cells["margin"] = calibration.margin_text(summary.margin) if summary.n else "-"
    cells["cases" if evaluation.lacks_subjects else f"{guarantee.unit}s"] = summary.n
    if weighs_subjects(evaluation):
        cells["subjects"] = summary.independent
    cells[guarantee.measure] = share_text(summary.coverage)
    cells["95% interval"] = confidence_text(evaluation.confidence_interval(row))
    cells["without margin"] = share_text(summary.coverage_without_margin)
    if row.instances:
        cells |= unmatched_cells(row.instances)
    cells["mean Dice"] = "-" if row.mean_dice is None else f"{row.mean_dice:.2f}"
    cells["stretch"] = number(summary.stretch, 2)
    if has_volumes(evaluation):
        cells[f"added {volume_unit(calibration.ndim)}"] = amount(summary.added_volume)
    else:
        cells["added voxels"] = number(summary.added, 0)
    if calibration.family.is_crop:
        cells["scan kept"] = share_text(summary.kept_share)
    if guarantee.review is not None:
        cells["to review"] = f"{row.review_rate.sent} of {row.review_rate.cases}"
    if guarantee.found_lesions:
        lesions = row.lesions
        cells["lesions missed"] = f"{lesions.missed} of {lesions.lesions}" if lesions else "-"
    if guarantee.side == "both":
        cells["core share"] = share_text(summary.core_share)
    if guarantee.instances:
        # An empty prediction has no match, and so is not among the cases.
        return cells
    return cells | {"empty predictions": summary.empty_predictions}


def _unit(evaluation: Evaluation) -> str:
    """Return what the test cases are counted in: "subject" or "case"."""
    return unit_name([result.id for result in evaluation.cases])


def weighs_subjects(evaluation: Evaluation) -> bool:
    """Return whether the guarantee is for a case, but some test cases share a subject."""
    return not evaluation.calibration.terms.by_subject and _unit(evaluation) == "subject"


def confidence_text(interval: tuple[float, float] | None) -> str:
    """Format a confidence interval for the coverage, and None as "-"."""
    if interval is None:
        return "-"
    low, high = interval
    return f"{share_text(low)} to {share_text(high)}"


def has_volumes(evaluation: Evaluation) -> bool:
    """Return whether every test case has a spacing, so that sizes have a physical unit."""
    return all(result.grid.spacing for result in evaluation.cases)


def for_row(results: Results, row: ResultRow) -> str:
    """Return " for <row>" to follow a figure, or "" if the results have only one row."""
    return f" for {row.name}" if len(results.rows()) > 1 else ""


def crop_texts(evaluation: Evaluation) -> list[str]:
    """Say how much of the scan a crop keeps: one sentence for a crop, and none for other sets."""
    calibration = evaluation.calibration
    if not calibration.family.is_crop:
        return []
    text = f"keeps {share_text(evaluation.kept_share)} of the scan, on average"
    if calibration.terms.review is not None:
        text += " over the cases that are not sent to review"
    if len(calibration.labels) == 1:
        return [f"The crop {text}."]
    joint_note = "" if calibration.terms.joint else " Only --joint promises it for all at once."
    return [f"The crop round all labels {text}.{joint_note}"]


def exclusion_texts(evaluation: Evaluation) -> list[str]:
    """Say how many of the test cases and their lesions the guarantee leaves out.

    Abstention, missed lesions and small lesions each get a sentence, where they apply.
    """
    calibration, unit = evaluation.calibration, _unit(evaluation)
    guarantee = calibration.terms
    lesions_by_row = [(row, row.lesions) for row in evaluation.rows() if row.lesions]
    texts = []
    if guarantee.review is not None:
        texts.append(evaluation.row(None).review_rate.text(calibration))
    if guarantee.found_lesions:
        counts = "; ".join(
            lesions.missed_text(unit) + for_row(evaluation, row) for row, lesions in lesions_by_row
        )
        texts.append(f"Missed outright in the test {guarantee.lesion_holders(unit)}: {counts}.")
    if guarantee.min_lesion:
        accepted = "" if guarantee.review is None else "accepted "
        counts = "; ".join(
            f"{lesions.small} of {lesions.small + lesions.lesions}{for_row(evaluation, row)}"
            for row, lesions in lesions_by_row
        )
        texts.append(f"Too small to count, of the lesions in the {accepted}test cases: {counts}.")
    return texts
