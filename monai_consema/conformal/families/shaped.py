"""The family ``shaped``: a margin that follows the prediction's proportions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.element import Element, Spacing


@dataclass(frozen=True)
class Shaped(Dilation):
    """An ellipsoid as large as a ball of radius margin / (the prediction's length).

    It lies along the image's axes, with the prediction's proportions to the ``power``. That suits
    long organs, which are mostly missed at their ends, and most where they look short.
    """

    element: Element = BALL
    power: float = 0.5
    name = "shaped"
    takes = ("power",)
    has_core = False

    def unit(self, in_mm: bool) -> str:
        return "mm^2" if in_mm else "px^2"

    def describe(self) -> str:
        return (
            "the prediction grown by the margin over its own length (with an ellipsoid that "
            "follows its proportions)"
        )

    def scale(self, prediction: Prediction) -> float:
        return float(1 / prediction.lengths.max())

    def steps(self, prediction: Prediction) -> Spacing:
        logs = self.power * np.log(prediction.lengths)
        # Bounded, so that a sliver or a stray island does not make a needle.
        logs = np.clip(logs - logs.mean(), -1, 1)
        return tuple((prediction.spacing / np.exp(logs - logs.mean())).tolist())


FAMILY = Shaped
