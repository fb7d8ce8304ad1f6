"""Writing an RTSTRUCT on the slices of its source series."""

from __future__ import annotations

import datetime
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from monai_consema import __version__
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import OutputError
from monai_consema.formats.dicom.element_encoding import (
    element,
    element_header,
    encode_elements,
    item,
)
from monai_consema.formats.dicom.frame_geometry import (
    CONTOUR_DATA,
    MANUFACTURER,
    STRUCTURE_SET,
    Planes,
    import_library,
)
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.dicom.writer_common import (
    SERIES_NUMBER,
    character_set,
    check_identifiers,
    fit_description,
    inherited_elements,
    repair_identity,
    transform_onto,
    unique_names,
    voxels_on_grid,
)
from monai_consema.formats.format import ViewerSegment
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.polygons import outlines

#: At 12 bytes a number, a contour then fits the 65,534 that remain if an archive adds explicit VRs.
_MOST_POINTS = 1800
#: What a referenced study is called by custom: Detached Study Management.
_STUDY = "1.2.840.10008.3.1.2.3.1"
_ROI_CONTOURS, _COLOUR, _CONTOURS, _ROI_NUMBER = 0x30060039, 0x3006002A, 0x30060040, 0x30060084
_IMAGES, _GEOMETRIC_TYPE, _POINTS = 0x30060016, 0x30060042, 0x30060046
#: So many voxels are traced at once.
_SLAB_VOXELS = 1 << 20


class _Slices(NamedTuple):
    """The place and the image of each of a series' slices, in the grid's order."""

    positions: Array
    #: From one column to the next, and from one row to the next.
    steps: Array
    #: The encoded reference to each one's image.
    images: Sequence[bytes]


def _dataset(**values: Any) -> Any:
    """Return a pydicom data set with these attributes."""
    dataset = import_library("pydicom").Dataset()
    dataset.update(values)
    return dataset


def write_structure_set(
    path: Path,
    shown: Sequence[ViewerSegment],
    frame: RawImage,
    series: Series,
    summary: str,
    guarantee: str,
) -> None:
    """Write the segments as the ROIs of one RTSTRUCT of ``series``.

    ``frame`` is the grid that the masks are on. pydicom writes all but the contours, which are
    encoded here, one ROI at a time.
    """
    headers, grid, slices = series.stack()
    check_identifiers(series, headers)
    grid_transform, planes = transform_onto(grid, frame), Planes.of(headers)
    in_order = np.argsort(slices)
    with warnings.catch_warnings():
        # What is inherited may be too long for its field, and stays as it is.
        warnings.simplefilter("ignore")
        try:
            frames = []
            for header in headers:
                frames += _images_in(header)
            images = [frames[index] for index in in_order]
            result = _without_rois(headers[0], series, images, shown, summary, guarantee)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise OutputError(f"no RTSTRUCT can be made for {series}: {error}") from error
        for number, (segment, name) in enumerate(zip(shown, unique_names(shown), strict=True), 1):
            _add_roi(result, number, name, segment)
        head = result[:_ROI_CONTOURS]
        head.file_meta = import_library("pydicom").dataset.FileMetaDataset()
        head.save_as(path, implicit_vr=True, enforce_file_format=True)
        references = [item(encode_elements(image, explicit=False)) for image in images]
    series_slices = _Slices(planes.positions[in_order], planes.steps, references)
    with path.open("r+b") as file:
        start = file.seek(0, os.SEEK_END)
        # The sequence's length is filled in once it is known.
        file.write(element_header(_ROI_CONTOURS, 0))
        length = 0
        for number, segment in enumerate(shown, 1):
            contours = _contours(*voxels_on_grid(segment, grid_transform), series_slices)
            length += file.write(_roi_contour(number, segment, contours))
        file.write(encode_elements(result[_ROI_CONTOURS:], explicit=False))
        file.seek(start)
        file.write(element_header(_ROI_CONTOURS, length))


def _images_in(header: Any) -> list[Any]:
    """Return a reference to each of an image file's frames."""
    image = {
        "ReferencedSOPClassUID": header.SOPClassUID,
        "ReferencedSOPInstanceUID": header.SOPInstanceUID,
    }
    count = len(header.get("PerFrameFunctionalGroupsSequence") or ())
    if not count:
        return [_dataset(**image)]
    return [_dataset(**image, ReferencedFrameNumber=frame) for frame in range(1, count + 1)]


def _without_rois(
    first: Any,
    series: Series,
    images: list[Any],
    shown: Sequence[ViewerSegment],
    summary: str,
    guarantee: str,
) -> Any:
    """Return a structure set without ROIs, of the patient and study in the header ``first``."""
    pydicom, now = import_library("pydicom"), datetime.datetime.now()
    repair_identity(first)
    drawn_on = _dataset(SeriesInstanceUID=series.uid, ContourImageSequence=images)
    study = _dataset(
        ReferencedSOPClassUID=_STUDY,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[drawn_on],
    )
    new_text = guarantee + "".join(segment.name() + segment.description for segment in shown)
    result = _dataset(
        SpecificCharacterSet=character_set(first, new_text),
        SOPClassUID=STRUCTURE_SET,
        SOPInstanceUID=pydicom.uid.generate_uid(),
        Modality="RTSTRUCT",
        SeriesInstanceUID=pydicom.uid.generate_uid(),
        SeriesNumber=SERIES_NUMBER,
        SeriesDescription=summary[:64],
        InstanceNumber=1,
        OperatorsName=None,
        Manufacturer=MANUFACTURER,
        ManufacturerModelName=MANUFACTURER,
        SoftwareVersions=__version__,
        FrameOfReferenceUID=series.frame_of_reference,
        PositionReferenceIndicator=None,
        StructureSetLabel="Conformal sets",
        StructureSetDescription=fit_description(
            f"{guarantee} A conformal set is no clinical target volume."
        ),
        StructureSetDate=now.strftime("%Y%m%d"),
        StructureSetTime=now.strftime("%H%M%S"),
        ReferencedFrameOfReferenceSequence=[
            _dataset(
                FrameOfReferenceUID=series.frame_of_reference, RTReferencedStudySequence=[study]
            )
        ],
        StructureSetROISequence=[],
        RTROIObservationsSequence=[],
        ApprovalStatus="UNAPPROVED",
    )
    result.update(inherited_elements(first))
    return result


def _add_roi(result: Any, number: int, name: str, segment: ViewerSegment) -> None:
    """Add an ROI's name, description and observation to the structure set, but no contours."""
    result.StructureSetROISequence.append(
        _dataset(
            ROINumber=number,
            ReferencedFrameOfReferenceUID=result.FrameOfReferenceUID,
            ROIName=name,
            ROIDescription=fit_description(segment.description),
            ROIGenerationAlgorithm="AUTOMATIC",
        )
    )
    result.RTROIObservationsSequence.append(
        _dataset(
            ObservationNumber=number,
            ReferencedROINumber=number,
            RTROIInterpretedType=None,
            ROIInterpreter=None,
        )
    )


def _roi_contour(number: int, segment: ViewerSegment, contours: Iterable[bytes]) -> bytes:
    """Encode an ROI's item of the ROIContourSequence: its colour, contours and number."""
    listed = b"".join(contours)
    return item(
        element(_COLOUR, _numbers([round(255 * share) for share in segment.colour])),
        element(_CONTOURS, listed) if listed else b"",
        element(_ROI_NUMBER, _numbers([number])),
    )


def _contours(box: Box, data: Array, slices: _Slices) -> Iterator[bytes]:
    """Yield the encoded contours of a mask's voxels in ``box``.

    Each lies at the very position that its image states, by which planning systems find it.
    """
    columns, rows, depth = box
    masks = np.moveaxis(data, 2, 0)
    thickness = _SLAB_VOXELS * len(masks) // max(masks.size, 1) + 1
    for first in range(0, len(masks), thickness):
        for place, polygon in outlines(masks[first : first + thickness], _MOST_POINTS):
            index = depth.start + first + place
            corners = np.add(polygon, (columns.start, rows.start))
            points = slices.positions[index] + corners @ slices.steps
            # plastimatch drops a last point that has the x and y of the first, whatever its z.
            if math.dist(points[0, :2], points[-1, :2]) < 1.5e-3:
                points = np.roll(points, 1, axis=0)
            yield item(
                element(_IMAGES, slices.images[index]),
                element(_GEOMETRIC_TYPE, b"CLOSED_PLANAR"),
                element(_POINTS, _numbers([len(points)])),
                element(CONTOUR_DATA, _numbers((points.round(4) + 0).ravel().tolist())),
            )


def _numbers(values: Sequence[float]) -> bytes:
    """Encode numbers as DICOM text, with backslashes between them.

    They are spelled as in JSON, which msgspec writes several times as fast as ``str`` does.
    """
    return msgspec.json.encode(values)[1:-1].replace(b",", b"\\")
