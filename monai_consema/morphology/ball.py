"""The Euclidean ball, in the units of the spacing."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from monai_consema.morphology.element import TOLERANCE, Element, Spacing
from monai_consema.morphology.packed import PackedMask, widen
from monai_consema.morphology.patch import Array, Box, Patch, box_shape, box_start, hull, padded
from monai_consema.morphology.stepped import neighbours

# One k-d tree point costs about as much as this many voxels of a distance transform.
_VOXELS_PER_POINT = 8


@dataclass(frozen=True)
class Ball(Element):
    name = "ball"
    uses_spacing = True

    def _grown(self, mask: Patch, margin: float, spacing: Spacing) -> PackedMask:
        """A ball is a union of runs along the packed axis: widen the mask, and stamp it."""
        diagonal = math.hypot(*np.multiply(mask.shape, spacing))
        radius = min(margin, diagonal) * (1 + TOLERANCE)
        reach = np.minimum(radius // np.array(spacing), np.array(mask.shape) - 1).astype(int)
        packed = PackedMask(mask, padded(mask.box, reach, mask.shape))
        fast, *slow = packed.axes
        if _reaches_every_corner(mask, radius, spacing):
            packed.words[...] = np.iinfo(np.uint64).max
            return packed

        steps = [np.arange(-reach[axis], reach[axis] + 1) for axis in slow]
        across = sum(np.ix_(*((s * spacing[a]) ** 2 for s, a in zip(steps, slow, strict=True))))
        left = radius**2 - np.asarray(across)
        rows = np.argwhere(left >= 0)
        half_widths = np.minimum(np.sqrt(left[left >= 0]) // spacing[fast], reach[fast]).astype(int)
        moves = [
            [_move(filled, step, length) for step in axis_steps.tolist()]
            for axis_steps, filled, length in zip(
                steps, packed.filled, packed.words.shape[1:], strict=True
            )
        ]
        everything = slice(None)
        run = packed.words[(everything, *packed.filled)].copy()
        for have, want in itertools.pairwise([0, *np.unique(half_widths).tolist()]):
            widen(run, 0, have, want)
            for row in rows[half_widths == want].tolist():
                into, out_of = zip(*map(list.__getitem__, moves, row), strict=True)
                target = packed.words[(everything, *into)]
                target |= run[(everything, *out_of)]
        return packed

    def _distances(self, mask: Patch, voxels: Array, spacing: Spacing) -> Array:
        frame = hull(mask.box, tuple(slice(int(row.min()), int(row.max()) + 1) for row in voxels))
        surface = _surface(mask)
        if (surface.count + voxels.shape[1]) * _VOXELS_PER_POINT > math.prod(box_shape(frame)):
            return _by_transform(mask, frame, voxels, spacing)
        from scipy.spatial import KDTree

        tree = KDTree(surface.coordinates().T * spacing, balanced_tree=False, compact_nodes=False)
        nearest = np.rint(tree.data[tree.query(voxels.T * spacing)[1]] / spacing).T
        return _lengths(voxels - nearest, spacing)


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


def _move(filled: slice, step: int, length: int) -> tuple[slice, slice]:
    """Where the rows ``filled`` land when moved by ``step``, and which of them stay in range."""
    start = filled.start + step
    low = max(start, 0)
    high = max(min(filled.stop + step, length), low)
    return slice(low, high), slice(low - start, high - start)
