"""Reading a DICOM-SEG, whose slices get their place from a whole grid."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import GridError, MaskError, OutputError
from monai_consema.io.formats.dicom.planes import (
    NOISE,
    Planes,
    header_of,
    is_segmentation,
    library,
    per_frame,
)
from monai_consema.io.formats.format import Format
from monai_consema.masks.grid import usable_affine
from monai_consema.masks.orientation import LPS_TO_RAS
from monai_consema.masks.placement import in_3d
from monai_consema.masks.stored import Encoding, Part, Stored, check_size, no_voxels
from monai_consema.morphology.patch import Array, Patch


def read(path: Path, voxels: bool, grid: Stored | None = None) -> Stored:
    """On as many slices as ``grid`` has. Without ``grid``, it gives just the names."""
    grid = grid if grid and grid.kind == "volume" and not grid.placeholder else None
    if not is_segmentation(path):
        raise MaskError("is no DICOM-SEG. Pass scans with --images, and convert an RTSTRUCT first")
    header = header_of(path)
    planes, frames = Planes.of([header]), int(header.get("NumberOfFrames") or 1)
    check_size((*planes.size, frames), 1)
    if frames != len(planes.positions):
        raise MaskError(f"has {frames} frames, but places {len(planes.positions)}")
    if grid is None and voxels:
        raise GridError(
            "a DICOM-SEG leaves empty slices out, and a set must be free to grow into them. Pass "
            "the folder of its source series with --images (images=)"
        )
    # Gaps between the stored slices say nothing of their spacing, so that is the grid's.
    axes = (
        (LPS_TO_RAS @ usable_affine(grid))[:3, :3].T
        if grid
        else [planes.normal * max(np.ptp(planes.positions @ planes.normal), 1)]
    )
    step = max(axes, key=lambda axis: abs(axis @ planes.normal) / np.linalg.norm(axis))
    affine, slices, misfit = planes.stacked(step)
    if grid and misfit > NOISE:
        raise GridError(f"its frames do not lie on the slices of {grid.name}")
    ends = [0, int(slices.max())]
    if grid:
        corners = np.array([[0, 0, 0, 1], [*(np.array(in_3d(grid.shape)) - 1), 1]])
        ends += (
            np.rint(np.linalg.solve(affine, usable_affine(grid) @ corners.T)[2])
            .astype(int)
            .tolist()
        )
    affine[:, 3], slices = affine @ [0, 0, min(ends), 1], slices - min(ends)
    shape = (1, *planes.size, max(ends) - min(ends) + 1)
    check_size(shape, 4)
    whole_side = Stored(
        str(path),
        no_voxels(shape),
        "volume",
        affine,
        Encoding(filled=(int(slices.min()), int(slices.max()) + 1)),
        cropped=True,
    )

    is_map = header.SegmentationType == "LABELMAP"
    names = {int(item.SegmentNumber): _name_of(item) for item in header.SegmentSequence}
    owners = (
        []
        if is_map
        else per_frame(header, "SegmentIdentificationSequence", "ReferencedSegmentNumber")
    )
    if unknown := set(owners) - set(names):
        raise MaskError(f"has frames of the segment {min(unknown)}, which it does not describe")
    full = float(header.get("MaximumFractionalValue") or 1)

    @cache
    def pixels() -> Any:
        return library("pydicom").dcmread(path)

    def segment(number: int) -> Stored:
        data = np.zeros(shape, np.uint8 if full == 1 else np.float32, order="F")
        try:
            for index, place in enumerate(slices):
                if is_map or owners[index] == number:
                    frame = _frame(pixels(), index).T
                    values = frame == number if is_map else frame if full == 1 else frame / full
                    data[0, ..., place] = np.maximum(data[0, ..., place], values)
        except Exception as error:
            raise MaskError(f"cannot be read (damaged or truncated): {error}") from error
        return replace(whole_side, data=data)

    background = header.get("PixelPaddingValue", 0) if is_map else None
    parts = (
        Part({name: None}, partial(segment, number))
        for number, name in names.items()
        if number != background
    )
    return replace(whole_side, parts=tuple(parts))


def _frame(dataset: Any, index: int) -> Array:
    if dataset.BitsAllocated > 1 or dataset.file_meta.TransferSyntaxUID.is_compressed:
        return np.asarray(library("pydicom.pixels").pixel_array(dataset, index=index))
    # Frames of single bits follow each other without a gap, so one may begin inside a byte.
    size = dataset.Rows * dataset.Columns
    start, skipped = divmod(index * size, 8)
    packed = np.frombuffer(dataset.PixelData, np.uint8, (skipped + size + 7) // 8, start)
    return np.unpackbits(packed, bitorder="little")[skipped : skipped + size].reshape(
        dataset.Rows, dataset.Columns
    )


def _name_of(item: Any) -> str:
    coded = (
        code.get("CodeMeaning") for code in item.get("SegmentedPropertyTypeCodeSequence") or ()
    )
    return str(
        item.get("SegmentLabel") or next(coded, None) or f"Segment {item.SegmentNumber}"
    ).strip()


def _write(_like: Stored, _mask: Patch, path: Path, _title: str) -> None:
    raise OutputError(
        f"{path}: a DICOM-SEG holds all of a case's masks, and is not written one by one"
    )


FORMAT = Format({".dcm": ".dcm"}, read, _write, read_onto=read)
