"""Masks as runs of voxels, in the order of a file: the first axis is the fastest.

A mask has far fewer runs than voxels, so many masks can be told apart in one pass over an image.
"""

from __future__ import annotations

import math

import numpy as np

from monai_consema.morphology.boxes import Array, Shape, box_shape, box_start
from monai_consema.morphology.cropped_mask import CroppedMask

#: So many values stay in the processor's cache between being compared and being searched.
_SLAB_VALUES = 1 << 18


def decode_runs(bounds: Array, size: int) -> Array:
    """Return ``size`` booleans that start as False, and switch at each of the sorted ``bounds``.

    For example, the bounds [1, 3] and the size 4 give False, True, True, False.
    """
    lengths = np.diff(bounds, prepend=0, append=size)
    states = np.zeros(len(lengths), bool)
    states[1::2] = True
    return np.repeat(states, lengths)


def mask_of_runs(starts: Array, stops: Array, shape: Shape) -> CroppedMask:
    """Return the mask of runs in its bounding box. They are given as sorted flat indices."""
    if not len(starts):
        return CroppedMask.empty(shape)
    box, corners = [], []
    first, last = starts, stops - 1
    for length in shape:
        first_rest, last_rest = first // length, last // length
        corners.append(first - first_rest * length)
        if (first_rest != last_rest).any():
            # A run goes on in the next row or slice, so it reaches both ends of this axis.
            box.append(slice(0, length))
        else:
            box.append(slice(int(corners[-1].min()), int((last - last_rest * length).max()) + 1))
        first, last = first_rest, last_rest
    starts_in_box, stride = np.zeros_like(starts), 1
    extent = box_shape(tuple(box))
    for indices, offset, length in zip(corners, box_start(tuple(box)), extent, strict=True):
        starts_in_box += (indices - offset) * stride
        stride *= length
    bounds = np.column_stack([starts_in_box, starts_in_box + stops - starts]).ravel()
    data = decode_runs(bounds, math.prod(extent)).reshape(extent, order="F")
    return CroppedMask(shape, tuple(box), data)


class LayerRuns:
    """Several label maps of one image, run-length encoded. ``layers`` has them on its first axis.

    It is fastest where a voxel's layers lie side by side in memory, as 3D Slicer saves them.
    """

    def __init__(self, layers: Array) -> None:
        count, self._shape = len(layers), layers.shape[1:]
        flat = layers.ravel(order="F")
        # A run starts at the first voxel, and wherever a voxel differs from the one before it.
        found = [np.arange(count)]
        for start in range(count, flat.size, _SLAB_VALUES):
            slab = flat[start : start + _SLAB_VALUES]
            before = flat[start - count : start - count + slab.size]
            found.append(start + np.flatnonzero(slab != before))
        places = np.concatenate(found)
        voxels = places // count
        layer_of_run = places - voxels * count
        #: For each layer: where its runs start and the last one stops, and their values.
        self._bounds, self._values = [], []
        for layer in range(count):
            runs = np.flatnonzero(layer_of_run == layer)
            self._bounds.append(np.append(voxels[runs], math.prod(self._shape)))
            self._values.append(flat[places[runs]])

    def mask(self, layer: int, value: int) -> CroppedMask:
        """Return the voxels that have this value in this layer."""
        runs, bounds = np.flatnonzero(self._values[layer] == value), self._bounds[layer]
        return mask_of_runs(bounds[runs], bounds[runs + 1], self._shape)
