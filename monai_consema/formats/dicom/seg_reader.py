"""Reading a DICOM-SEG, whose slices get their place from a whole grid."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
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
    BEYOND_THE_RUN,
    POSITION_TOLERANCE,
    Planes,
    header_of,
    import_library,
    per_frame,
    slice_places,
    stated_depths,
    within_slices,
)
from monai_consema.formats.dicom.references import reference_in
from monai_consema.formats.dicom.seg_frames import Frames
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Shape, box_shape, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.run_lengths import LayerRuns

#: DICOM's code for the segment type "Background".
_BACKGROUND = ("DCM", "125040")


def read(path: Path, voxels: bool, grid: RawImage | None) -> RawImage:
    """Read a DICOM-SEG onto at least the slices of ``grid``, with a lazy part for each segment.

    Without ``grid``, it gives just the names.
    """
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
    image = RawImage(str(path), no_voxels(shape), "volume", affine, Encoding(), cropped=True)
    if grid:
        image = replace(image, series=grid.series, gaps=grid.gaps)
    return replace(image, parts=tuple(_parts(path, header, image, slices)))


def _placed(planes: Planes, header: Any, grid: RawImage | None) -> tuple[Array, Array, int]:
    """Return the affine, each frame's slice, and the number of slices.

    The slices have the spacing of ``grid``, and span both it and the frames.
    """
    if grid is None:
        span = max(np.ptp(planes.positions @ planes.normal), 1)
        affine, slices, _ = planes.stacked(planes.normal * span)
        return affine, slices, int(slices.max()) + 1
    # Gaps between the stored slices say nothing of their spacing, so that is the grid's.
    axes = (LPS_TO_RAS @ usable_affine(grid))[:3, :3].T
    across = int(np.argmax(np.abs(axes @ planes.normal) / np.linalg.norm(axes, axis=1)))
    if grid.gaps:
        places = slice_places(planes.positions, grid)
        if across != 2 or not within_slices(places, grid.shape[2]).all():
            raise GridError(f"has frames {BEYOND_THE_RUN}")
    affine, slices, misfit = planes.stacked(axes[across])
    if misfit > POSITION_TOLERANCE:
        raise GridError(f"its frames do not lie on the slices of {grid.name}")
    _check_thickness(header, slices, abs(axes[across] @ planes.normal), grid, across)
    corners = np.array([[0, 0, 0, 1], [*(np.array(in_3d(grid.shape)) - 1), 1]])
    reach = np.rint(np.linalg.solve(affine, usable_affine(grid) @ corners.T)[2])
    first, last = int(min(0, *reach)), int(max(slices.max(), *reach))
    affine[:, 3] = affine @ [0, 0, first, 1]
    return affine, slices - first, last - first + 1


def _check_thickness(header: Any, slices: Array, step: float, grid: RawImage, across: int) -> None:
    """Refuse frames that each stand for several of the grid's slices, which are ``step`` apart.

    A file that states 5 mm on a grid of 1 mm may only have copied a stale spacing from its source,
    or the thickness of slices that overlap. Frames on neighbouring slices show that, and frames
    5 mm apart show the opposite. Lone frames that were made on this very grid get a warning.
    """
    gaps, count = np.diff(np.unique(slices)), in_3d(grid.shape)[across]
    if 1 in gaps or count == 1:
        return
    spacing, thickness = stated_depths(header)
    borne_out = [
        depth for depth in (spacing, thickness) if np.isclose(gaps * step, depth, rtol=0.05).any()
    ]
    stated = max(borne_out, default=spacing or thickness)
    if stated <= 1.5 * step:
        return
    finding = f"its slices are {stated:g} mm, but those of {grid.name} are {step:.3g} mm"
    advice = "one to the other's grid, as NIfTI"
    source = reference_in(header)
    is_source_grid = grid.series in source.series or count == len(source.images)
    if borne_out or not is_source_grid:
        raise GridError(f"{finding}, so it would be read as stripes. Resample {advice}")
    cause = f"{finding}. Each frame is read as one slice. If it stands for more, resample {advice}"
    warn(Message(header.filename, cause))


def _parts(path: Path, header: Any, image: RawImage, slices: Array) -> Iterator[Part]:
    """Yield a part for each segment but the background. Pixels are read when a part first is."""
    is_map = header.SegmentationType == "LABELMAP"
    described = {int(item.SegmentNumber): item for item in header.SegmentSequence}
    frame_segments = []
    if not is_map:
        frame_segments = per_frame(
            header, "SegmentIdentificationSequence", "ReferencedSegmentNumber"
        )
    if unknown := set(frame_segments) - set(described):
        raise MaskError(f"has frames of the segment {min(unknown)}, which it does not describe")
    full = float(header.get("MaximumFractionalValue") or 1)

    frames_by_segment = defaultdict(list)
    for index, number in enumerate(frame_segments):
        frames_by_segment[int(number)].append(index)

    @cache
    def pixels() -> Frames:
        with _decoding_pixels():
            return Frames(path)

    @cache
    def label_map() -> LayerRuns:
        """Return a label map's frames as one image, stacked in the order of the file."""
        with _decoding_pixels():
            frames = [pixels().frame(index) for index in range(len(slices))]
        return LayerRuns(np.stack(frames).T[None])

    def values(number: int, scale: float = full) -> Array:
        """Return a segment's volume, with fractional values divided by ``scale``."""
        data = np.zeros(image.data.shape, np.uint8 if scale == 1 else np.float32, order="F")
        with _decoding_pixels():
            for index in frames_by_segment[number]:
                frame = pixels().frame(index).T
                if scale != 1:
                    frame = frame / scale
                plane = data[0, ..., slices[index]]
                plane[...] = np.maximum(plane, frame)
        return data

    @cache
    def is_plain_mask() -> bool:
        """Return whether a fractional file holds only 0 and 1, and warn once if so."""
        frames = (pixels().frame(index) for index in range(len(slices)))
        if max(frame.max() for frame in frames) != 1:
            return False
        warn(Message(path, f"holds only 0 and 1, of at most {full:g}, and is read as a plain mask"))
        return True

    def placed(number: int, stacked: CroppedMask, places: Array) -> RawImage:
        """Return a segment's binary frames as an image, each on its slice."""
        segment = _on_slices(stacked, places, image.shape)
        _warn_of_stripes(path, _name_of(described[number]), segment.data)
        return image.holding(segment)

    def mask(number: int) -> RawImage:
        """Return a segment as an image. Values of only 0 and 1, out of 255, make a mask."""
        frames = frames_by_segment[number]
        if is_map:
            return placed(number, label_map().mask(0, number), slices)
        if pixels().are_packed:
            with _decoding_pixels():
                stacked = pixels().mask(frames)
            return placed(number, stacked, slices[frames])
        data = values(number)
        is_faint = full > 1 and 0 < data.max() < 1.5 / full
        if is_faint and is_plain_mask():
            data = values(number, 1)
        drawn_slices = slices[frames].tolist() or [0]
        filled = *whole_box(image.shape[:2]), slice(min(drawn_slices), max(drawn_slices) + 1)
        _warn_of_stripes(path, _name_of(described[number]), data[0][filled])
        return replace(image, data=data, encoding=Encoding(filled=filled))

    backgrounds: set[int | None] = {
        number for number, item in described.items() if _is_background(item)
    }
    if is_map:
        # The padding value is background too. If the file states no background at all, 0 is.
        default = None if backgrounds else 0
        backgrounds.add(header.get("PixelPaddingValue", default))
    for number, item in described.items():
        if number in backgrounds:
            continue
        name = _name_of(item)
        yield Part(
            {name: None},
            partial(mask, number),
            full_name=_with_modifiers(name, item),
            read_soft=partial(values, number) if full > 1 and not is_map else None,
        )


def _on_slices(stacked: CroppedMask, slices: Array, shape: Shape) -> CroppedMask:
    """Move each frame of a stack to its slice, in an image of ``shape``. Frames may share one."""
    if not stacked.data.size:
        return CroppedMask.empty(shape)
    places = slices[stacked.box[2]]
    box = (*stacked.box[:2], slice(int(places.min()), int(places.max()) + 1))
    for step in (1, -1):
        if (np.diff(places) == step).all():
            return CroppedMask(shape, box, stacked.data[..., ::step])
    data = np.zeros(box_shape(box), bool, order="F")
    for index, place in enumerate(places - places.min()):
        data[..., place] |= stacked.data[..., index]
    return CroppedMask(shape, box, data)


def _warn_of_stripes(path: Path, name: str, voxels: Array) -> None:
    """Warn if a segment mostly skips slices, and goes on in the same place beyond them.

    One that overlaps itself on the slices 1, 3 and 5 does. Two lesions, one over another, do not.
    """
    drawn = np.flatnonzero(voxels.any(axis=(0, 1)))
    skips = 0
    for below, above in itertools.pairwise(drawn):
        if above - below > 1 and np.logical_and(voxels[..., below], voxels[..., above]).any():
            skips += 1
    if skips > 1 and 2 * skips > len(drawn) - 1:
        warn(
            Message(
                path,
                f"the segment {name} is on only {len(drawn)} of the {np.ptp(drawn) + 1} slices "
                "that it spans, and is read as stripes. If the others were only skipped, fill "
                "between the slices in the program that drew it",
            )
        )


@contextmanager
def _decoding_pixels() -> Iterator[None]:
    """Turn a decoder's error into ours. Parts are read long after their file was opened."""
    try:
        yield
    except Exception as error:
        raise MaskError(f"cannot be read (damaged or truncated): {error}") from error


def _type_of(item: Any) -> Any:
    """Return the code of what a segment shows, or an empty mapping."""
    return (item.get("SegmentedPropertyTypeCodeSequence") or [{}])[0]


def _is_background(item: Any) -> bool:
    code = _type_of(item)
    return (code.get("CodingSchemeDesignator"), code.get("CodeValue")) == _BACKGROUND


def _name_of(item: Any) -> str:
    """Return a segment's label, or else the meaning of its type, or else "Segment <number>"."""
    name = item.get("SegmentLabel") or _type_of(item).get("CodeMeaning")
    return str(name or f"Segment {item.SegmentNumber}").strip()


def _with_modifiers(name: str, item: Any) -> str | None:
    """Return a segment's name with its modifiers, as in "Kidney Left", or None if it has none.

    Some writers put them beside the type, and not inside it.
    """
    modifiers = []
    for holder in (_type_of(item), item):
        for code in holder.get("SegmentedPropertyTypeModifierCodeSequence") or ():
            modifiers.append(_meaning(code))
    if not modifiers:
        return None
    return " ".join([name, *dict.fromkeys(modifiers)])


def _meaning(code: Any) -> str:
    """Return a code's meaning. A laterality gets DICOM's word (CID 244), however it is spelled."""
    stated = import_library("pydicom.sr.coding").Code(
        code.get("CodeValue"), code.get("CodingSchemeDesignator"), code.get("CodeMeaning")
    )
    for laterality in import_library("pydicom.sr.codedict").codes.cid244.concepts.values():
        if laterality == stated:
            return str(laterality.meaning)
    return str(stated.meaning)
