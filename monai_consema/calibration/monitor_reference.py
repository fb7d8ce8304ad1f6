"""What the calibration cases showed, for ``monitor`` to hold later cases against."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin, MonitorReference
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.losses import LossCurve
from monai_consema.data.grid import Grid
from monai_consema.text import natural_key


def predicted_volume(calibration: Calibration, voxels: int, grid: Grid) -> float:
    """Return a prediction's volume, rounded so that equal ones tie.

    It is in mL or mm^2 if the calibration has a spacing, and otherwise in voxels.
    """
    size = grid.voxel_size if calibration.spacing_range else 1
    return float(f"{voxels * (size or math.nan):.6g}")


def own_margin(calibration: Calibration, curve: LossCurve) -> float:
    """Return the least margin with which one case misses no more than alpha.

    It stands in for a case's score under risk control.
    """
    left = np.sum(curve.drops) - np.cumsum(curve.drops)
    return float(curve.margins[int(np.argmax(left <= calibration.alpha + 1e-9))])


def with_references(calibration: Calibration, cases: Scores) -> Calibration:
    """Return the calibration with a ``MonitorReference`` in each entry.

    Under fold "all" it gets none: predictions of several models are no reference for any one.
    """
    if calibration.terms.all_folds:
        return calibration
    ordered = Scores(sorted(cases, key=lambda case: natural_key(case.id.name)))
    entries = [
        replace(entry, reference=_reference(calibration, entry, ordered.in_group(entry.group)))
        for entry in calibration.entries
    ]
    return replace(calibration, entries=tuple(entries))


def _first_of_each_subject(cases: Scores) -> Scores:
    """Return each subject's first case, since in monitoring its later ones may be yet to come."""
    return Scores(of_subject[0] for of_subject in cases.by_subject())


def _reference(calibration: Calibration, entry: LabelMargin, cases: Scores) -> MonitorReference:
    """Return the reference for an entry, from the cases of its group."""
    name = entry.label.name
    volumes, doubts = [], []
    for case in _first_of_each_subject(cases):
        if score := case.labels.get(name):
            voxels, doubt = score.prediction_size, score.doubt
        else:
            voxels, doubt = 0, case.uncertainty([entry.label])
        volumes.append(predicted_volume(calibration, voxels, case.grid))
        doubts.append(doubt)
    known = sorted(float(doubt) for doubt in doubts if doubt is not None)
    has_doubts = len(known) == len(doubts) and known[0] < math.inf

    margins, subject_margins = [], []
    if calibration.terms.controls_risk:
        family, loss = calibration.family, calibration.terms.loss
        for of_subject in cases.guaranteed_by(calibration, entry).by_subject():
            curves = [case.labels[name].curves[family, loss] for case in of_subject]
            of_cases = [own_margin(calibration, curve) for curve in curves]
            margins.append(of_cases[0])
            if calibration.terms.by_subject:
                subject_margins.append(max(of_cases))
    return MonitorReference(
        tuple(sorted(volumes)),
        tuple(known) if has_doubts else (),
        tuple(sorted(margins)),
        tuple(sorted(subject_margins)),
    )
