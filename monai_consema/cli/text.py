"""Results as plain tables."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from monai_consema.batch.apply import Applied
from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.diagnosis import Diagnosis
from monai_consema.calibration.measurement import Measurement
from monai_consema.calibration.record import CalibrationRecord, LabelMargin
from monai_consema.calibration.workload import Workload, with_labels_in_review
from monai_consema.cli.advice import advice_for
from monai_consema.cli.fold_text import fold_lines
from monai_consema.conformal.decimals import readable
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.errors import counted, printable, some
from monai_consema.io.finding.subjects import independence_text
from monai_consema.io.writing.label_rows import REVIEW_LIST
from monai_consema.report.verdict_text import verdict_text
from monai_consema.report.wording import (
    CAVEAT,
    given_up_texts,
    kept_texts,
    result_rows,
    settings_line,
    weighs_subjects,
)

_NAMES = (
    "label",
    "group",
    "family",
    "case",
    "subject",
    "prediction",
    "truth",
    "flags",
    "promise",
    "gives up",
    "watched for",
)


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


def for_which_masks(calibration: CalibrationRecord) -> list[str]:
    head, *rest = fold_lines(calibration) or [""]
    return ["", paragraph(head), *rest] if rest else []


def calibration_text(
    calibration: CalibrationRecord, cases: Sequence[Measurement], diagnoses: Sequence[Diagnosis]
) -> str:
    known = {id(diagnosis.entry): diagnosis for diagnosis in diagnoses}
    reviewed = with_labels_in_review(calibration, cases if calibration.promise.review else [])

    def review_cells(entry: LabelMargin) -> dict[str, str]:
        if entry.review is None:
            return {}
        own = (pair for pair in reviewed if pair[0].id.group == entry.group)
        workload = Workload.of(calibration, own, entry.label.name)
        return {
            "review from doubt": f"{entry.review.limit:.3g}",
            "to review": f"{workload.sent} of {workload.cases}",
        }

    rows = [
        {
            **({} if entry.group is None else {"group": entry.group}),
            "label": entry.label.text,
            "margin": calibration.margin_text(entry.margin),
            **(_scale_cells(calibration, known[id(entry)]) if known else {}),
            f"{calibration.promise.unit}s": len(entry.scores),
            **review_cells(entry),
            "cases without it"
            if calibration.promise.loss.scope == WHOLE_TRUTH
            else "not counted": entry.absent,
            "empty predictions": entry.empty_predictions,
        }
        for entry in calibration.entries
    ]
    notes = [independence_text([case.id for case in cases])]
    if reviewed:
        notes.append(paragraph(Workload.of(calibration, reviewed).text(calibration)))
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
    advice = [f"\n{paragraph(line)}" for line in advice_for(calibration, diagnoses)]
    return "\n".join(
        [
            head,
            "",
            table(rows),
            "",
            *notes,
            guarantee_text(calibration),
            CAVEAT,
            *for_which_masks(calibration),
            *advice,
        ]
    )


def _scale_cells(calibration: CalibrationRecord, diagnosis: Diagnosis) -> dict[str, str]:
    radius = (
        "-"
        if math.isnan(diagnosis.radius)
        else f"{readable(diagnosis.radius)} {diagnosis.radius_unit}"
    )
    median = (
        {}
        if calibration.promise.risk
        else {"median score": calibration.margin_text(diagnosis.median_score)}
    )
    return {**median, "typical radius": radius}


def applied_text(calibration: CalibrationRecord, run: Applied, folder: Path, *, crops: bool) -> str:
    fresh = [done for done in run.done if done.case not in run.already_done]
    written = sum(any(checksum is not None for checksum in done.outputs.values()) for done in fresh)
    what = "cropped scans" if crops else "conformal masks"
    lines = [f"Wrote the {what} of {counted(written, 'case')} to {folder}."]
    if run.already_done:
        lines.append(f"Already done: {counted(len(run.already_done), 'case')}.")
    if flagged := [printable(done.case) for done in run.done if done.flagged]:
        lines.append(f"Flagged, for an empty prediction: {', '.join(flagged)}.")
    if kept := [done.crop.kept_share for done in run.done if done.crop]:
        lines.append(f"A crop keeps {fmean(kept):.1%} of its scan, on average.")
    if crops or calibration.family.is_crop:
        unseen = [
            done.case
            for done in run.done
            if any(not (row.predicted or row.in_review) for row in done.labels)
        ]
        lines += [f"With an empty prediction, which may keep all: {some(unseen)}."] * bool(unseen)
    if calibration.promise.review is not None:
        reviewed = sum(any(row.in_review for row in done.labels) for done in run.done)
        lacking = "no crop" if crops else "no mask for the doubtful labels"
        lines.append(
            f"Sent to review, with {lacking}: {reviewed} of {counted(len(run.done), 'case')}. "
            f"See {folder / REVIEW_LIST}."
        )
    return "\n".join(lines)


def evaluation_text(evaluation: Evaluation) -> str:
    calibration = evaluation.calibration
    head = f"Evaluated on {counted(len(evaluation.results), 'case')}: {settings_line(calibration)}."
    if evaluation.skipped:
        head += f" Left out as unusable: {counted(evaluation.skipped, 'case')}."
    counting = independence_text([result.measurement.id for result in evaluation.results])
    if weighs_subjects(evaluation):
        counting += " In the coverage, each subject weighs the same."
    return "\n".join(
        [
            paragraph(verdict_text(evaluation)),
            "",
            head,
            "",
            table(result_rows(evaluation)),
            "",
            counting,
            *kept_texts(evaluation),
            *map(paragraph, given_up_texts(evaluation)),
            guarantee_text(calibration),
        ]
    )
