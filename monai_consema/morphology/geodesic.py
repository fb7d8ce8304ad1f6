"""Geodesic distances from a mask: the cheapest paths through voxels that each have a cost."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from monai_consema.morphology.ball import frame_around, surface_of
from monai_consema.morphology.boxes import (
    Array,
    Box,
    box_shape,
    box_start,
    memory_order,
    relative,
    values_at,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing


class CostMap(Protocol):
    """What it costs to cross each voxel of an image, as a lookup table over intensity bins."""

    @property
    def costs(self) -> Array:
        """Each bin's cost per unit of length, which is at least 1."""

    def bins(self, box: Box) -> Array:
        """Return the bin of each voxel in a box, as uint16."""


@dataclass(frozen=True)
class GeodesicLevels:
    """The cost of the cheapest path to each voxel of a box."""

    box: Box
    levels: Array
    #: Levels up to this are exact, and none of those lies outside the box. Others may be too high.
    exact_up_to: float

    def at(self, voxels: Array) -> Array:
        """Return the levels of voxels outside the mask, one row per axis; infinite if not exact."""
        found = values_at(self.levels, self.box, voxels)
        is_in_box = found > 0
        return np.where(is_in_box & (found <= self.exact_up_to), found, np.inf)


def geodesic_levels(
    mask: CroppedMask,
    cost_map: CostMap,
    spacing: Spacing,
    limit: float,
    *,
    targets: CroppedMask | None = None,
    needed: int = 1,
) -> GeodesicLevels:
    """Return the levels up to ``limit``, from a mask that is not empty.

    Paths go over 8 or 26 neighbours. A step costs its length times the mean cost of its two ends,
    so only the box within ``limit`` of the mask is looked at. With ``targets``, which lie outside
    the mask, the search also stops once ``needed`` of their voxels are reached.
    """
    # Imported here, so that the other families never wait for Numba.
    from monai_consema.morphology.geodesic_kernel import spread

    box = frame_around(mask, limit, spacing)
    bins_in_box = cost_map.bins(box)
    # A rim of one voxel spares the search any check on the box's edges.
    rimmed = tuple(slice(span.start - 1, span.stop + 1) for span in box)
    inner, order = relative(box, rimmed), memory_order(bins_in_box)
    bins = zeros_in_order(box_shape(rimmed), order, np.uint16)
    bins[inner] = bins_in_box
    levels = zeros_in_order(bins.shape, order, np.float64)
    np.copyto(levels[inner], np.inf, where=~mask.within(box, order))
    is_target = (targets or CroppedMask.empty(mask.shape)).within(rimmed, order)

    strides = np.array(bins.strides) // bins.itemsize
    surface = surface_of(mask, "cube").coordinates()
    sources = strides @ (surface - np.array(box_start(rimmed))[:, None])
    exact_up_to = spread(
        levels.ravel("K"),
        bins.ravel("K"),
        cost_map.costs,
        _steps(strides, spacing),
        sources,
        float(limit),
        is_target.ravel("K"),
        needed,
    )
    return GeodesicLevels(box, levels[inner], exact_up_to)


def _steps(strides: Array, spacing: Spacing) -> tuple[Array, Array]:
    """Return the flat offset to each of a voxel's neighbours, and the length of that step."""
    moves = np.array(
        [move for move in itertools.product((-1, 0, 1), repeat=len(spacing)) if any(move)]
    )
    # Sorted, so that rounding shows no order of the axes.
    lengths = [math.hypot(*sorted(np.abs(move * spacing))) for move in moves]
    return moves @ strides, np.array(lengths)
