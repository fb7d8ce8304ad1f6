"""The report of ``apply``: new cases and their sets, without a truth."""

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
from monai_consema.report.evaluation_text import amount
from monai_consema.report.figure_style import entry_of
from monai_consema.report.headings import settings_line
from monai_consema.report.html_rendering import room_for_views, rows_that_fit, write_page
from monai_consema.text import pluralize, printable

Listed = tuple[ManifestRow, LabelRow]

_MOST_VIEWS = 24


def write_applied_report(
    path: Path,
    run: ApplyRun,
    table: Manifest,
    applied: Applied,
    warnings: Sequence[str],
    executor: Executor,
) -> None:
    calibration, by_name = run.calibration, {row.id.name: row for row in table.cases}
    listed = [(by_name[done.case], label) for done in applied.done for label in done.labels]
    listed.sort(key=lambda item: _urgency(item[1]), reverse=True)
    rows = _rows(calibration, listed)
    shown = rows_that_fit(rows)
    values: dict[str, Any] = {
        "calibration": calibration,
        "guarantee": run.guarantee,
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
    change = sum(abs(size - label.predicted) for size in label.sizes.values())
    return label.in_review, not label.predicted, label.doubt or 0, change * (label.voxel_size or 1)


def _cautions(run: ApplyRun, applied: Applied) -> list[str]:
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


def _picks(calibration: Calibration, listed: Sequence[Listed]) -> list[Pick]:
    """Those in review take at most half of the places, unless the others leave some."""
    in_review: list[Listed] = []
    by_label: dict[str, list[Listed]] = defaultdict(list)
    for row, label in listed:
        if label.in_review and (label.predicted or row.members):
            in_review.append((row, label))
        elif not label.in_review and (label.predicted or any(label.sizes.values())):
            by_label[label.label].append((row, label))
    # The labels take turns, or the largest organ would fill the page.
    others = [item for turn in zip_longest(*by_label.values()) for item in turn if item]
    others = others[: max(_MOST_VIEWS // 2, _MOST_VIEWS - len(in_review))]
    has_doubts = any(label.doubt is not None for _, label in others)
    order = "the most doubtful first" if has_doubts else "the most changed first"
    order += " for each label" if len(by_label) > 1 else ""
    picks = []
    for row, label in in_review[: _MOST_VIEWS - len(others)] + others:
        entry = entry_of(calibration, label.label, row.id.group)
        title = printable(row.id.name) + (f", {entry.text}" if len(calibration.entries) > 1 else "")
        heading = "For review, the most doubtful first" if label.in_review else f"Sets, {order}"
        picks.append(Pick(row, row.image, entry, title, heading, in_review=label.in_review))
    return picks


def _rows(calibration: Calibration, listed: Sequence[Listed]) -> list[dict[str, Any]]:
    physical = all(label.voxel_size for _, label in listed)
    unit = volume_unit(calibration.ndim) if physical else "voxels"
    has_doubts = any(label.doubt is not None for _, label in listed)

    def size(label: LabelRow, voxels: int) -> str:
        return amount(voxels * (label.voxel_size or 1)) if physical else f"{voxels:,}"

    rows = []
    for case, label in listed:
        row = {"case": case.id.name} | ({"group": case.id.group} if calibration.groups else {})
        row["label"] = label.label
        row[f"predicted ({unit})"] = size(label, label.predicted) if label.predicted else "empty"
        for side in calibration.terms.loss.sides:
            column = "core" if side == "inner" else "with margin"
            row[column] = "for review" if label.in_review else size(label, label.sizes[side])
        if has_doubts:
            row["doubt"] = "-" if label.doubt is None else f"{label.doubt:.3g}"
        rows.append(row)
    return rows
