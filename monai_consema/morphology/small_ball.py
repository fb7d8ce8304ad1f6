"""Growing by a small ball: it is a union of runs, so widen the packed mask, and stamp it."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from monai_consema.morphology.bit_packed import CACHED_WORDS, WORD, PackedMask, widen
from monai_consema.morphology.boxes import Array, Shape, box_shape, memory_order, padded
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing

#: Measured, in seconds: one word of one stamp, and packing and unpacking one voxel.
_PER_WORD, _PER_VOXEL = 0.35e-9, 0.8e-9


def reach_of(radius: float, spacing: Spacing, shape: Shape) -> Array:
    return np.asarray(np.minimum(radius // np.array(spacing), np.array(shape) - 1), int)


def stamping_cost(mask: CroppedMask, radius: float, spacing: Spacing) -> float:
    """In seconds. It grows with the square of the radius."""
    reach, sides = reach_of(radius, spacing, mask.shape), box_shape(mask.box)
    frame = box_shape(padded(mask.box, reach, mask.shape))
    *slow, fast = memory_order(mask.data)
    stamps = math.prod(1.77 * reach[axis] + 1 for axis in slow)
    words = (
        (frame[fast] // WORD + 1)
        * sides[slow[0]]
        * math.prod(sides[a] + 2 * reach[a] for a in slow[1:])
    )
    return float(_PER_WORD * (stamps + 8 * reach[fast]) * words + _PER_VOXEL * math.prod(frame))


def stamped(
    mask: CroppedMask, radius: float, spacing: Spacing, *, roughly: bool = False
) -> PackedMask:
    """``roughly`` leaves out most runs of a large ball, and so gives a subset."""
    reach = reach_of(radius, spacing, mask.shape)
    packed = PackedMask(mask, padded(mask.box, reach, mask.shape))
    axes = packed.axes
    _stamp_runs(packed, radius, [spacing[a] for a in axes], [int(reach[a]) for a in axes], roughly)
    return packed


def _stamp_runs(
    packed: PackedMask, radius: float, spacing: list[float], reach: list[int], roughly: bool
) -> None:
    """Grow in place. ``spacing`` and ``reach`` are in the order of the packed axes."""
    steps = np.ix_(*(np.arange(-limit, limit + 1) for limit in reach[1:]))
    left: Any = radius**2 - sum(
        (step * size) ** 2 for step, size in zip(steps, spacing[1:], strict=True)
    )
    for step, limit in zip(steps, reach[1:], strict=True) if roughly else ():
        left = np.where(step % max(limit // 6, 1), -1, left)
    half_widths = np.minimum(np.sqrt(left[left >= 0]) // spacing[0], reach[0]).astype(int)

    # On a canvas with room on every side, a move across rows is one offset into flat memory.
    source = packed.words[(slice(None), *packed.filled)]
    words, depth = source.shape[:2]
    sides = [length + 2 * limit for length, limit in zip(source.shape[1:], reach[1:], strict=True)]
    layer = math.prod(sides[1:])
    canvas = np.zeros((words, (sides[0] + 1) * layer), np.uint64)
    offsets = np.argwhere(left >= 0) @ [layer, 1][: len(sides)]
    widths = np.unique(half_widths).tolist()
    stamps = [offsets[half_widths == width].tolist() for width in widths]

    thickness = max(CACHED_WORDS // (words * layer), 1)
    for first in range(0, depth, thickness):
        slab = source[:, first : first + thickness]
        if not slab.any():
            continue
        run = np.zeros((*slab.shape[:2], *sides[1:]), np.uint64)
        run[tuple(map(slice, slab.shape))] = slab
        run, view = run.reshape(words, -1), canvas[:, first * layer :]
        for (have, want), starts in zip(itertools.pairwise([0, *widths]), stamps, strict=True):
            widen(run, 0, have, want)
            for start in starts:
                target = view[:, start : start + run.shape[1]]
                target |= run

    window = [
        slice(limit - filled.start, limit - filled.start + length)
        for limit, filled, length in zip(
            reach[1:], packed.filled, packed.words.shape[1:], strict=True
        )
    ]
    packed.words[...] = canvas[:, :-layer].reshape(words, *sides)[(slice(None), *window)]
