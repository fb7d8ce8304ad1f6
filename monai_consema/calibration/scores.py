"""Measurements of many cases, merged into the units that a promise counts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.size_curves import SizeCurve
from monai_consema.conformal.abstention import NO_DOUBT, ReviewLimit
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionCount, LesionScope
from monai_consema.conformal.losses import Loss, LossCurve
from monai_consema.data.grid import Grid
from monai_consema.data.labels import Label
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import MaskError
from monai_consema.messages import Message


@dataclass(slots=True)
class LabelScore:
    truth_size: int
    prediction_size: int
    #: Whether it takes most of the image's edge, as a background would.
    fills_edge: bool = False
    overlaps: bool = False
    #: Whether it shares a voxel with all of its members.
    agreed: bool = True
    #: Only for the losses that apply to this case.
    curves: dict[tuple[SetFamily, Loss], LossCurve] = field(default_factory=dict)
    sizes: dict[SetFamily, SizeCurve] = field(default_factory=dict)
    lesions: dict[tuple[SetFamily, LesionScope], LesionCount] = field(default_factory=dict)
    #: In voxels, of the lesions that were missed outright.
    largest_missed: int = 0
    #: How far a margin of 1 reaches, where that is a length.
    scales: dict[SetFamily, float] = field(default_factory=dict)
    doubt: float | None = None


def seldom_touch(measures: Iterable[LabelScore], fewest: int = 1) -> bool:
    """Whether prediction and truth lie apart in most of the cases, if enough have both."""
    both = [measured for measured in measures if measured.truth_size and measured.prediction_size]
    return len(both) >= fewest and 5 * sum(measured.overlaps for measured in both) < len(both)


@dataclass(slots=True)
class CaseScores:
    """All that is kept of a case: no mask."""

    id: CaseId
    grid: Grid
    labels: dict[str, LabelScore]
    truth_values: tuple[int, ...]
    predicted_values: tuple[int, ...]
    families: tuple[SetFamily, ...]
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


def unit_of(case: CaseScores) -> object:
    return id(case) if case.id.subject is None else case.id.subject


def unit_curves(
    cases: Sequence[CaseScores], labels: Sequence[Label], family: SetFamily, loss: Loss
) -> list[LossCurve]:
    """One curve per subject, or per case, over all of ``labels``, where the loss applies."""
    units = defaultdict(list)
    for case in cases:
        for label in labels:
            measured = case.labels.get(label.name)
            if measured and (curve := measured.curves.get((family, loss))):
                units[unit_of(case)].append(curve)
    return [curves[0] if len(curves) == 1 else loss.merge(curves) for curves in units.values()]


def by_group(cases: Sequence[CaseScores]) -> dict[str | None, list[CaseScores]]:
    groups: dict[str | None, list[CaseScores]] = defaultdict(list)
    for case in cases:
        groups[case.id.group].append(case)
    return dict(sorted(groups.items(), key=lambda item: item[0] or ""))


def counts(case: CaseScores, labels: Sequence[Label], family: SetFamily, loss: Loss) -> bool:
    found = (case.labels.get(label.name) for label in labels)
    return any(measured and (family, loss) in measured.curves for measured in found)


def case_doubt(case: CaseScores, labels: Sequence[Label]) -> float:
    """Labels that are promised together are reviewed together."""
    if case.stated_doubt is not None:
        return case.stated_doubt
    doubts = [
        case.labels[label.name].doubt if label.name in case.labels else math.inf for label in labels
    ]
    if None in doubts:
        raise MaskError(Message(case.id.name, NO_DOUBT))
    return max(doubt for doubt in doubts if doubt is not None)


def accepted(
    cases: Sequence[CaseScores], labels: Sequence[Label], family: SetFamily, guarantee: Guarantee
) -> tuple[Sequence[CaseScores], ReviewLimit | None]:
    """The cases that are not sent to review, and the limit that those which count have set."""
    if guarantee.review is None:
        return cases, None
    doubts = [
        case_doubt(case, labels) for case in cases if counts(case, labels, family, guarantee.loss)
    ]
    review = ReviewLimit.of(doubts, guarantee.review)
    return [case for case in cases if review.accepts(case_doubt(case, labels))], review


def is_accepted(case: CaseScores, calibration: Calibration, entry: LabelMargin) -> bool:
    if entry.review is None:
        return True
    together = calibration.calibrated_labels if calibration.terms.joint else [entry.label]
    return entry.review.accepts(case_doubt(case, together))


def lesions_by_case(
    cases: Iterable[CaseScores], label: str, family: SetFamily, guarantee: Guarantee
) -> list[tuple[CaseScores, LesionCount]]:
    key = family, guarantee.loss.scope
    return [
        (case, case.labels[label].lesions[key])
        for case in cases
        if label in case.labels and key in case.labels[label].lesions
    ]


def lesions_in(
    cases: Iterable[CaseScores], label: str, family: SetFamily, guarantee: Guarantee
) -> LesionCount | None:
    """A subject counts once, whatever the promise, since the bound needs independent units."""
    units = defaultdict(list)
    for case, count in lesions_by_case(cases, label, family, guarantee):
        units[unit_of(case)].append(count)
    return None if guarantee.loss.scope == WHOLE_TRUTH else LesionCount.total(units.values())
