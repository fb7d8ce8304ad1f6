"""One ROI's closed contours, as voxels of a grid."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import in_3d
from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import GridError, warn
from monai_consema.formats.dicom.crossing_contours import slices_with_crossings
from monai_consema.formats.dicom.doubled_contours import Doubles, find_doubles
from monai_consema.formats.dicom.frame_geometry import (
    BEYOND_THE_RUN,
    POSITION_TOLERANCE,
    within_slices,
)
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.polygons import filled, on_outline
from monai_consema.text import abbreviate

#: In voxels: a corner this near to a centre, once rounding is allowed for, was put on it.
_ON_CENTRE = 0.02
#: In mm: so far apart may two copies of a contour lie, if they were rounded to one decimal.
_COPY_NOISE = 0.1


class RoiName(NamedTuple):
    """The file and the name of the ROI that an error or a warning is about."""

    path: Path
    name: str

    def message(self, predicate: str) -> Message:
        """Return "<path>: the ROI <name> <predicate>"."""
        return Message(self.path, f"the ROI {self.name} {predicate}")


def rasterise(
    contours: Sequence[Array], is_xor: Sequence[bool], grid: RawImage, roi: RoiName, *, exact: bool
) -> CroppedMask:
    """Fill an ROI's contours, and return the mask on ``grid``.

    A voxel is inside if its centre is, by the even-odd rule. ``contours`` are in LPS mm. One that
    is there twice counts once, unless ``is_xor`` states that it is meant to cancel. ``exact``
    states that they skip no slice, as in our own files.
    """
    to_grid, shape = np.linalg.inv(LPS_TO_RAS @ usable_affine(grid)), in_3d(grid.shape)
    in_mm, counts = np.concatenate(contours), np.array([len(contour) for contour in contours])
    indices = in_mm @ to_grid[:3, :3].T + to_grid[:3, 3]
    if grid.gaps and not within_slices(indices[:, 2], shape[2]).all():
        raise GridError(roi.message(f"has contours {BEYOND_THE_RUN}"))
    across, slices = _slices_of(indices, counts, grid, roi)
    if slices.min() < 0 or slices.max() >= shape[across]:
        raise GridError(
            roi.message(f"has contours beyond the slices of {grid.name}. {_whole(grid)}")
        )
    points, size = np.delete(indices, across, axis=1), np.delete(shape, across)
    voxels_per_mm = np.abs(to_grid[:3, :3]).sum(axis=1).max()
    noise = min(_ON_CENTRE + _rounding(in_mm) * voxels_per_mm, 0.25)
    polygons, is_traced = _snapped(points, counts, noise)
    tolerance = float(np.clip(_COPY_NOISE * voxels_per_mm, 0.1, 0.25))
    doubles = find_doubles(polygons, slices, ~np.array(is_xor), tolerance)
    _warn_of_doubles(doubles, roi)
    polygons, slices, is_traced = doubles.polygons, slices[doubles.kept], is_traced[doubles.kept]
    crossed_on = slices_with_crossings(polygons, slices, np.array(is_xor)[doubles.kept], tolerance)
    _warn_of_crossings([place for place in crossed_on if place not in doubles.unclear_on], roi)

    low, high = np.array([(values.min(), values.max()) for values in points.T]).T
    starts, stops = np.floor(low).clip(0, size), (np.ceil(high) + 1).clip(0, size)
    window = [slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True)]
    slab = slice(int(slices.min()), int(slices.max()) + 1)
    stack = filled(polygons, slices, (slab, *window))
    if is_traced.any():
        traced = list(itertools.compress(polygons, is_traced))
        stack |= on_outline(traced, slices[is_traced], (slab, *window))

    is_empty = not stack.any()
    if (low < _ON_CENTRE - 1).any() or (high > size - _ON_CENTRE).any():
        if is_empty or grid.series is None:
            raise GridError(roi.message(f"reaches beyond the edge of {grid.name}. {_whole(grid)}"))
        warn(roi.message(f"reaches beyond the edge of {grid.name}, and is cut off there"))
    elif is_empty:
        warn(roi.message(f"has contours, but none holds a voxel's centre of {grid.name}"))
    if not exact:
        drawn = np.unique(slices).tolist()
        _check_gaps({place: stack[place - slab.start] for place in drawn}, grid, roi)
    box = (*window[:across], slab, *window[across:])
    return CroppedMask(shape, box, np.moveaxis(stack, 0, across))


def _warn_of_doubles(doubles: Doubles, roi: RoiName) -> None:
    """Say which contours were taken for copies, and which may be copies but were not."""
    if doubles.copied_on:
        warn(
            roi.message(
                f"has a contour twice on the slices {abbreviate(doubles.copied_on, 4)}, where it "
                "would cancel itself. It counts once"
            )
        )
    if doubles.unclear_on:
        warn(
            roi.message(
                f"may have a contour twice on the slices {abbreviate(doubles.unclear_on, 4)}, or "
                "a thin wall. What both contours enclose is read as a hole. If it is none, delete "
                "one of them in the planning system"
            )
        )


def _warn_of_crossings(slices: Sequence[int], roi: RoiName) -> None:
    """Say on which slices contours cross, since other programs may unite them."""
    if slices:
        warn(
            roi.message(
                f"has contours that cross each other on the slices {abbreviate(slices, 4)}. What "
                "two of them both enclose is read as a hole. If it is none, merge them in the "
                "planning system"
            )
        )


def _whole(grid: RawImage) -> str:
    """Return the advice for contours that do not fit into the grid."""
    if grid.series is not None:
        return "Is the series whole, and the right one?"
    return "If that is a crop, pass the series with --images"


def _slices_of(indices: Array, counts: Array, grid: RawImage, roi: RoiName) -> tuple[int, Array]:
    """Return the axis across which the contours lie, and each contour's slice along it.

    ``indices`` has the points of all contours, in the grid's voxels, and ``counts`` their numbers.
    """
    places = np.rint(indices[np.cumsum(counts) - counts])
    worst = [np.abs(indices[:, axis] - places[:, axis].repeat(counts)).max() for axis in range(3)]
    # The last axis first, since a single point fits any.
    across = next((axis for axis in (2, 1, 0) if worst[axis] <= POSITION_TOLERANCE), None)
    if across is None:
        raise GridError(
            roi.message(
                f"has contours that lie between the slices of {grid.name}, or aslant. Use the "
                "series that they were drawn on (--images), and bring the other side to its grid"
            )
        )
    return across, places[:, across].astype(int)


def _rounding(points: Array) -> float:
    """Return how far the file's few decimals may have moved a point, in mm.

    Coordinates that all have one decimal give 0.05, two give 0.005, and more give 0.
    """
    for decimals in (1, 2):
        if np.abs(points - points.round(decimals)).max() <= 1e-7:
            return float(0.5 / 10**decimals)
    return 0


def _snapped(points: Array, counts: Array, noise: float) -> tuple[list[Array], Array]:
    """Split the points into polygons, and return those, and which were traced through centres.

    DICOM counts the path as inside. That matters where a writer has traced voxels' centres, so a
    polygon whose corners all lie within ``noise`` of centres is moved onto them, and keeps its
    outline. The square from (0, 0) to (2, 2) then has 9 voxels.
    """
    centres, starts = np.rint(points), np.cumsum(counts) - counts
    is_traced = np.maximum.reduceat(np.abs(points - centres).ravel(), 2 * starts) < noise
    if is_traced.any():
        points = np.where(is_traced.repeat(counts)[:, None], centres, points)
    return np.split(points, starts[1:]), is_traced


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
