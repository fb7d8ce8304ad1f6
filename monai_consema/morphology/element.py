"""What every structuring element can do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from monai_consema.morphology.boxes import Array, box_start, padded
from monai_consema.morphology.cropped_mask import CroppedMask

Spacing = tuple[float, ...]

#: A distance this close to the margin, relatively, is inside it.
TOLERANCE = 1e-6


class Ranks(NamedTuple):
    """Which distances have to be exact, counted from the furthest voxel.

    Those before ``first`` may be given as larger, and those after ``last`` as smaller.
    """

    first: int = 1
    last: float = math.inf


ALL_RANKS = Ranks()


class Element(ABC):
    """A way to measure how far a voxel lies from a mask, and so to grow the mask."""

    #: Whether margins are lengths that follow the spacing, rather than whole steps.
    uses_spacing = False

    @property
    @abstractmethod
    def name(self) -> str:
        """What users call the element, such as "cross"."""

    @property
    def spec(self) -> Any:
        """The JSON value from which ``parse_element`` makes this element again."""
        return self.name

    @property
    def directional(self) -> bool:
        """Whether flipping or swapping the array's axes changes the result."""
        return False

    def reflected(self) -> Element:
        """Return the element mirrored through its centre, as erosion needs it."""
        return self

    def step_reach(self, ndim: int) -> int:
        """Return how many voxels one step moves along an axis, at most."""
        return 1

    @abstractmethod
    def _grown(self, mask: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
        """Grow a mask that is not empty by a finite, positive margin."""

    @abstractmethod
    def _distances(self, mask: CroppedMask, voxels: Array, spacing: Spacing, ranks: Ranks) -> Array:
        """Do the work of ``distances``, where neither the mask nor the voxels are empty."""

    def grow(self, mask: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
        """Return the mask dilated by the margin.

        An infinite margin gives the whole image, even from an empty mask.
        """
        if margin == math.inf:
            return CroppedMask.full(mask.shape)
        if margin == 0 or mask.is_empty:
            return mask
        return self._grown(mask, margin, spacing)

    def distances(
        self, mask: CroppedMask, voxels: Array, spacing: Spacing, ranks: Ranks = ALL_RANKS
    ) -> Array:
        """Return the smallest margin that reaches each of ``voxels``, all outside the mask."""
        if mask.is_empty or not voxels.size:
            return np.full(voxels.shape[1], np.inf)
        return self._distances(mask, voxels, spacing, ranks)

    def volumes(
        self,
        mask: CroppedMask,
        margins: Sequence[float],
        spacing: Spacing,
        *,
        roughly: bool = False,
    ) -> list[int]:
        """Return the number of voxels in the mask grown by each margin; ``roughly``, within 1%."""
        growing = sorted({margin for margin in margins if 0 < margin < math.inf})
        volumes = {0: mask.count, math.inf: math.prod(mask.shape)}
        if growing and mask.count:
            volumes.update(
                zip(growing, self._volumes(mask, growing, spacing, roughly), strict=True)
            )
        return [volumes.get(margin, 0) for margin in margins]

    @abstractmethod
    def _volumes(
        self, mask: CroppedMask, ascending: list[float], spacing: Spacing, roughly: bool
    ) -> list[int]:
        """Do the work of ``volumes``, for a mask that is not empty and finite, positive margins."""

    def shrink(self, mask: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
        """Erode by growing the background. The image's edge is not background."""
        if margin == 0 or mask.is_empty:
            return mask
        background, frame = self._background(mask)
        grown = self.reflected().grow(background, margin, spacing)
        return CroppedMask(mask.shape, frame, ~grown.dense()).tight()

    def shrunk_volumes(
        self, mask: CroppedMask, margins: Sequence[float], spacing: Spacing
    ) -> list[int]:
        """Return the number of voxels that an erosion by each margin leaves."""
        if sum(margin > 0 for margin in margins) < 2:
            return [self.shrink(mask, margin, spacing).count for margin in margins]
        depths = np.sort(self.depths(mask, mask.coordinates(), spacing))
        gone = np.searchsorted(depths, np.multiply(margins, 1 + TOLERANCE), side="right")
        return [len(depths) - int(count) for count in gone]

    def depths(self, mask: CroppedMask, voxels: Array, spacing: Spacing) -> Array:
        """Return the smallest erosion that removes each of ``voxels``, which lie in the mask."""
        if not voxels.size:
            return np.empty(0)
        background, frame = self._background(mask)
        inside = voxels - np.array(box_start(frame), np.int32)[:, None]
        return self.reflected().distances(background, inside, spacing)

    def _background(self, mask: CroppedMask) -> tuple[CroppedMask, tuple[slice, ...]]:
        """Return the background near the mask as a small image, and where that image lies."""
        frame = padded(mask.box, self.step_reach(len(mask.shape)), mask.shape)
        return CroppedMask.of(~mask.within(frame)), frame
