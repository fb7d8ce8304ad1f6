"""Reading a DICOM-SEG, whose slices get their place from a whole grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import in_3d
from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.data.raw_image import Encoding, Part, RawImage, check_size, no_voxels
from monai_consema.errors import GridError, MaskError, warn
from monai_consema.formats.dicom.frame_geometry import (
    POSITION_TOLERANCE,
    Planes,
    header_of,
    import_library,
    per_frame,
)
from monai_consema.formats.dicom.references import reference_in
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, whole_box

_BACKGROUND = ("DCM", "125040")


def read(path: Path, voxels: bool, grid: RawImage | None) -> RawImage:
    """On as many slices as ``grid`` has. Without ``grid``, it gives just the names."""
    header = header_of(path)
    planes, frames = Planes.of([header]), int(header.get("NumberOfFrames") or 1)
    check_size((*planes.size, frames), math.ceil(header.BitsAllocated / 8))
    if frames != len(planes.positions):
        raise MaskError(f"has {frames} frames, but places {len(planes.positions)}")
    if grid is None and voxels:
        raise GridError(
            "a DICOM-SEG leaves empty slices out, and a set must be free to grow into them. Pass "
            "the folder of its source series with --images (images=)"
        )
    affine, slices, depth = _placed(planes, header, grid)
    shape = (1, *planes.size, depth)
    check_size(shape, 4)
    series = grid.series if grid else None
    side = RawImage(
        str(path), no_voxels(shape), "volume", affine, Encoding(), cropped=True, series=series
    )
    return replace(side, parts=tuple(_parts(path, header, side, slices)))


def _placed(planes: Planes, header: Any, grid: RawImage | None) -> tuple[Array, Array, int]:
    """The affine, each frame's slice, and the number of slices."""
    if grid is None:
        span = max(np.ptp(planes.positions @ planes.normal), 1)
        affine, slices, _ = planes.stacked(planes.normal * span)
        return affine, slices, int(slices.max()) + 1
    # Gaps between the stored slices say nothing of their spacing, so that is the grid's.
    axes = (LPS_TO_RAS @ usable_affine(grid))[:3, :3].T
    across = int(np.argmax(np.abs(axes @ planes.normal) / np.linalg.norm(axes, axis=1)))
    affine, slices, misfit = planes.stacked(axes[across])
    if misfit > POSITION_TOLERANCE:
        raise GridError(f"its frames do not lie on the slices of {grid.name}")
    step, count = abs(axes[across] @ planes.normal), in_3d(grid.shape)[across]
    # Slices may overlap, and the stated spacing may be stale: neighbours or the source show that.
    source, has_neighbours = reference_in(header), 1 in np.diff(np.unique(slices))
    own_slices = has_neighbours or grid.series in source.series or count in (1, len(source.images))
    if planes.thickness > 1.5 * step and not own_slices:
        raise GridError(
            f"its slices are {planes.thickness:g} mm, but those of {grid.name} are {step:.3g} mm, "
            "so it would be read as stripes. Resample one to the other's grid, as NIfTI"
        )
    corners = np.array([[0, 0, 0, 1], [*(np.array(in_3d(grid.shape)) - 1), 1]])
    reach = np.rint(np.linalg.solve(affine, usable_affine(grid) @ corners.T)[2])
    first, last = int(min(0, *reach)), int(max(slices.max(), *reach))
    affine[:, 3] = affine @ [0, 0, first, 1]
    return affine, slices - first, last - first + 1


def _parts(path: Path, header: Any, side: RawImage, slices: Array) -> Iterator[Part]:
    is_map = header.SegmentationType == "LABELMAP"
    described = {int(item.SegmentNumber): item for item in header.SegmentSequence}
    owners = (
        []
        if is_map
        else per_frame(header, "SegmentIdentificationSequence", "ReferencedSegmentNumber")
    )
    if unknown := set(owners) - set(described):
        raise MaskError(f"has frames of the segment {min(unknown)}, which it does not describe")
    full = float(header.get("MaximumFractionalValue") or 1)

    @cache
    def pixels() -> Any:
        return import_library("pydicom").dcmread(path)

    def frames_of(number: int) -> list[int]:
        return [index for index in range(len(slices)) if is_map or owners[index] == number]

    def values(number: int, scale: float = full) -> Array:
        data = np.zeros(side.data.shape, np.uint8 if scale == 1 else np.float32, order="F")
        try:
            for index in frames_of(number):
                frame, plane = _frame(pixels(), index).T, data[0, ..., slices[index]]
                own = frame == number if is_map else frame if scale == 1 else frame / scale
                plane[...] = np.maximum(plane, own)
        except Exception as error:
            raise MaskError(f"cannot be read (damaged or truncated): {error}") from error
        return data

    @cache
    def is_plain_mask() -> bool:
        frames = (_frame(pixels(), index) for index in range(len(slices)))
        if max(frame.max() for frame in frames) != 1:
            return False
        warn(Message(path, f"holds only 0 and 1, of at most {full:g}, and is read as a plain mask"))
        return True

    def mask(number: int) -> RawImage:
        data = values(number)
        is_faint = full > 1 and 0 < data.max() < 1.5 / full
        data = values(number, 1) if is_faint and is_plain_mask() else data
        own = slices[frames_of(number)].tolist() or [0]
        filled = *whole_box(side.shape[:2]), slice(min(own), max(own) + 1)
        return replace(side, data=data, encoding=Encoding(filled=filled))

    backgrounds = {number for number, item in described.items() if _is_background(item)}
    if is_map:
        backgrounds |= {header.get("PixelPaddingValue", None if backgrounds else 0)}
    for number, item in described.items():
        if number in backgrounds:
            continue
        name = _name_of(item)
        yield Part(
            {name: None},
            partial(mask, number),
            full_name=_with_modifiers(name, item),
            read_soft=partial(values, number) if full > 1 else None,
        )


def _frame(dataset: Any, index: int) -> Array:
    if dataset.BitsAllocated > 1 or dataset.file_meta.TransferSyntaxUID.is_compressed:
        return np.asarray(import_library("pydicom.pixels").pixel_array(dataset, index=index))
    # Frames of single bits follow each other without a gap, so one may begin inside a byte.
    size = dataset.Rows * dataset.Columns
    start, skipped = divmod(index * size, 8)
    packed = np.frombuffer(dataset.PixelData, np.uint8, (skipped + size + 7) // 8, start)
    return np.unpackbits(packed, bitorder="little")[skipped : skipped + size].reshape(
        dataset.Rows, dataset.Columns
    )


def _type_of(item: Any) -> Any:
    return (item.get("SegmentedPropertyTypeCodeSequence") or [{}])[0]


def _is_background(item: Any) -> bool:
    code = _type_of(item)
    return (code.get("CodingSchemeDesignator"), code.get("CodeValue")) == _BACKGROUND


def _name_of(item: Any) -> str:
    name = item.get("SegmentLabel") or _type_of(item).get("CodeMeaning")
    return str(name or f"Segment {item.SegmentNumber}").strip()


def _with_modifiers(name: str, item: Any) -> str | None:
    """Such as the side. Some writers put them beside the type, and not inside it."""
    holders, key = (_type_of(item), item), "SegmentedPropertyTypeModifierCodeSequence"
    words = [_meaning(code) for holder in holders for code in holder.get(key) or ()]
    return " ".join([name, *dict.fromkeys(words)]) if words else None


def _meaning(code: Any) -> str:
    """A side is known by its code, however a writer spells it."""
    own = import_library("pydicom.sr.coding").Code(
        code.get("CodeValue"), code.get("CodingSchemeDesignator"), code.get("CodeMeaning")
    )
    sides = import_library("pydicom.sr.codedict").codes.cid244.concepts.values()
    return str(next((side for side in sides if side == own), own).meaning)
