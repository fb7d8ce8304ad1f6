"""Where a model gives both a mask and probabilities: reading a case from the other one too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from monai_consema.data.case import Case
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import ManifestRow, paths_of, unwrapped
from monai_consema.errors import ConsemaError, MaskError, collecting_warnings, message_of
from monai_consema.formats.nnunet_probabilities import probabilities_beside
from monai_consema.messages import extended

#: ``load_case``, whose module imports this one.
Loader = Callable[[ManifestRow, ReadPlan], Case]


def with_other_output(load: Loader, case: Case, row: ManifestRow, plan: ReadPlan) -> Case:
    """Return the case with a way to its model's other output: the mask, or the probabilities.

    Only intervals ask for that, so it is read at the first call, if ever.
    """
    if plan.threshold is None:
        return case
    paths = paths_of(row.pred)
    has_npz = bool(paths and probabilities_beside(paths[0]))
    case = replace(case, has_mask_and_probabilities=has_npz or row.final_mask is not None)
    plan = plan.with_findings(labels=tuple(case.labels(plan.labels)))
    if case.pred.has_probabilities and case.has_mask_and_probabilities:
        return replace(case, read_final=cache(partial(_load_final_mask, load, row, plan)))
    if paths and not (case.pred.has_probabilities or plan.prefers_probabilities):
        return replace(case, read_soft=cache(partial(_load_probabilities, load, row, plan)))
    return case


def _load_final_mask(load: Loader, row: ManifestRow, plan: ReadPlan) -> Case:
    """Read a row again, from the model's own mask in place of its probabilities."""
    if isinstance(row.final_mask, MaskError):
        raise row.final_mask
    plan = replace(plan, needs_probabilities=False, prefers_probabilities=False)
    has_same_channels = False
    if row.final_mask is not None:
        has_same_channels = len(unwrapped(row.final_mask)) == len(unwrapped(row.pred))
        row = replace(row, pred=row.final_mask, final_mask=None)
    if not has_same_channels:
        # The user's layout is that of the probabilities' channels.
        plan = plan.without_stated_channels()
    # The case's warnings were given when it was first read.
    with collecting_warnings():
        return load(row, plan)


def _load_probabilities(load: Loader, row: ManifestRow, plan: ReadPlan) -> Case:
    """Read a row again, from any probabilities that lie beside its mask."""
    try:
        with collecting_warnings():
            return load(replace(row, members=()), replace(plan, prefers_probabilities=True))
    except ConsemaError as error:
        advice = ". Without --threshold, they are not read, and all cases get the same Dice bound"
        raise type(error)(extended(message_of(error), advice)) from error.__cause__
