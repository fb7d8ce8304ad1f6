"""Reading an RTSTRUCT. Its contours have no grid, and get that of the case's other files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.grid_transform import in_3d
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Encoding, Part, RawImage, no_voxels
from monai_consema.errors import GridError, MaskError, warn
from monai_consema.formats.dicom.contours import RoiName, rasterise
from monai_consema.formats.dicom.frame_geometry import CONTOUR_DATA, MANUFACTURER, header_of
from monai_consema.formats.dicom.references import reference_in
from monai_consema.formats.format import decoding
from monai_consema.morphology.boxes import Array
from monai_consema.text import abbreviate

_XOR = "CLOSEDPLANAR_XOR"
_CLOSED, _NOT_CLOSED = ("CLOSED_PLANAR", _XOR), ("POINT", "OPEN_PLANAR", "OPEN_NONPLANAR")

#: In mm. A coordinate beyond it shows that a contour is damaged.
_FURTHEST = 1e5
_UNDEFINED_LENGTH = 0xFFFFFFFF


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
        )
    contours_by_roi: dict[int, list[Any]] = defaultdict(list)
    for item in header.get("ROIContourSequence") or ():
        contours_by_roi[int(item.ReferencedROINumber)] += item.get("ContourSequence") or ()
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
    parts, unclosed = [], []
    for roi, number, name in zip(rois, numbers, names, strict=True):
        closed = [
            contour
            for contour in contours_by_roi[number]
            if contour.get("ContourGeometricType") not in _NOT_CLOSED
        ]
        if contours_by_roi[number] and not closed:
            unclosed.append(name)
            continue
        alike = drawn_names[name_key(name)]
        read_roi = partial(_mask, RoiName(path, name), header, roi, closed, alike, on_grid)
        parts.append(Part({name: None}, read_roi, on_request=True))
    return replace(image, parts=tuple(parts), names=None if parts else {}, unfilled=tuple(unclosed))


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


def _mask(
    roi_name: RoiName,
    header: Any,
    roi: Any,
    closed: Sequence[Any],
    alike: Sequence[str],
    grid: RawImage,
) -> RawImage:
    """Return one ROI's mask, filled from its closed contours, as a cropped part of ``grid``.

    ``alike`` are the names of the drawn ROIs that cannot be told from this one.
    """
    with decoding():
        contours, doubled = _points_of(closed, roi_name)
        roi_frame = roi.get("ReferencedFrameOfReferenceUID")
        usual_frame = reference_in(header).frame_of_reference
    if not contours:
        return replace(grid, data=np.zeros((1, *np.minimum(grid.shape, 2)), np.uint8), cropped=True)
    if roi_frame and roi_frame != usual_frame:
        raise GridError(roi_name.message("was drawn in another frame of reference than the others"))
    if len(alike) > 1:
        names = abbreviate(alike)
        warn(
            roi_name.message(
                f"is joined with others of a like name ({names}). If they differ, rename them"
            )
        )
    if doubled:
        warn(roi_name.message("has a contour twice, which would cancel itself. It counts once"))
    return rasterise(contours, grid, roi_name, exact=header.get("Manufacturer") == MANUFACTURER)


def _points_of(closed: Sequence[Any], roi_name: RoiName) -> tuple[list[Array], bool]:
    """Return each contour's points in LPS mm, and whether a contour was there twice.

    A repeat counts once, unless its type is XOR.
    """
    contours, seen, doubled = [], set(), False
    for item in closed:
        kind, element = item.get("ContourGeometricType"), item.get_item(CONTOUR_DATA)
        if kind not in _CLOSED:
            raise MaskError(roi_name.message(f"has a contour of the unknown type {kind!r}"))
        # From the bytes, since pydicom takes a hundred times as long to make numbers of them.
        text = element.value if element and element.value else b""
        numbers = np.array(text.strip(b" \0").split(b"\\") if text else [], float)
        count = item.get("NumberOfContourPoints") or len(numbers) // 3
        if len(numbers) != 3 * count or not (np.abs(numbers) < _FURTHEST).all():
            raise MaskError(
                roi_name.message(
                    f"has a damaged contour, with {len(numbers)} numbers for {count} points"
                )
            )
        if text in seen and kind != _XOR:
            doubled = True
        elif count:
            contours.append(numbers.reshape(-1, 3))
            seen.add(text)
    return contours, doubled
