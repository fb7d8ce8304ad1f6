"""What ``calibrate --dry-run`` shows: all that names and headers say, and no score."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from monai_consema.cli.text import table
from monai_consema.data.alignment import align
from monai_consema.data.grid import grid_of, lengths_text
from monai_consema.data.labels import Label
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.subjects import count_units, independence_text
from monai_consema.errors import ConsemaError, collecting_warnings
from monai_consema.messages import with_source
from monai_consema.options.settings import Settings
from monai_consema.text import abbreviate, pluralize

_MOST_ROWS = 12
#: Labels are not in the headers, so this many cases are read in full.
_SAMPLE = 3


def dry_run(looked: Manifest, settings: Settings) -> tuple[str, list[str]]:
    """The text for a surveyed table, and the cases that cannot be aligned."""
    problems: list[str] = []
    cases = looked.cases
    ids = [case.id for case in cases]
    subjects = count_units(ids)
    lines = [
        f"{pluralize(len(cases), 'case')} of {pluralize(subjects, 'subject')}. Nothing was scored."
    ]
    if cases:
        rows = [_row(case, with_subject=subjects < len(cases)) for case in cases[:_MOST_ROWS]]
        more = [f"and {len(cases) - len(rows)} more"] if len(cases) > len(rows) else []
        lines += ["", table(rows), *more, "", independence_text(ids)]
        lines += [_labels(looked), *_grids(looked, problems)]
    if groups := Counter(case.id.group for case in cases if case.id.group):
        lines.append(f"Groups: {abbreviate(f'{name} ({n})' for name, n in groups.items())}.")
    if folds := Counter(case.id.fold for case in cases if case.id.fold):
        lines.append(f"Folds: {abbreviate(f'{name} ({n})' for name, n in folds.items())}.")
    if looked.unlabelled:
        lines.append(f"Without a truth: {pluralize(len(looked.unlabelled), 'prediction')}.")
    if subjects < (fewest := settings.guarantee.rule.fewest_cases):
        lines.append(f"That is too few: this promise needs {fewest}.")
    return "\n".join([*lines, *looked.notes]), problems


def _row(case: ManifestRow, *, with_subject: bool) -> dict[str, str]:
    row = {"case": case.id.name, "subject": case.id.subject or "-"}
    for title, side in (("prediction", case.pred), ("truth", case.truth)):
        count = len(paths_of(side))
        row[title] = f"{side} ({count} files)" if count > 1 else str(side)
    return {title: cell for title, cell in row.items() if with_subject or title != "subject"}


def _labels(looked: Manifest) -> str:
    plan = looked.plan
    if plan.labels:
        return f"Labels: {abbreviate((label.text for label in plan.labels), 20)}."
    values: set[int] = set()
    sample = looked.cases[:_SAMPLE]
    try:
        for files in sample:
            truth = load_case(files, plan).truth
            values.update(truth.values if truth else ())
    except ConsemaError as error:
        return f"Labels: unknown, as {files.id.name} cannot be used: {error}"
    labels = (Label(str(v), (v,), looked.titles.get(v, ())).text for v in sorted(values))
    held = abbreviate(labels, 20) or "none"
    return f"Labels: every value of the truths; the first {len(sample)} hold {held}."


def _grids(looked: Manifest, problems: list[str]) -> list[str]:
    """Adds to ``problems``."""
    grids = []
    for case, (pred, truth) in looked.headers.items():
        assert pred
        assert truth
        try:
            with collecting_warnings():
                grids.append((pred.shape, grid_of(pred, looked.plan.options.spacing)))
                align(pred, truth, looked.plan.options)
        except ConsemaError as error:
            problems.append(with_source(error.message, case.name))
    lines = []
    for ndim, source in sorted({(grid.ndim, grid.source or "") for _, grid in grids}):
        alike = [
            (s[:ndim], g.spacing) for s, g in grids if (g.ndim, g.source or "") == (ndim, source)
        ]
        shapes, spacings = zip(*alike, strict=True)
        spacing = f"spacing {_range(spacings)} mm" if source else "no spacing"
        note = {"default": " (a library's default)", "user": " (as given)"}.get(source, "")
        lines.append(
            f"Grids: {len(alike)} in {ndim}D, of {_range(shapes)} voxels, with {spacing}{note}."
        )
    return lines


def _range(rows: Sequence[Sequence[float]]) -> str:
    ends = (lengths_text(end) for end in (np.min(rows, axis=0), np.max(rows, axis=0)))
    return " to ".join(dict.fromkeys(ends))
