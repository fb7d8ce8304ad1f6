"""Resampling arrays from one grid onto another, through the two affines.

Each voxel of the target takes the source's value at its centre. The source's outermost voxels hold
up to their faces, and all beyond those is 0. The result depends only on where the voxels lie in
space, and not on the order in which either file stores them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import in_3d
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    absolute,
    bbox_intersection,
    box_shape,
    box_start,
    memory_order,
    padded,
    relative,
    slabs,
    whole_box,
    x_fastest,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask

#: In the source's voxels: how far the rounding in two headers may move a position. It is no round
#: number, in decimal or in binary, so that no usual pair of grids has positions right at it.
_NOISE = 0.00135
#: A position halfway between two voxels takes the one that lies further in this direction: to the
#: right, the front or the top. No usual axis, not even a diagonal, is at right angles to it.
_TIE_DIRECTION = np.array([1.0, 0.83, 0.71])
#: Linear interpolation rounds a position to twelfths of a voxel, if that moves it by less than the
#: noise. Halfway between 0 and 1 is then 0.5, and never falls below that threshold by rounding.
_EXACT_FRACTIONS = 12


class Resampler:
    """The map from the grid of ``source`` to that of ``target``. Both are 2D, or both 3D."""

    def __init__(self, source: RawImage, target: RawImage) -> None:
        self.source_shape: Shape = spatial(source.data).shape[1:]
        self.shape: Shape = spatial(target.data).shape[1:]
        ndim = len(self.shape)
        source_affine = usable_affine(source)
        to_source = np.linalg.solve(source_affine, usable_affine(target))
        self._to_source_in_3d = to_source
        #: The target's voxel i has its centre at ``_steps @ i + _origin``, in the source's indices.
        self._steps, self._origin = to_source[:ndim, :ndim].copy(), to_source[:ndim, 3]
        # Parallel axes are then exactly parallel, and need positions along one line only.
        self._steps[np.abs(self._steps) * self.shape < _NOISE / 10] = 0
        self._ties_go_up = _TIE_DIRECTION @ source_affine[:3, :ndim] > 0

    @property
    def grids_overlap(self) -> bool:
        """Whether the two fields of view share any space. In 2D, they must lie in one plane.

        By the separating axis theorem, two boxes are apart just if their shadows are, on the normal
        to some two of their edges.
        """
        source_sides, target_sides = np.array(in_3d(self.source_shape)), np.array(in_3d(self.shape))
        steps, origin = self._to_source_in_3d[:3, :3], self._to_source_in_3d[:3, 3]
        edges = np.vstack([np.diag(source_sides), (steps * target_sides).T])
        between_centres = steps @ (target_sides - 1) / 2 + origin - (source_sides - 1) / 2
        if len(self.shape) == 2:
            furthest_from_plane = abs(between_centres[2]) + np.abs(edges[3:5, 2]).sum() / 2
            if furthest_from_plane > 0.5:
                return False
        for first, second in itertools.combinations(edges, 2):
            normal = np.cross(first, second)
            if abs(normal @ between_centres) > np.abs(edges @ normal).sum() / 2:
                return False
        return True

    def box_of(self, source_box: Box) -> Box:
        """Return a box of the target that holds all that a box of the source can reach."""
        if 0 in box_shape(source_box):
            return whole_box((0,) * len(self.shape))
        # Linear interpolation reaches as far as the neighbours' centres.
        ends = [(span.start - 1, span.stop) for span in source_box]
        corners = self._on_target(np.array([*itertools.product(*ends)]).T)
        box = tuple(slice(int(np.floor(row.min())), int(np.ceil(row.max())) + 1) for row in corners)
        box = bbox_intersection(box, whole_box(self.shape))
        return whole_box((0,) * len(box)) if 0 in box_shape(box) else box

    def share_outside(self, mask: CroppedMask, slack: float) -> float:
        """Return the share of a mask that lies over ``slack`` source voxels outside the target.

        It is estimated from every second voxel along each axis.
        """
        every_second = mask.data[(slice(None, None, 2),) * mask.data.ndim]
        voxels = 2 * np.array(np.nonzero(every_second)) + np.array(box_start(mask.box))[:, None]
        if not voxels.size:
            return 0.0
        sides = np.array(self.shape)[:, None]
        one_source_voxel = np.abs(np.linalg.inv(self._steps)).sum(axis=1, keepdims=True)
        from_centre = np.abs(self._on_target(voxels) - (sides - 1) / 2)
        return float((from_centre > sides / 2 + slack * one_source_voxel).any(axis=0).mean())

    def nearest(self, mask: CroppedMask) -> CroppedMask:
        """Return a mask or a label map on the target, by nearest neighbour, in its bounding box."""
        box = self.box_of(mask.box)
        if 0 in box_shape(box):
            return CroppedMask.empty(self.shape, mask.data.dtype)
        # A border of zeros stands for all that is outside the mask's box.
        source_box = tuple(slice(span.start - 1, span.stop + 1) for span in mask.box)
        source = mask.within(source_box)
        result = zeros_in_order(box_shape(box), x_fastest(self.shape), source.dtype)
        for slab, positions in self._positions_by_slab(result, box):
            indices = []
            for axis, span in enumerate(source_box):
                index = self._nearest_index(positions[axis], axis)
                indices.append(index.clip(span.start, span.stop - 1) - span.start)
            result[slab] = source[tuple(indices)]
        return CroppedMask(self.shape, box, result).tight()

    def linear(self, values: Array, source_box: Box, out: Array) -> None:
        """Interpolate ``values``, which are 0 outside ``source_box``, linearly into ``out``.

        ``out`` covers ``box_of(source_box)``.
        """
        if not out.size:
            return
        # The values fall to 0 beside their box, but hold up to the faces of the image.
        with_border = padded(source_box, 1, self.source_shape)
        source = zeros_in_order(box_shape(with_border), memory_order(values), values.dtype)
        source[relative(source_box, with_border)] = values
        for slab, positions in self._positions_by_slab(out, self.box_of(source_box)):
            coordinates = []
            is_seen = np.array(True)
            for axis, span in enumerate(with_border):
                coordinates.append(_without_noise(positions[axis]) - span.start)
                index = self._nearest_index(positions[axis], axis)
                is_seen = is_seen & (index >= 0) & (index < self.source_shape[axis])
            out[slab] = self._interpolated(source, coordinates) * is_seen

    def _interpolated(self, source: Array, coordinates: list[Array]) -> Array:
        """Return an array's values at these coordinates. Beyond its ends, they are the ends'."""
        from scipy.ndimage import map_coordinates

        source_axes, target_axes = np.nonzero(self._steps)
        if len(source_axes) > source.ndim:
            grid = np.broadcast_arrays(*coordinates)
            return np.asarray(map_coordinates(source, grid, order=1, mode="nearest"))
        # Between parallel axes, one axis at a time is several times as fast. The one with the
        # fewest positions goes first, and leaves little for the others.
        values = source
        for axis in sorted(range(source.ndim), key=lambda axis: coordinates[axis].size):
            values = _interpolated_along(axis, values, coordinates[axis].ravel())
        return values.transpose(np.argsort(target_axes))

    def _on_target(self, positions: Array) -> Array:
        """Return positions in the source's indices, one row for each axis, in the target's."""
        return np.asarray(np.linalg.solve(self._steps, positions - self._origin[:, None]))

    def _positions_by_slab(self, result: Array, box: Box) -> Iterator[tuple[Box, list[Array]]]:
        """Yield each slab of an array that covers ``box``, and where its voxels lie on the source.

        There is an array of positions for each of the source's axes, which broadcasts to the slab.
        """
        for slab in slabs(result):
            indices = np.ogrid[absolute(slab, box)]
            positions = []
            for steps, origin in zip(self._steps, self._origin, strict=True):
                position = origin
                for step, index in zip(steps, indices, strict=True):
                    if step:
                        position = position + step * index
                positions.append(position)
            yield slab, positions

    def _nearest_index(self, positions: Array, axis: int) -> Array:
        """Return the index of the voxel that is nearest to each position along a source's axis."""
        nudge = _NOISE if self._ties_go_up[axis] else -_NOISE
        return np.asarray(np.rint(positions + nudge).astype(np.intp))


def _interpolated_along(axis: int, values: Array, positions: Array) -> Array:
    """Return an array interpolated linearly at these positions along one axis."""
    values = np.moveaxis(values, axis, -1)
    last = values.shape[-1] - 1
    positions = positions.clip(0, last)
    below = positions.astype(np.intp)
    above, weights = np.minimum(below + 1, last), positions - below
    return np.moveaxis(values[..., below] * (1 - weights) + values[..., above] * weights, -1, axis)


def _without_noise(positions: Array) -> Array:
    """Return the positions, with those that are all but a simple fraction made exactly that."""
    exact = np.rint(positions * _EXACT_FRACTIONS) / _EXACT_FRACTIONS
    return np.where(np.abs(positions - exact) < _NOISE, exact, positions)
