"""The words and numbers that the terminal and the report share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.conformal.decimals import exact, percent
from monai_consema.errors import counted
from monai_consema.evaluation.results import JOINT, Row
from monai_consema.evaluation.verdict import LEVEL

CAVEAT = "It holds on average over cases, not for each one."


def number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:,.{digits}f}"


def share_text(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.1%}"


def settings_line(calibration: CalibrationRecord) -> str:
    promise = calibration.promise
    parts = [
        f"alpha = {promise.alpha:g}",
        "risk control" if promise.risk else f"tau = {promise.tau:g}",
    ]
    parts += [f"delta = {promise.delta:g}"] if promise.delta else []
    return ", ".join([*parts, calibration.family.short_name])


def result_rows(evaluation: Evaluation) -> list[dict[str, Any]]:
    calibration = evaluation.calibration
    promise = calibration.promise
    rows = []
    for row in evaluation.rows():
        summary = row.summary
        margin = summary.margin if summary.n else math.nan
        rows.append(
            {
                **({} if row.group is None else {"group": row.group}),
                "label": row.label,
                "margin": "-" if math.isnan(margin) else calibration.margin_text(margin),
                f"{promise.unit}s": summary.n,
                "covered share" if promise.risk else "coverage": share_text(summary.coverage),
                "95% interval": _interval(row),
                "without margin": share_text(summary.coverage_without_margin),
                "stretch": number(summary.stretch, 2),
                "added voxels": number(summary.added, 0),
                **(
                    {"core share": share_text(summary.core_share)} if promise.side == "both" else {}
                ),
                "empty predictions": summary.empty_predictions,
            }
        )
    return rows


def promised_rows(evaluation: Evaluation) -> list[Row]:
    """The rows that test a promise: under a joint one, only that."""
    rows = [row for row in evaluation.rows() if row.verdict]
    return [row for row in rows if row.label == JOINT] or rows


def failing_rows(evaluation: Evaluation) -> list[Row]:
    """Among many promises one falls low by chance, so they share the significance level."""
    rows = promised_rows(evaluation)
    return [row for row in rows if row.verdict and row.verdict.p_value < LEVEL / len(rows)]


def _on_target(row: Row, evaluation: Evaluation) -> bool:
    return row.summary.coverage >= 1 - evaluation.calibration.alpha - 1e-12


def verdict_kind(evaluation: Evaluation) -> str:
    if failing_rows(evaluation):
        return "failed"
    rows = promised_rows(evaluation)
    held = rows and not evaluation.reused and all(_on_target(row, evaluation) for row in rows)
    return "held" if held else "unsure"


def _row_name(row: Row) -> str:
    name = row.label if row.label == JOINT else f"label {row.label}"
    return name if row.group is None else f"{name} in group {row.group}"


def _estimate(row: Row) -> str:
    return f"{share_text(row.summary.coverage)} (95% interval {_interval(row)})"


def _interval(row: Row) -> str:
    return " to ".join(map(share_text, row.verdict.interval)) if row.verdict else "-"


def verdict_sentence(evaluation: Evaluation) -> str:
    rows, promise = promised_rows(evaluation), evaluation.calibration.promise
    if not rows:
        return "No test case has a calibrated structure, so the guarantee is untested."
    target = percent(1 - exact(promise.alpha))
    measure = "mean covered share" if promise.risk else "coverage"
    if failing := failing_rows(evaluation):
        listed = ", ".join(f"{_estimate(r)} for {_row_name(r)}" for r in failing)
        return (
            f"The test cases do not bear the guarantee out: the {measure} is {listed}, further "
            f"below {target} than chance is likely to give. Do they differ from the calibration "
            "cases?"
        )
    if evaluation.reused:
        return (
            f"This is no independent test: {evaluation.reused} of the "
            f"{counted(len(evaluation.results), 'case')} were calibration cases."
        )
    lowest = min(rows, key=lambda row: row.summary.coverage)
    found = f"the {measure} is {_estimate(lowest)}"
    if len(rows) > 1:
        found += f" at its lowest, for {_row_name(lowest)}"
    if _on_target(lowest, evaluation):
        return f"The test cases bear the guarantee out: {found}, against {target} promised."
    return (
        f"The test cases are consistent with the guarantee: {found}, which is below {target} but "
        "within what chance gives with this many calibration and test cases."
    )
