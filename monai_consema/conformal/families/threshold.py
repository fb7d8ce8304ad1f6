"""The family ``threshold``: a falling threshold on the probabilities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.boxes import Array, box_shape
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import TOLERANCE, Ranks


@dataclass(frozen=True)
class Threshold(SetFamily):
    """The paper's baseline: everything with a probability of at least 1 - margin."""

    name = "threshold"
    needs_probabilities = True
    uses_spacing = False
    directional = False
    lowest = 0.0

    def unit(self, in_mm: bool) -> str:
        return "probability"

    def describe(self) -> str:
        return "the region of probability at least 1 minus the margin"

    def limit(self, margin: float) -> float:
        # Relative to the probability, since useful thresholds can be as small as 1e-9.
        return margin + TOLERANCE * max(1 - margin, 0)

    def takes_everything(self, margin: float) -> bool:
        return self.limit(margin) >= 1

    def _entries(self, prediction: Prediction) -> Array:
        return np.asarray(prediction.cached(self, lambda: 1 - prediction.probability.astype(float)))

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        if self.takes_everything(margin):
            return CroppedMask.full(prediction.mask.shape)
        probable = prediction.where(self._entries(prediction) <= self.limit(margin))
        return union([probable, prediction.union]) if prediction.has_members else probable

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        if prediction.has_members:
            target = target.without(prediction.union)
        box = prediction.segmentation.box
        inside = target.cropped(box).coordinates()
        outside = target.without(prediction.where(np.ones(box_shape(box), bool))).coordinates()
        local = tuple(row - side.start for row, side in zip(inside, box, strict=True))
        margins = np.concatenate([self._entries(prediction)[local], np.ones(outside.shape[1])])
        return Crossings(np.hstack([inside, outside]), margins)


FAMILY = Threshold
