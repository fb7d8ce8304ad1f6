"""Writing an RTSTRUCT on the slices of its source series."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema import __version__
from monai_consema.errors import OutputError
from monai_consema.io.formats.dicom.planes import (
    CONTOUR_DATA,
    MAKER,
    STRUCTURE_SET,
    Planes,
    library,
)
from monai_consema.io.formats.dicom.series import Series
from monai_consema.io.formats.dicom.sources import (
    SERIES_NUMBER,
    character_set,
    fitted,
    inherited,
    mend_identity,
    names_of,
    placement_on,
)
from monai_consema.io.formats.format import Shown
from monai_consema.masks.placement import in_3d
from monai_consema.masks.stored import Stored
from monai_consema.morphology.patch import Patch
from monai_consema.morphology.polygons import outlines

#: At 12 bytes a number, a contour then fits the 65,534 that remain if an archive adds explicit VRs.
_MOST_POINTS = 1800
#: What a referenced study is called by custom: Detached Study Management.
_STUDY = "1.2.840.10008.3.1.2.3.1"


def _item(**values: Any) -> Any:
    item = library("pydicom").Dataset()
    item.update(values)
    return item


def write_structure_set(
    path: Path, shown: Sequence[Shown], frame: Stored, series: Series, summary: str, promise: str
) -> None:
    if not series.frame_of_reference:
        raise OutputError(f"{series} states no frame of reference, which contours have to lie in")
    headers, grid, slices = series.stack()
    placement, planes = placement_on(grid, frame), Planes.of(headers)
    in_order = np.argsort(slices)
    with warnings.catch_warnings():
        # What is inherited may be too long for its field, and stays as it is.
        warnings.simplefilter("ignore")
        try:
            frames = [image for header in headers for image in _images_in(header)]
            images = [frames[index] for index in in_order]
            result = _without_rois(headers[0], series, images, shown, summary, promise)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise OutputError(f"no RTSTRUCT can be made for {series}: {error}") from error
        for number, (segment, name) in enumerate(zip(shown, names_of(shown), strict=True), 1):
            mask = placement.patch(segment.mask.unpack())
            _add_roi(result, number, name, segment, _contours(mask, planes, in_order, images))
        result.save_as(path, enforce_file_format=True)


def _images_in(header: Any) -> list[Any]:
    """A reference to each of its frames."""
    image = {
        "ReferencedSOPClassUID": header.SOPClassUID,
        "ReferencedSOPInstanceUID": header.SOPInstanceUID,
    }
    frames = range(1, len(header.get("PerFrameFunctionalGroupsSequence") or ()) + 1)
    return [_item(**image, ReferencedFrameNumber=frame) for frame in frames] or [_item(**image)]


def _without_rois(
    first: Any,
    series: Series,
    images: list[Any],
    shown: Sequence[Shown],
    summary: str,
    promise: str,
) -> Any:
    pydicom, now = library("pydicom"), datetime.datetime.now()
    mend_identity(first)
    drawn_on = _item(SeriesInstanceUID=series.uid, ContourImageSequence=images)
    study = _item(
        ReferencedSOPClassUID=_STUDY,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[drawn_on],
    )
    own_text = promise + "".join(segment.name() + segment.description for segment in shown)
    result = _item(
        SpecificCharacterSet=character_set(first, own_text),
        SOPClassUID=STRUCTURE_SET,
        SOPInstanceUID=pydicom.uid.generate_uid(),
        Modality="RTSTRUCT",
        SeriesInstanceUID=pydicom.uid.generate_uid(),
        SeriesNumber=SERIES_NUMBER,
        SeriesDescription=summary[:64],
        InstanceNumber=1,
        OperatorsName=None,
        Manufacturer=MAKER,
        ManufacturerModelName=MAKER,
        SoftwareVersions=__version__,
        FrameOfReferenceUID=series.frame_of_reference,
        PositionReferenceIndicator=None,
        StructureSetLabel="Conformal sets",
        StructureSetDescription=fitted(f"{promise} A conformal set is no clinical target volume."),
        StructureSetDate=now.strftime("%Y%m%d"),
        StructureSetTime=now.strftime("%H%M%S"),
        ReferencedFrameOfReferenceSequence=[
            _item(FrameOfReferenceUID=series.frame_of_reference, RTReferencedStudySequence=[study])
        ],
        StructureSetROISequence=[],
        ROIContourSequence=[],
        RTROIObservationsSequence=[],
        ApprovalStatus="UNAPPROVED",
    )
    result.update(inherited(first))
    result.file_meta = pydicom.dataset.FileMetaDataset()
    result.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return result


def _add_roi(result: Any, number: int, name: str, segment: Shown, contours: Iterator[Any]) -> None:
    result.StructureSetROISequence.append(
        _item(
            ROINumber=number,
            ReferencedFrameOfReferenceUID=result.FrameOfReferenceUID,
            ROIName=name,
            ROIDescription=fitted(segment.description),
            ROIGenerationAlgorithm="AUTOMATIC",
        )
    )
    colour = [round(255 * share) for share in segment.colour]
    drawn = _item(ReferencedROINumber=number, ROIDisplayColor=colour)
    if listed := list(contours):
        drawn.ContourSequence = listed
    result.ROIContourSequence.append(drawn)
    result.RTROIObservationsSequence.append(
        _item(
            ObservationNumber=number,
            ReferencedROINumber=number,
            RTROIInterpretedType=None,
            ROIInterpreter=None,
        )
    )


def _contours(mask: Patch, planes: Planes, in_order: Any, images: Sequence[Any]) -> Iterator[Any]:
    """Each lies at the very position that its image states, by which planning systems find it."""
    columns, rows, depth = (*mask.box, slice(0, 1))[:3]
    data = mask.data.reshape(in_3d(mask.data.shape))
    for place in np.flatnonzero(data.any(axis=(0, 1))):
        index = depth.start + place
        for polygon in outlines(data[..., place], _MOST_POINTS):
            corners = np.add(polygon, (columns.start, rows.start))
            points = planes.positions[in_order[index]] + corners @ planes.steps
            # plastimatch drops a last point that has the x and y of the first, whatever its z.
            if np.abs(points[0] - points[-1])[:2].max() < 1e-3:
                points = np.roll(points, 1, axis=0)
            item = _item(
                ContourImageSequence=[images[index]],
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=len(points),
            )
            text = "\\".join(map(str, (points.round(4) + 0).ravel().tolist())).encode()
            # The file states no VRs, so bytes spare pydicom the checking of each number.
            item.add_new(CONTOUR_DATA, "OB", text + b" " * (len(text) % 2))
            yield item
