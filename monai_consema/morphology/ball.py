"""The Euclidean ball, in the units of the spacing."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from monai_consema.morphology.element import TOLERANCE, Element, Spacing
from monai_consema.morphology.packed import CACHED_WORDS, PackedMask, widen
from monai_consema.morphology.patch import (
    Array,
    Box,
    Patch,
    box_around,
    box_shape,
    box_start,
    hull,
    padded,
)
from monai_consema.morphology.stepped import neighbours

# One k-d tree point costs about as much as this many voxels of a distance transform.
_VOXELS_PER_POINT = 8
_SAMPLE = 256


@dataclass(frozen=True)
class Ball(Element):
    name = "ball"
    uses_spacing = True

    def _grown(
        self, mask: Patch, margin: float, spacing: Spacing, *, roughly: bool = False
    ) -> PackedMask:
        """A ball is a union of runs along the packed axis: widen the mask, and stamp it.

        ``roughly`` leaves out most runs of a large ball, and so gives a subset.
        """
        diagonal = math.hypot(*np.multiply(mask.shape, spacing))
        radius = min(margin, diagonal) * (1 + TOLERANCE)
        reach = np.minimum(radius // np.array(spacing), np.array(mask.shape) - 1).astype(int)
        packed = PackedMask(mask, padded(mask.box, reach, mask.shape))
        if _reaches_every_corner(mask, radius, spacing):
            packed.words[...] = np.iinfo(np.uint64).max
        else:
            axes = packed.axes
            _stamp_runs(
                packed, radius, [spacing[a] for a in axes], [int(reach[a]) for a in axes], roughly
            )
        return packed

    def _distances(self, mask: Patch, voxels: Array, spacing: Spacing, top: float) -> Array:
        frame = hull(mask.box, box_around(voxels))
        surface = _surface(mask)
        affordable = math.prod(box_shape(frame)) / _VOXELS_PER_POINT
        if surface.count + min(voxels.shape[1], top) > affordable:
            return _by_transform(mask, frame, voxels, spacing)
        from scipy.spatial import KDTree

        points = surface.coordinates().T * spacing
        tree = KDTree(points, leafsize=64, balanced_tree=False, compact_nodes=False)

        def measure(chosen: Array) -> Array:
            nearest = np.rint(tree.data[tree.query(chosen.T * spacing)[1]] / spacing).T
            return _lengths(chosen - nearest, spacing)

        count = voxels.shape[1]
        if count > 4 * _SAMPLE and top < count / 2:
            # A sample suggests a radius; one growth then rules out all but the furthest voxels.
            sample = measure(voxels[:, :: count // _SAMPLE])
            for caution in (0.01, 0.06):
                level = 1 - caution - 1.2 * top / count
                radius = 0.999 * float(np.quantile(sample, level, method="lower"))
                near = self._grown(mask, radius, spacing, roughly=True).contains(voxels)
                result = np.zeros(count)
                result[~near] = measure(voxels.compress(~near, axis=1))
                if np.count_nonzero(result > radius * (1 + TOLERANCE)) >= top:
                    return result
        return measure(voxels)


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


def _lengths(offsets: Array, spacing: Spacing) -> Array:
    """From whole offsets, and summed in sorted order, so no position or axis order shows."""
    squares = np.sort((offsets.T * spacing) ** 2, axis=1)
    return np.asarray(np.sqrt(squares.sum(axis=1)))


def _by_transform(mask: Patch, frame: Box, voxels: Array, spacing: Spacing) -> Array:
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(
        ~mask.within(frame), sampling=spacing, return_distances=False, return_indices=True
    )
    inside = voxels - np.array(box_start(frame), np.int32)[:, None]
    return _lengths(inside - nearest[(slice(None), *inside)], spacing)


def _surface(mask: Patch) -> Patch:
    """The voxels with a face on the background. The nearest voxel to any other is among them."""
    frame = padded(mask.box, 1, mask.shape)
    packed = PackedMask(mask, frame)
    solid = packed.words
    packed.words = ~solid
    packed.dilate(neighbours("cross", len(frame)))
    packed.words &= solid
    return packed.unpack()


def _reaches_every_corner(mask: Patch, radius: float, spacing: Spacing) -> bool:
    furthest = [
        max(side.stop - 1, length - 1 - side.start) * step
        for side, length, step in zip(mask.box, mask.shape, spacing, strict=True)
    ]
    return math.hypot(*furthest) <= radius


BALL = Ball()
