"""Reading a new case as the calibration cases were read, and checking that it is of their kind."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from monai_consema.calibration.options import parse_option
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.calibration.settings import make_reading
from monai_consema.conformal.families.family import Family
from monai_consema.errors import GridError, SettingsError, warn
from monai_consema.masks.case import Case
from monai_consema.masks.grid import Grid, check_shear, lengths_text
from monai_consema.masks.reading import Reading

#: Spacing beyond the calibrated range by this factor is "well outside" it.
SPACING_SLACK = 1.25


def reading_for(calibration: CalibrationRecord, **options: Any) -> Reading:
    """Read new cases as the calibration cases were read."""
    threshold = parse_option("threshold", options.pop("threshold", None))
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


def fitted_to(calibration: CalibrationRecord, case: Case, name: str) -> Case:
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
        _check_spacing_range(case, name, *calibration.spacing_range)
    return case


def require_spacing(grid: Grid, family: Family) -> None:
    if family.uses_spacing and grid.spacing is None:
        raise GridError(
            "has no spacing, but the margin depends on lengths in mm. Pass spacing (--spacing), "
            "or keep the image's affine by using a MetaTensor or a NIfTI file"
        )
    if family.uses_spacing:
        check_shear(grid)


def _check_spacing_range(
    case: Case, name: str, low: Sequence[float], high: Sequence[float]
) -> None:
    # Sorted, because the same scan may be stored with its axes in any order.
    spacing = np.sort(case.grid.spacing or math.nan)
    if any(spacing < np.sort(low) / SPACING_SLACK) or any(spacing > np.sort(high) * SPACING_SLACK):
        warn(
            f"{name}: its spacing {lengths_text(case.grid.spacing or ())} mm is well "
            f"outside the calibrated range, {lengths_text(low)} to {lengths_text(high)} mm. The "
            "margin is in voxels, so the guarantee may not hold: resample, or calibrate with ball"
        )
