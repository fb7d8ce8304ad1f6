"""The words and numbers that the terminal and the report share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.evaluation.results import Row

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
    texts = {label.name: label.text for label in calibration.calibrated_labels}
    rows = []
    for row in evaluation.rows():
        summary = row.summary
        margin = summary.margin if summary.n else math.nan
        rows.append(
            {
                **({} if row.group is None else {"group": row.group}),
                "label": texts.get(row.label, row.label),
                "margin": "-" if math.isnan(margin) else calibration.margin_text(margin),
                f"{promise.unit}s": summary.n,
                "covered share" if promise.risk else "coverage": share_text(summary.coverage),
                "95% interval": interval_text(row),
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


def interval_text(row: Row) -> str:
    return " to ".join(map(share_text, row.verdict.interval)) if row.verdict else "-"
