"""The paper's family: the prediction, dilated by a structuring element."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE, Element, Ranks, Spacing
from monai_consema.morphology.voxel_elements import CROSS


@dataclass(frozen=True)
class Dilation(SetFamily):
    """Morphological dilation by the margin, which is the paper's family.

    Subclasses change the mask that grows, or how far a margin goes.
    """

    element: Element = CROSS
    name = "dilation"
    takes: ClassVar[tuple[str, ...]] = ("element", "allow_negative")
    has_core = True

    @classmethod
    def create(cls, *, allow_negative: bool = False, **parameters: Any) -> SetFamily:
        return (SignedDilation if allow_negative else cls)(**parameters)

    @property
    def uses_spacing(self) -> bool:
        return self.element.uses_spacing

    @property
    def is_monotone(self) -> bool:
        return self.name == Dilation.name

    @property
    def directional(self) -> bool:
        return self.element.directional

    @property
    def whole_margins(self) -> bool:
        return not self.element.uses_spacing

    @property
    def parameters(self) -> dict[str, Any]:
        # ``allow_negative`` is no field, but chooses the class.
        values = {name: getattr(self, name) for name in self.takes if name != "allow_negative"}
        if "element" in values:
            values["element"] = self.element.spec
        return values

    @property
    def short_name(self) -> str:
        return self.element.name if self.name == "dilation" else super().short_name

    def unit(self, in_mm: bool) -> str:
        if self.whole_margins:
            return "voxels"
        return "mm" if in_mm else "px"

    def describe(self) -> str:
        return f"the prediction grown by the margin ({self.element.name})"

    def describe_core(self) -> str:
        """Return the core in words, as the subject of a sentence."""
        return f"the prediction eroded by the margin ({self.element.name})"

    def shrinking(self, prediction: Prediction) -> CroppedMask:
        """Return the mask that a core is eroded from."""
        return prediction.common

    def scale(self, prediction: Prediction) -> float:
        return 1.0

    def steps(self, prediction: Prediction) -> Spacing:
        """Return how much of the margin one voxel takes, along each axis."""
        return prediction.spacing

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        reach = margin * self.scale(prediction)
        return self.element.grow(self.seed(prediction), reach, self.steps(prediction))

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        seed, steps = self.seed(prediction), self.steps(prediction)

        def measure() -> Crossings:
            missed = target.without(seed).coordinates()
            return Crossings(missed, self.element.distances(seed, missed, steps, ranks))

        voxels, distances = prediction.cached((self.element, steps, seed, target, ranks), measure)
        return Crossings(voxels, distances / self.scale(prediction))

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        scale = self.scale(prediction)
        reaches = [margin * scale for margin in margins]
        return self.element.volumes(
            self.seed(prediction), reaches, self.steps(prediction), roughly=roughly
        )

    def core(self, prediction: Prediction, margin: float) -> CroppedMask:
        """Return the inner set: the prediction, eroded by the margin."""
        reach = margin * self.scale(prediction)
        return self.element.shrink(self.shrinking(prediction), reach, self.steps(prediction))

    def core_volumes(self, prediction: Prediction, margins: Sequence[float]) -> list[int]:
        """Return the core's size in voxels at each margin."""
        reaches = [margin * self.scale(prediction) for margin in margins]
        return self.element.shrunk_volumes(
            self.shrinking(prediction), reaches, self.steps(prediction)
        )

    def exits(self, prediction: Prediction, target: CroppedMask) -> Crossings:
        """Return the voxels of ``target`` that are in the core at first, and when each leaves."""
        start = self.shrinking(prediction)
        voxels = target.without(target.without(start)).coordinates()
        depths = self.element.depths(start, voxels, self.steps(prediction))
        return Crossings(voxels, depths / self.scale(prediction))


@dataclass(frozen=True)
class SignedDilation(Dilation):
    """Dilation that goes on below 0, as erosion."""

    lowest = -math.inf
    has_core = False

    @property
    def parameters(self) -> dict[str, Any]:
        return {"element": self.element.spec, "allow_negative": True}

    def describe(self) -> str:
        return f"the prediction grown by the margin ({self.element.name}; eroded if it is negative)"

    def shrinking(self, prediction: Prediction) -> CroppedMask:
        return prediction.union

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        return self.core(prediction, -margin) if margin < 0 else super().grow(prediction, margin)

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        outside = super().entries(prediction, target, ranks)
        voxels, depths = self.exits(prediction, target)
        # A prediction that fills the image never erodes; a finite score keeps the file plain.
        depths = np.minimum(depths, math.ceil(sum(target.shape) * max(1, *prediction.spacing)))
        # An erosion by a voxel's depth removes it, so it survives only a slightly smaller one.
        survives = depths - 1 if self.whole_margins else depths * (1 - 2 * TOLERANCE)
        return Crossings(
            np.hstack([outside.voxels, voxels]), np.concatenate([outside.margins, 0 - survives])
        )

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        grown = super().volumes(prediction, [max(margin, 0) for margin in margins], roughly=roughly)
        cores = self.core_volumes(prediction, [max(-margin, 0) for margin in margins])
        return [
            core if margin < 0 else size
            for margin, core, size in zip(margins, cores, grown, strict=True)
        ]


FAMILY = Dilation
