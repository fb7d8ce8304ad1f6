"""What ``calibrate --dry-run`` shows: all that names and headers say, and no score."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from monai_consema.calibration.case_checks import check_has_scans
from monai_consema.cli.text import table
from monai_consema.data.alignment import align
from monai_consema.data.grid import Grid, grid_of, lengths_text
from monai_consema.data.labels import Label
from monai_consema.data.raw_image import RawImage
from monai_consema.data.resampling_target import target_frame, truth_on_target
from monai_consema.data.truth_labels import truth_labels_text
from monai_consema.dataset.loading.case_loader import load_case, scan_to_resample_onto
from monai_consema.dataset.loading.placement import with_affine_caveat
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.subject_inference import count_units, independence_text
from monai_consema.errors import ConsemaError, collecting_warnings, message_of
from monai_consema.messages import with_source
from monai_consema.morphology.boxes import Shape
from monai_consema.options.settings import Settings
from monai_consema.text import abbreviate, pluralize

_MOST_ROWS = 12
#: Labels are not in the headers, so this many cases are read in full.
_SAMPLE = 3


def dry_run(manifest: Manifest, settings: Settings) -> tuple[str, list[str]]:
    """Describe a manifest whose headers have been read.

    Return that text, and a message for each case whose two masks cannot be aligned.
    """
    problems: list[str] = []
    cases = manifest.cases
    check_has_scans(settings.families, cases)
    ids = [case.id for case in cases]
    subjects = count_units(ids)
    lines = [
        f"{pluralize(len(cases), 'case')} of {pluralize(subjects, 'subject')}. Nothing was scored."
    ]
    if cases:
        rows = [_row(case, with_subject=subjects < len(cases)) for case in cases[:_MOST_ROWS]]
        lines += ["", table(rows)]
        if len(cases) > len(rows):
            lines.append(f"and {len(cases) - len(rows)} more")
        lines += ["", independence_text(ids), _labels_line(manifest)]
        grids, problems = _read_grids(manifest)
        lines += _grid_lines(grids)
    if groups := Counter(case.id.group for case in cases if case.id.group):
        lines.append(f"Groups: {abbreviate(f'{name} ({n})' for name, n in groups.items())}.")
    if folds := Counter(case.id.fold for case in cases if case.id.fold):
        lines.append(f"Folds: {abbreviate(f'{name} ({n})' for name, n in folds.items())}.")
    if manifest.unlabelled:
        lines.append(f"Without a truth: {pluralize(len(manifest.unlabelled), 'prediction')}.")
    if subjects < (fewest := settings.guarantee.rule.fewest_cases):
        lines.append(f"That is too few: this promise needs {fewest}.")
    return "\n".join([*lines, *manifest.notes]), problems


def _row(case: ManifestRow, *, with_subject: bool) -> dict[str, str]:
    """Return one case's cells in the table: its name and its files."""
    row = {"case": case.id.name}
    if with_subject:
        row["subject"] = case.id.subject or "-"
    for title, source in (("prediction", case.pred), ("truth", case.truth)):
        count = len(paths_of(source))
        row[title] = f"{source} ({count} files)" if count > 1 else str(source)
    if case.scans:
        row["scan"] = " + ".join(map(str, case.scans))
    return row


def _labels_line(manifest: Manifest) -> str:
    """Name the labels: those that were asked for, or else those of the first few ground truths."""
    plan = manifest.plan
    if plan.labels:
        line = f"Labels: {abbreviate((label.text for label in plan.labels), 20)}."
        if plan.truth_labels:
            line += f" {truth_labels_text(plan.labels, plan.truth_labels)}"
        return line
    values: set[int] = set()
    sample = manifest.cases[:_SAMPLE]
    try:
        for row in sample:
            truth = load_case(row, plan).truth
            if truth:
                values.update(truth.values)
    except ConsemaError as error:
        return f"Labels: unknown, as {row.id.name} cannot be used: {error}"
    labels = (
        Label(str(value), (value,), manifest.titles.get(value, ())).text for value in sorted(values)
    )
    held = abbreviate(labels, 20) or "none"
    return f"Labels: every value of the truths; the first {len(sample)} hold {held}."


def _read_grids(manifest: Manifest) -> tuple[list[tuple[Shape, Grid]], list[str]]:
    """Return the shape and grid that each case is scored on, and the problems in aligning it."""
    grids, problems = [], []
    rows = {row.id: row for row in manifest.rows}
    for case, (pred, truth) in manifest.headers.items():
        assert pred
        assert truth
        try:
            with collecting_warnings():
                if manifest.plan.resample:
                    frame = _resampled_frame(rows[case], pred, truth)
                    grids.append((frame.shape, grid_of(frame)))
                else:
                    grids.append((pred.shape, grid_of(pred, manifest.plan.options.spacing)))
                    align(pred, truth, manifest.plan.options)
        except ConsemaError as error:
            problems.append(with_source(message_of(error), case.name))
    return grids, problems


def _resampled_frame(row: ManifestRow, pred: RawImage, truth: RawImage) -> RawImage:
    """Return the grid that a prediction will be resampled onto, with the checks of loading it."""
    scan = scan_to_resample_onto(row)
    pred, truth = with_affine_caveat(row.pred, pred), with_affine_caveat(row.truth, truth)
    frame = target_frame(pred, truth, scan)
    truth_on_target(truth, scan)
    return frame


def _grid_lines(grids: Sequence[tuple[Shape, Grid]]) -> list[str]:
    """Summarise the grids, in a line for each number of dimensions and source of the spacing."""
    by_kind = defaultdict(list)
    for shape, grid in grids:
        by_kind[grid.ndim, grid.source or ""].append((shape[: grid.ndim], grid.spacing))
    lines = []
    for ndim, source in sorted(by_kind):
        alike = by_kind[ndim, source]
        shapes, spacings = zip(*alike, strict=True)
        spacing = f"spacing {_range(spacings)} mm" if source else "no spacing"
        note = {"default": " (a library's default)", "user": " (as given)"}.get(source, "")
        lines.append(
            f"Grids: {len(alike)} in {ndim}D, of {_range(shapes)} voxels, with {spacing}{note}."
        )
    return lines


def _range(rows: Sequence[Sequence[float]]) -> str:
    """Format the smallest and the largest length along each axis, or one if they read alike."""
    smallest = lengths_text(np.min(rows, axis=0))
    largest = lengths_text(np.max(rows, axis=0))
    return smallest if smallest == largest else f"{smallest} to {largest}"
