"""The connected components of a mask, found from its runs, so that no label volume is needed."""

from __future__ import annotations

import math

import numpy as np

from monai_consema.morphology.boxes import Array, Shape, memory_order
from monai_consema.morphology.cropped_mask import CroppedMask

_SLAB_VOXELS = 1 << 20


class Components:
    """A mask's connected components, or parts, numbered from 0.

    Voxels that share a corner are connected. The method is run-based labelling: each run of
    voxels along a row is a node of a graph, and runs that touch in neighbouring rows are joined.
    """

    def __init__(self, mask: CroppedMask) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        self._mask, self._order = mask, memory_order(mask.data)
        data = mask.data.transpose(self._order)
        # Flat indices, in a box with a blank rim so that no run or neighbour wraps round.
        self._padded_shape = tuple(length + 2 for length in data.shape)
        self._starts, self._stops = _runs(data, self._padded_shape)
        count = len(self._starts)
        pairs = [self._touching(step) for step in _steps_to_later_rows(self._padded_shape)]
        first = np.concatenate([runs for runs, _ in pairs])
        second = np.concatenate([later_runs for _, later_runs in pairs])
        graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
        #: The part that each run belongs to.
        self._parts: Array = np.empty(0, np.int64)
        if count:
            _, self._parts = connected_components(graph, directed=False)
        #: The number of voxels in each part.
        self.sizes: Array = np.bincount(self._parts, self._stops - self._starts).astype(np.int64)

    def _touching(self, step: int) -> tuple[Array, Array]:
        """Return the pairs of runs that touch, the second in the row ``step`` further on."""
        low = np.searchsorted(self._stops, self._starts + step, side="left")
        high = np.searchsorted(self._starts, self._stops + step, side="right")
        return np.repeat(np.arange(len(low)), high - low), _ranges(low, high)

    def parts_of(self, voxels: Array) -> Array:
        """Return the part of each voxel, for image indices in the mask, one row per axis."""
        rows = [voxels[axis] - self._mask.box[axis].start + 1 for axis in self._order]
        flat = np.ravel_multi_index(rows, self._padded_shape)
        return np.asarray(self._parts[np.searchsorted(self._starts, flat, side="right") - 1])

    def only(self, wanted: Array) -> CroppedMask:
        """Return the mask of the parts for which ``wanted`` is true."""
        if wanted.all():
            return self._mask
        runs = wanted[self._parts]
        data = np.zeros(self._padded_shape, bool)
        data.reshape(-1)[_ranges(self._starts[runs], self._stops[runs])] = True
        inner = data[(slice(1, -1),) * data.ndim].transpose(np.argsort(self._order))
        return CroppedMask(self._mask.shape, self._mask.box, inner).tight()


def _runs(data: Array, padded_shape: Shape) -> tuple[Array, Array]:
    """Return where each run starts and stops, as flat indices into the padded array."""
    layer = math.prod(padded_shape[1:])
    thickness = max(_SLAB_VOXELS // layer, 1)
    changes = [np.empty(0, np.int64)]
    for first in range(0, len(data), thickness):
        slab = data[first : first + thickness]
        flat = np.zeros((len(slab), *padded_shape[1:]), bool)
        flat[(slice(None), *[slice(1, -1)] * (data.ndim - 1))] = slab
        flat = flat.reshape(-1)
        changes.append(np.flatnonzero(flat[1:] != flat[:-1]) + 1 + (first + 1) * layer)
    edges = np.concatenate(changes)
    return edges[::2].copy(), edges[1::2].copy()


def _steps_to_later_rows(padded_shape: Shape) -> list[int]:
    """Return the flat offsets to the next row, and in 3D to the next plane's three nearest."""
    row = padded_shape[-1]
    if len(padded_shape) != 3:
        return [row]
    plane = row * padded_shape[1]
    return [row, plane - row, plane, plane + row]


def _ranges(starts: Array, stops: Array) -> Array:
    """Return all the ranges in one array: starts [2, 7] and stops [4, 8] give [2, 3, 7]."""
    lengths = stops - starts
    return np.asarray(
        np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    )
