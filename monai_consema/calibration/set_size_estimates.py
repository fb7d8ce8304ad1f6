"""A rough curve of set size against margin, for comparing families without keeping masks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.boxes import Array

# In voxels: every small distance, where the grid shows, then steps of about a third.
_STEPS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_RADII = (0, 1, 2**0.5, 3**0.5, 2, 5**0.5, 6**0.5, 8**0.5, 3, 3.5, 4, 5, 6, 8, 12, 16, 24, 32, 48)
# Of blend, as far as probabilities alone decide.
_LEVELS = np.arange(15)


@dataclass(frozen=True, eq=False, slots=True)
class SizeCurve:
    """The size of a prediction's set, in voxels, at a few margins."""

    margins: Array
    volumes: Array
    ndim: int
    image_size: int

    def at(self, margin: float) -> float:
        """Estimate the size at any margin, by linear interpolation of the set's width."""
        if margin == math.inf:
            return self.image_size
        # The width of a growing set is close to linear in the margin, inside and beyond the grid.
        widths = self.volumes ** (1 / self.ndim)
        slope = (widths[-1] - widths[-2]) / (self.margins[-1] - self.margins[-2])
        width = np.interp(margin, self.margins, widths) + slope * max(margin - self.margins[-1], 0)
        return float(min(width**self.ndim, self.image_size))


def size_curve(family: SetFamily, prediction: Prediction) -> SizeCurve:
    """Measure a prediction's set at a fixed ladder of margins."""
    seed, radii = family.seed(prediction), np.array(_RADII) * min(prediction.spacing)
    if isinstance(family, Dilation):
        element, steps = family.element, family.steps(prediction)
        reaches = radii if element.uses_spacing else np.array(_STEPS)
        margins = reaches / family.scale(prediction)
        volumes = prediction.cached(
            (element, steps, seed),
            lambda: element.volumes(seed, list(reaches), steps, roughly=True),
        )
    else:
        margins = np.append(_LEVELS, _LEVELS[-1] + radii[1:] / family.scale(prediction))
        volumes = family.volumes(prediction, list(margins), roughly=True)
    return SizeCurve(margins, np.array(volumes), len(seed.shape), math.prod(seed.shape))
