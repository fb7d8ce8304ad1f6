"""The family ``blend``: growing by probability and distance together."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.family import Crossings
from monai_consema.conformal.families.hybrid import AboveFloor
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import BALL, add_distances, frame_around
from monai_consema.morphology.boxes import (
    Array,
    Box,
    bbox_intersection,
    box_shape,
    memory_order,
    relative,
    values_at,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import TOLERANCE, Ranks

#: The least probability that counts, and the weights of the distances from P and from F.
_LEAST, _FROM_MASK, _FROM_FLOOR = 1e-6, 0.5, 3.0


@dataclass(frozen=True)
class Blend(AboveFloor):
    """A voxel outside P joins at -ln p + d(P) / 2 + 3 d(F), where F is the region above the floor.

    The last term takes over where probabilities are rounded, or saturated, to 0.
    """

    name = "blend"
    directional = False

    def unit(self, in_mm: bool) -> str:
        return "level"

    def describe(self) -> str:
        return "the prediction grown by probability and distance (blend) up to the margin"

    def scale(self, prediction: Prediction) -> float:
        return 1 / (_FROM_MASK + _FROM_FLOOR)

    def seed(self, prediction: Prediction) -> CroppedMask:
        # A union of softmax classes may reach the threshold where no one of them does.
        threshold = prediction.segmentation.threshold or 1
        return prediction.cached(
            "P",
            lambda: union(
                [prediction.where(prediction.probability >= threshold), prediction.union]
            ),
        )

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        shape = prediction.mask.shape
        if margin == math.inf:
            return CroppedMask.full(shape)
        frame, levels = self._levels_within(prediction, self.limit(margin))
        return CroppedMask(shape, frame, levels <= self.limit(margin)).tight()

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        mask, above, spacing = (
            self.seed(prediction),
            self.above_floor(prediction),
            prediction.spacing,
        )
        rest, box = target.without(mask), prediction.segmentation.box
        voxels = rest.coordinates()
        levels = _surprise(values_at(prediction.probability, box, voxels))
        if not mask.is_empty:
            levels += _FROM_MASK * BALL.distances(mask, voxels, spacing)
        beyond = ~values_at(above.data, above.box, voxels)
        levels[beyond] += _FROM_FLOOR * BALL.distances(above, voxels[:, beyond], spacing)
        return Crossings(voxels, levels)

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        limits = [self.limit(margin) for margin in margins]
        widest = max((limit for limit in limits if limit < math.inf), default=0)
        levels = self._levels_within(prediction, widest)[1]
        levels, everything = levels[levels <= widest], math.prod(prediction.mask.shape)
        return [
            int(np.count_nonzero(levels <= limit)) if limit < math.inf else everything
            for limit in limits
        ]

    def _levels_within(self, prediction: Prediction, limit: float) -> tuple[Box, Array]:
        """Return the box that a set at this limit can reach, and the level of each voxel in it.

        Levels above the limit may be overstated.
        """
        mask, above, spacing = (
            self.seed(prediction),
            self.above_floor(prediction),
            prediction.spacing,
        )
        if above.is_empty:
            return above.box, np.full(above.data.shape, np.inf)
        # Outside F, p is at most the floor, and P lies no nearer than F.
        spare = max(limit - float(_surprise(np.array(self.floor * (1 + 2 * TOLERANCE)))), 0)
        reach = spare / (_FROM_FLOOR + (0 if mask.is_empty else _FROM_MASK))
        frame = frame_around(above, reach, spacing)
        if not mask.is_empty:
            frame = bbox_intersection(frame, frame_around(mask, limit / _FROM_MASK, spacing))
        levels = zeros_in_order(box_shape(frame), memory_order(above.data), float)
        levels -= math.log(_LEAST)
        box = prediction.segmentation.box
        known = bbox_intersection(frame, box)
        levels[relative(known, frame)] = _surprise(prediction.probability[relative(known, box)])
        add_distances(levels, frame, above, spacing, _FROM_FLOOR, reach)
        if not mask.is_empty:
            add_distances(levels, frame, mask, spacing, _FROM_MASK, limit / _FROM_MASK)
            levels[relative(mask.box, frame)][mask.data] = 0
        return frame, levels


def _surprise(probability: Array) -> Array:
    """Return -ln p, kept finite."""
    return np.asarray(-np.log(np.maximum(probability, _LEAST, dtype=float)))


FAMILY = Blend
