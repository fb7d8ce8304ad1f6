"""The report of an evaluation: one HTML file, with nothing to fetch."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from monai_consema.calibration.entries import LabelMargin
from monai_consema.data.grid import volume_unit
from monai_consema.dataset.discovery.scans import ImageFolder
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.outcomes import Outcome, hardest_first
from monai_consema.options.docstrings import described
from monai_consema.parallel import Executor
from monai_consema.report import case_figures, evaluation_text, html_rendering
from monai_consema.report.case_gallery import Pick, views_of
from monai_consema.report.case_loading import scan_of
from monai_consema.report.charts import plot_doubt, plot_scores, plot_tradeoff
from monai_consema.report.headings import settings_line
from monai_consema.report.verdict_text import verdict_text
from monai_consema.text import printable

Images = str | os.PathLike[str] | None

_FIGURES_A_SECTION = 6


@described(case_figures.plot_hardest_cases)
def write_report(
    evaluation: Evaluation,
    path: str | os.PathLike[str],
    *,
    images: str | os.PathLike[str] | None = None,
) -> None:
    """Write an evaluation as one HTML file of at most 10 MB.

    It opens offline, and gives the verdict, charts and a table of the
    cases. In the hardest and the typical ones, you can scroll through the
    slices and see the set at other probabilities. It holds case names and,
    with ``images``, parts of the scans, so treat it as patient data.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import write_report
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibrate(pairs), test)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_report(evaluation, f"{folder}/report.html")

    Args:
        path: the file to write. One that exists is replaced.
    """
    write_report_on(Executor(), evaluation, Path(path), images)


def write_report_on(executor: Executor, evaluation: Evaluation, path: Path, images: Images) -> None:
    calibration = evaluation.calibration
    tested = [e for e in calibration.entries if evaluation.outcomes(e.label.name, e.group)]
    by_coverage = sorted(
        tested, key=lambda e: evaluation.row(e.label.name, e.group).summary.coverage
    )
    drawn = [entry for entry in tested if entry in by_coverage[: html_rendering.MOST_SECTIONS]]
    figure_bytes = html_rendering.FIGURE_BYTES / _FIGURES_A_SECTION / max(len(drawn), 1)
    outcomes = hardest_first(evaluation.outcomes())
    rows, in_review = _case_rows(evaluation, outcomes), _review_rows(evaluation)
    rows_shown, review_shown = map(html_rendering.rows_that_fit, (rows, in_review))
    allowed_loss = calibration.alpha if calibration.terms.risk else 0
    values: dict[str, Any] = {
        "calibration": calibration,
        "guarantee": calibration.terms,
        "evaluation": evaluation,
        "settings": settings_line(calibration),
        "verdict": verdict_text(evaluation),
        "verdict_kind": _verdict_kind(evaluation),
        "given_up": evaluation_text.given_up_texts(evaluation),
        "kept": evaluation_text.kept_texts(evaluation),
        "weighs_subjects": evaluation_text.weighs_subjects(evaluation),
        "results": evaluation_text.result_rows(evaluation),
        "guarantee_rows": [
            row for row in evaluation.guarantee_rows() if row.verdict and not row.trivial
        ],
        "sections": [_section(evaluation, entry, images, figure_bytes) for entry in drawn],
        "undrawn": len(tested) - len(drawn),
        "cases": rows[:rows_shown],
        "more_cases": len(rows) - rows_shown,
        "fell_short": [outcome.loss > allowed_loss for outcome in outcomes],
        "in_review": in_review[:review_shown],
        "more_in_review": len(in_review) - review_shown,
    }
    room = html_rendering.room_for_views("page.html", views=[[] for _ in drawn], **values)
    folder = None if images is None else ImageFolder(images)
    picks = [pick for entry in drawn for pick in _picks(evaluation, entry, folder)]
    views = views_of(calibration, evaluation.plan, picks, room, executor)
    by_section = [[views[i] for i in views if picks[i].entry is entry] for entry in drawn]
    html_rendering.write_page("page.html", path, views=by_section, **values)


def _verdict_kind(evaluation: Evaluation) -> str:
    if evaluation.consistent is False:
        return "failed"
    too_few = any(row.verdict and row.verdict.size_needed for row in evaluation.guarantee_rows())
    return "held" if evaluation.consistent and not too_few else "unsure"


def _section(
    evaluation: Evaluation, entry: LabelMargin, images: Images, figure_bytes: float
) -> dict[str, Any]:
    def drawn(plot: Callable[..., Figure], **more: Any) -> str:
        figure = plot(evaluation, label=entry.label.name, group=entry.group, **more)
        return html_rendering.embedded(figure, figure_bytes)

    lesions = evaluation.row(entry.label.name, entry.group).lesions
    return {
        "title": entry.label.text,
        "group": entry.group,
        "scores": drawn(plot_scores),
        "tradeoff": None if evaluation.calibration.terms.risk else drawn(plot_tradeoff),
        "doubt": entry.review and drawn(plot_doubt),
        "typical": drawn(case_figures.plot_typical_cases, images=images),
        "missed": lesions
        and lesions.missed
        and drawn(case_figures.plot_missed_lesions, images=images),
        "hardest": drawn(case_figures.plot_hardest_cases, images=images),
    }


def _picks(evaluation: Evaluation, entry: LabelMargin, images: ImageFolder | None) -> list[Pick]:
    """The cases of the section's figures, each once."""
    scores = {o.id: o.score for o in evaluation.outcomes(entry.label.name, entry.group)}
    picks = {}
    for heading, choose in (
        ("The hardest", case_figures.hardest_cases),
        ("With a lesion that the model missed", case_figures.with_missed_lesions),
        ("Typical", case_figures.typical_cases),
    ):
        for case in choose(evaluation, entry, case_figures.GALLERY_SIZE):
            row = evaluation.sources[case]
            if case not in picks:
                scan = scan_of(row, images, alone=len(evaluation.cases) == 1)
                missed = choose is case_figures.with_missed_lesions
                title = printable(case.name)
                picks[case] = Pick(row, scan, entry, title, heading, scores.get(case), missed)
    return list(picks.values())


def _case_rows(evaluation: Evaluation, outcomes: list[Outcome]) -> list[dict[str, Any]]:
    calibration = evaluation.calibration
    risk = calibration.terms.risk
    physical = evaluation_text.has_volumes(evaluation)
    unit = volume_unit(calibration.ndim) if physical else "voxels"

    def size(outcome: Outcome, voxels: int) -> str:
        return (
            evaluation_text.amount(voxels * (outcome.voxel_size or 1))
            if physical
            else f"{voxels:,}"
        )

    rows = []
    for outcome in outcomes:
        who = {"subject": outcome.id.subject, "group": outcome.id.group}
        result = (
            {"missed share": evaluation_text.share_text(outcome.loss)}
            if risk
            else {
                "needed": evaluation_text.needed_text(calibration, outcome.score, outcome.margin),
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
            "core" if calibration.terms.side == "inner" else "with margin": size(
                outcome, outcome.set_size
            ),
        }
        rows.append(row)
    return rows


def _review_rows(evaluation: Evaluation) -> list[dict[str, str]]:
    sent = sorted(
        (-result.doubts[label], result.id.name, label)
        for result in evaluation.cases
        for label in result.in_review
    )
    return [{"case": case, "label": label, "doubt": f"{-doubt:.3g}"} for doubt, case, label in sent]
