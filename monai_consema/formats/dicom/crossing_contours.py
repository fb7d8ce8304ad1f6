"""Finding contours that cross each other, and so cancel where they overlap.

Lengths are in voxels.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from monai_consema.morphology.boxes import Array
from monai_consema.morphology.polygons import depths_inside, partly_overlapping, points_along


def slices_with_crossings(
    polygons: Sequence[Array], slices: Array, is_xor: Array, tolerance: float
) -> list[int]:
    """Return the slices on which two polygons cross, unless both are meant to cancel.

    Polygons that are nested, or that touch to within ``tolerance``, do not cross.
    """
    _, slice_numbers, counts = np.unique(slices, return_inverse=True, return_counts=True)
    accompanied = np.flatnonzero(counts[slice_numbers] > 1)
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


def _runs_in_and_out(path: Array, polygon: Array, tolerance: float) -> bool:
    """Return whether a closed path lies partly inside a polygon, and partly outside it."""
    depths = depths_inside(np.concatenate([path, points_along(path)]), polygon)
    return bool(depths.max() > tolerance and depths.min() < -tolerance)
