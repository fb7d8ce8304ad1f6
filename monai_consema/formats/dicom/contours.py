"""One ROI's closed contours, as voxels of a grid."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import in_3d, shifted
from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import GridError, warn
from monai_consema.formats.dicom.frame_geometry import POSITION_TOLERANCE
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box, box_shape
from monai_consema.morphology.polygons import filled, on_outline
from monai_consema.text import abbreviate

#: In voxels: a corner this near to a centre, once rounding is allowed for, was put on it.
_ON_CENTRE = 0.02


class RoiName(NamedTuple):
    """The file and the name of the ROI that an error or a warning is about."""

    path: Path
    name: str

    def message(self, predicate: str) -> Message:
        """Return "<path>: the ROI <name> <predicate>"."""
        return Message(self.path, f"the ROI {self.name} {predicate}")


def rasterise(contours: Sequence[Array], grid: RawImage, roi: RoiName, *, exact: bool) -> RawImage:
    """Fill an ROI's contours, and return the mask as a cropped part of ``grid``.

    A voxel is inside if its centre is, by the even-odd rule. ``contours`` are in LPS mm. ``exact``
    states that they skip no slice, as in our own files.
    """
    to_grid, shape = np.linalg.inv(LPS_TO_RAS @ usable_affine(grid)), in_3d(grid.shape)
    indices = [contour @ to_grid[:3, :3].T + to_grid[:3, 3] for contour in contours]
    across, by_slice = _by_slice(indices, grid, roi)
    if not 0 <= min(by_slice) <= max(by_slice) < shape[across]:
        raise GridError(
            roi.message(f"has contours beyond the slices of {grid.name}. {_whole(grid)}")
        )
    points, size = np.delete(np.concatenate(indices), across, axis=1), np.delete(shape, across)
    low, high = points.min(axis=0), points.max(axis=0)
    # At least two voxels along each axis, since one slice would pass for a picture in 2D.
    window = tuple(
        _at_least_two(np.floor(low[axis]), np.ceil(high[axis]) + 1, size[axis]) for axis in (0, 1)
    )
    voxels_per_mm = np.abs(to_grid[:3, :3]).sum(axis=1).max()
    noise = min(_ON_CENTRE + _rounding(contours) * voxels_per_mm, 0.25)
    masks = {place: _slice(polygons, window, noise) for place, polygons in by_slice.items()}
    is_empty = not any(mask.any() for mask in masks.values())
    if (low < _ON_CENTRE - 1).any() or (high > size - _ON_CENTRE).any():
        if is_empty or not grid.series:
            raise GridError(roi.message(f"reaches beyond the edge of {grid.name}. {_whole(grid)}"))
        warn(roi.message(f"reaches beyond the edge of {grid.name}, and is cut off there"))
    elif is_empty:
        warn(roi.message(f"has contours, but none holds a voxel's centre of {grid.name}"))
    if not exact:
        _check_gaps(masks, grid, roi)

    slices = _at_least_two(min(masks), max(masks) + 1, shape[across])
    box = (*window[:across], slices, *window[across:])
    data = np.zeros(box_shape(box), np.uint8)
    for place, mask in masks.items():
        np.moveaxis(data, across, 0)[place - slices.start] = mask
    return replace(grid, data=data[None], affine=shifted(usable_affine(grid), box), cropped=True)


def _at_least_two(start: float, stop: float, length: int) -> slice:
    """Return the range clipped to an axis of ``length``, and widened to two voxels if it can be."""
    end = int(min(max(stop, 2), length))
    return slice(int(max(min(start, end - 2), 0)), end)


def _whole(grid: RawImage) -> str:
    """Return the advice for contours that do not fit into the grid."""
    if grid.series:
        return "Is the series whole, and the right one?"
    return "If that is a crop, pass the series with --images"


def _by_slice(
    contours: Sequence[Array], grid: RawImage, roi: RoiName
) -> tuple[int, dict[int, list[Array]]]:
    """Return the axis across which the contours lie, and each slice's 2D polygons, in order.

    ``contours`` are in the grid's voxel indices.
    """
    places = np.rint([contour[0] for contour in contours])
    misfits = [
        np.abs(points - place).max(axis=0) for points, place in zip(contours, places, strict=True)
    ]
    worst = np.max(misfits, axis=0)
    # The last axis first, since a single point fits any.
    across = next((axis for axis in (2, 1, 0) if worst[axis] <= POSITION_TOLERANCE), None)
    if across is None:
        raise GridError(
            roi.message(
                f"has contours that lie between the slices of {grid.name}, or aslant. Use the "
                "series that they were drawn on (--images), and bring the other side to its grid"
            )
        )
    polygons = defaultdict(list)
    for contour, place in zip(contours, places, strict=True):
        polygons[int(place[across])].append(np.delete(contour, across, axis=1))
    return across, dict(sorted(polygons.items()))


def _rounding(contours: Sequence[Array]) -> float:
    """Return how far the file's few decimals may have moved a point, in mm.

    Coordinates that all have one decimal give 0.05, two give 0.005, and more give 0.
    """
    points = np.concatenate(contours)
    for decimals in (1, 2):
        if np.allclose(points, points.round(decimals), rtol=0, atol=1e-7):
            return float(0.5 / 10**decimals)
    return 0


def _slice(polygons: Sequence[Array], box: Box, noise: float) -> Array:
    """Fill one slice's polygons within ``box``.

    DICOM counts the path as inside. That matters where a writer has traced voxels' centres, so a
    polygon whose corners all lie within ``noise`` of centres is moved onto them, and keeps its
    outline. The square from (0, 0) to (2, 2) then has 9 voxels.
    """
    snapped, traced = [], []
    for polygon in polygons:
        centres = np.rint(polygon)
        if np.abs(polygon - centres).max() < noise:
            snapped.append(centres)
            traced.append(centres)
        else:
            snapped.append(polygon)
    mask = filled(snapped, box)
    if traced:
        mask = mask | on_outline(traced, box)
    return mask


def _skips_a_part(below: Array, middle: Array, above: Array) -> bool:
    """Return whether a connected part of the slice below goes on above, but misses the middle."""
    from scipy.ndimage import label

    if not (below & above & ~middle).any():
        return False
    parts = label(below)[0]
    return bool(np.setdiff1d(parts[below & above], parts[middle]).size)


def _check_gaps(masks: Mapping[int, Array], grid: RawImage, roi: RoiName) -> None:
    """Refuse an ROI that would be read as stripes, and warn of slices that seem skipped.

    A gap may lie between two parts of a structure, or be slices that nobody drew on. Contours on
    the slices 0, 2, 4 and 6 are stripes. Overlapping ones on 0, 1, 3 and 4 give a warning about
    slice 2. Those on 0, 1, 8 and 9 are two parts.
    """
    steps = np.diff(list(masks)).tolist()
    stripes = 0
    skipped: list[int] = []
    for index, (below, above) in enumerate(itertools.pairwise(masks)):
        if above - below > 1:
            is_alone = below - 1 not in masks or above + 1 not in masks
            overlapping = bool((masks[below] & masks[above]).any())
            repeated = steps[max(index - 1, 0) : index + 2].count(above - below) > 1
            is_stripe = is_alone and (overlapping or repeated)
            if is_stripe:
                stripes += 1
            if is_stripe or (overlapping and above - below == 2):
                skipped += range(below + 1, above)
    if stripes > 1 and 2 * stripes > len(steps):
        raise GridError(
            roi.message(
                f"has contours on only some slices of {grid.name} ({abbreviate(masks, 4)}), so "
                "it would be read as stripes. Interpolate it in the planning system, or use the "
                "series that it was drawn on"
            )
        )
    inner = (place for place in masks if place - 1 in masks and place + 1 in masks)
    partly_skipped = [
        place for place in inner if _skips_a_part(masks[place - 1], masks[place], masks[place + 1])
    ]
    # Once is common in a ragged prediction.
    if len(partly_skipped) > 1:
        skipped = sorted(skipped + partly_skipped)
    if skipped:
        warn(
            roi.message(
                f"lacks a contour on the slices {abbreviate(skipped, 4)}, between others, and "
                "is read as it is. If they were only skipped, interpolate it in the planning system"
            )
        )
