"""Reading an RTSTRUCT. Its contours have no grid, and get that of the case's other files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from monai_consema.data.grid_transform import in_3d
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Encoding, Part, RawImage, no_voxels
from monai_consema.errors import GridError, MaskError, warn
from monai_consema.formats.dicom.contours import RoiName, rasterise
from monai_consema.formats.dicom.frame_geometry import MANUFACTURER, header_of, import_library
from monai_consema.formats.dicom.long_sequences import Item, items_of
from monai_consema.formats.dicom.references import frame_and_series_of
from monai_consema.formats.format import decoding
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate

_XOR = "CLOSEDPLANAR_XOR"
_CLOSED, _NOT_CLOSED = ("CLOSED_PLANAR", _XOR), ("POINT", "OPEN_PLANAR", "OPEN_NONPLANAR")

#: In mm. A coordinate beyond it shows that a contour is damaged.
_FURTHEST = 1e5
_UNDEFINED_LENGTH = 0xFFFFFFFF


class _Contour(NamedTuple):
    """An item of a ContourSequence, whose numbers are still text."""

    kind: str
    length: str
    points: str


class _Roi(NamedTuple):
    """An ROI that may be filled."""

    name: RoiName
    closed: Sequence[_Contour]
    #: Whether its frame of reference is that of most of the file's ROIs.
    in_usual_frame: bool
    #: The names of the drawn ROIs that cannot be told from this one.
    alike: Sequence[str]


def read(path: Path, voxels: bool, grid: RawImage | None) -> RawImage:
    """Read an RTSTRUCT, with a part for each ROI, which is filled on ``grid`` when asked for.

    Without ``grid``, it gives just the names.
    """
    if grid is None and voxels:
        raise GridError(
            "an RTSTRUCT has no grid of its own, and no other file of its case states one. Pass "
            "the folder of the series that it was drawn on with --images (images=)"
        )
    header = header_of(path)
    _check_is_whole(header)
    image = RawImage(str(path), no_voxels((1, 2, 2, 2)), "volume", np.eye(4), Encoding())
    if grid:
        shape = (1, *in_3d(grid.shape))
        image = replace(
            image,
            data=no_voxels(shape),
            affine=grid.affine,
            series=grid.series,
            cropped=grid.cropped,
            gaps=grid.gaps,
        )
    contours_by_roi = _contours_by_roi(header)
    rois = header.get("StructureSetROISequence") or ()
    numbers = [int(roi.ROINumber) for roi in rois]
    if len(set(numbers)) < len(numbers) or not contours_by_roi.keys() <= set(numbers):
        raise MaskError(
            "its contours and its ROIs are not numbered alike, so their names are unknown"
        )
    on_grid = replace(image, name=grid.name) if grid else image
    names = [_name_of(roi) for roi in rois]
    drawn_names = defaultdict(list)
    for number, name in zip(numbers, names, strict=True):
        if contours_by_roi[number]:
            drawn_names[name_key(name)].append(name)
    usual_frame, _ = frame_and_series_of(header)
    exact = header.get("Manufacturer") == MANUFACTURER
    parts, unclosed = [], []
    for roi, number, name in zip(rois, numbers, names, strict=True):
        closed = [contour for contour in contours_by_roi[number] if contour.kind not in _NOT_CLOSED]
        if contours_by_roi[number] and not closed:
            unclosed.append(name)
            continue
        in_usual_frame = (roi.get("ReferencedFrameOfReferenceUID") or usual_frame) == usual_frame
        drawn = _Roi(RoiName(path, name), closed, in_usual_frame, drawn_names[name_key(name)])
        read_roi = partial(_mask, drawn, on_grid, exact=exact)
        parts.append(Part({name: None}, read_roi, on_request=True))
    return replace(image, parts=tuple(parts), names=None if parts else {}, unfilled=tuple(unclosed))


def places_by_name(path: Path) -> list[tuple[str, Array]]:
    """Return each ROI's name, and one point of each of its closed contours, in LPS mm."""
    header, places = header_of(path), []
    contours_by_roi = _contours_by_roi(header)
    for roi in header.get("StructureSetROISequence") or ():
        points = []
        for contour in contours_by_roi[int(roi.ROINumber)]:
            numbers = contour.points.split("\\", 3)[:3]
            if contour.kind in _CLOSED and len(numbers) == 3:
                points.append(numbers)
        places.append((_name_of(roi), np.array(points, float).reshape(-1, 3)))
    return places


def _contours_by_roi(header: Any) -> dict[int, list[_Contour]]:
    """Return the contours of each ROI's number. An ROI that is not listed has none."""
    keywords = ("ContourGeometricType", "NumberOfContourPoints", "ContourData")
    tags = [import_library("pydicom.datadict").tag_for_keyword(keyword) for keyword in keywords]
    contours: dict[int, list[_Contour]] = defaultdict(list)
    for roi in header.get("ROIContourSequence") or ():
        of_roi = contours[int(roi.ReferencedROINumber)]
        for item in items_of(roi, "ContourSequence"):
            of_roi.append(_Contour(*(_text_of(item, tag) for tag in tags)))
    return contours


def _text_of(item: Item, tag: int) -> str:
    """Return an element's text as it is stored, since pydicom takes a hundred times as long."""
    element = item.get(tag)
    if element is None or not element.value:
        return ""
    return str(element.value.decode("latin-1").strip(" \0"))


def _name_of(roi: Any) -> str:
    """Return an ROI's name, or "ROI <number>" if it has none.

    A backslash, which a name should not have, makes several values of it. A slash joins them.
    """
    name = roi.get("ROIName") or ""
    if not isinstance(name, str):
        name = "/".join(name)
    return name.strip() or f"ROI {roi.ROINumber}"


def _check_is_whole(header: Any) -> None:
    """Check that the file is not truncated.

    pydicom takes what there is of a short file, and a lost contour would pass for none.
    """
    elements = [header.get_item(tag) for tag in header.keys()]  # noqa: SIM118
    has_short_value = any(
        element.is_raw and len(element.value or b"") < element.length < _UNDEFINED_LENGTH
        for element in elements
    )
    has_end = "ROIContourSequence" in header or "RTROIObservationsSequence" in header
    if not has_end or has_short_value:
        raise MaskError("is truncated: it ends before its contours do")


def _mask(roi: _Roi, grid: RawImage, *, exact: bool) -> RawImage:
    """Return one ROI's mask, filled from its closed contours, as a part on ``grid``."""
    part = replace(grid, cropped=True)
    contours, is_xor = [], []
    with decoding():
        for contour in roi.closed:
            points = _points_of(contour, roi.name)
            if len(points):
                contours.append(points)
                is_xor.append(contour.kind == _XOR)
    if not contours:
        return part.holding(CroppedMask.empty(grid.shape))
    if not roi.in_usual_frame:
        raise GridError(roi.name.message("was drawn in another frame of reference than the others"))
    if len(roi.alike) > 1:
        names = abbreviate(roi.alike)
        warn(
            roi.name.message(
                f"is joined with others of a like name ({names}). If they differ, rename them"
            )
        )
    return part.holding(rasterise(contours, is_xor, grid, roi.name, exact=exact))


def _points_of(contour: _Contour, roi: RoiName) -> Array:
    """Return a closed contour's points in LPS mm, a row for each."""
    if contour.kind not in _CLOSED:
        raise MaskError(roi.message(f"has a contour of the unknown type {contour.kind!r}"))
    numbers = _numbers_in(contour.points)
    count = int(float(contour.length or 0)) or len(numbers) // 3
    if len(numbers) != 3 * count or not np.abs(numbers).max(initial=0) < _FURTHEST:
        raise MaskError(
            roi.message(f"has a damaged contour, with {len(numbers)} numbers for {count} points")
        )
    return numbers.reshape(-1, 3)


def _numbers_in(text: str) -> Array:
    """Parse numbers with backslashes between them.

    Most are spelled as in JSON, which msgspec reads several times as fast. "+1" and ".5" are not.
    """
    if "," not in text:
        with suppress(msgspec.DecodeError):
            listed = text.replace("\\", ",")
            numbers = msgspec.json.decode(f"[{listed}]", type=list[float])
            return np.fromiter(numbers, float, len(numbers))
    return np.array(text.split("\\"), float)
