"""Bounding boxes, as one slice for each axis, and the memory order of the arrays in them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Box = tuple[slice, ...]
Shape = tuple[int, ...]


_SCAN_BYTES = 1 << 20
_SLAB_VOXELS = 1 << 18


def memory_order(array: Array) -> tuple[int, ...]:
    """Return the axes from the slowest to the fastest in memory. Those of length 1 come first."""

    def position(axis: int) -> tuple[bool, int]:
        return array.shape[axis] > 1, -abs(array.strides[axis])

    return tuple(sorted(range(array.ndim), key=position))


def x_fastest(shape: Shape) -> tuple[int, ...]:
    """Return the memory order of a file's voxels, in which the first axis is the fastest."""
    return tuple(reversed(range(len(shape))))


def zeros_in_order(shape: Shape, order: tuple[int, ...], dtype: Any = bool) -> Array:
    """Return zeros whose axes lie in memory in ``order``, from the slowest to the fastest."""
    return np.zeros([shape[axis] for axis in order], dtype).transpose(np.argsort(order))


def strided_sample(channels: Array, count: int) -> Array:
    """Return a view of about ``count`` evenly spread values of a channel-first array."""
    ndim = channels.ndim - 1
    step = math.ceil((channels.size / count) ** (1 / ndim))
    return channels[(slice(None), *[slice(None, None, step)] * ndim)]


def slabs(array: Array) -> Iterator[Box]:
    """Yield boxes that divide an array into pieces that fit the processor's cache."""
    box = list(whole_box(array.shape))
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
    """Return the box around everything that is not zero, in little more than one pass."""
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
            return whole_box((0,) * array.ndim)
        box[axis] = slice(start, len(rest) - _empty_layers(rest[::-1]))
        rest = rest[box[axis]].max(axis=0)
    return tuple(box)


def _empty_layers(array: Array) -> int:
    """Return how many layers along the first axis come before one that is not all zero."""
    step = max(_SCAN_BYTES * len(array) // max(array.nbytes, 1), 1)
    for start in range(0, len(array), step):
        peaks = array[start : start + step].max(axis=tuple(range(1, array.ndim)), initial=0)
        if peaks.any():
            return start + int(np.argmax(peaks > 0))
    return len(array)


def box_around(voxels: Array) -> Box:
    """Return the bounding box of image indices, given as one row per axis."""
    return tuple(slice(int(row.min()), int(row.max()) + 1) for row in voxels)


def box_shape(box: Box) -> Shape:
    """Return the box's length along each axis."""
    return tuple(span.stop - span.start for span in box)


def box_start(box: Box) -> Shape:
    """Return the indices of the box's first voxel."""
    return tuple(span.start for span in box)


def padded(box: Box, reach: Any, shape: Shape) -> Box:
    """Return ``box`` widened by ``reach`` (one number, or one per axis), within the image."""
    reaches = np.broadcast_to(reach, len(box))
    return tuple(
        slice(int(max(span.start - step, 0)), int(min(span.stop + step, length)))
        for span, step, length in zip(box, reaches, shape, strict=True)
    )


def bbox_union(*boxes: Box) -> Box:
    """Return the smallest box that contains all of these."""
    return tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes, strict=True)
    )


def bbox_intersection(first: Box, second: Box) -> Box:
    """Return the box that both share. If they do not meet, it has a length of 0."""
    starts = [max(a.start, b.start) for a, b in zip(first, second, strict=True)]
    stops = [min(a.stop, b.stop) for a, b in zip(first, second, strict=True)]
    return tuple(slice(start, max(start, stop)) for start, stop in zip(starts, stops, strict=True))


def relative(box: Box, outer: Box) -> Box:
    """Return ``box`` as an index into an array that holds ``outer``."""
    return tuple(
        slice(span.start - frame.start, span.stop - frame.start)
        for span, frame in zip(box, outer, strict=True)
    )


def absolute(box: Box, outer: Box) -> Box:
    """Return the image's box for an index into an array that holds ``outer``: undo ``relative``."""
    return tuple(
        slice(span.start + frame.start, span.stop + frame.start)
        for span, frame in zip(box, outer, strict=True)
    )


def values_at(data: Array, box: Box, voxels: Array) -> Array:
    """Return the values at image indices, one row per axis. The image is 0 outside ``box``."""
    local = voxels - np.array(box_start(box), np.int32)[:, None]
    inside = ((local >= 0) & (local < np.array(data.shape)[:, None])).all(axis=0)
    values = np.zeros(voxels.shape[1], data.dtype)
    values[inside] = data[tuple(local[:, inside])]
    return values


def whole_box(shape: Shape) -> Box:
    """Return the box that covers an image of this shape."""
    return tuple(slice(0, length) for length in shape)
