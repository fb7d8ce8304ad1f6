"""Finding out which value of an unnamed mask is which label, to offer that in a message."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from monai_consema.data.labels import Label
from monai_consema.data.overlap_table import Fit, OverlapRow, best_fit, overlap_rows
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.errors import ConsemaError, collecting_warnings
from monai_consema.text import abbreviate, pluralize

#: How many cases are read for the trial.
_TRIED_CASES = 6
#: Below this mean Dice, a value is not taken for a label.
_LEAST_FIT = 0.3


def value_advice(rows: Sequence[ManifestRow], labels: Sequence[Label], plan: ReadPlan) -> str:
    """Return a sentence with the values that fit the labels' named masks, or "" if none does.

    For example, where ``heart=Heart+Cor`` lies on the unnamed side's 1, it offers
    ``--labels heart=Heart+Cor+1``.
    """
    lacking = [label for label in labels if not label.values]
    tried = [row for row in rows if row.pred is not None and row.truth is not None]
    tried = tried[:: max(len(tried) // _TRIED_CASES, 1)][:_TRIED_CASES]
    fits = {}
    for label, label_rows in _rows_against_values(tried, lacking, plan).items():
        fit = best_fit(label_rows)
        if fit.dice >= _LEAST_FIT:
            fits[label] = fit
    if plan.labels is None:
        fits = _best_for_each_value(fits)
    if not fits:
        return ""

    values = {label.name: tuple(map(int, fit.structures)) for label, fit in fits.items()}
    offered: list[Label] = []
    unfitted: list[str] = []
    for label in plan.labels or labels:
        if label.name in values:
            offered.append(replace(label, values=values[label.name]))
        elif any(label.name == other.name for other in lacking):
            unfitted.append(label.name)
        else:
            offered.append(label)
    flags = shlex.join(["--labels", *(label.as_flag for label in offered)])
    advice = f". Tried on {pluralize(len(tried), 'case')}, "
    if unfitted:
        advice += f"no value fits {abbreviate(unfitted)}, but "
    return f"{advice}these values fit: {flags}"


def _rows_against_values(
    rows: Sequence[ManifestRow], labels: Sequence[Label], plan: ReadPlan
) -> dict[Label, list[OverlapRow]]:
    """Return how each label's named mask overlaps the values of the side that names nothing."""
    # The loader needs some value for each label. Only the named side's masks are taken by label.
    plan = plan.with_findings(labels=tuple(replace(label, values=(1,)) for label in labels))
    rows_by_label = defaultdict(list)
    for row in rows:
        with suppress(ConsemaError), collecting_warnings():
            case = load_case(replace(row, members=()), plan)
            pred, truth = case.pred, case.truth
            if truth is None or bool(pred.names) == bool(truth.source.names):
                continue
            named, unnamed = (pred, truth) if pred.names else (truth, pred)
            found = overlap_rows([named.mask(label) for label in labels], unnamed)
            for label, overlaps in zip(labels, found, strict=True):
                if overlaps.size:
                    rows_by_label[label].append(overlaps)
    return rows_by_label


def _best_for_each_value(fits: dict[Label, Fit]) -> dict[Label, Fit]:
    """Keep only the best of the labels that fit the same values, such as a GTV and its CTV."""
    best: dict[object, Label] = {}
    for label in sorted(fits, key=lambda label: fits[label].dice, reverse=True):
        best.setdefault(fits[label].structures, label)
    return {label: fits[label] for label in best.values()}
