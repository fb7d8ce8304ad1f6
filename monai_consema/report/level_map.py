"""All of a case's nested sets in one small picture, of one byte a cell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    box_shape,
    memory_order,
    relative,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.report.case_drawing import Scene

#: The low bits of a cell count the sets that hold it. As these are nested, that says which.
DEPTH, PREDICTED, TRUE, LEFT_OUT = 15, 16, 32, 64


class LevelMap:
    """A scene within a box, as one byte for each voxel.

    Three bits say whether a voxel is predicted, true, or left out of the guarantee. The low bits
    count the slider's stops whose set holds it.
    """

    def __init__(self, scene: Scene, box: Box) -> None:
        self.kind, self.box = scene.kind, box
        self._codes = zeros_in_order(box_shape(box), memory_order(scene.pred.data), np.uint8)
        for mask, bit in ((scene.pred, PREDICTED), (scene.truth, TRUE), (scene.left_out, LEFT_OUT)):
            if mask is not None:
                self.add(mask, bit)

    def add(self, mask: CroppedMask, value: int = 1) -> None:
        """Add ``value`` to the code of each voxel of the mask.

        For a prediction set, ``value`` is the number of the slider's stops at which it is the set.
        """
        part = mask.cropped(self.box)
        if part.data.size:
            region = self._codes[relative(part.box, self.box)]
            np.add(region, np.uint8(value), out=region, where=part.data)

    @cached_property
    def _structure(self) -> Array:
        """The coordinates of the voxels that are predicted, true or left out."""
        return CroppedMask.of(self._codes > DEPTH).coordinates()

    def cells(self, shape: Shape) -> Array:
        """Return the codes, downsampled to ``shape``.

        No voxel of the prediction or the ground truth is passed over: those are max-pooled by their
        urgency, so that a cell shows its worst. Elsewhere a cell shows its middle voxel.
        """
        if shape == self._codes.shape:
            return self._codes
        code_of_rank = np.array(sorted(range(2 * LEFT_OUT), key=self._urgency), np.uint8)
        rank_of_code = np.argsort(code_of_rank).astype(np.uint8)
        ranks = rank_of_code[sampled(self._codes, shape)]
        cell_of_voxel = tuple(map(cells_holding, self._structure, self._codes.shape, shape))
        np.maximum.at(ranks, cell_of_voxel, rank_of_code[self._codes[tuple(self._structure)]])
        return np.asarray(code_of_rank[ranks])

    def _urgency(self, code: int) -> tuple[int, ...]:
        """Return a sort key that is largest for the code that must not be overlooked.

        For an outer set, that is a true voxel which no set holds. For an inner set, it is a false
        positive which every set holds.
        """
        depth, predicted, true = code & DEPTH, bool(code & PREDICTED), bool(code & TRUE)
        if self.kind == "outer":
            lateness = -depth if true else 0
            return true, lateness, true and not predicted, code & LEFT_OUT, predicted, depth
        if self.kind == "inner":
            return predicted and not true, predicted, depth, true
        return true, predicted, depth


def centres(length: int, cells: int) -> Array:
    """Return the voxel in the middle of each cell: 1, 4 and 7, for 9 voxels in 3 cells."""
    return np.asarray((2 * np.arange(cells) + 1) * length // (2 * cells))


def cells_holding(voxels: Array | int, length: int, cells: int) -> Array:
    """Return the cell in which the middle of each voxel lies, along one axis."""
    return np.asarray((2 * np.asarray(voxels, np.int64) + 1) * cells // (2 * length))


def sampled(array: Array, shape: Shape) -> Array:
    """Downsample an array to ``shape``, by nearest neighbour."""
    order = memory_order(array)
    # Whole planes first, so that each step copies little.
    result = array.transpose(order)
    for position, axis in enumerate(order):
        if shape[axis] < array.shape[axis]:
            result = result[(slice(None),) * position + (centres(array.shape[axis], shape[axis]),)]
    return result.transpose(np.argsort(order))


def shape_within(shape: Shape, spacing: Sequence[float], most: float, longest: int) -> Shape:
    """Return a coarser shape, of at most ``most`` cells in all and ``longest`` along an axis.

    The finest axes give way first: (512, 512, 20) at 1 x 1 x 5 mm loses rows and columns, and keeps
    its slices until the cells are 5 mm wide.
    """
    step, cells = min(spacing), shape
    while math.prod(cells) > max(most, 1) or max(cells) > longest:
        step *= 1.05
        cells = tuple(
            min(math.ceil(length * size / step), length)
            for length, size in zip(shape, spacing, strict=True)
        )
    return cells
