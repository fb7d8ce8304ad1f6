"""Measurements of many cases, merged into the units that a promise counts."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from monai_consema.calibration.measurement import Measurement
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.losses import Curve, Loss
from monai_consema.masks.labels import Label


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
