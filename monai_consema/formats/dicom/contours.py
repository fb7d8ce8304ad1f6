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
    """Says which ROI of which file an error or a warning is about."""

    path: Path
    name: str

    def message(self, predicate: str) -> Message:
        """Return "<path>: the ROI <name> <predicate>"."""
        return Message(self.path, f"the ROI {self.name} {predicate}")


def rasterise(contours: Sequence[Array], grid: RawImage, roi: RoiName, *, exact: bool) -> RawImage:
    """Fill an ROI's contours, and return the mask as a cropped part of ``grid``.

    ``contours`` are in LPS mm. ``exact`` states that they skip no slice, as in our own files.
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
    window = tuple(map(_at_least_two, np.floor(low), np.ceil(high) + 1, size))
    noise = min(_ON_CENTRE + _rounding(contours) * np.abs(to_grid[:3, :3]).sum(axis=1).max(), 0.25)
    masks = {place: _slice(own, window, noise) for place, own in by_slice.items()}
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
    end = int(min(max(stop, 2), length))
    return slice(int(max(min(start, end - 2), 0)), end)


def _whole(grid: RawImage) -> str:
    if grid.series:
        return "Is the series whole, and the right one?"
    return "If that is a crop, pass the series with --images"


def _by_slice(
    contours: Sequence[Array], grid: RawImage, roi: RoiName
) -> tuple[int, dict[int, list[Array]]]:
    """The axis across which they lie, and each slice's polygons."""
    places = np.rint([contour[0] for contour in contours])
    misfits = [np.abs(own - place).max(axis=0) for own, place in zip(contours, places, strict=True)]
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
    found = defaultdict(list)
    for contour, place in zip(contours, places, strict=True):
        found[int(place[across])].append(np.delete(contour, across, axis=1))
    return across, dict(sorted(found.items()))


def _rounding(contours: Sequence[Array]) -> float:
    """In mm: how far the file's few decimals may have moved a point."""
    points = np.concatenate(contours)
    return next((0.5 / 10**n for n in (1, 2) if np.allclose(points, points.round(n), 0, 1e-7)), 0)


def _slice(polygons: Sequence[Array], box: Box, noise: float) -> Array:
    """DICOM counts the path as inside. It matters where a writer has traced voxels' centres."""
    on_centres = [np.abs(polygon - np.rint(polygon)).max() < noise for polygon in polygons]
    polygons = [np.rint(p) if is_on else p for p, is_on in zip(polygons, on_centres, strict=True)]
    mask, traced = filled(polygons, box), [*itertools.compress(polygons, on_centres)]
    return np.asarray(mask | on_outline(traced, box)) if traced else mask


def _skips_a_part(below: Array, own: Array, above: Array) -> bool:
    """Whether a part of the slice below is missing here, and goes on above."""
    from scipy.ndimage import label

    if not (below & above & ~own).any():
        return False
    parts = label(below)[0]
    return bool(np.setdiff1d(parts[below & above], parts[own]).size)


def _check_gaps(masks: Mapping[int, Array], grid: RawImage, roi: RoiName) -> None:
    """A gap may lie between two parts of a structure, or be slices that nobody drew on."""
    steps, stripes, skipped = np.diff([*masks]).tolist(), 0, list[int]()
    for index, (below, above) in enumerate(itertools.pairwise(masks)):
        if above - below > 1:
            is_alone = below - 1 not in masks or above + 1 not in masks
            overlapping = bool((masks[below] & masks[above]).any())
            repeated = steps[max(index - 1, 0) : index + 2].count(above - below) > 1
            is_stripe = is_alone and (overlapping or repeated)
            stripes += is_stripe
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
    partly = [p for p in inner if _skips_a_part(masks[p - 1], masks[p], masks[p + 1])]
    # Once is common in a ragged prediction.
    if skipped := sorted(skipped + (partly if len(partly) > 1 else [])):
        warn(
            roi.message(
                f"lacks a contour on the slices {abbreviate(skipped, 4)}, between others, and "
                "is read as it is. If they were only skipped, interpolate it in the planning system"
            )
        )
