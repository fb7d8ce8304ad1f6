"""Dilation by a small ball, by decomposing it into runs.

A ball is a union of runs along the packed axis. So the packed mask is widened to each run's length,
and stamped (ORed in) at that run's offset.
"""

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
    """Return how many whole voxels the radius spans along each axis, at most the image's extent."""
    return np.asarray(np.minimum(radius // np.array(spacing), np.array(shape) - 1), int)


def stamping_cost(mask: CroppedMask, radius: float, spacing: Spacing) -> float:
    """Estimate the seconds that ``stamped`` takes. They grow with the square of the radius."""
    reach = reach_of(radius, spacing, mask.shape)
    mask_lengths = box_shape(mask.box)
    frame_lengths = box_shape(padded(mask.box, reach, mask.shape))
    *slow, fast = memory_order(mask.data)
    # 1.77 is the root of pi, so in 3D this is about the area of the ball's cross-section.
    stamps = math.prod(1.77 * reach[axis] + 1 for axis in slow)
    words_per_row = frame_lengths[fast] // WORD + 1
    rows_per_layer = math.prod(mask_lengths[axis] + 2 * reach[axis] for axis in slow[1:])
    words = words_per_row * mask_lengths[slow[0]] * rows_per_layer
    stamping = _PER_WORD * (stamps + 8 * reach[fast]) * words
    return float(stamping + _PER_VOXEL * math.prod(frame_lengths))


def stamped(
    mask: CroppedMask, radius: float, spacing: Spacing, *, roughly: bool = False
) -> PackedMask:
    """Return the mask dilated by a ball of this radius.

    ``roughly`` leaves out most runs of a large ball, and so gives a subset.
    """
    reach = reach_of(radius, spacing, mask.shape)
    packed = PackedMask(mask, padded(mask.box, reach, mask.shape))
    packed_spacing = [spacing[axis] for axis in packed.axes]
    packed_reach = [int(reach[axis]) for axis in packed.axes]
    _stamp_runs(packed, radius, packed_spacing, packed_reach, roughly)
    return packed


def _stamp_runs(
    packed: PackedMask, radius: float, spacing: list[float], reach: list[int], roughly: bool
) -> None:
    """Grow in place. ``spacing`` and ``reach`` are in the order of the packed axes."""
    # The ball has a run at each offset across rows where some of the squared radius remains.
    steps = np.ix_(*(np.arange(-limit, limit + 1) for limit in reach[1:]))
    remaining: Any = radius**2 - sum(
        (step * size) ** 2 for step, size in zip(steps, spacing[1:], strict=True)
    )
    if roughly:
        for step, limit in zip(steps, reach[1:], strict=True):
            remaining = np.where(step % max(limit // 6, 1), -1, remaining)
    half_widths = np.minimum(np.sqrt(remaining[remaining >= 0]) // spacing[0], reach[0]).astype(int)

    # On a canvas with room on every side, a move across rows is one offset into flat memory.
    source = packed.words[(slice(None), *packed.filled)]
    words, depth = source.shape[:2]
    canvas_shape = [
        length + 2 * limit for length, limit in zip(source.shape[1:], reach[1:], strict=True)
    ]
    layer = math.prod(canvas_shape[1:])
    canvas = np.zeros((words, (canvas_shape[0] + 1) * layer), np.uint64)
    strides = [layer, 1] if len(canvas_shape) == 2 else [layer]
    offsets = np.argwhere(remaining >= 0) @ strides
    widths = np.unique(half_widths).tolist()
    stamps = [offsets[half_widths == width].tolist() for width in widths]

    # Slab by slab, widen the mask from the shortest run to the longest, and stamp each.
    thickness = max(CACHED_WORDS // (words * layer), 1)
    for first in range(0, depth, thickness):
        slab = source[:, first : first + thickness]
        if not slab.any():
            continue
        run = np.zeros((*slab.shape[:2], *canvas_shape[1:]), np.uint64)
        run[tuple(map(slice, slab.shape))] = slab
        run = run.reshape(words, -1)
        view = canvas[:, first * layer :]
        for (have, want), starts in zip(itertools.pairwise([0, *widths]), stamps, strict=True):
            widen(run, 0, have, want)
            for start in starts:
                target = view[:, start : start + run.shape[1]]
                target |= run

    # Cut the packed mask's box out of the canvas.
    window = []
    for limit, filled, length in zip(reach[1:], packed.filled, packed.words.shape[1:], strict=True):
        window.append(slice(limit - filled.start, limit - filled.start + length))
    packed.words[...] = canvas[:, :-layer].reshape(words, *canvas_shape)[(slice(None), *window)]
