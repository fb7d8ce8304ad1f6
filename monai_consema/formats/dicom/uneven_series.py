"""The grid of a series whose slices are not evenly spaced: the even run that holds the masks."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import error_context, warn
from monai_consema.formats.dicom.frame_geometry import (
    Planes,
    header_of,
    is_dicom_mask,
    is_segmentation,
    is_structure_set,
    slice_places,
    within_slices,
)
from monai_consema.formats.dicom.references import reference_of
from monai_consema.formats.dicom.rtstruct_reader import places_by_name
from monai_consema.formats.dicom.series import Series, UnevenSlicesError
from monai_consema.formats.format import decoding
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array


def grid_for_masks(
    series: Series, preds: Sequence[Path], truths: Sequence[Path], wanted: Collection[str]
) -> RawImage:
    """Return the series' grid or, if it is uneven, that of the run which holds the prediction.

    ``wanted`` has the keys of the ROIs' names that count; without any, all do. The prediction
    chooses the run, as it must for a new case. The ground truth only breaks a tie, as for an empty
    prediction. A mask that leaves the run is refused when it is read.

    Only a DICOM prediction can have a run. Any other has an even grid of its own, which cannot
    have been that of this series.
    """
    try:
        return series.read(False)
    except UnevenSlicesError:
        runs = series.even_runs()
        if not (runs and preds and all(map(is_dicom_mask, preds))):
            raise
    sides = [_places_in(paths, wanted) for paths in (preds, truths)]

    def merit(grid: RawImage) -> tuple[int, ...]:
        """Return how much of each side a run holds, and then its length."""
        count = grid.shape[2]
        held = [int(within_slices(slice_places(side, grid), count).sum()) for side in sides]
        return (*held, count)

    grid = max((run.read(False) for run in runs), key=merit)
    warn(
        Message(
            series,
            f"its slices are not evenly spaced, so only a run of {grid.shape[2]} of its "
            f"{len(series.files)} is used, as a cropped image",
        )
    )
    return replace(grid, cropped=True, gaps=_gaps(series, grid, preds))


def _places_in(paths: Sequence[Path], wanted: Collection[str]) -> Array:
    """Return a point in LPS mm of each wanted contour, or of each frame, in the DICOM masks.

    A file's only ROI counts whatever its name, since a label may take it by number.
    """
    places = [np.zeros((0, 3))]
    for path in paths:
        with error_context(path), decoding():
            if is_segmentation(path):
                places.append(Planes.of([header_of(path)]).positions)
            elif is_structure_set(path):
                rois = places_by_name(path)
                for name, points in rois:
                    if not wanted or len(rois) == 1 or name_key(name) in wanted:
                        places.append(points)
    return np.concatenate(places)


def _gaps(series: Series, run: RawImage, preds: Sequence[Path]) -> tuple[int, ...]:
    """Return those of a run's first and last slice beyond which its scan goes on.

    If images are missing that a prediction refers to, they may lie beyond either.
    """
    last = run.shape[2] - 1
    if any(reference_of(path).images - series.images for path in preds):
        return (0, last)
    planes = Planes.of([header_of(path) for path in series.files])
    places = slice_places(planes.positions, run)
    outside = places[~within_slices(places, last + 1)]
    return tuple(sorted({0 if place < 0 else last for place in outside}))
