"""Applying margins to a case, after checking that it is of the kind they hold for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monai_consema.conformal.case import Case, Grid
from monai_consema.conformal.families import Dilation, Family, Prediction
from monai_consema.conformal.interpret import Reading
from monai_consema.conformal.labels import Label
from monai_consema.conformal.measure import check_shear
from monai_consema.conformal.record import CalibrationRecord
from monai_consema.conformal.settings import make_reading
from monai_consema.errors import GridError, SettingsError, warn
from monai_consema.morphology.patch import Patch

#: Spacing beyond the calibrated range by this factor is "well outside" it.
SPACING_SLACK = 1.25


@dataclass(frozen=True)
class ConformalSet:
    name: str
    mask: Patch
    #: Nothing was predicted, so there was nothing to grow.
    flagged: bool


def build_set(family: Family, prediction: Prediction, margin: float, side: str) -> Patch:
    if side == "outer":
        return family.grow(prediction, margin)
    assert isinstance(family, Dilation)
    return family.core(prediction, margin)


def set_sizes(
    family: Family, prediction: Prediction, margins: Sequence[float], sides: Sequence[str]
) -> list[tuple[int, int | None]]:
    """For each margin: the size of the first side's set, and of the core if there is one."""
    cores = [
        build_set(family, prediction, margin, "inner").count if "inner" in sides else None
        for margin in margins
    ]
    if "outer" in sides:
        return list(zip(family.volumes(prediction, margins), cores, strict=True))
    return [(core or 0, core) for core in cores]


def set_name(label: str, side: str, sides: Sequence[str]) -> str:
    return label if len(sides) == 1 else f"{label}_{side}"


def set_names(calibration: CalibrationRecord) -> list[str]:
    sides = calibration.promise.loss.sides
    return [set_name(label, side, sides) for side in sides for label in calibration.labels]


def grow_case(
    case: Case,
    family: Family,
    margins: Sequence[tuple[Label, float]],
    sides: Sequence[str] = ("outer",),
) -> Iterator[ConformalSet]:
    """One set at a time, so that a hundred labels need no more memory than one."""
    for side in sides:
        for label, margin in margins:
            prediction = case.prediction(label)
            mask = build_set(family, prediction, margin, side)
            flagged = not prediction.mask.count and not mask.count
            yield ConformalSet(set_name(label.name, side, sides), mask, flagged)


def calibrated_sets(calibration: CalibrationRecord, case: Case) -> Iterator[ConformalSet]:
    entries = calibration.for_group(case.id.group).entries
    return grow_case(
        fitted_to(calibration, case),
        calibration.family,
        [(entry.label, entry.margin) for entry in entries],
        calibration.promise.loss.sides,
    )


def reading_for(calibration: CalibrationRecord, **options: Any) -> Reading:
    """Read new cases as the calibration cases were read."""
    threshold = options.pop("threshold", None)
    reading = make_reading(
        labels=calibration.labels,
        threshold=calibration.threshold if threshold is None else threshold,
        needs_probabilities=calibration.family.needs_probabilities,
        **options,
    )
    if calibration.threshold not in (None, reading.threshold):
        raise SettingsError(
            f"the margins hold for the threshold {calibration.threshold:g}, not {threshold}: "
            "leave the option out, or calibrate again"
        )
    return replace(reading, calibrated_channels=calibration.channels)


def fitted_to(calibration: CalibrationRecord, case: Case) -> Case:
    """Check the case's grid against the calibration's, and put it in the same unit."""
    grid, family = case.grid, calibration.family
    if grid.ndim != calibration.ndim:
        raise GridError(
            f"is {grid.ndim}D, with shape {case.pred.shape}, but the calibration is for "
            f"{calibration.ndim}D data. Arrays in a transform must be channel-first "
            "(EnsureChannelFirstd) and without a batch axis (decollate_batch)"
        )
    if None not in (calibration.axes, grid.axes) and grid.axes != calibration.axes:
        raise GridError(
            f"its axes point {grid.axes}, but the element, which is not symmetric, was "
            f"calibrated on {calibration.axes}. Reorient it first"
        )
    if calibration.spacing_range is None:
        return replace(case, grid=replace(grid, spacing=None))
    if family.uses_spacing:
        require_spacing(grid, family)
    elif grid.spacing and family.whole_margins:
        _check_spacing_range(case, *calibration.spacing_range)
    return case


def require_spacing(grid: Grid, family: Family) -> None:
    if family.uses_spacing and grid.spacing is None:
        raise GridError(
            "has no spacing, but the margin depends on lengths in mm. Pass spacing (--spacing), "
            "or keep the image's affine by using a MetaTensor or a NIfTI file"
        )
    check_shear(grid, family)


def _check_spacing_range(case: Case, low: Sequence[float], high: Sequence[float]) -> None:
    # Sorted, because the same scan may be stored with its axes in any order.
    spacing = np.sort(case.grid.spacing or math.nan)
    if any(spacing < np.sort(low) / SPACING_SLACK) or any(spacing > np.sort(high) * SPACING_SLACK):
        warn(
            f"{case.id.name}: its spacing {lengths_text(case.grid.spacing or ())} mm is well "
            f"outside the calibrated range, {lengths_text(low)} to {lengths_text(high)} mm. The "
            "margin is in voxels, so the guarantee may not hold: resample, or calibrate with ball"
        )


def lengths_text(lengths: Sequence[float]) -> str:
    return " x ".join(f"{length:.5g}" for length in lengths)
