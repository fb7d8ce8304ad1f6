"""The intervals of a new case, as the commands, the transforms and ``Calibration`` give them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from monai_consema.calibration.case_checks import (
    check_members,
    check_new_prediction,
    plan_for_new_cases,
)
from monai_consema.calibration.entries import CalibratedQuantity, LabelMargin
from monai_consema.conformal.abstention import MEMBERS
from monai_consema.conformal.quantities.quantity import Interval, quantity_named
from monai_consema.data.case import Case
from monai_consema.data.grid import Grid
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import SettingsError, error_context, warn
from monai_consema.messages import Message
from monai_consema.options.parsing import OptionValues
from monai_consema.text import abbreviate

if TYPE_CHECKING:
    from monai_consema.calibration.calibration import Calibration

#: The intervals of one label as users get them, by the names of ``apply --table``'s columns.
IntervalColumns = dict[str, float | str]


def intervals_of(entry: LabelMargin, case: Case, grid: Grid, name: str) -> dict[str, Interval]:
    """Return one label's intervals, by the quantity's name. ``name`` is the case's, for warnings.

    ``case`` has passed ``check_new_case``, which drops its spacing if the calibration had none.
    The intervals are in the units of ``grid``, which may still have it.
    """
    if not entry.quantities:
        return {}
    prediction = case.with_final_mask().prediction(entry.label)
    intervals = {}
    for calibrated in entry.quantities:
        estimate = calibrated.quantity.estimate(prediction, grid)
        intervals[calibrated.quantity.name] = calibrated.interval(estimate)
        if calibrated.is_too_sure(estimate):
            warn_of_too_sure(name, entry, calibrated, grid.ndim)
    return intervals


def warn_of_too_sure(
    cases: str, entry: LabelMargin, calibrated: CalibratedQuantity, ndim: int
) -> None:
    """Warn of cases that seem far more certain than the calibration's, as a mask in a JPEG does."""
    warn(
        Message(
            cases,
            f"the uncertainty score of {entry.text} is under half the least at calibration "
            f"({calibrated.least_uncertainty:.3g}), so the {calibrated.quantity.title(ndim)} may "
            f"be too high. Are these the same kind of {calibrated.uncertainty_source}, and not "
            "made from the prediction's mask?",
        )
    )


def as_columns(intervals: Mapping[str, Interval]) -> IntervalColumns:
    """Return one label's intervals as users get them."""
    columns: IntervalColumns = {}
    for name, interval in intervals.items():
        columns |= quantity_named(name).columns(interval)
    return columns


def intervals_of_prediction(
    calibration: Calibration,
    pred: Any,
    options: OptionValues,
    *,
    group: Any,
    members: Sequence[Any],
    images: Any,
) -> dict[str, IntervalColumns]:
    """Read one prediction, and return its intervals by label. It grows no mask."""
    if not calibration.quantities:
        raise SettingsError(
            "the calibration has no intervals. Calibrate with --intervals volume dice "
            "(intervals=['volume', 'dice'])"
        )
    plan = plan_for_new_cases(calibration, options)
    (row,) = rows_of_pairs(
        [(pred, None)],
        plan,
        False,
        truth_may_lack=True,
        images=images,
        members=[members],
        group=None if group is None else [group],
    )
    entries = calibration.for_group(row.id.group).entries
    if row.members or calibration.uncertainty_source == MEMBERS:
        check_members(calibration, len(row.members))
    name = row.id.name if row.id.source else "prediction"
    case = load_case(replace(row, id=replace(row.id, name=name)), plan)
    with error_context(name):
        checked = check_new_prediction(calibration, case, name)
        intervals = {
            entry.label.name: as_columns(intervals_of(entry, checked, case.grid, name))
            for entry in entries
        }
        final = checked.with_final_mask().pred
    if empty := [entry.label.text for entry in entries if final.mask(entry.label).is_empty]:
        warn(Message(name, f"the prediction is empty for label {abbreviate(empty)}"))
    return intervals
