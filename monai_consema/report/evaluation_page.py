"""The report of an evaluation: one HTML file, with nothing to fetch."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from monai_consema.calibration.entries import LabelMargin
from monai_consema.data.grid import volume_unit
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.outcomes import Outcome, hardest_first
from monai_consema.evaluation.results import TestedRow
from monai_consema.options.docstrings import described
from monai_consema.parallel import Executor
from monai_consema.report import (
    case_figures,
    evaluation_wording,
    html_rendering,
    interval_result_wording,
    interval_wording,
)
from monai_consema.report.case_gallery import Pick, views_of
from monai_consema.report.case_loading import scan_of
from monai_consema.report.charts import plot_doubt, plot_scores, plot_tradeoff
from monai_consema.report.instance_wording import unmatched_cells
from monai_consema.report.interval_charts import plot_intervals
from monai_consema.report.settings_line import settings_line
from monai_consema.report.verdict_wording import verdict_text
from monai_consema.text import printable

Images = str | os.PathLike[str] | None
#: By case and label: the text of each interval, by its column.
_IntervalCells = dict[tuple[CaseId, str], dict[str, str]]

_FIGURES_A_SECTION = 7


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
    """Write the report as ``write_report`` does, with the viewer's cases read on ``executor``."""
    calibration = evaluation.calibration
    tested = [
        entry for entry in calibration.entries if evaluation.outcomes(entry.label.name, entry.group)
    ]
    drawn = _entries_to_draw(evaluation, tested)
    figure_bytes = html_rendering.FIGURE_BYTES / _FIGURES_A_SECTION / max(len(drawn), 1)
    outcomes = hardest_first(evaluation.outcomes())
    interval_cells = _interval_cells(evaluation)
    rows = _case_rows(evaluation, outcomes, interval_cells)
    in_review = _review_rows(evaluation, interval_cells)
    rows_shown = html_rendering.rows_that_fit(rows)
    review_shown = html_rendering.rows_that_fit(in_review)
    without_match = _rows_without_match(evaluation)
    unmatched_shown = html_rendering.rows_that_fit(without_match)
    allowed_loss = calibration.alpha if calibration.terms.controls_risk else 0
    values: dict[str, Any] = {
        "calibration": calibration,
        "guarantee": calibration.terms,
        "evaluation": evaluation,
        "settings": settings_line(calibration),
        "verdict": verdict_text(evaluation),
        "verdict_kind": _verdict_kind(
            evaluation, evaluation.guarantee_rows(), exceeded=bool(evaluation.exceeded)
        ),
        "given_up": evaluation_wording.exclusion_texts(evaluation),
        "kept": evaluation_wording.crop_texts(evaluation),
        "intervals": _interval_part(evaluation) if calibration.quantities else None,
        "weighs_subjects": evaluation_wording.weighs_subjects(evaluation),
        "has_confidence_intervals": any(map(evaluation.confidence_interval, evaluation.rows())),
        "results": evaluation_wording.result_rows(evaluation),
        "guarantee_rows": [
            row for row in evaluation.guarantee_rows() if row.verdict and not row.trivial
        ],
        "sections": [_section(evaluation, entry, images, figure_bytes) for entry in drawn],
        "undrawn": len(tested) - len(drawn),
        "cases": rows[:rows_shown],
        "more_cases": len(rows) - rows_shown,
        "fell_short": [outcome.loss > allowed_loss for outcome in outcomes],
        "without_match": without_match[:unmatched_shown],
        "more_without_match": len(without_match) - unmatched_shown,
        "in_review": in_review[:review_shown],
        "more_in_review": len(in_review) - review_shown,
    }
    room = html_rendering.room_for_views("page.html", views=[[] for _ in drawn], **values)
    folder = None if images is None else ImageFolder(images)
    picks = [pick for entry in drawn for pick in _picks(evaluation, entry, folder)]
    views = views_of(calibration, evaluation.plan, picks, room, executor)
    by_section = []
    for entry in drawn:
        by_section.append([view for index, view in views.items() if picks[index].entry is entry])
    html_rendering.write_page("page.html", path, views=by_section, **values)


def _entries_to_draw(evaluation: Evaluation, tested: list[LabelMargin]) -> list[LabelMargin]:
    """Return the entries with the lowest coverage, as many as get a section, in their order."""

    def coverage(entry: LabelMargin) -> float:
        return evaluation.row(entry.label.name, entry.group).summary.coverage

    lowest = sorted(tested, key=coverage)[: html_rendering.MOST_SECTIONS]
    return [entry for entry in tested if entry in lowest]


def _verdict_kind(evaluation: Evaluation, rows: Sequence[TestedRow], *, exceeded: bool) -> str:
    """Return the CSS class that colours the verdict on some rows: "held", "failed" or "unsure".

    ``exceeded`` says that more is given up than the calibration says.
    """
    answers = [evaluation.is_consistent(row) for row in rows]
    if exceeded or False in answers:
        return "failed"
    shown = all(row.verdict and row.verdict.shows_enough for row in rows)
    return "held" if all(answers) and shown else "unsure"


def _interval_part(evaluation: Evaluation) -> dict[str, Any]:
    """Return what the page says of the intervals, for all labels together."""
    return {
        "verdict": interval_result_wording.verdict_text(evaluation),
        "verdict_kind": _verdict_kind(evaluation, evaluation.interval_rows, exceeded=False),
        "guarantees": interval_wording.guarantee_lines(evaluation.calibration),
        "results": interval_result_wording.result_rows(evaluation),
    }


def _section(
    evaluation: Evaluation, entry: LabelMargin, images: Images, figure_bytes: float
) -> dict[str, Any]:
    """Return the title and the embedded figures of one label's section. None omits a figure."""

    def drawn(plot: Callable[..., Figure], **more: Any) -> str:
        figure = plot(evaluation, label=entry.label.name, group=entry.group, **more)
        return html_rendering.embedded(figure, figure_bytes)

    lesions = evaluation.row(entry.label.name, entry.group).lesions
    has_missed_lesions = lesions and lesions.missed
    return {
        "title": entry.label.text,
        "group": entry.group,
        "scores": drawn(plot_scores),
        "tradeoff": None if evaluation.calibration.terms.controls_risk else drawn(plot_tradeoff),
        "doubt": drawn(plot_doubt) if entry.review else None,
        "intervals": drawn(plot_intervals) if entry.quantities else None,
        "typical": drawn(case_figures.plot_typical_cases, images=images),
        "missed": (
            drawn(case_figures.plot_missed_lesions, images=images) if has_missed_lesions else None
        ),
        "hardest": drawn(case_figures.plot_hardest_cases, images=images),
    }


def _picks(evaluation: Evaluation, entry: LabelMargin, images: ImageFolder | None) -> list[Pick]:
    """Choose the viewer's cases: those of the section's figures, each once."""
    scores = {
        outcome.id: outcome.score for outcome in evaluation.outcomes(entry.label.name, entry.group)
    }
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


def _case_rows(
    evaluation: Evaluation, outcomes: list[Outcome], interval_cells: _IntervalCells
) -> list[dict[str, Any]]:
    """Return the table of test cases, with sizes in voxels unless every case has a spacing."""
    calibration = evaluation.calibration
    physical = evaluation_wording.has_volumes(evaluation)
    unit = volume_unit(calibration.ndim) if physical else "voxels"
    set_column = "core" if calibration.terms.side == "inner" else "with margin"

    def size(outcome: Outcome, voxels: int) -> str:
        if physical:
            return evaluation_wording.amount(voxels * (outcome.voxel_size or 1))
        return f"{voxels:,}"

    instances = _instances_by_case(evaluation)
    rows = []
    for outcome in outcomes:
        row = {"case": outcome.id.name}
        if outcome.id.subject is not None:
            row["subject"] = outcome.id.subject
        if outcome.id.group is not None:
            row["group"] = outcome.id.group
        row["label"] = outcome.label
        if calibration.instances:
            row["matched not covered"] = evaluation_wording.share_text(outcome.loss)
            row |= unmatched_cells(instances[outcome.id])
        elif calibration.terms.risk:
            row["missed share"] = evaluation_wording.share_text(outcome.loss)
        else:
            row["needed"] = evaluation_wording.needed_text(
                calibration, outcome.score, outcome.margin
            )
            row["held"] = "no" if outcome.loss else "yes"
        row[f"truth ({unit})"] = size(outcome, outcome.truth_size)
        predicted = outcome.prediction_size
        row["predicted"] = size(outcome, predicted) if predicted else "empty"
        row[set_column] = size(outcome, outcome.set_size)
        rows.append(row | interval_cells[outcome.id, outcome.label])
    return rows


def _rows_without_match(evaluation: Evaluation) -> list[dict[str, str]]:
    """Return the table of cases whose instances are all unmatched, the most true ones first."""
    counts = _instances_by_case(evaluation)
    uncounted = [case for case, count in counts.items() if not count.matched]
    uncounted.sort(key=lambda case: -counts[case].true)
    return [{"case": case.name} | unmatched_cells(counts[case]) for case in uncounted]


def _instances_by_case(evaluation: Evaluation) -> dict[CaseId, InstanceCount]:
    return {
        case.id: score.instances
        for case in evaluation.cases
        for score in case.labels.values()
        if score.instances
    }


def _interval_cells(evaluation: Evaluation) -> _IntervalCells:
    """Return the intervals of each case and label as cells, with "-" where it does not count."""
    calibration = evaluation.calibration
    titles = [quantity.title(calibration.ndim) for quantity in calibration.quantities]
    cells: _IntervalCells = defaultdict(lambda: dict.fromkeys(titles, "-"))
    for row in evaluation.interval_rows:
        for outcome in row.outcomes:
            text = interval_wording.case_text(row.quantity, outcome.interval, outcome.true_value)
            cells[outcome.id, row.entry.label.name][row.title] = text
    return cells


def _review_rows(evaluation: Evaluation, interval_cells: _IntervalCells) -> list[dict[str, str]]:
    """Return the table of labels that were sent to review, the most uncertain first."""
    sent = []
    for result in evaluation.cases:
        for label in result.in_review:
            sent.append((result.doubts[label], result.id, label))
    sent.sort(key=lambda item: (-item[0], item[1].name, item[2]))
    return [
        {"case": case.name, "label": label, "doubt": f"{uncertainty:.3g}"}
        | interval_cells[case, label]
        for uncertainty, case, label in sent
    ]
