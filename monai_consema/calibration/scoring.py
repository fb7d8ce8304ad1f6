"""Reducing a case to the few numbers that calibration needs."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Sequence

import numpy as np

from monai_consema.calibration.instance_detection import check_not_crowded_with_ids
from monai_consema.calibration.scores import CaseScores, LabelScore
from monai_consema.calibration.set_size_estimates import size_curve
from monai_consema.conformal.abstention import uncertainty_score
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import Loss, LossInputs
from monai_consema.conformal.quantities.quantity import Measurement, Quantity
from monai_consema.data.case import Case, fills_edge
from monai_consema.data.grid import check_lengths
from monai_consema.data.grid_transform import GridTransform
from monai_consema.data.instance_matching import InstanceMatches
from monai_consema.data.labels import Label
from monai_consema.data.orientation_check import overlaps_of
from monai_consema.data.overlap_table import OverlapTable
from monai_consema.data.prediction import Prediction
from monai_consema.data.segmentation import Segments
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import error_context
from monai_consema.morphology.boxes import box_start
from monai_consema.morphology.cropped_mask import CroppedMask

#: Below this Dice, it is worth asking whether the masks would fit better in another way.
_POOR_DICE = 0.7


def score_case(
    case_id: CaseId,
    case: Case,
    labels: Sequence[Label] | None,
    families: Sequence[SetFamily],
    losses: Sequence[Loss],
    *,
    quantities: Sequence[Quantity] = (),
    with_sizes: bool = False,
    with_doubts: bool = False,
) -> CaseScores:
    """Score the named labels of a case, or else every value that either of its masks holds.

    ``with_sizes`` adds the size curves that the family ``auto`` chooses by, and ``with_doubts`` the
    uncertainty scores.
    """
    assert case.truth is not None
    # A soft map that is 0 everywhere cannot be told from an empty mask, and serves as either.
    soft = case.pred.has_probabilities or case.pred.is_blank
    usable = tuple(family for family in families if soft or not family.needs_probabilities)
    sets_in_mm = any(family.uses_spacing for family in usable)
    if sets_in_mm or any(quantity.uses_spacing for quantity in quantities):
        check_lengths(case.grid, case_id.name, for_sets=sets_in_mm)
    scan = case.scan().kind if any(family.needs_scan for family in usable) else None
    if labels is None:
        check_not_crowded_with_ids(case)
    labels = case.labels(labels)
    scores = {}
    for label in labels:
        prediction, truth = case.prediction(label), case.truth.mask(label)
        scores[label.name] = result = score_label(
            prediction, truth, usable, losses, case.ignored, case.matches
        )
        if quantities:
            with error_context(case.frame.name):
                result.measurements = measure(case, label, quantities)
        if _is_poor(result):
            result.turned = overlaps_of(prediction.mask, truth, GridTransform(truth.shape))
        if with_doubts:
            result.doubt = uncertainty_score(case, prediction)
        if with_sizes and result.curves:
            result.sizes = {family: size_curve(family, prediction) for family in usable}
    masks = case.pred, case.truth.source
    by_name = any(
        mask.sole_label or (mask.names and any(label.segments for label in labels))
        for mask in masks
    )
    # A union of a ground truth's segments may hold a copy of the prediction, and so fit well.
    joins_segments = isinstance(case.truth.source, Segments) and any(
        len(case.truth.in_source(label).segments) > 1 for label in labels
    )
    needs_table = joins_segments or any(map(_is_poor, scores.values()))
    of_truth, of_both = _checksums(case)
    return CaseScores(
        id=case_id,
        grid=case.grid,
        labels=scores,
        truth_values=() if by_name else case.truth.values,
        predicted_values=() if by_name else case.pred.values,
        families=usable,
        white=case.white,
        traits=case.traits,
        truth_checksum=of_truth,
        fingerprint=f"{of_both:08x}" if of_both else None,
        overlaps=case.overlaps,
        order_unknown=case.order_unknown,
        members=case.members,
        stated_doubt=case.doubt,
        truth_resampled_by=case.truth_resampled_by,
        truth_is_cut=case.truth_is_cut,
        has_ignored_voxels=case.ignored is not None,
        has_mask_and_probabilities=case.has_mask_and_probabilities,
        has_only_probabilities=bool(quantities) and case.has_only_probabilities,
        undeclared=case.undeclared,
        scan=scan,
        overlap_table=OverlapTable.of(case, labels) if needs_table else None,
    )


def measure(
    case: Case, label: Label, quantities: Sequence[Quantity]
) -> dict[Quantity, Measurement]:
    """Return one label's measurement of each quantity for which a labelled case counts."""
    assert case.truth is not None
    prediction, truth = case.with_final_mask().prediction(label), case.truth.mask(label)
    return {
        quantity: Measurement(
            quantity.estimate(prediction, case.grid),
            quantity.true_value(prediction, truth, case.grid),
        )
        for quantity in quantities
        if quantity.counts(prediction, truth)
    }


def _is_poor(score: LabelScore) -> bool:
    return score.dice is not None and score.dice < _POOR_DICE


def score_label(
    prediction: Prediction,
    truth: CroppedMask,
    families: Sequence[SetFamily],
    losses: Sequence[Loss],
    ignored: CroppedMask | None,
    matches: InstanceMatches | None = None,
) -> LabelScore:
    """Return one label's loss curves, for each family and each loss that applies."""
    result = LabelScore(
        truth_size=truth.count,
        prediction_size=prediction.mask.count,
        fills_edge=fills_edge(truth) or fills_edge(prediction.mask),
        overlap=truth.overlap_count(prediction.mask),
        ignored_size=ignored.overlap_count(prediction.mask) if ignored else 0,
        agreed=not prediction.common.is_empty,
        instances=matches.count if matches else None,
        instances_differ=matches is not None and not matches.are_exact,
    )
    for family, scope in itertools.product(families, dict.fromkeys(loss.scope for loss in losses)):
        scope_losses = [loss for loss in losses if loss.scope == scope]
        selection = scope.select(family, prediction, truth)
        if selection.lesions:
            result.lesions[family, scope] = selection.lesions
            result.largest_missed = max(result.largest_missed, selection.largest_missed)
        target = matches.mask_of() if matches else selection.target
        inputs = LossInputs(
            family, prediction, truth, scope_losses, target=target, ignored=ignored, matches=matches
        )
        for loss in scope_losses:
            possible = family.has_core or "inner" not in loss.sides
            if possible and loss.applies(target.count, prediction.mask.count):
                result.curves[family, loss] = loss.curve(inputs)
        result.scales[family] = family.scale(prediction)
    return result


def _checksums(case: Case) -> tuple[int, int]:
    """Return a checksum of a case's ground truth, and one of both its masks."""
    assert case.truth is not None
    if case.matches:
        pred, truth = case.matches.separated()
    else:
        pred, truth = case.pred.foreground(), case.truth.foreground()
    of_truth = _checksum(truth, 0)
    return of_truth, _checksum(pred, of_truth)


def _checksum(mask: CroppedMask, start: int) -> int:
    """Return a CRC-32 of a mask's place and voxels, carried on from ``start``."""
    if not mask.count:
        return start
    place = np.array([*mask.shape, *box_start(mask.box), *mask.data.shape], "<i8")
    bits = np.packbits(mask.data.T, axis=-1)
    return zlib.crc32(np.ascontiguousarray(bits).data, zlib.crc32(place.tobytes(), start))
