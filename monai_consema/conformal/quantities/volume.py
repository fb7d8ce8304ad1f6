"""The quantity ``volume``: an interval for a structure's volume, or in 2D for its area."""

from __future__ import annotations

import math

from monai_consema.conformal.quantities.quantity import Estimate, Quantity
from monai_consema.data.grid import Grid, volume_unit
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import UNIT_BALL, equivalent_radius
from monai_consema.morphology.cropped_mask import CroppedMask


class VolumeInterval(Quantity):
    """Scores the difference in radius between balls of the true and of the predicted volume.

    Small structures thus get relatively wider intervals, as their errors demand. The score is in
    mm, or in pixels without a spacing.
    """

    name = "volume"

    def noun(self, ndim: int) -> str:
        return "volume" if ndim == 3 else "area"

    def unit(self, in_mm: bool, ndim: int) -> str:
        if in_mm:
            return volume_unit(ndim)
        return "voxels" if ndim == 3 else "pixels"

    def estimate(self, prediction: Prediction, grid: Grid) -> Estimate:
        voxel_size = grid.voxel_size or 1.0
        # The score's unit of length, in that of the volume. Volumes in mL have radii in cm, so
        # for a score in mm this is 0.1.
        scale = (voxel_size / math.prod(prediction.spacing)) ** (1 / grid.ndim)
        mask = prediction.mask
        return Estimate(mask.count * voxel_size, grid, mask.is_empty, scale)

    def true_value(self, prediction: Prediction, truth: CroppedMask, grid: Grid) -> float:
        return truth.count * (grid.voxel_size or 1.0)

    def score(self, estimate: Estimate, true_value: float) -> float:
        ndim = estimate.grid.ndim
        error = equivalent_radius(true_value, ndim) - equivalent_radius(estimate.value, ndim)
        return abs(error) / estimate.scale

    def ends(self, estimate: Estimate, quantile: float) -> tuple[float, float]:
        if quantile == 0:
            return estimate.value, estimate.value
        ndim = estimate.grid.ndim
        radius, reach = equivalent_radius(estimate.value, ndim), quantile * estimate.scale
        smallest, largest = max(radius - reach, 0.0), radius + reach
        low, high = UNIT_BALL[ndim] * smallest**ndim, UNIT_BALL[ndim] * largest**ndim
        # Through the radius and back, rounding could put the predicted volume itself outside.
        return min(low, estimate.value), max(high, estimate.value)


QUANTITY = VolumeInterval
