"""A mostly empty mask, kept as the box that holds its foreground."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Box = tuple[slice, ...]
Shape = tuple[int, ...]

_SCAN_BYTES = 1 << 20
_SLAB_VOXELS = 1 << 18


def memory_order(array: Array) -> tuple[int, ...]:
    """The axes from the slowest to the fastest in memory; those of length 1 come first."""
    return tuple(
        sorted(range(array.ndim), key=lambda a: (array.shape[a] > 1, -abs(array.strides[a])))
    )


def x_fastest(shape: Shape) -> tuple[int, ...]:
    """The order of the axes in a file."""
    return tuple(reversed(range(len(shape))))


def zeros_in_order(shape: Shape, order: tuple[int, ...], dtype: Any = bool) -> Array:
    return np.zeros([shape[axis] for axis in order], dtype).transpose(np.argsort(order))


def slabs(array: Array) -> Iterator[Box]:
    """Yield boxes that divide an array into pieces that fit the processor's cache."""
    box = list(whole(array.shape))
    if array.size <= _SLAB_VOXELS:
        yield tuple(box)
        return
    slowest = next(axis for axis in memory_order(array) if array.shape[axis] > 1)
    length = array.shape[slowest]
    step = max(_SLAB_VOXELS * length // array.size, 1)
    for start in range(0, length, step):
        box[slowest] = slice(start, min(start + step, length))
        yield tuple(box)


def bounding_box(array: Array) -> Box:
    """The box around everything that is not zero, found in little more than one pass."""
    order = memory_order(array)
    # The maximum of unsigned integers is NumPy's fastest reduction.
    bits = array.view(f"u{array.itemsize}") if array.itemsize <= 8 else array != 0
    rest = bits.transpose(order)
    box = [slice(0, 0)] * array.ndim
    for axis in order:
        if len(rest) == 1 and rest.ndim > 1:
            box[axis], rest = slice(0, 1), rest[0]
            continue
        # The empty ends are read from outside in and the middle once, so nothing is read twice.
        start = _empty_layers(rest)
        if start == len(rest):
            return whole((0,) * array.ndim)
        box[axis] = slice(start, len(rest) - _empty_layers(rest[::-1]))
        rest = rest[box[axis]].max(axis=0)
    return tuple(box)


def _empty_layers(array: Array) -> int:
    """How many layers along the first axis come before one that is not all zero."""
    step = max(_SCAN_BYTES * len(array) // max(array.nbytes, 1), 1)
    for start in range(0, len(array), step):
        peaks = array[start : start + step].max(axis=tuple(range(1, array.ndim)), initial=0)
        if peaks.any():
            return start + int(np.argmax(peaks > 0))
    return len(array)


def box_around(voxels: Array) -> Box:
    """For image indices, one row per axis."""
    return tuple(slice(int(row.min()), int(row.max()) + 1) for row in voxels)


def box_shape(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def box_start(box: Box) -> Shape:
    return tuple(side.start for side in box)


def padded(box: Box, reach: Any, shape: Shape) -> Box:
    """``box`` widened by ``reach`` (one number, or one per axis), within the image."""
    reaches = np.broadcast_to(reach, len(box))
    return tuple(
        slice(int(max(side.start - step, 0)), int(min(side.stop + step, length)))
        for side, step, length in zip(box, reaches, shape, strict=True)
    )


def hull(*boxes: Box) -> Box:
    return tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*boxes, strict=True)
    )


def overlap(first: Box, second: Box) -> Box:
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def relative(box: Box, outer: Box) -> Box:
    """``box`` as an index into an array that holds ``outer``."""
    return tuple(
        slice(side.start - frame.start, side.stop - frame.start)
        for side, frame in zip(box, outer, strict=True)
    )


def absolute(box: Box, outer: Box) -> Box:
    return tuple(
        slice(side.start + frame.start, side.stop + frame.start)
        for side, frame in zip(box, outer, strict=True)
    )


def values_at(data: Array, box: Box, voxels: Array) -> Array:
    """For image indices, one row per axis, of an image that is 0 outside ``box``."""
    local = voxels - np.array(box_start(box), np.int32)[:, None]
    inside = ((local >= 0) & (local < np.array(data.shape)[:, None])).all(axis=0)
    values = np.zeros(voxels.shape[1], data.dtype)
    values[inside] = data[tuple(local[:, inside])]
    return values


def whole(shape: Shape) -> Box:
    return tuple(slice(0, length) for length in shape)


@dataclass(frozen=True, eq=False)
class Patch:
    """A binary mask in an image of ``shape``: ``data`` inside ``box``, empty elsewhere.

    A finished label map is held in the same way, with unsigned integers as ``data``.
    """

    shape: Shape
    box: Box
    data: Array

    @classmethod
    def of(cls, mask: Array) -> Patch:
        """Crop a boolean array, without a copy."""
        return cls(mask.shape, whole(mask.shape), mask).tight()

    @classmethod
    def empty(cls, shape: Shape, dtype: Any = bool) -> Patch:
        nothing = (0,) * len(shape)
        return cls(shape, whole(nothing), np.zeros(nothing, dtype))

    @classmethod
    def full(cls, shape: Shape) -> Patch:
        return cls(shape, whole(shape), np.broadcast_to(True, shape))

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.data))

    @cached_property
    def is_empty(self) -> bool:
        """Unlike ``count``, this stops at the first voxel."""
        layers = self.data.transpose(memory_order(self.data))
        return _empty_layers(layers.view(np.uint8)) == len(layers)

    def tight(self) -> Patch:
        inner = bounding_box(self.data)
        return Patch(self.shape, absolute(inner, self.box), self.data[inner])

    def cropped(self, box: Box) -> Patch:
        shared = overlap(self.box, box)
        if 0 in box_shape(shared):
            return Patch.empty(self.shape, self.data.dtype)
        return Patch(self.shape, shared, self.data[relative(shared, self.box)])

    def within(self, box: Box, order: tuple[int, ...] | None = None) -> Array:
        """A new array that holds the part of the mask inside ``box``."""
        result = zeros_in_order(box_shape(box), order or memory_order(self.data), self.data.dtype)
        part = self.cropped(box)
        if part.data.size:
            result[relative(part.box, box)] = part.data
        return result

    def dense(self, order: tuple[int, ...] | None = None) -> Array:
        return self.within(whole(self.shape), order)

    def without(self, other: Patch) -> Patch:
        data = other.within(self.box, memory_order(self.data))
        np.greater(self.data, data, out=data)
        return Patch(self.shape, self.box, data)

    def shared_with(self, other: Patch) -> int:
        box = overlap(self.box, other.box)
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


def union(masks: Sequence[Patch]) -> Patch:
    filled = [mask for mask in masks if mask.data.size]
    if len(filled) < 2:
        return (filled or masks)[0]
    box = hull(*(mask.box for mask in filled))
    data = filled[0].within(box)
    for mask in filled[1:]:
        data[relative(mask.box, box)] |= mask.data
    return Patch(filled[0].shape, box, data)
