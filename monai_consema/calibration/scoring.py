"""Reducing a case to the few numbers that calibration needs."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from monai_consema.calibration.size_curves import SizeCurve, size_curve
from monai_consema.conformal.abstention import doubt_of
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.lesions import LesionCount, Scope
from monai_consema.conformal.losses import Curve, Evidence, Loss
from monai_consema.data.case import Case, fills_edge
from monai_consema.data.grid import Grid, check_lengths
from monai_consema.data.labels import Label
from monai_consema.data.prediction import Prediction
from monai_consema.dataset.case_id import CaseId
from monai_consema.morphology.cropped_mask import Patch, box_start


@dataclass(slots=True)
class LabelMeasure:
    truth_size: int
    prediction_size: int
    #: Whether it takes most of the image's edge, as a background would.
    fills_edge: bool = False
    overlaps: bool = False
    #: Whether it shares a voxel with all of its members.
    agreed: bool = True
    #: Only for the losses that apply to this case.
    curves: dict[tuple[Family, Loss], Curve] = field(default_factory=dict)
    sizes: dict[Family, SizeCurve] = field(default_factory=dict)
    lesions: dict[tuple[Family, Scope], LesionCount] = field(default_factory=dict)
    #: In voxels, of the lesions that were missed outright.
    largest_missed: int = 0
    #: How far a margin of 1 reaches, where that is a length.
    scales: dict[Family, float] = field(default_factory=dict)
    doubt: float | None = None


def seldom_touch(measures: Iterable[LabelMeasure], fewest: int = 1) -> bool:
    """Whether prediction and truth lie apart in most of the cases, if enough have both."""
    both = [measured for measured in measures if measured.truth_size and measured.prediction_size]
    return len(both) >= fewest and 5 * sum(measured.overlaps for measured in both) < len(both)


@dataclass(slots=True)
class Measurement:
    """All that is kept of a case: no mask."""

    id: CaseId
    grid: Grid
    labels: dict[str, LabelMeasure]
    truth_values: tuple[int, ...]
    predicted_values: tuple[int, ...]
    families: tuple[Family, ...]
    white: int | None
    traits: dict[str, object]
    truth_checksum: int
    #: The same for the same two masks; None if both are empty.
    fingerprint: str | None
    overlaps: dict[str, float]
    order_unknown: bool
    members: int
    stated_doubt: float | None
    truth_resampled_by: str | None
    truth_is_cut: bool


def measure(
    case_id: CaseId,
    case: Case,
    labels: Sequence[Label] | None,
    families: Sequence[Family],
    losses: Sequence[Loss],
    *,
    with_sizes: bool = False,
    with_doubts: bool = False,
) -> Measurement:
    """Measure the named labels, or else every value that either side of the case holds."""
    assert case.truth is not None
    # A soft map that is 0 everywhere cannot be told from an empty mask, and serves as either.
    soft = case.pred.has_probabilities or case.pred.is_blank
    usable = tuple(family for family in families if soft or not family.needs_probabilities)
    if any(family.uses_spacing for family in usable):
        check_lengths(case.grid, case_id.name)
    labels = case.labels(labels)
    measures = {}
    for label in labels:
        prediction, truth = case.prediction(label), case.truth.mask(label)
        measures[label.name] = result = measure_label(
            prediction, truth, usable, losses, case.ignored
        )
        if with_doubts:
            result.doubt = doubt_of(case, prediction)
        if with_sizes and result.curves:
            result.sizes = {family: size_curve(family, prediction) for family in usable}
    sides = case.pred, case.truth.source
    by_name = any(
        side.sole_label or (side.names and any(label.segments for label in labels))
        for side in sides
    )
    of_truth = _checksum(case.truth.foreground(), 0)
    of_both = _checksum(case.pred.foreground(), of_truth)
    return Measurement(
        id=case_id,
        grid=case.grid,
        labels=measures,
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
    )


def measure_label(
    prediction: Prediction,
    truth: Patch,
    families: Sequence[Family],
    losses: Sequence[Loss],
    ignored: Patch | None,
) -> LabelMeasure:
    result = LabelMeasure(
        truth_size=truth.count,
        prediction_size=prediction.mask.count,
        fills_edge=fills_edge(truth) or fills_edge(prediction.mask),
        overlaps=truth.shared_with(prediction.mask) > 0,
        agreed=not prediction.common.is_empty,
    )
    for family, scope in itertools.product(families, dict.fromkeys(loss.scope for loss in losses)):
        own = [loss for loss in losses if loss.scope == scope]
        selection = scope.select(family, prediction, truth)
        if selection.lesions:
            result.lesions[family, scope] = selection.lesions
            result.largest_missed = max(result.largest_missed, selection.largest_missed)
        evidence = Evidence(
            family, prediction, truth, own, target=selection.target, ignored=ignored
        )
        for loss in own:
            possible = family.has_core or "inner" not in loss.sides
            if possible and loss.applies(selection.target.count, prediction.mask.count):
                result.curves[family, loss] = loss.curve(evidence)
        result.scales[family] = family.scale(prediction)
    return result


def _checksum(mask: Patch, start: int) -> int:
    if not mask.count:
        return start
    place = np.array([*mask.shape, *box_start(mask.box), *mask.data.shape], "<i8")
    bits = np.packbits(mask.data.T, axis=-1)
    return zlib.crc32(np.ascontiguousarray(bits).data, zlib.crc32(place.tobytes(), start))
