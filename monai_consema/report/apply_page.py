"""The HTML report of ``apply``: new cases and their prediction sets, without ground truths."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.grid import volume_unit
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.inference.apply import Applied, ApplyRun
from monai_consema.inference.result_tables import LabelRow
from monai_consema.messages import summarise_by_cause
from monai_consema.parallel import Executor
from monai_consema.report.case_gallery import Pick, views_of
from monai_consema.report.evaluation_wording import amount
from monai_consema.report.figure_style import entry_of
from monai_consema.report.html_rendering import room_for_views, rows_that_fit, write_page
from monai_consema.report.interval_wording import guarantee_lines
from monai_consema.report.settings_line import settings_line
from monai_consema.text import pluralize, printable

#: One label of one case: the case's inputs, and the label's results.
CaseLabel = tuple[ManifestRow, LabelRow]

_MOST_VIEWS = 24


def write_applied_report(
    path: Path,
    run: ApplyRun,
    table: Manifest,
    applied: Applied,
    warnings: Sequence[str],
    executor: Executor,
) -> None:
    """Write the report of a run: a table of all cases, and views of the most urgent."""
    calibration = run.calibration
    by_name = {row.id.name: row for row in table.cases}
    listed = [(by_name[done.case], label) for done in applied.done for label in done.labels]
    listed.sort(key=lambda item: _urgency(item[1]), reverse=True)
    rows = _rows(calibration, listed)
    shown = rows_that_fit(rows)
    values: dict[str, Any] = {
        "calibration": calibration,
        "guarantee": run.guarantee,
        "interval_guarantees": guarantee_lines(calibration),
        "identity": run.identity,
        "settings": settings_line(calibration),
        "cases": pluralize(len(applied.done), "case"),
        "cautions": _cautions(run, applied),
        "failures": summarise_by_cause(applied.problems),
        "warnings": warnings,
        "rows": rows[:shown],
        "more_rows": len(rows) - shown,
        "marked": [label.in_review or not label.predicted for _, label in listed],
    }
    room = room_for_views("applied.html", views=[], **values)
    picks = _picks(calibration, listed)
    views = views_of(calibration, run.plan, picks, room, executor, stills=True)
    write_page("applied.html", path, views=list(views.values()), **values)


def _urgency(label: LabelRow) -> tuple[float, ...]:
    """Return a sort key that is largest for the labels that a reader should check first.

    Those in review come first, then empty predictions. Within each, the uncertainty score decides,
    and then the volume by which the sets differ from the prediction.
    """
    changed_voxels = sum(abs(size - label.predicted) for size in label.sizes.values())
    changed_volume = changed_voxels * (label.voxel_size or 1)
    return label.in_review, not label.predicted, label.doubt or 0, changed_volume


def _cautions(run: ApplyRun, applied: Applied) -> list[str]:
    """Return the notices for the top of the page, about label maps and abstention."""
    calibration, cautions = run.calibration, []
    if run.label_map and len(calibration.labels) > 1:
        cautions.append(
            "The pictures show each label's whole set. In the label maps, and in the table, a "
            "label has less wherever it meets another."
        )
    if calibration.terms.review is not None:
        sent = sum(any(label.in_review for label in done.labels) for done in applied.done)
        cautions.append(
            f"For review, with no set for the doubtful labels: {sent} of "
            f"{pluralize(len(applied.done), 'case')}."
        )
    return cautions


def _picks(calibration: Calibration, listed: Sequence[CaseLabel]) -> list[Pick]:
    """Choose the labels of cases to draw, from a list that has the most urgent first.

    Those in review take at most half of the places, unless the others leave some. Of 30 in review
    and 30 others, 12 each are drawn. Of 30 in review and 5 others, 19 and 5 are.
    """
    in_review: list[CaseLabel] = []
    by_label: dict[str, list[CaseLabel]] = defaultdict(list)
    for row, label in listed:
        if label.in_review and (label.predicted or row.members):
            in_review.append((row, label))
        elif not label.in_review and (label.predicted or any(label.sizes.values())):
            by_label[label.label].append((row, label))
    # The labels take turns, or the largest organ would fill the page.
    accepted: list[CaseLabel] = []
    for turn in zip_longest(*by_label.values()):
        accepted += [item for item in turn if item is not None]
    accepted = accepted[: max(_MOST_VIEWS // 2, _MOST_VIEWS - len(in_review))]
    in_review = in_review[: _MOST_VIEWS - len(accepted)]

    has_uncertainty = any(label.doubt is not None for _, label in accepted)
    order = "the most doubtful first" if has_uncertainty else "the most changed first"
    if len(by_label) > 1:
        order += " for each label"
    picks = []
    for row, label in in_review + accepted:
        entry = entry_of(calibration, label.label, row.id.group)
        title = printable(row.id.name)
        if len(calibration.entries) > 1:
            title += f", {entry.text}"
        heading = "For review, the most doubtful first" if label.in_review else f"Sets, {order}"
        picks.append(Pick(row, row.image, entry, title, heading, in_review=label.in_review))
    return picks


def _rows(calibration: Calibration, listed: Sequence[CaseLabel]) -> list[dict[str, Any]]:
    """Return the table's rows, with sizes in voxels unless every case has a spacing."""
    physical = all(label.voxel_size for _, label in listed)
    unit = volume_unit(calibration.ndim) if physical else "voxels"
    has_uncertainty = any(label.doubt is not None for _, label in listed)

    def size(label: LabelRow, voxels: int) -> str:
        return amount(voxels * (label.voxel_size or 1)) if physical else f"{voxels:,}"

    rows = []
    for case, label in listed:
        row: dict[str, Any] = {"case": case.id.name}
        if calibration.groups:
            row["group"] = case.id.group
        row["label"] = label.label
        row[f"predicted ({unit})"] = size(label, label.predicted) if label.predicted else "empty"
        for quantity in calibration.quantities:
            interval = label.intervals[quantity.name]
            row[quantity.title(calibration.ndim)] = quantity.interval_text(interval)
        for side in calibration.terms.loss.sides:
            column = "core" if side == "inner" else "with margin"
            row[column] = "for review" if label.in_review else size(label, label.sizes[side])
        if has_uncertainty:
            row["doubt"] = "-" if label.doubt is None else f"{label.doubt:.3g}"
        rows.append(row)
    return rows
