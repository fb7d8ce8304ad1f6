"""Telling a contour that is there twice from the two sides of a thin wall.

Under the even-odd rule, two copies of a contour cancel, and their slice is lost. Copies seldom
have the same numbers: one may be reversed, start elsewhere, have other points, or be rounded. So
contours are compared by their shapes. Lengths are in voxels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from monai_consema.data.raw_image import check_size
from monai_consema.morphology.boxes import Array, box_shape, whole_box
from monai_consema.morphology.polygons import (
    bounding_boxes,
    depths_inside,
    filled,
    on_outline,
    points_along,
)

#: Two shapes are compared on a raster of this size.
_RASTER = 128
#: From this intersection over union up, two contours enclose much the same, and nearly the same.
_ALIKE, _NEARLY_EQUAL = 0.5, 0.8
#: A hole keeps clear of its outer contour along at least this share of its length.
_CLEAR_SHARE = 2 / 3
#: A wall that is nowhere thicker holds hardly a voxel, and may well be a copy.
_THINNEST_WALL = 0.25

#: What a contour is to an earlier one. A hole is distinct.
Relation = Literal["copy", "distinct", "unclear"]


class Doubles(NamedTuple):
    """An ROI's polygons without their copies."""

    polygons: list[Array]
    #: The index of each among the polygons that were given.
    kept: list[int]
    #: The slices on which a copy was dropped.
    copied_on: list[int]
    #: The slices on which two contours may be copies or a wall. Both were kept.
    unclear_on: list[int]


def find_doubles(
    polygons: Sequence[Array], slices: Array, may_be_copy: Array, tolerance: float
) -> Doubles:
    """Drop each polygon that is a copy of an earlier one on its slice, and any second lap of one.

    Only those that ``may_be_copy`` are looked at. Outlines within ``tolerance`` count as touching.
    """
    result = list(polygons)
    copied_on = set()
    for index, lap in _first_laps(polygons):
        first_lap, rest = np.split(polygons[index], [lap])
        if may_be_copy[index] and _is_second_lap(rest, first_lap, tolerance):
            result[index] = first_lap
            copied_on.add(int(slices[index]))
    dropped, unclear = set(), []
    for earlier, later in _pairs_with_like_boxes(result, slices):
        if may_be_copy[later] and earlier not in dropped and later not in dropped:
            found = relation(result[earlier], result[later], tolerance)
            if found == "copy":
                dropped.add(later)
                copied_on.add(int(slices[later]))
            elif found == "unclear":
                unclear.append(later)
    unclear_on = {int(slices[index]) for index in unclear if index not in dropped}
    kept = [index for index in range(len(result)) if index not in dropped]
    return Doubles([result[index] for index in kept], kept, sorted(copied_on), sorted(unclear_on))


def _is_second_lap(rest: Array, first_lap: Array, tolerance: float) -> bool:
    """Return whether the rest of a path goes round its first lap again.

    A keyhole touches its first lap too, but only by its channel.
    """
    if relation(first_lap, rest, tolerance) != "copy":
        return False
    return bool(np.median(np.abs(depths_inside(points_along(rest), first_lap))) <= tolerance)


def _first_laps(polygons: Sequence[Array]) -> list[tuple[int, int]]:
    """Return the index and the first lap's length of each polygon that passes its start midway."""
    counts = np.array([len(polygon) for polygon in polygons])
    starts, points = np.cumsum(counts) - counts, np.concatenate(polygons)
    firsts = points[starts].repeat(counts, axis=0)
    at_start = np.flatnonzero((points[:, 0] == firsts[:, 0]) & (points[:, 1] == firsts[:, 1]))
    owners = np.searchsorted(starts, at_start, side="right") - 1
    laps = at_start - starts[owners]
    is_midway = (laps >= 3) & (counts[owners] - laps >= 3)
    indices, first = np.unique(owners[is_midway], return_index=True)
    return list(zip(indices.tolist(), laps[is_midway][first].tolist(), strict=True))


def _pairs_with_like_boxes(polygons: Sequence[Array], slices: Array) -> list[tuple[int, int]]:
    """Return the sorted pairs of polygons on one slice whose boxes differ by under a third."""
    if len(np.unique(slices)) == len(slices):
        return []
    from scipy.spatial import KDTree

    low, high = bounding_boxes(polygons)
    reach = (high - low).max(axis=1) / 3
    # Slices are spread so far apart that no search reaches the next.
    boxes = np.column_stack([low, high, slices * (reach.max() + 1)])
    pairs = set()
    for index, near in enumerate(KDTree(boxes).query_ball_point(boxes, reach, p=np.inf)):
        for other in near:
            if other != index:
                pairs.add((min(index, other), max(index, other)))
    return sorted(pairs)


def relation(first: Array, second: Array, tolerance: float) -> Relation:
    """Return whether two polygons of one slice are copies, or distinct, or whether that is unclear.

    Of two that enclose much the same, the smaller is a hole if it keeps clear of the larger, on
    the inside. For example, circles of the radii 10 and 9.7 around one point are a thin ring. With
    the radii 10 and 10.02, or with centres half a voxel apart, they are copies.
    """
    overlap = _intersection_over_union(first, second)
    if overlap < _ALIKE:
        return "distinct"
    inner, outer = sorted((first, second), key=lambda polygon: abs(_signed_area(polygon)))
    depths = depths_inside(points_along(inner), outer)
    clear_share = (depths > tolerance).mean()
    if clear_share == 1:
        return "distinct" if depths.max() > _THINNEST_WALL else "unclear"
    if _may_be_traced_wall(inner, outer):
        return "distinct" if clear_share >= 1 - _CLEAR_SHARE else "unclear"
    if np.abs(depths).max() < 0.5:
        # They touch, and nowhere have room for a wall. A copy with fewer points is like that.
        return "copy"
    if clear_share >= _CLEAR_SHARE:
        return "distinct" if depths.min() > -0.5 else "unclear"
    return "copy" if overlap >= _NEARLY_EQUAL else "unclear"


def _may_be_traced_wall(inner: Array, outer: Array) -> bool:
    """Return whether these may be the two sides of a wall, traced through its voxels' centres.

    OpenCV and its like go round a hole the other way, through the wall's voxels that share a side
    with the hole. Where a wall is one voxel thick, its two contours then coincide.
    """
    from scipy.ndimage import binary_dilation

    both = np.concatenate([inner, outer])
    if not np.array_equal(both, np.rint(both)) or _signed_area(inner) * _signed_area(outer) >= 0:
        return False
    box = (slice(0, 2), *(slice(int(values.min()), int(values.max()) + 1) for values in both.T))
    check_size(box_shape(box), 1)
    paths = on_outline([inner, outer], np.arange(2), box)
    in_inner, in_outer = filled([inner, outer], np.arange(2), box) | paths
    beside_hole = binary_dilation(in_inner & ~paths[0])
    return not ((in_inner & ~in_outer).any() or (paths[0] & ~beside_hole).any())


def _intersection_over_union(first: Array, second: Array) -> float:
    """Estimate the share of their joint area that two polygons both enclose; 0 without any."""
    both = np.concatenate([first, second])
    low, extent = both.min(axis=0), np.ptp(both, axis=0)
    if not extent.all():
        return 0
    scaled = [(polygon - low) / extent * _RASTER - 0.5 for polygon in (first, second)]
    masks = filled(scaled, np.arange(2), whole_box((2, _RASTER, _RASTER)))
    return float(masks.all(axis=0).sum() / max(masks.any(axis=0).sum(), 1))


def _signed_area(polygon: Array) -> float:
    """Return a polygon's area by the shoelace formula. Its sign tells which way round it runs."""
    x, y = (polygon - polygon[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
