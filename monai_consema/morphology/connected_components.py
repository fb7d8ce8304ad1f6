"""The connected parts of a mask, found from its runs, so that no volume of labels is needed."""

from __future__ import annotations

import math

import numpy as np

from monai_consema.morphology.boxes import Array, Shape, memory_order
from monai_consema.morphology.cropped_mask import CroppedMask

_SLAB_VOXELS = 1 << 20


class Components:
    """Voxels that share a corner are connected. The parts are numbered from 0."""

    def __init__(self, mask: CroppedMask) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        self._mask, self._order = mask, memory_order(mask.data)
        data = mask.data.transpose(self._order)
        # Flat indices, in a box with a blank rim so that no run or neighbour wraps round.
        self._sides = tuple(length + 2 for length in data.shape)
        self._starts, self._stops = _runs(data, self._sides)
        count = len(self._starts)
        pairs = [self._touching(step) for step in _steps_to_later_rows(self._sides)]
        first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))
        graph = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
        self._parts: Array = connected_components(graph, directed=False)[1] if count else first
        #: The number of voxels in each part.
        self.sizes: Array = np.bincount(self._parts, self._stops - self._starts).astype(np.int64)

    def _touching(self, step: int) -> tuple[Array, Array]:
        """Each run, with each that it touches in the row ``step`` further on."""
        low = np.searchsorted(self._stops, self._starts + step, side="left")
        high = np.searchsorted(self._starts, self._stops + step, side="right")
        return np.repeat(np.arange(len(low)), high - low), _ranges(low, high)

    def parts_of(self, voxels: Array) -> Array:
        """For image indices in the mask, one row per axis."""
        rows = [voxels[axis] - self._mask.box[axis].start + 1 for axis in self._order]
        flat = np.ravel_multi_index(rows, self._sides)
        return np.asarray(self._parts[np.searchsorted(self._starts, flat, side="right") - 1])

    def only(self, wanted: Array) -> CroppedMask:
        """The mask of the parts for which ``wanted`` is true."""
        if wanted.all():
            return self._mask
        runs = wanted[self._parts]
        data = np.zeros(self._sides, bool)
        data.reshape(-1)[_ranges(self._starts[runs], self._stops[runs])] = True
        inner = data[(slice(1, -1),) * data.ndim].transpose(np.argsort(self._order))
        return CroppedMask(self._mask.shape, self._mask.box, inner).tight()


def _runs(data: Array, sides: Shape) -> tuple[Array, Array]:
    layer = math.prod(sides[1:])
    thickness, changes = max(_SLAB_VOXELS // layer, 1), [np.empty(0, np.int64)]
    for first in range(0, len(data), thickness):
        slab = data[first : first + thickness]
        flat = np.zeros((len(slab), *sides[1:]), bool)
        flat[(slice(None), *[slice(1, -1)] * (data.ndim - 1))] = slab
        flat = flat.reshape(-1)
        changes.append(np.flatnonzero(flat[1:] != flat[:-1]) + 1 + (first + 1) * layer)
    edges = np.concatenate(changes)
    return edges[::2].copy(), edges[1::2].copy()


def _steps_to_later_rows(sides: Shape) -> list[int]:
    row = sides[-1]
    return [row, *(row * (sides[1] + step) for step in (-1, 0, 1) if len(sides) == 3)]


def _ranges(starts: Array, stops: Array) -> Array:
    """All the ranges, one after the other."""
    lengths = stops - starts
    return np.asarray(
        np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
    )
