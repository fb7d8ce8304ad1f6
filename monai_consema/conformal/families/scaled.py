"""The family ``scaled``: a margin in proportion to the prediction's size."""

from __future__ import annotations

import math
from dataclasses import dataclass

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import BALL, UNIT_BALL
from monai_consema.morphology.element import Element


@dataclass(frozen=True)
class Scaled(Dilation):
    """A ball of radius margin * r ** power, for a prediction as large as a ball of radius r."""

    element: Element = BALL
    power: float = 1.0
    name = "scaled"
    takes = ("power",)

    @property
    def is_monotone(self) -> bool:
        return self.power >= 0

    def unit(self, in_mm: bool) -> str:
        return "x radius" if self.power == 1 else f"x radius^{self.power:g}"

    def _ball(self) -> str:
        power = "" if self.power == 1 else f" to the power {self.power:g}"
        return f"a ball of the margin times its own equivalent radius{power}"

    def describe(self) -> str:
        return f"the prediction grown by {self._ball()}"

    def describe_core(self) -> str:
        return f"the prediction eroded by {self._ball()}"

    def scale(self, prediction: Prediction) -> float:
        size = max(prediction.union.count, 1) * math.prod(prediction.spacing)
        ndim = len(prediction.spacing)
        return float((size / UNIT_BALL[ndim]) ** (self.power / ndim))


FAMILY = Scaled
