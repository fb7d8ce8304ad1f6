"""A mostly empty mask, kept as the box that holds its foreground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    _empty_layers,
    absolute,
    bbox_intersection,
    bbox_union,
    bounding_box,
    box_shape,
    memory_order,
    relative,
    whole_box,
    zeros_in_order,
)


@dataclass(frozen=True, eq=False)
class CroppedMask:
    """A binary mask in an image of ``shape``: ``data`` inside ``box``, empty elsewhere.

    A finished label map is held in the same way, with unsigned integers as ``data``.
    """

    shape: Shape
    box: Box
    data: Array

    @classmethod
    def of(cls, mask: Array) -> CroppedMask:
        """Crop a boolean array, without a copy."""
        return cls(mask.shape, whole_box(mask.shape), mask).tight()

    @classmethod
    def empty(cls, shape: Shape, dtype: Any = bool) -> CroppedMask:
        """Return a mask without any voxel, which takes no memory."""
        nothing = (0,) * len(shape)
        return cls(shape, whole_box(nothing), np.zeros(nothing, dtype))

    @classmethod
    def full(cls, shape: Shape) -> CroppedMask:
        """Return a read-only mask of the whole image, which takes no memory."""
        return cls(shape, whole_box(shape), np.broadcast_to(True, shape))

    @cached_property
    def count(self) -> int:
        """The number of voxels in the mask."""
        return int(np.count_nonzero(self.data))

    @cached_property
    def is_empty(self) -> bool:
        """Whether the mask has no voxel. Unlike ``count``, this stops at the first one."""
        layers = self.data.transpose(memory_order(self.data))
        return _empty_layers(layers.view(np.uint8)) == len(layers)

    def tight(self) -> CroppedMask:
        """Return the same mask in its bounding box, without a copy."""
        inner = bounding_box(self.data)
        return CroppedMask(self.shape, absolute(inner, self.box), self.data[inner])

    def cropped(self, box: Box) -> CroppedMask:
        """Return the part of the mask inside ``box``, without a copy."""
        shared = bbox_intersection(self.box, box)
        if 0 in box_shape(shared):
            return CroppedMask.empty(self.shape, self.data.dtype)
        return CroppedMask(self.shape, shared, self.data[relative(shared, self.box)])

    def within(self, box: Box, order: tuple[int, ...] | None = None) -> Array:
        """Return a new array that covers ``box``, with the part of the mask that lies inside."""
        result = zeros_in_order(box_shape(box), order or memory_order(self.data), self.data.dtype)
        part = self.cropped(box)
        if part.data.size:
            result[relative(part.box, box)] = part.data
        return result

    def dense(self, order: tuple[int, ...] | None = None) -> Array:
        """Return the mask as a new array of the whole image."""
        return self.within(whole_box(self.shape), order)

    def without(self, other: CroppedMask) -> CroppedMask:
        """Return the voxels that are in this mask and not in the other."""
        data = other.within(self.box, memory_order(self.data))
        np.greater(self.data, data, out=data)
        return CroppedMask(self.shape, self.box, data)

    def overlap_count(self, other: CroppedMask) -> int:
        """Return the number of voxels that are in both masks."""
        box = bbox_intersection(self.box, other.box)
        return int(np.count_nonzero(self.cropped(box).data & other.cropped(box).data))

    def touches_edge(self) -> bool:
        """Return whether the mask reaches the image's edge. Axes of length 1 do not count."""
        if self.is_empty:
            return False
        for span, length in zip(self.tight().box, self.shape, strict=True):
            if length > 1 and (span.start == 0 or span.stop == length):
                return True
        return False

    def coordinates(self) -> Array:
        """Return the image indices of the foreground, one row per axis."""
        order = memory_order(self.data)
        flat = np.flatnonzero(self.data.transpose(order))
        result = np.empty((self.data.ndim, flat.size), np.int32)
        for axis in reversed(order):
            flat, result[axis] = np.divmod(flat, max(self.data.shape[axis], 1))
            result[axis] += self.box[axis].start
        return result


def union(masks: Sequence[CroppedMask]) -> CroppedMask:
    """Return the union of one or more masks of the same image."""
    filled = [mask for mask in masks if mask.data.size]
    if not filled:
        return masks[0]
    if len(filled) == 1:
        return filled[0]
    box = bbox_union(*(mask.box for mask in filled))
    data = filled[0].within(box)
    for mask in filled[1:]:
        data[relative(mask.box, box)] |= mask.data
    return CroppedMask(filled[0].shape, box, data)
