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

#: In mm.
_FURTHEST = 1e5


def read(path: Path, voxels: bool, grid: RawImage | None) -> RawImage:
    """Without ``grid``, it gives just the names."""
    if grid is None and voxels:
        raise GridError(
            "an RTSTRUCT has no grid of its own, and no other file of its case states one. Pass "
            "the folder of the series that it was drawn on with --images (images=)"
        )
    header = header_of(path)
    _check_is_whole(header)
    side = RawImage(str(path), no_voxels((1, 2, 2, 2)), "volume", np.eye(4), Encoding())
    if grid:
        shape = (1, *in_3d(grid.shape))
        side = replace(
            side,
            data=no_voxels(shape),
            affine=grid.affine,
            series=grid.series,
            cropped=grid.cropped,
        )
    drawn: dict[int, list[Any]] = defaultdict(list)
    for item in header.get("ROIContourSequence") or ():
        drawn[int(item.ReferencedROINumber)] += item.get("ContourSequence") or ()
    rois = header.get("StructureSetROISequence") or ()
    numbers = [int(roi.ROINumber) for roi in rois]
    if len(set(numbers)) < len(numbers) or not drawn.keys() <= set(numbers):
        raise MaskError(
            "its contours and its ROIs are not numbered alike, so their names are unknown"
        )
    on_grid, parts, unclosed = replace(side, name=grid.name if grid else side.name), [], []
    names = [*map(_name_of, rois)]
    by_key = defaultdict(list)
    for number, name in zip(numbers, names, strict=True):
        if drawn[number]:
            by_key[name_key(name)].append(name)
    for roi, number, name in zip(rois, numbers, names, strict=True):
        closed = [c for c in drawn[number] if c.get("ContourGeometricType") not in _NOT_CLOSED]
        if drawn[number] and not closed:
            unclosed.append(name)
            continue
        alike = by_key[name_key(name)]
        read_roi = partial(_mask, RoiName(path, name), header, roi, closed, alike, on_grid)
        parts.append(Part({name: None}, read_roi, on_request=True))
    return replace(side, parts=tuple(parts), names=None if parts else {}, unfilled=tuple(unclosed))


def _name_of(roi: Any) -> str:
    """A backslash, which a name should not have, makes several values of it."""
    name = roi.get("ROIName") or ""
    return (name if isinstance(name, str) else "/".join(name)).strip() or f"ROI {roi.ROINumber}"


def _check_is_whole(header: Any) -> None:
    """pydicom takes what there is of a short file, and a lost contour would pass for none."""
    elements = [header.get_item(tag) for tag in header.keys()]  # noqa: SIM118
    lengths = [(e.length, len(e.value or b"")) for e in elements if e.is_raw]
    has_end = "ROIContourSequence" in header or "RTROIObservationsSequence" in header
    if not has_end or any(found < stated < 0xFFFFFFFF for stated, found in lengths):
        raise MaskError("is truncated: it ends before its contours do")


def _mask(
    roi_name: RoiName,
    header: Any,
    roi: Any,
    closed: Sequence[Any],
    alike: Sequence[str],
    grid: RawImage,
) -> RawImage:
    """``alike`` are the names of the drawn ROIs that cannot be told from this one."""
    with decoding():
        contours, doubled = _points_of(closed, roi_name)
        own, usual = (
            roi.get("ReferencedFrameOfReferenceUID"),
            reference_in(header).frame_of_reference,
        )
    if not contours:
        return replace(grid, data=np.zeros((1, *np.minimum(grid.shape, 2)), np.uint8), cropped=True)
    if own and own != usual:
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
    """Also whether one was there twice."""
    contours, seen, doubled = [], set(), False
    for item in closed:
        kind, element = item.get("ContourGeometricType"), item.get_item(CONTOUR_DATA)
        if kind not in _CLOSED:
            raise MaskError(roi_name.message(f"has a contour of the unknown type {kind!r}"))
        # From the bytes, since pydicom takes a hundred times as long to make numbers of them.
        text = (element and element.value) or b""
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
