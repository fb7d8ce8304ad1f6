"""Finding contours that cross each other, and so cancel where they overlap.

Lengths are in voxels.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from monai_consema.morphology.boxes import Array
from monai_consema.morphology.polygons import (
    bounding_boxes,
    depths_inside,
    partly_overlapping,
    points_along,
)

#: Each is compared with every edge, so this bounds the memory.
_POINTS_AT_ONCE = 256


def slices_with_crossings(
    polygons: Sequence[Array], slices: Array, is_xor: Array, tolerance: float
) -> list[int]:
    """Return the slices on which two polygons cross, unless both are meant to cancel.

    Polygons that are nested, or that touch to within ``tolerance``, do not cross.
    """
    accompanied = _near_another(polygons, slices)
    if is_xor[accompanied].all():
        return []
    pairs = partly_overlapping([polygons[int(index)] for index in accompanied], slices[accompanied])
    crossed = set()
    for first, second in accompanied[pairs]:
        place = int(slices[first])
        if place in crossed or (is_xor[first] and is_xor[second]):
            continue
        one, other = polygons[first], polygons[second]
        if _runs_in_and_out(one, other, tolerance) or _runs_in_and_out(other, one, tolerance):
            crossed.add(place)
    return sorted(crossed)


def _near_another(polygons: Sequence[Array], slices: Array) -> Array:
    """Return the indices of the polygons whose bounding box meets another's on their slice."""
    low, high = bounding_boxes(polygons)
    order = np.argsort(slices)
    is_near = np.zeros(len(polygons), bool)
    # In this order, each polygon's fellows on its slice come right after it.
    for step in range(1, len(polygons)):
        one, other = order[:-step], order[step:]
        on_one_slice = slices[one] == slices[other]
        if not on_one_slice.any():
            break
        one, other = one[on_one_slice], other[on_one_slice]
        meet = ((low[one] < high[other]) & (low[other] < high[one])).all(axis=1)
        is_near[one[meet]] = is_near[other[meet]] = True
    return np.flatnonzero(is_near)


def _runs_in_and_out(path: Array, polygon: Array, tolerance: float) -> bool:
    """Return whether a closed path lies partly inside a polygon, and partly outside it."""
    points = np.concatenate([points_along(path), path])
    runs_in = runs_out = False
    for start in range(0, len(points), _POINTS_AT_ONCE):
        depths = depths_inside(points[start : start + _POINTS_AT_ONCE], polygon)
        runs_in |= bool(depths.max() > tolerance)
        runs_out |= bool(depths.min() < -tolerance)
        if runs_in and runs_out:
            return True
    return False
