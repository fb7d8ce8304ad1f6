"""Sharing out the voxels of overlapping masks, each to the mask whose source is nearest."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.ball import distances_within
from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    bbox_union,
    memory_order,
    slabs,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.morphology.element import TOLERANCE, Spacing


class NearestSource:
    """An image of values, into which overlapping masks are painted one at a time.

    Each mask has a value, and a source that it grew from. A voxel in several masks takes the
    value of the one whose source is nearest, and the lowest value among equally near ones. A
    source counts as part of its mask. The order in which the masks are added plays no part.

    Only a value and a distance are kept for each voxel, so the memory does not grow with the
    number of masks.
    """

    def __init__(self, shape: Shape, spacing: Spacing, dtype: np.dtype[np.unsignedinteger]) -> None:
        self._shape, self._spacing, self._dtype = shape, spacing, dtype
        #: The box around each value's mask.
        self._boxes: dict[int, Box] = {}
        #: Whether any voxel has been in two masks.
        self.has_overlap = False
        #: Whether any has been in two sources.
        self.sources_overlap = False

    def add(self, value: int, mask: CroppedMask, source: CroppedMask) -> None:
        """Paint one mask. ``value`` is above 0, and an empty source is infinitely far away."""
        mask = union([mask, source]).tight()
        if mask.is_empty:
            return
        if not self._boxes:
            # Laid out in memory as the masks are, which makes every pass over them faster.
            order = memory_order(mask.data)
            self._values = zeros_in_order(self._shape, order, self._dtype)
            self._distances = zeros_in_order(self._shape, order, np.float32)
        self._boxes[value] = mask.box
        distances = distances_within(mask, source, self._spacing)
        values, shortest = self._values[mask.box], self._distances[mask.box]
        # Slab by slab, so that temporary arrays stay small.
        for slab in slabs(values):
            self._paint(value, values[slab], shortest[slab], mask.data[slab], distances[slab])

    def _paint(self, value: int, values: Array, shortest: Array, mask: Array, new: Array) -> None:
        """Give ``value`` to each voxel of ``mask`` that is free, or that its source wins.

        All arrays are one slab. ``shortest`` holds the distances so far, and ``new`` this source's.
        """
        wins = mask & (values == 0)
        contested = mask & ~wins
        if contested.any():
            self.has_overlap = True
            self.sources_overlap |= bool((contested & (new == 0) & (shortest == 0)).any())
            # Distances that differ only by rounding are a tie, as they are for a margin.
            is_nearer = new * (1 + TOLERANCE) < shortest
            is_as_near = new <= shortest * (1 + TOLERANCE)
            wins |= contested & (is_nearer | (is_as_near & (value < values)))
        np.copyto(values, value, where=wins)
        np.copyto(shortest, new, where=wins)

    def image(self) -> CroppedMask:
        """Return the values, with 0 where no mask reaches."""
        if not self._boxes:
            return CroppedMask.empty(self._shape, self._dtype)
        box = bbox_union(*self._boxes.values())
        return CroppedMask(self._shape, box, self._values[box])

    def count(self, value: int) -> int:
        """Return how many voxels have this value."""
        if value not in self._boxes:
            return 0
        return int(np.count_nonzero(self._values[self._boxes[value]] == value))
