"""Results as plain tables."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.errors import counted, printable, some
from monai_consema.io.pairing import CaseList
from monai_consema.report.verdict_text import verdict_text
from monai_consema.report.wording import CAVEAT, number, result_rows, settings_line

_NAMES = ("label", "group", "family", "case", "subject", "prediction", "truth")


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Names to the left, numbers to the right."""
    lines = [list(rows[0]), *([printable(str(cell)) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if title in _NAMES else cell.rjust(width)
            for cell, width, title in zip(line, widths, lines[0], strict=True)
        ).rstrip()
        for line in lines
    )


def guarantee_text(calibration: CalibrationRecord) -> str:
    return f"Guarantee: {calibration.guarantee}"


def calibration_text(calibration: CalibrationRecord) -> str:
    rows = [
        {
            **({} if entry.group is None else {"group": entry.group}),
            "label": entry.label.text,
            "margin": calibration.margin_text(entry.margin),
            f"{calibration.promise.unit}s": len(entry.scores),
            "cases without it": entry.absent,
            "empty predictions": entry.empty_predictions,
        }
        for entry in calibration.entries
    ]
    notes = []
    if calibration.uncalibrated:
        rare = some(f"{label.text} has {n}" for label, n in calibration.uncalibrated)
        notes.append(f"Labels with too few cases are uncalibrated, and get no output: {rare}.")
    if calibration.ignore:
        notes.append(f"Voxels of the truth marked {some(calibration.ignore)} count for nothing.")
    if calibration.unlabelled_cases:
        notes.append(
            f"Left out for lack of a truth: {counted(calibration.unlabelled_cases, 'prediction')}."
        )
    if calibration.set_aside_cases:
        aside = counted(calibration.set_aside_cases, "other case")
        notes.append(f"The family {calibration.family.short_name} was chosen on {aside}.")
    if calibration.skipped_cases:
        notes.append(f"Left out as unusable: {counted(calibration.skipped_cases, 'case')}.")
    head = f"Calibrated on {counted(calibration.cases, 'case')}: {settings_line(calibration)}."
    return "\n".join([head, "", table(rows), "", *notes, guarantee_text(calibration), CAVEAT])


def evaluation_text(evaluation: Evaluation) -> str:
    calibration = evaluation.calibration
    head = f"Evaluated on {counted(len(evaluation.results), 'case')}: {settings_line(calibration)}."
    if evaluation.skipped:
        head += f" Left out as unusable: {counted(evaluation.skipped, 'case')}."
    return "\n".join(
        [
            head,
            "",
            table(result_rows(evaluation)),
            "",
            guarantee_text(calibration),
            paragraph(verdict_text(evaluation)),
        ]
    )


def study_text(rows: Sequence[Mapping[str, Any]], *, risk: bool) -> str:
    def spread(row: Mapping[str, Any], name: str, digits: int) -> str:
        deviation = row[f"{name}_sd"]
        tail = "" if math.isnan(deviation) else f" ({number(deviation, digits)})"
        return number(row[name], digits) + tail

    shown = [
        {
            **({"group": row["group"]} if "group" in row else {}),
            "label": row["label"],
            "1-alpha": f"{1 - row['alpha']:g}",
            **({} if risk else {"tau": f"{row['tau']:g}"}),
            "covered share" if risk else "coverage": spread(row, "coverage", 3),
            "without margin": number(row["coverage_without_margin"], 3),
            "stretch": spread(row, "stretch", 3),
            "added voxels": spread(row, "added", 0),
            **({"core share": number(row["core_share"], 3)} if "core_share" in row else {}),
            "margin": spread(row, "margin", 3),
            "unit": row["unit"],
            "runs": row["runs"],
        }
        for row in rows
    ]
    families = "\n".join(
        f"Family: {name}." for name in dict.fromkeys(row["family"] for row in rows)
    )
    return f"Mean (standard deviation) over random half splits.\n\n{table(shown)}\n\n{families}"


def passed_over_notes(listed: CaseList) -> list[str]:
    return [
        f"Passed over {counted(len(paths), 'file')} as {reason}: "
        f"{some((printable(p.name) for p in paths), 3)}."
        for reason, paths in listed.passed_over.items()
    ]
