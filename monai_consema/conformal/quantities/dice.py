"""The quantity ``dice``: a lower bound for a prediction's Dice coefficient."""

from __future__ import annotations

import math

from monai_consema.conformal.abstention import (
    MEMBERS,
    PROBABILITIES,
    model_uncertainty,
    soft_uncertainty,
)
from monai_consema.conformal.quantities.quantity import Estimate, Interval, Quantity
from monai_consema.data.grid import Grid
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.cropped_mask import CroppedMask

#: Members may agree on every voxel and still be wrong, which would give an infinite score.
LEAST_UNCERTAINTY = 0.001


class DiceBound(Quantity):
    """Scores 1 - Dice, divided by the model's uncertainty score.

    So a case that the model is sure of gets a higher bound. Hard masks on their own have no such
    score, and all get the same bound. An empty prediction gets 0.
    """

    name = "dice"
    uses_spacing = False
    needs_prediction = True
    is_lower_bound = True

    def noun(self, ndim: int) -> str:
        return "Dice"

    def unit(self, in_mm: bool, ndim: int) -> str:
        return ""

    def estimate(self, prediction: Prediction, grid: Grid) -> Estimate:
        if prediction.mask.is_empty:
            return Estimate(0.0, grid, is_empty=True)
        uncertainty = model_uncertainty(prediction)
        if uncertainty is None and prediction.read_soft:
            uncertainty = soft_uncertainty(prediction.mask, prediction.read_soft())
        if uncertainty is None:
            return Estimate(1.0, grid, is_empty=False)
        return Estimate(
            1.0,
            grid,
            is_empty=False,
            scale=max(uncertainty, LEAST_UNCERTAINTY),
            uncertainty_source=MEMBERS if prediction.has_members else PROBABILITIES,
        )

    def true_value(self, prediction: Prediction, truth: CroppedMask, grid: Grid) -> float:
        return 2 * truth.overlap_count(prediction.mask) / (truth.count + prediction.mask.count)

    def score(self, estimate: Estimate, true_value: float) -> float:
        return (estimate.value - true_value) / estimate.scale

    def ends(self, estimate: Estimate, quantile: float) -> tuple[float, float]:
        return max(estimate.value - quantile * estimate.scale, 0.0), 1.0

    def value_text(self, value: float, unit: str) -> str:
        # Rounded down, so that a bound never claims too much.
        return f"{math.floor(round(1000 * value, 5)) / 1000:.3f}"

    def example(self, estimate: Estimate, interval: Interval) -> str:
        bound = f"a Dice of {self.interval_text(interval)}"
        if estimate.uncertainty_source is None:
            return f"every prediction gets the same bound: {bound}"
        return f"an uncertainty score of {estimate.scale:.3g} means {bound}"


QUANTITY = DiceBound
