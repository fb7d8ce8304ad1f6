"""The family ``hybrid``: a ball around everything that is at all probable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.errors import SettingsError
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import TOLERANCE, Element


@dataclass(frozen=True)
class AboveFloor(SetFamily):
    """The base of the families that grow from all that is more probable than a floor."""

    floor: float = 0.001
    takes: ClassVar[tuple[str, ...]] = ("floor",)
    has_core = False
    needs_probabilities = True

    def check_threshold(self, threshold: float | None) -> None:
        if self.floor >= (threshold or 0):
            raise SettingsError(f"floor must lie below the threshold, {threshold}")

    def above_floor(self, prediction: Prediction) -> CroppedMask:
        """Return the voxels above the floor, joined with the prediction and its members."""
        # The tolerance keeps a stored 0.2 on the same side of 0.2 in every float type.
        floor = self.floor * (1 + TOLERANCE)
        return prediction.cached(
            ("above", floor),
            lambda: union([prediction.where(prediction.probability > floor), prediction.union]),
        )


@dataclass(frozen=True)
class Hybrid(AboveFloor, Dilation):
    """Everything more probable than a floor, grown by a ball."""

    element: Element = BALL
    name = "hybrid"

    def describe(self) -> str:
        return f"the region of probability above {self.floor:g}, grown by the margin (ball),"

    def seed(self, prediction: Prediction) -> CroppedMask:
        return self.above_floor(prediction)


FAMILY = Hybrid
