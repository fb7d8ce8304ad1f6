"""How the bare prediction does, without any margin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import Crossings
from monai_consema.conformal.losses import Evidence, Loss
from monai_consema.masks.case import Case
from monai_consema.masks.labels import Label
from monai_consema.masks.prediction import Prediction
from monai_consema.morphology.element import Ranks
from monai_consema.morphology.patch import Patch


@dataclass(frozen=True)
class Unchanged(Dilation):
    """The bare prediction at every margin: the baseline for "coverage without a margin"."""

    def entries(self, prediction: Prediction, target: Patch, ranks: Ranks) -> Crossings:
        return self._never(target.without(prediction.mask))

    def exits(self, prediction: Prediction, target: Patch) -> Crossings:
        return self._never(target)

    @staticmethod
    def _never(voxels: Patch) -> Crossings:
        return Crossings(voxels.coordinates(), np.full(voxels.count, np.inf))


def loss_without_margin(loss: Loss, case: Case, label: Label) -> float:
    assert case.truth is not None
    prediction, truth = case.prediction(label), case.truth.mask(label)
    return loss.curve(Evidence(Unchanged(), prediction, truth, [loss], case.ignored)).at(0)
