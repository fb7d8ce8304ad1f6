"""Growing by a large ball, and far distances, through the compiled ``distance_kernels``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from monai_consema.morphology.boxes import Array, Box, box_shape, box_start, memory_order
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing

#: Measured, in seconds and for each plane: one column of the mask's box, and one row at one x.
_PER_COLUMN, _PER_CELL, _PER_VOXEL = 8e-9, 3e-9, 1.4e-9


def sweeping_cost(mask: CroppedMask, frame: Box) -> float:
    """Estimate the seconds that a sweep takes, once the kernels are loaded.

    The radius counts only through the frame.
    """
    order = memory_order(mask.data)
    _, rows, columns = _as_3d([box_shape(mask.box)[axis] for axis in order], 1)
    depth, height, width = _as_3d([box_shape(frame)[axis] for axis in order], 1)
    return float(
        depth * (columns * (_PER_COLUMN * rows + _PER_CELL * height) + _PER_VOXEL * height * width)
    )


def _as_3d(values: Sequence[Any], filler: Any) -> Any:
    """Return a value for each of three axes. A 2D image gets ``filler`` for its first."""
    missing = 3 - len(values)
    return (filler,) * missing + tuple(values)


class Sweep:
    """Exact Euclidean distances from a mask over a frame, worked out plane by plane.

    It puts the axes in the order of memory, as the kernels take them, and turns the results back.
    """

    def __init__(self, mask: CroppedMask, frame: Box, spacing: Spacing) -> None:
        # Imported here, so that small margins never wait for Numba.
        from monai_consema.morphology import distance_kernels

        self._kernels, self._mask, self._frame = distance_kernels, mask, frame
        self._order = memory_order(mask.data)
        self._shape = _as_3d([int(box_shape(frame)[axis]) for axis in self._order], 1)
        self._spacing = _as_3d([float(spacing[axis]) for axis in self._order], 1.0)
        origin = _as_3d([mask.box[axis].start - frame[axis].start for axis in self._order], 0)
        data = mask.data.transpose(self._order)
        self._columns = distance_kernels.columns_of(data if data.ndim == 3 else data[None], origin)

    def grown(self, radius: float) -> CroppedMask:
        """Return the mask dilated by a ball of this radius, within the frame."""
        out = np.zeros(self._shape, np.uint8)
        self._kernels.fill_ball(self._columns, self._spacing, float(radius) ** 2, out)
        data = out.view(bool).reshape(self._shape[-len(self._order) :])
        return CroppedMask(self._mask.shape, self._frame, data.transpose(np.argsort(self._order)))

    def added(self, ascending: Sequence[float], stride: int) -> Array:
        """Return how many of the sampled voxels, one in ``stride`` squared, each radius adds."""
        limits = np.array([0.0, *ascending]) ** 2
        counts = self._kernels.count_within(
            self._columns, self._spacing, limits, self._shape, stride
        )
        return np.asarray(np.cumsum(counts[1:]))

    def add_distances(self, total: Array, weight: float, radius: float) -> None:
        """Add the distances, times ``weight``, to an array over the frame.

        Beyond the radius, it may add infinity instead.
        """
        turned = total.transpose(self._order)
        out = np.ascontiguousarray(turned)
        self._kernels.add_distances(
            self._columns, self._spacing, float(radius) ** 2, weight, out.reshape(self._shape)
        )
        if not np.may_share_memory(out, total):
            turned[...] = out

    def nearest(self, voxels: Array) -> Array:
        """Return the mask's nearest voxel to each of these image indices, one row per axis."""
        start = np.array(box_start(self._frame))[:, None]
        rows = _as_3d(list((voxels - start)[[*self._order]]), np.zeros(voxels.shape[1], np.int64))
        scan_order = np.argsort(np.ravel_multi_index(rows, self._shape), kind="stable")
        nearest = np.empty((3, voxels.shape[1]), np.int64)
        nearest[:, scan_order] = self._kernels.nearest_voxels(
            self._columns, self._spacing, np.column_stack(rows)[scan_order]
        ).T
        return np.asarray(nearest[-len(self._order) :][np.argsort(self._order)] + start)
