"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import LabelMargin
from monai_consema.evaluation.metrics import Outcome, hardest_first
from monai_consema.masks.grid import volume_unit
from monai_consema.report import wording
from monai_consema.report.cases import plot_hardest_cases, plot_missed_lesions, plot_typical_cases
from monai_consema.report.charts import plot_doubt, plot_scores, plot_tradeoff
from monai_consema.report.headings import settings_line
from monai_consema.report.rendering import MOST_SECTIONS, embedded, write_page
from monai_consema.report.verdict_text import verdict_text


def write_report(
    evaluation: Evaluation,
    path: str | os.PathLike[str],
    *,
    images: str | os.PathLike[str] | None = None,
) -> None:
    """Write an evaluation as an HTML file that opens offline.

    It holds case names and, with ``images`` (a folder), slices of the scans.
    """
    calibration = evaluation.calibration
    tested = [e for e in calibration.entries if evaluation.outcomes(e.label.name, e.group)]
    by_coverage = sorted(
        tested, key=lambda e: evaluation.row(e.label.name, e.group).summary.coverage
    )
    drawn = [entry for entry in tested if entry in by_coverage[:MOST_SECTIONS]]
    write_page(
        "page.html",
        Path(path),
        calibration=calibration,
        promise=calibration.promise,
        evaluation=evaluation,
        settings=settings_line(calibration),
        verdict=verdict_text(evaluation),
        verdict_kind=_verdict_kind(evaluation),
        given_up=wording.given_up_texts(evaluation),
        kept=wording.kept_texts(evaluation),
        weighs_subjects=wording.weighs_subjects(evaluation),
        in_review=_review_rows(evaluation),
        results=wording.result_rows(evaluation),
        promises=[row for row in evaluation.promises() if row.verdict and not row.trivial],
        sections=[_section(evaluation, entry, images) for entry in drawn],
        undrawn=len(tested) - len(drawn),
        cases=_case_rows(evaluation),
    )


def _verdict_kind(evaluation: Evaluation) -> str:
    if evaluation.consistent is False:
        return "failed"
    too_few = any(row.verdict and row.verdict.size_needed for row in evaluation.promises())
    return "held" if evaluation.consistent and not too_few else "unsure"


def _section(evaluation: Evaluation, entry: LabelMargin, images: Any) -> dict[str, Any]:
    which: dict[str, Any] = {"label": entry.label.name, "group": entry.group}
    promise = evaluation.calibration.promise
    risk, lesions = promise.risk, evaluation.row(entry.label.name, entry.group).lesions
    return {
        **which,
        "title": entry.label.text,
        "scores": embedded(plot_scores(evaluation, **which)),
        "tradeoff": None if risk else embedded(plot_tradeoff(evaluation, **which)),
        "doubt": entry.review and embedded(plot_doubt(evaluation, **which)),
        "typical": embedded(plot_typical_cases(evaluation, images=images, **which)),
        "missed": lesions
        and lesions.missed
        and embedded(plot_missed_lesions(evaluation, images=images, **which)),
        "hardest": embedded(plot_hardest_cases(evaluation, images=images, **which)),
    }


def _case_rows(evaluation: Evaluation) -> list[tuple[bool, dict[str, Any]]]:
    """The worst first, each with whether it fell short."""
    calibration = evaluation.calibration
    risk = calibration.promise.risk
    physical = wording.has_volumes(evaluation)
    unit = volume_unit(calibration.ndim) if physical else "voxels"

    def size(outcome: Outcome, voxels: int) -> str:
        return wording.amount(voxels * (outcome.voxel_size or 1)) if physical else f"{voxels:,}"

    rows = []
    for outcome in hardest_first(evaluation.outcomes()):
        who = {"subject": outcome.id.subject, "group": outcome.id.group}
        result = (
            {"missed share": wording.share_text(outcome.loss)}
            if risk
            else {
                "needed": calibration.margin_text(outcome.score),
                "held": "no" if outcome.loss else "yes",
            }
        )
        row = {
            "case": outcome.id.name,
            **{column: value for column, value in who.items() if value is not None},
            "label": outcome.label,
            **result,
            f"truth ({unit})": size(outcome, outcome.truth_size),
            "predicted": size(outcome, outcome.prediction_size)
            if outcome.prediction_size
            else "empty",
            "core" if calibration.promise.side == "inner" else "with margin": size(
                outcome, outcome.set_size
            ),
        }
        rows.append((outcome.loss > (calibration.alpha if risk else 0), row))
    return rows


def _review_rows(evaluation: Evaluation) -> list[dict[str, str]]:
    sent = sorted(
        (-result.doubts[label], result.measurement.id.name, label)
        for result in evaluation.results
        for label in result.in_review
    )
    return [{"case": case, "label": label, "doubt": f"{-doubt:.3g}"} for doubt, case, label in sent]
