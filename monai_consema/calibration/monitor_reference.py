"""What the calibration cases showed, for ``monitor`` to hold later cases against."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin, MonitorReference
from monai_consema.calibration.scores import CaseScores, counts, is_accepted, unit_of
from monai_consema.conformal.losses import LossCurve
from monai_consema.data.grid import Grid
from monai_consema.text import natural_key


def predicted_volume(calibration: Calibration, voxels: int, grid: Grid) -> float:
    """In mL or mm^2 if the calibration has a spacing. Rounded, so that equal ones tie."""
    size = grid.voxel_size if calibration.spacing_range else 1
    return float(f"{voxels * (size or math.nan):.6g}")


def own_margin(calibration: Calibration, curve: LossCurve) -> float:
    """Under risk control: the least with which one case misses no more than alpha."""
    left = np.sum(curve.drops) - np.cumsum(curve.drops)
    return float(curve.margins[int(np.argmax(left <= calibration.alpha + 1e-9))])


def with_references(calibration: Calibration, cases: Sequence[CaseScores]) -> Calibration:
    """Predictions of several models are no reference for those of any one."""
    if calibration.terms.all_folds:
        return calibration
    ordered = sorted(cases, key=lambda case: natural_key(case.id.name))
    entries = (
        replace(e, reference=_reference(calibration, e, ordered)) for e in calibration.entries
    )
    return replace(calibration, entries=tuple(entries))


def _firsts(cases: Sequence[CaseScores]) -> list[CaseScores]:
    """A subject counts by its first case, since its later ones may be yet to come."""
    return list({unit_of(case): case for case in reversed(cases)}.values())


def _reference(
    calibration: Calibration, entry: LabelMargin, cases: Sequence[CaseScores]
) -> MonitorReference:
    own, name = [case for case in cases if case.id.group == entry.group], entry.label.name
    volumes, doubts = [], []
    for case in _firsts(own):
        measured = case.labels.get(name)
        volumes.append(
            predicted_volume(calibration, measured.prediction_size if measured else 0, case.grid)
        )
        unseen = math.inf if case.stated_doubt is None else case.stated_doubt
        doubts.append(measured.doubt if measured else unseen)
    known = sorted(float(doubt) for doubt in doubts if doubt is not None)
    has_doubts = len(known) == len(doubts) and known[0] < math.inf
    key = calibration.family, calibration.terms.loss
    counting = [c for c in own if calibration.terms.risk and counts(c, [entry.label], *key)]
    margins = (
        own_margin(calibration, case.labels[name].curves[key])
        for case in _firsts(counting)
        if is_accepted(case, calibration, entry)
    )
    return MonitorReference(
        tuple(sorted(volumes)), tuple(known) if has_doubts else (), tuple(sorted(margins))
    )
