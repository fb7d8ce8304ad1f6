"""The Euclidean ball, in the units of the spacing.

Each job has a method for small work and a compiled one for large work. The choice rests on the
input alone, never on a clock, so that every run gives the same bits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from monai_consema.morphology.bit_packed import PackedMask
from monai_consema.morphology.boxes import (
    Array,
    Box,
    bbox_union,
    box_around,
    box_shape,
    box_start,
    memory_order,
    padded,
    relative,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE, Element, Ranks, Spacing
from monai_consema.morphology.large_ball import Sweep, sweeping_cost
from monai_consema.morphology.small_ball import reach_of, stamped, stamping_cost
from monai_consema.morphology.voxel_elements import neighbours

# One k-d tree point costs about as much as this many voxels of a distance transform.
_VOXELS_PER_POINT = 8
#: About this many voxels are measured first, to judge how far away the others are.
_SAMPLE = 256
#: The edge, in voxels, of a block that shares one query of the k-d tree.
_BLOCK = 4

#: Work that takes less than this, in seconds, is not worth loading the compiled kernels for.
WORTH_LOADING = 0.1
#: Measured, in seconds: one near query of a k-d tree, and one voxel of SciPy's distance transform.
_PER_QUERY, _PER_TRANSFORMED = 1e-6, 5e-8
#: An estimated volume rests on this many samples, which keeps its error well below 1%.
_FEWEST_SAMPLES = 20_000
#: By the number of dimensions: the area of a disc, and the volume of a ball, of radius 1.
UNIT_BALL = {2: math.pi, 3: 4 / 3 * math.pi}


@dataclass(frozen=True)
class Ball(Element):
    """The Euclidean ball, whose margin is a distance between voxel centres.

    A mask grows by stamping runs (``small_ball``) or by a distance sweep (``large_ball``),
    whichever is estimated to cost less.
    """

    name = "ball"
    uses_spacing = True

    def _grown(self, mask: CroppedMask, margin: float, spacing: Spacing) -> CroppedMask:
        radius = _radius(mask, margin, spacing)
        if _reaches_every_corner(mask, radius, spacing):
            return CroppedMask.full(mask.shape)
        frame = _frame(mask, radius, spacing)
        if stamping_cost(mask, radius, spacing) > max(sweeping_cost(mask, frame), WORTH_LOADING):
            return Sweep(mask, frame, spacing).grown(radius)
        return stamped(mask, radius, spacing).unpack()

    def _volumes(
        self, mask: CroppedMask, ascending: list[float], spacing: Spacing, roughly: bool
    ) -> list[int]:
        radii = [_radius(mask, margin, spacing) for margin in ascending]
        estimated = _estimate_largest_volumes(mask, radii, spacing) if roughly else []
        exact = []
        for index in range(len(radii) - len(estimated)):
            if stamping_cost(mask, radii[index], spacing) < WORTH_LOADING:
                exact.append(stamped(mask, radii[index], spacing).count())
            else:
                exact.append(self._grown(mask, ascending[index], spacing).count)
        return exact + estimated

    def _distances(self, mask: CroppedMask, voxels: Array, spacing: Spacing, ranks: Ranks) -> Array:
        """Measure by the cheapest of a sweep, SciPy's distance transform, and a k-d tree."""
        frame = bbox_union(mask.box, box_around(voxels))
        frame_size = math.prod(box_shape(frame))
        count, top = voxels.shape[1], ranks.last
        can_prune = count > 4 * _SAMPLE and top < count / 2
        queries = 2 * top + 0.02 * count if can_prune else count
        if min(queries * _PER_QUERY, frame_size * _PER_TRANSFORMED) > WORTH_LOADING:
            return _by_sweep(mask, frame, voxels, spacing)
        surface = surface_of(mask)
        if surface.count + min(count, top) > frame_size / _VOXELS_PER_POINT:
            if frame_size * _PER_TRANSFORMED < WORTH_LOADING:
                return _by_transform(mask, frame, voxels, spacing)
            return _by_sweep(mask, frame, voxels, spacing)
        tree = _SurfaceTree(mask, surface, frame, spacing)
        return tree.furthest_distances(voxels, top) if can_prune else tree.distances(voxels)


class _SurfaceTree:
    """Distances from a mask, by nearest-neighbour queries in a k-d tree of its surface."""

    def __init__(
        self, mask: CroppedMask, surface: CroppedMask, frame: Box, spacing: Spacing
    ) -> None:
        from scipy.spatial import KDTree

        self._mask, self._frame, self._spacing = mask, frame, spacing
        points = surface.coordinates().T * spacing
        self._tree = KDTree(points, leafsize=64, balanced_tree=False, compact_nodes=False)

    def distances(self, voxels: Array) -> Array:
        """Return each voxel's exact distance. Many voxels far away go to a sweep instead."""
        spacing, count = self._spacing, voxels.shape[1]
        if count > 16 * _SAMPLE:
            # A query costs more the further it reaches.
            steps = self.distances(voxels[:, :: count // _SAMPLE]).mean() / min(spacing)
            if count * _PER_QUERY * (1 + steps / 10) > 2 * WORTH_LOADING:
                return _by_sweep(self._mask, self._frame, voxels, spacing)
        _, indices = self._tree.query(voxels.T * spacing)
        nearest = np.rint(self._tree.data[indices] / spacing).T
        return _lengths(voxels - nearest, spacing)

    def furthest_distances(self, voxels: Array, top: float) -> Array:
        """Return distances that are exact for the ``top`` furthest voxels. Others may be 0.

        A sample suggests a radius, and one growth by it rules out all but the furthest voxels. If
        fewer than ``top`` lie beyond it, a smaller radius is tried, and then all are measured.
        """
        count = voxels.shape[1]
        sample = self.distances(voxels[:, :: count // _SAMPLE])
        for caution in (0.01, 0.06):
            level = 1 - caution - 1.2 * top / count
            radius = 0.999 * float(np.quantile(sample, level, method="lower"))
            near = stamped(self._mask, radius, self._spacing, roughly=True).contains(voxels)
            if count - np.count_nonzero(near) > 4 * top + 16 * _SAMPLE:
                # A thin mask leaves gaps between the rough stamps.
                near[~near] = self._surely_within(radius, voxels[:, ~near])
            result = np.zeros(count)
            result[~near] = self.distances(voxels.compress(~near, axis=1))
            if np.count_nonzero(result > radius * (1 + TOLERANCE)) >= top:
                return result
        return self.distances(voxels)

    def _surely_within(self, radius: float, voxels: Array) -> Array:
        """Return which voxels are sure to lie within the radius, by the triangle inequality.

        It takes one query for each small block of voxels: none lies far from its block's centre.
        """
        blocks = voxels // _BLOCK
        half = (_BLOCK - 1) / 2
        shape = tuple(blocks.max(axis=1) + 1)
        keys, block_of = np.unique(np.ravel_multi_index(tuple(blocks), shape), return_inverse=True)
        centres = (np.column_stack(np.unravel_index(keys, shape)) * _BLOCK + half) * self._spacing
        centre_distances, _ = self._tree.query(centres)
        return np.asarray(centre_distances + half * math.hypot(*self._spacing) < radius)[block_of]


def _estimate_largest_volumes(mask: CroppedMask, radii: list[float], spacing: Spacing) -> list[int]:
    """Return the grown volumes for the last of the ascending radii, by sampling voxels.

    It leaves out the first radii, as many as are cheap enough to stamp.
    """
    estimated: list[int] = []
    # One sweep serves all radii. Those that it samples too thinly go to a denser one.
    for stride in (6, 3, 1):
        if sum(stamping_cost(mask, radius, spacing) for radius in radii) < 2 * WORTH_LOADING:
            break
        added = Sweep(mask, _frame(mask, radii[-1], spacing), spacing).added(radii, stride)
        too_thin = np.count_nonzero(added < _FEWEST_SAMPLES) if stride > 1 else 0
        volumes = np.minimum(mask.count + added[too_thin:] * stride**2, math.prod(mask.shape))
        estimated = volumes.tolist() + estimated
        radii = radii[:too_thin]
    return estimated


def equivalent_radius(size: float, ndim: int) -> float:
    """Return the radius of a ball of this volume, or in 2D of a disc of this area."""
    return float((size / UNIT_BALL[ndim]) ** (1 / ndim))


def frame_around(mask: CroppedMask, margin: float, spacing: Spacing) -> Box:
    """Return a box that holds the mask once it is grown by the margin."""
    return _frame(mask, _radius(mask, margin, spacing), spacing)


def add_distances(
    total: Array, frame: Box, mask: CroppedMask, spacing: Spacing, weight: float, reach: float
) -> None:
    """Add each voxel's distance from the mask, times ``weight``, to an array over ``frame``.

    Beyond ``reach`` it may add more. The mask must have a voxel in the frame.
    """
    radius = _radius(mask, reach, spacing)
    near = mask.cropped(padded(frame, reach_of(radius, spacing, mask.shape), mask.shape))
    both = bbox_union(frame, near.box)
    if math.prod(box_shape(both)) * _PER_TRANSFORMED > WORTH_LOADING / 2:
        Sweep(near, frame, spacing).add_distances(total, weight, radius)
        return
    from scipy.ndimage import distance_transform_edt

    total += weight * distance_transform_edt(~near.within(both), spacing)[relative(frame, both)]


def distances_within(region: CroppedMask, mask: CroppedMask, spacing: Spacing) -> Array:
    """Return each voxel's distance to ``mask``, over the box of ``region``, as float32.

    The region must hold the mask. Only the region's own voxels are sure to be exact.
    """
    frame = region.box
    if mask.is_empty:
        return np.broadcast_to(np.float32(np.inf), box_shape(frame))
    mask = mask.tight()
    distances = zeros_in_order(box_shape(frame), memory_order(mask.data), np.float32)
    # The image's size decides whether Numba is worth loading, and not this region's, since a
    # large image may hold a hundred small structures.
    if math.prod(mask.shape) * _PER_TRANSFORMED < WORTH_LOADING / 2:
        add_distances(distances, frame, mask, spacing, 1.0, math.inf)
        return distances

    # A sweep is faster the less far it has to look. A region that grew evenly reaches no further
    # than it overhangs the mask's box. Any other is swept again, without a limit.
    overhang = max(
        max(inner.start - outer.start, outer.stop - inner.stop) * step
        for inner, outer, step in zip(mask.box, frame, spacing, strict=True)
    )
    sweep, reach = Sweep(mask, frame, spacing), overhang + max(spacing)
    sweep.add_distances(distances, 1.0, reach)
    if distances.max(where=region.data, initial=0) >= reach * (1 - TOLERANCE):
        distances[...] = 0
        sweep.add_distances(distances, 1.0, _radius(mask, math.inf, spacing))
    return distances


def _radius(mask: CroppedMask, margin: float, spacing: Spacing) -> float:
    """Return the radius to grow by: the margin, up to the image's diagonal, plus a tolerance."""
    return min(margin, math.hypot(*np.multiply(mask.shape, spacing))) * (1 + TOLERANCE)


def _frame(mask: CroppedMask, radius: float, spacing: Spacing) -> Box:
    """Return the mask's box, widened by the radius within the image."""
    return padded(mask.box, reach_of(radius, spacing, mask.shape), mask.shape)


def _lengths(offsets: Array, spacing: Spacing) -> Array:
    """Return the lengths of whole offsets, given as one row per axis.

    The squares are summed in sorted order, so that rounding shows no position or axis order.
    """
    first, second, *third = ((row * step) ** 2 for row, step in zip(offsets, spacing, strict=True))
    if third:
        low, high = np.minimum(first, second), np.maximum(first, second)
        first, second = low + np.minimum(high, third[0]), np.maximum(high, third[0])
    return np.asarray(np.sqrt(first + second))


def _by_sweep(mask: CroppedMask, frame: Box, voxels: Array, spacing: Spacing) -> Array:
    """Return the voxels' distances from the mask, by the compiled sweep."""
    return _lengths(voxels - Sweep(mask, frame, spacing).nearest(voxels), spacing)


def _by_transform(mask: CroppedMask, frame: Box, voxels: Array, spacing: Spacing) -> Array:
    """Return the voxels' distances from the mask, by SciPy's Euclidean distance transform."""
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(
        ~mask.within(frame), sampling=spacing, return_distances=False, return_indices=True
    )
    inside = voxels - np.array(box_start(frame), np.int32)[:, None]
    return _lengths(inside - nearest[(slice(None), *inside)], spacing)


def surface_of(mask: CroppedMask, element: str = "cross") -> CroppedMask:
    """Return the voxels of a mask that have a neighbour in the background.

    With "cross", neighbours share a face. With "cube", an edge or a corner will do too. The mask's
    nearest voxel to any voxel outside it is among those returned.
    """
    frame = padded(mask.box, 1, mask.shape)
    packed = PackedMask(mask, frame)
    solid = packed.words
    packed.words = ~solid
    packed.dilate(neighbours(element, len(frame)))
    packed.words &= solid
    return packed.unpack()


def _reaches_every_corner(mask: CroppedMask, radius: float, spacing: Spacing) -> bool:
    """Return whether the radius covers the whole image from any voxel of the mask's box."""
    furthest = [
        max(span.stop - 1, length - 1 - span.start) * step
        for span, length, step in zip(mask.box, mask.shape, spacing, strict=True)
    ]
    return math.hypot(*furthest) <= radius


BALL = Ball()
