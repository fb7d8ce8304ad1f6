"""The words and numbers that the terminal and the report share."""

from __future__ import annotations

import math
from typing import Any

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.conformal.decimals import readable
from monai_consema.evaluation.results import Row
from monai_consema.masks.grid import volume_unit

CAVEAT = "It holds on average over cases, not for each one."


def number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:,.{digits}f}"


def amount(value: float) -> str:
    return "-" if math.isnan(value) else readable(value)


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
                **(
                    {f"added {volume_unit(calibration.ndim)}": amount(summary.added_volume)}
                    if has_volumes(evaluation)
                    else {"added voxels": number(summary.added, 0)}
                ),
                **(
                    {"to review": f"{row.reviewed} ({share_text(row.review_share)})"}
                    if promise.review is not None
                    else {}
                ),
                **(
                    {
                        "lesions missed": f"{row.lesions.missed} of {row.lesions.lesions}"
                        if row.lesions
                        else "-"
                    }
                    if promise.found_lesions
                    else {}
                ),
                **(
                    {"core share": share_text(summary.core_share)} if promise.side == "both" else {}
                ),
                "empty predictions": summary.empty_predictions,
            }
        )
    return rows


def interval_text(row: Row) -> str:
    return " to ".join(map(share_text, row.verdict.interval)) if row.verdict else "-"


def has_volumes(evaluation: Evaluation) -> bool:
    return all(result.measurement.grid.spacing for result in evaluation.results)


def missed_lesions_text(evaluation: Evaluation) -> str:
    """What the test cases show of the lesions that the promise leaves out; "" if there are none."""
    promise, rows = evaluation.calibration.promise, evaluation.rows()
    counts = [
        row.lesions.missed_text(promise.unit) + f" for {row.name}" * (len(rows) > 1)
        for row in rows
        if row.lesions and promise.found_lesions
    ]
    return f"Missed outright in the test cases: {'; '.join(counts)}." if counts else ""
