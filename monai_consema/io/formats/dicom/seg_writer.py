"""Writing a binary DICOM-SEG on the slices of its source series."""

from __future__ import annotations

import math
import mmap
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monai_consema import __version__
from monai_consema.errors import GridError, OutputError, printable
from monai_consema.io.formats.dicom.planes import library
from monai_consema.io.formats.dicom.series import Series
from monai_consema.io.formats.dicom.sources import character_set, mend
from monai_consema.io.formats.format import Shown
from monai_consema.masks.alignment import align
from monai_consema.masks.placement import in_3d
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Stored
from monai_consema.morphology.patch import whole

_NAME = "monai-consema"
#: High, so that viewers list it after the scans.
_SERIES_NUMBER = 9001
_LONGEST_DESCRIPTION = 1024


def _fitted(description: str) -> str:
    """A promise must not stand without what it gives up, so it is the one to go."""
    if len(description) <= _LONGEST_DESCRIPTION:
        return description
    return f"See the calibration file for the promise. {description.partition('. ')[2]}"


def write_segmentation(
    path: Path, shown: Sequence[Shown], frame: Stored, series: Series, summary: str
) -> None:
    highdicom, codes = library("highdicom"), library("pydicom.sr.codedict").codes
    headers, grid, slices = series.stack()
    placement = align(grid, frame, Reading(), "image").placement
    if placement.box_of(frame.shape) != whole(placement.shape):
        raise GridError(f"does not lie on the whole grid of {series}, and only on that")
    # highdicom wants all segments whole. In a private mapping, only written pages take memory.
    shape = (len(shown), *grid.shape[::-1])
    pixels = np.frombuffer(
        mmap.mmap(-1, math.prod(shape), access=mmap.ACCESS_COPY), np.uint8
    ).reshape(shape)
    frame_of_slice = np.argsort(slices)
    for voxels, segment in zip(pixels, shown, strict=True):
        mask = placement.patch(segment.mask.unpack())
        columns, rows, depth = (*mask.box, slice(0, 1))[:3]
        voxels[frame_of_slice[depth], rows, columns] = mask.data.reshape(in_3d(mask.data.shape)).T

    algorithm = highdicom.AlgorithmIdentificationSequence(
        _NAME, codes.cid7162.MorphologicalOperations, __version__
    )
    descriptions = []
    for number, segment in enumerate(shown, start=1):
        name = segment.name(64).replace("\\", "/")
        description = highdicom.seg.SegmentDescription(
            number, name, codes.SCT.Tissue, codes.SCT.Tissue, "AUTOMATIC", algorithm
        )
        description.SegmentDescription = _fitted(printable(segment.description))
        description.RecommendedDisplayCIELabValue = list(
            highdicom.color.CIELabColor.from_rgb(
                *(round(255 * share) for share in segment.colour)
            ).value
        )
        descriptions.append(description)
    own_text = "".join(segment.name() + segment.description for segment in shown)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mend(headers)
            result = highdicom.seg.Segmentation(
                headers,
                np.moveaxis(pixels, 0, -1),
                "BINARY",
                descriptions,
                series_instance_uid=highdicom.UID(),
                series_number=_SERIES_NUMBER,
                sop_instance_uid=highdicom.UID(),
                instance_number=1,
                manufacturer=_NAME,
                manufacturer_model_name=_NAME,
                software_versions=__version__,
                device_serial_number="0",
                series_description=summary[:64],
                content_description=summary[:64],
                content_label="CONFORMAL",
                specific_character_set=character_set(headers[0], own_text),
            )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise OutputError(f"no DICOM-SEG can be made for {series}: {error}") from error
    result.save_as(path)
