"""The family ``guided``: a geodesic dilation, whose cost comes from the case's own scan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.appearance import Appearance
from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.ball import BALL, frame_around
from monai_consema.morphology.boxes import box_shape
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Ranks
from monai_consema.morphology.geodesic import GeodesicLevels, geodesic_levels

#: A search through this many voxels takes about five seconds.
_MANY_VOXELS = 16_000_000
#: Each try of a search goes up to this many times the last limit.
_WIDENING = 2.2


@dataclass(frozen=True)
class Guided(SetFamily):
    """A voxel joins at the cost of the cheapest path to it from the prediction.

    A path costs 1 for each mm through tissue that looks like the prediction, and up to 4 through
    tissue that looks like its surroundings.
    """

    name = "guided"
    needs_scan = True
    directional = False

    def unit(self, in_mm: bool) -> str:
        return "level"

    def describe(self) -> str:
        return "the prediction grown along the scan (guided) up to the margin"

    def scale(self, prediction: Prediction) -> float:
        return 1.0

    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        seed = self.seed(prediction)
        if margin == math.inf:
            return CroppedMask.full(seed.shape)
        if not _can_grow(seed):
            return seed
        found = self._search(prediction).up_to(self.limit(margin))
        return CroppedMask(seed.shape, found.box, found.levels <= self.limit(margin)).tight()

    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        seed = self.seed(prediction)
        missed = target.without(seed)
        voxels, needed = missed.coordinates(), missed.count - ranks.first + 1
        if seed.is_empty or needed <= 0:
            return Crossings(voxels, np.full(missed.count, np.inf))
        return Crossings(voxels, self._search(prediction).reaching(missed, needed).at(voxels))

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        # The widest comes first, so that its levels serve all the others.
        widest_first = sorted(set(margins), reverse=True)
        sizes = {margin: self.grow(prediction, margin).count for margin in widest_first}
        return [sizes[margin] for margin in margins]

    def is_slow_to_grow(self, prediction: Prediction, margin: float) -> bool:
        seed = self.seed(prediction)
        box = frame_around(seed, margin, prediction.spacing)
        return _can_grow(seed) and math.prod(box_shape(box)) > _MANY_VOXELS

    def _search(self, prediction: Prediction) -> _Search:
        return prediction.cached(self, lambda: _Search(self.seed(prediction), prediction))


class _Search:
    """The levels round one mask. It keeps the last that it found, since they often serve again."""

    def __init__(self, seed: CroppedMask, prediction: Prediction) -> None:
        self._seed, self._spacing = seed.tight(), prediction.spacing
        self._appearance = Appearance(prediction.scan, self._seed, self._spacing)
        self._found: GeodesicLevels | None = None

    def up_to(self, limit: float) -> GeodesicLevels:
        """Return levels that are exact up to the limit."""
        if self._found is None or self._found.exact_up_to < limit:
            self._found = geodesic_levels(self._seed, self._appearance, self._spacing, limit)
        return self._found

    def reaching(self, targets: CroppedMask, needed: int) -> GeodesicLevels:
        """Return levels that are exact for the ``needed`` voxels of ``targets`` that join first."""
        voxels = targets.coordinates()
        # A voxel's level is at least its Euclidean distance, so no smaller limit can be enough.
        distances = BALL.distances(self._seed, voxels, self._spacing)
        limit = float(np.partition(distances, needed - 1)[needed - 1])
        while self._found is None or np.isfinite(self._found.at(voxels)).sum() < needed:
            limit *= _WIDENING
            self._found = geodesic_levels(
                self._seed, self._appearance, self._spacing, limit, targets=targets, needed=needed
            )
        return self._found


def _can_grow(mask: CroppedMask) -> bool:
    """Return whether a mask is neither empty nor the whole image."""
    return 0 < mask.count < math.prod(mask.shape)


FAMILY = Guided
