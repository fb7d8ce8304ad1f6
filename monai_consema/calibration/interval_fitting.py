"""Fitting the intervals of quantities, such as the volume, to the calibration cases."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from monai_consema.calibration.entries import CalibratedQuantity, LabelMargin
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.quantities.quantity import Estimate, Quantity
from monai_consema.data.labels import Label
from monai_consema.dataset.grouping import group_by_subject
from monai_consema.errors import MaskError, TooFewCasesError, warn
from monai_consema.messages import Message, summarise_by_cause
from monai_consema.options.settings import Settings
from monai_consema.text import abbreviate, pluralize

#: A lower bound below this share of its range is of no use.
_USEFUL_BOUND = 0.1


def check_true_values_are_known(cases: Scores, quantities: Sequence[Quantity]) -> None:
    """Refuse intervals if any ground truth has voxels that are not labelled.

    It is no fault of single cases, so leaving out bad cases does not get round it.
    """
    if quantities and (partly := [case.id.name for case in cases if case.has_ignored_voxels]):
        raise MaskError(
            Message(
                abbreviate(partly, 4),
                "the ground truth has voxels that are ignored, so its true volume and Dice are "
                "unknown. Use fully labelled cases, or calibrate without --intervals (intervals=)",
            )
        )


def check_one_uncertainty_source(
    cases: Scores, labels: Sequence[Label], quantities: Sequence[Quantity]
) -> None:
    """Refuse a mix of probabilities and hard masks, whose scores would be on different scales."""
    for quantity in quantities:
        is_soft = {
            case: measurement.estimate.uncertainty_source is not None
            for label in labels
            for case, measurement in cases.measurements(label.name, quantity)
        }
        hard = [case.name for case, soft in is_soft.items() if not soft]
        if 0 < len(hard) < len(is_soft):
            others = pluralize(len(is_soft) - len(hard), "other case")
            raise MaskError(
                Message(
                    abbreviate(hard, 4),
                    f"the prediction is a hard mask, but is probabilities in {others}. The "
                    f"{quantity.title(cases[0].grid.ndim)} follows their uncertainty, so give "
                    "probabilities for all cases, or for none",
                )
            )


def are_of_final_masks(cases: Scores, quantities: Sequence[Quantity]) -> bool:
    """Return whether any case has both the model's own mask and probabilities, for intervals.

    The intervals are then about those masks. So refuse a case with probabilities alone, since a
    threshold makes another kind of mask.
    """
    if not (quantities and any(case.has_mask_and_probabilities for case in cases)):
        return False
    if lacking := [case.id.name for case in cases if case.has_only_probabilities]:
        raise MaskError(
            Message(
                abbreviate(lacking, 4),
                "has only probabilities, where other cases have the model's own mask too. "
                "Intervals are about that mask, so give it for all cases, or for none",
            )
        )
    return True


def with_intervals(
    entries: Sequence[LabelMargin], cases: Scores, settings: Settings
) -> list[LabelMargin]:
    """Return the entries, each with the conformal quantile of every quantity that was asked for.

    Nothing that shapes the mask plays a part: each label is on its own, and cases count whether
    they go to review or were spent on choosing a family.
    """
    entries = list(entries)
    for quantity in settings.quantities:
        fitted = [_fit(quantity, entry, cases, settings.guarantee) for entry in entries]
        _report_shortages(entries, fitted, settings, cases[0].grid.ndim)
        _warn_of_useless_bounds(entries, fitted, cases)
        entries = [
            replace(entry, quantities=(*entry.quantities, calibrated))
            for entry, calibrated in zip(entries, fitted, strict=True)
        ]
    return entries


def typical_estimate(entry: LabelMargin, quantity: Quantity, cases: Scores) -> Estimate:
    """Return the estimate of an entry's median case, by its value and then by its uncertainty.

    Empty predictions are passed over, unless there are no others.
    """
    measured = cases.measurements_for(entry, quantity)
    estimates = [measurement.estimate for _, measurement in measured]
    estimates = [estimate for estimate in estimates if not estimate.is_empty] or estimates
    estimates.sort(key=lambda estimate: (estimate.value, estimate.scale))
    return estimates[len(estimates) // 2]


def _fit(
    quantity: Quantity, entry: LabelMargin, cases: Scores, guarantee: Guarantee
) -> CalibratedQuantity:
    """Take one quantile. A subject counts once, by the largest score among its cases."""
    measured = cases.measurements_for(entry, quantity)
    scores = sorted(
        max(quantity.score(*measurement) for _, measurement in of_subject)
        for of_subject in group_by_subject(measured, lambda pair: pair[0])
    )
    calibrated = CalibratedQuantity(
        quantity, guarantee.quantile_rule.pick_or_infinity(scores), tuple(scores)
    )
    estimates = [measurement.estimate for _, measurement in measured]
    if not (estimates and estimates[0].uncertainty_source):
        return calibrated
    return replace(
        calibrated,
        uncertainty_source=estimates[0].uncertainty_source,
        least_uncertainty=min(estimate.scale for estimate in estimates),
    )


def _report_shortages(
    entries: Sequence[LabelMargin],
    fitted: Sequence[CalibratedQuantity],
    settings: Settings,
    ndim: int,
) -> None:
    """Warn of the entries with too few cases for one quantity, or raise as for a margin.

    It is an error if the user has named the labels, or if no entry has enough.
    """
    guarantee, quantity = settings.guarantee, fitted[0].quantity
    reasons = []
    for entry, calibrated in zip(entries, fitted, strict=True):
        try:
            guarantee.quantile_rule.require(
                len(calibrated.scores), f"{guarantee.unit}s with {quantity.population}"
            )
        except TooFewCasesError as shortage:
            reasons.append(Message(entry.text, shortage))
    if not reasons:
        return
    head = f"there are too few cases for a {quantity.title(ndim)}"
    if settings.require_labels or all(calibrated.quantile == math.inf for calibrated in fitted):
        raise TooFewCasesError("\n".join([f"{head}:", *summarise_by_cause(reasons)]))
    warn("\n".join([f"{head} of these labels, so it says nothing:", *summarise_by_cause(reasons)]))


def _warn_of_useless_bounds(
    entries: Sequence[LabelMargin], fitted: Sequence[CalibratedQuantity], cases: Scores
) -> None:
    """Warn of the entries whose lower bound is near 0 in a typical case."""
    quantity, useless = fitted[0].quantity, []
    for entry, calibrated in zip(entries, fitted, strict=True):
        if quantity.is_lower_bound and calibrated.quantile < math.inf:
            interval = calibrated.interval(typical_estimate(entry, quantity, cases))
            if interval.low < _USEFUL_BOUND * interval.high:
                useless.append(entry.text)
    if useless:
        warn(
            Message(
                abbreviate(useless, 4),
                f"the {quantity.title(cases[0].grid.ndim)} is near 0 for a typical case, and so "
                "says next to nothing. Too many predictions fail, and no uncertainty score marks "
                "them. Other networks' masks (--members) or probabilities may do that",
            )
        )
