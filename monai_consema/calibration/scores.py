"""Measurements of many cases, merged into the units that a promise counts."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from monai_consema.calibration.calibration import CalibrationRecord, LabelMargin
from monai_consema.calibration.scoring import Measurement
from monai_consema.conformal.abstention import NO_DOUBT, ReviewLimit
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.guarantee import Promise
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionCount
from monai_consema.conformal.losses import Curve, Loss
from monai_consema.data.labels import Label
from monai_consema.errors import MaskError


def unit_of(case: Measurement) -> object:
    return id(case) if case.id.subject is None else case.id.subject


def unit_curves(
    cases: Sequence[Measurement], labels: Sequence[Label], family: Family, loss: Loss
) -> list[Curve]:
    """One curve per subject, or per case, over all of ``labels``, where the loss applies."""
    units = defaultdict(list)
    for case in cases:
        for label in labels:
            measured = case.labels.get(label.name)
            if measured and (curve := measured.curves.get((family, loss))):
                units[unit_of(case)].append(curve)
    return [curves[0] if len(curves) == 1 else loss.merge(curves) for curves in units.values()]


def by_group(cases: Sequence[Measurement]) -> dict[str | None, list[Measurement]]:
    groups: dict[str | None, list[Measurement]] = defaultdict(list)
    for case in cases:
        groups[case.id.group].append(case)
    return dict(sorted(groups.items(), key=lambda item: item[0] or ""))


def counts(case: Measurement, labels: Sequence[Label], family: Family, loss: Loss) -> bool:
    found = (case.labels.get(label.name) for label in labels)
    return any(measured and (family, loss) in measured.curves for measured in found)


def case_doubt(case: Measurement, labels: Sequence[Label]) -> float:
    """Labels that are promised together are reviewed together."""
    if case.stated_doubt is not None:
        return case.stated_doubt
    doubts = [
        case.labels[label.name].doubt if label.name in case.labels else math.inf for label in labels
    ]
    if None in doubts:
        raise MaskError(f"{case.id.name}: {NO_DOUBT}")
    return max(doubt for doubt in doubts if doubt is not None)


def accepted(
    cases: Sequence[Measurement], labels: Sequence[Label], family: Family, promise: Promise
) -> tuple[Sequence[Measurement], ReviewLimit | None]:
    """The cases that are not sent to review, and the limit that those which count have set."""
    if promise.review is None:
        return cases, None
    doubts = [
        case_doubt(case, labels) for case in cases if counts(case, labels, family, promise.loss)
    ]
    review = ReviewLimit.of(doubts, promise.review)
    return [case for case in cases if review.accepts(case_doubt(case, labels))], review


def is_accepted(case: Measurement, calibration: CalibrationRecord, entry: LabelMargin) -> bool:
    if entry.review is None:
        return True
    together = calibration.calibrated_labels if calibration.promise.joint else [entry.label]
    return entry.review.accepts(case_doubt(case, together))


def lesions_by_case(
    cases: Iterable[Measurement], label: str, family: Family, promise: Promise
) -> list[tuple[Measurement, LesionCount]]:
    key = family, promise.loss.scope
    return [
        (case, case.labels[label].lesions[key])
        for case in cases
        if label in case.labels and key in case.labels[label].lesions
    ]


def lesions_in(
    cases: Iterable[Measurement], label: str, family: Family, promise: Promise
) -> LesionCount | None:
    """A subject counts once, whatever the promise, since the bound needs independent units."""
    units = defaultdict(list)
    for case, count in lesions_by_case(cases, label, family, promise):
        units[unit_of(case)].append(count)
    return None if promise.loss.scope == WHOLE_TRUTH else LesionCount.total(units.values())
