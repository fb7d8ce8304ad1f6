"""Writing a binary DICOM-SEG on the slices of its source series."""

from __future__ import annotations

import math
import mmap
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monai_consema import __version__
from monai_consema.errors import OutputError
from monai_consema.io.formats.dicom.planes import MAKER, library
from monai_consema.io.formats.dicom.series import Series
from monai_consema.io.formats.dicom.sources import (
    SERIES_NUMBER,
    character_set,
    fitted,
    mend,
    names_of,
    placement_on,
)
from monai_consema.io.formats.format import Shown
from monai_consema.masks.placement import in_3d
from monai_consema.masks.stored import Stored


def write_segmentation(
    path: Path, shown: Sequence[Shown], frame: Stored, series: Series, summary: str
) -> None:
    highdicom, codes = library("highdicom"), library("pydicom.sr.codedict").codes
    headers, grid, slices = series.stack()
    placement = placement_on(grid, frame)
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
        MAKER, codes.cid7162.MorphologicalOperations, __version__
    )
    descriptions = []
    for number, (segment, name) in enumerate(zip(shown, names_of(shown), strict=True), start=1):
        description = highdicom.seg.SegmentDescription(
            number, name, codes.SCT.Tissue, codes.SCT.Tissue, "AUTOMATIC", algorithm
        )
        description.SegmentDescription = fitted(segment.description)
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
                series_number=SERIES_NUMBER,
                sop_instance_uid=highdicom.UID(),
                instance_number=1,
                manufacturer=MAKER,
                manufacturer_model_name=MAKER,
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
