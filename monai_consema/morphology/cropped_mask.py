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
        nothing = (0,) * len(shape)
        return cls(shape, whole_box(nothing), np.zeros(nothing, dtype))

    @classmethod
    def full(cls, shape: Shape) -> CroppedMask:
        return cls(shape, whole_box(shape), np.broadcast_to(True, shape))

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.data))

    @cached_property
    def is_empty(self) -> bool:
        """Unlike ``count``, this stops at the first voxel."""
        layers = self.data.transpose(memory_order(self.data))
        return _empty_layers(layers.view(np.uint8)) == len(layers)

    def tight(self) -> CroppedMask:
        inner = bounding_box(self.data)
        return CroppedMask(self.shape, absolute(inner, self.box), self.data[inner])

    def cropped(self, box: Box) -> CroppedMask:
        shared = bbox_intersection(self.box, box)
        if 0 in box_shape(shared):
            return CroppedMask.empty(self.shape, self.data.dtype)
        return CroppedMask(self.shape, shared, self.data[relative(shared, self.box)])

    def within(self, box: Box, order: tuple[int, ...] | None = None) -> Array:
        """A new array that holds the part of the mask inside ``box``."""
        result = zeros_in_order(box_shape(box), order or memory_order(self.data), self.data.dtype)
        part = self.cropped(box)
        if part.data.size:
            result[relative(part.box, box)] = part.data
        return result

    def dense(self, order: tuple[int, ...] | None = None) -> Array:
        return self.within(whole_box(self.shape), order)

    def without(self, other: CroppedMask) -> CroppedMask:
        data = other.within(self.box, memory_order(self.data))
        np.greater(self.data, data, out=data)
        return CroppedMask(self.shape, self.box, data)

    def shared_with(self, other: CroppedMask) -> int:
        box = bbox_intersection(self.box, other.box)
        return int(np.count_nonzero(self.cropped(box).data & other.cropped(box).data))

    def touches_edge(self) -> bool:
        sides = zip(self.tight().box, self.shape, strict=True)
        return not self.is_empty and any(n > 1 and (s.start == 0 or s.stop == n) for s, n in sides)

    def coordinates(self) -> Array:
        """The image indices of the foreground, one row per axis."""
        order = memory_order(self.data)
        flat = np.flatnonzero(self.data.transpose(order))
        result = np.empty((self.data.ndim, flat.size), np.int32)
        for axis in reversed(order):
            flat, result[axis] = np.divmod(flat, max(self.data.shape[axis], 1))
            result[axis] += self.box[axis].start
        return result


def union(masks: Sequence[CroppedMask]) -> CroppedMask:
    filled = [mask for mask in masks if mask.data.size]
    if len(filled) < 2:
        return (filled or masks)[0]
    box = bbox_union(*(mask.box for mask in filled))
    data = filled[0].within(box)
    for mask in filled[1:]:
        data[relative(mask.box, box)] |= mask.data
    return CroppedMask(filled[0].shape, box, data)
