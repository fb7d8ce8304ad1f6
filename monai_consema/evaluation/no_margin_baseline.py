"""How the bare prediction does, without any margin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.conformal.losses import Loss, LossInputs
from monai_consema.data.case import Case
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Ranks


@dataclass(frozen=True)
class Unchanged(Dilation):
    """The bare prediction at every margin: the baseline for "coverage without a margin"."""

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        return self._never(target.without(prediction.mask))

    def exits(self, prediction: Prediction, target: CroppedMask) -> Crossings:
        return self._never(target)

    @staticmethod
    def _never(voxels: CroppedMask) -> Crossings:
        return Crossings(voxels.coordinates(), np.full(voxels.count, np.inf))


def loss_without_margin(loss: Loss, family: SetFamily, prediction: Prediction, case: Case) -> float:
    """Return the loss of the bare prediction, or of its box for a crop.

    It is taken on the same part of the ground truth as the guarantee.
    """
    assert case.truth is not None
    truth = prediction.cached("truth", lambda: case.truth.mask(prediction.label))  # type: ignore[union-attr]
    target = loss.scope.select(family, prediction, truth).target
    bare = family if family.is_crop else Unchanged()
    inputs = LossInputs(
        bare, prediction, truth, [loss], target=target, ignored=case.ignored, matches=case.matches
    )
    return loss.curve(inputs).at(0)
