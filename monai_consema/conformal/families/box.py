"""The family ``box``: the prediction's bounding box, and the margin more on every side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import frame_around
from monai_consema.morphology.boxes import Box, box_shape, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Ranks


@dataclass(frozen=True)
class BoundingBox(SetFamily):
    """A box to crop the scan to. A voxel joins at its Chebyshev distance from the bare box."""

    name = "box"
    is_crop = True
    directional = False

    @property
    def is_monotone(self) -> bool:
        return True

    def unit(self, in_mm: bool) -> str:
        return "mm" if in_mm else "px"

    def describe(self) -> str:
        return "the box round the prediction, with the margin on every side,"

    def scale(self, prediction: Prediction) -> float:
        return 1.0

    def _box(self, prediction: Prediction, margin: float) -> Box:
        mask = prediction.cached(self, self.seed(prediction).tight)
        # A crop must never lose a case.
        if mask.is_empty or prediction.has_empty_fold or margin == math.inf:
            return whole_box(mask.shape)
        return frame_around(mask, margin, prediction.spacing)

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        return CroppedMask.full(prediction.mask.shape).cropped(self._box(prediction, margin))

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        bare = self.grow(prediction, 0)
        voxels = target.without(bare).coordinates()
        gaps = [
            np.abs(row - row.clip(side.start, side.stop - 1)) * step
            for row, side, step in zip(voxels, bare.box, prediction.spacing, strict=True)
        ]
        return Crossings(voxels, np.max(gaps, axis=0))

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        return [math.prod(box_shape(self._box(prediction, margin))) for margin in margins]


FAMILY = BoundingBox
