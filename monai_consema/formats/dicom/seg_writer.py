"""Writing a binary DICOM-SEG on the slices of its source series, a frame at a time.

highdicom wants all segments whole. So it makes the header from a stand-in of a few pixels a slice,
and the true frames and their descriptions are appended to that.
"""

from __future__ import annotations

import itertools
import struct
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema import __version__
from monai_consema.data.grid_transform import GridTransform
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import OutputError
from monai_consema.formats.dicom.element_encoding import (
    MAX_VALUE_BYTES,
    element,
    element_header,
    encode_elements,
    item,
)
from monai_consema.formats.dicom.frame_geometry import (
    MANUFACTURER,
    import_library,
    per_frame,
    slice_places,
)
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.dicom.writer_common import (
    SERIES_NUMBER,
    character_set,
    check_identifiers,
    fit_description,
    repair_headers,
    transform_onto,
    unique_names,
    voxels_on_grid,
)
from monai_consema.formats.format import ViewerSegment
from monai_consema.morphology.boxes import Array, Shape

_FRAME_CONTENT, _DIMENSION_INDEX = 0x00209111, 0x00209157
_SEGMENT_IDENTIFICATION, _SEGMENT_NUMBER = 0x0062000A, 0x0062000B
_PER_FRAME, _PIXEL_DATA = 0x52009230, 0x7FE00010
_STAND_IN_SIDE = 4


def write_segmentation(
    path: Path, shown: Sequence[ViewerSegment], frame: RawImage, series: Series, summary: str
) -> None:
    """Write the segments as one DICOM-SEG of ``series``, leaving empty frames out.

    ``frame`` is the grid that the masks are on. ``summary`` describes the new series.
    """
    headers, grid, slices = series.stack()
    check_identifiers(series, headers)
    grid_transform = transform_onto(grid, frame)
    columns, rows, depth = grid.shape
    # Whether each segment has a frame on each slice.
    drawn = np.zeros((len(shown), depth), bool)
    for index, segment in enumerate(shown):
        box, data = voxels_on_grid(segment, grid_transform)
        drawn[index, box[-1]] = data.any(axis=(0, 1))
    if not drawn.any():
        # A file needs frames, if only empty ones.
        drawn[:2] = True
    bits = int(drawn.sum()) * rows * columns
    # In bytes, rounded up to an even number.
    size = (bits + 15) // 16 * 2
    if size > MAX_VALUE_BYTES:
        raise OutputError(
            f"its {drawn.sum():,} frames take {size / 1e9:.1f} GB, which no DICOM-SEG can hold. "
            "Use --format rtstruct or nifti"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = _stand_in(headers, drawn[:, slices].max(axis=0), shown, summary)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise OutputError(f"no DICOM-SEG can be made for {series}: {error}") from error
    order = _slices_in(header, grid)
    groups = _frame_groups(header.PerFrameFunctionalGroupsSequence, drawn[:, order])
    del header[_PER_FRAME], header[_PIXEL_DATA]
    header.Rows, header.Columns, header.NumberOfFrames = rows, columns, int(drawn.sum())
    pairs = itertools.combinations((segment.mask for segment in shown), 2)
    header.SegmentsOverlap = "YES" if any(one.meets(other) for one, other in pairs) else "NO"
    header.save_as(path)
    with path.open("ab") as file:
        file.write(element(_PER_FRAME, groups, b"SQ") + element_header(_PIXEL_DATA, size, b"OB"))
        frames = (
            _frames(segment, grid_transform, order[has_frame[order]], (rows, columns))
            for segment, has_frame in zip(shown, drawn, strict=True)
        )
        written = 0
        for block in _packed(itertools.chain.from_iterable(frames)):
            written += file.write(block)
        file.write(bytes(size - written))


def _stand_in(
    headers: Sequence[Any], used: Array, shown: Sequence[ViewerSegment], summary: str
) -> Any:
    """Return a DICOM-SEG with tiny frames, whose header the real file takes over.

    Its first segment has a frame for each of the source's frames that is ``used``.
    """
    highdicom, descriptions = import_library("highdicom"), _descriptions(shown)
    repair_headers(headers)
    for header in headers:
        header.Rows = header.Columns = _STAND_IN_SIDE
    # With a single segment, highdicom would not name it in each frame.
    pixels = np.zeros((len(used), _STAND_IN_SIDE, _STAND_IN_SIDE, 2), np.uint8)
    pixels[used, ..., 0] = 1
    new_text = "".join(segment.name() + segment.description for segment in shown)
    result = highdicom.seg.Segmentation(
        headers,
        pixels,
        "BINARY",
        descriptions[:2],
        series_instance_uid=highdicom.UID(),
        series_number=SERIES_NUMBER,
        sop_instance_uid=highdicom.UID(),
        instance_number=1,
        manufacturer=MANUFACTURER,
        manufacturer_model_name=MANUFACTURER,
        software_versions=__version__,
        device_serial_number="0",
        series_description=summary[:64],
        content_description=summary[:64],
        content_label="CONFORMAL",
        specific_character_set=character_set(headers[0], new_text),
        transfer_syntax_uid=import_library("pydicom").uid.ExplicitVRLittleEndian,
    )
    result.SegmentSequence = descriptions
    return result


def _descriptions(shown: Sequence[ViewerSegment]) -> list[Any]:
    """Return the items of the SegmentSequence: each segment's name, description and colour."""
    highdicom, codes = import_library("highdicom"), import_library("pydicom.sr.codedict").codes
    algorithm = highdicom.AlgorithmIdentificationSequence(
        MANUFACTURER, codes.cid7162.MorphologicalOperations, __version__
    )
    tissue, descriptions = codes.SCT.Tissue, []
    for number, (segment, name) in enumerate(zip(shown, unique_names(shown), strict=True), start=1):
        description = highdicom.seg.SegmentDescription(
            number, name, tissue, tissue, "AUTOMATIC", algorithm
        )
        description.SegmentDescription = fit_description(segment.description)
        rgb = [round(255 * share) for share in segment.colour]
        description.RecommendedDisplayCIELabValue = list(
            highdicom.color.CIELabColor.from_rgb(*rgb).value
        )
        descriptions.append(description)
    return descriptions


def _slices_in(header: Any, grid: RawImage) -> Array:
    """Return the grid's slice for each of the header's frames."""
    positions = np.array(per_frame(header, "PlanePositionSequence", "ImagePositionPatient"), float)
    return np.asarray(np.rint(slice_places(positions, grid)), int)


def _frame_groups(of_slices: Sequence[Any], drawn: Array) -> bytes:
    """Encode the items of the PerFrameFunctionalGroupsSequence, segment by segment.

    ``of_slices`` has the stand-in's item for each slice. ``drawn`` says for each segment on which
    of these slices it has a frame.
    """
    # Elements are in the order of their tags, so a slice's go before and after the frame's content.
    before = [_encode_between(groups, 0, _FRAME_CONTENT) for groups in of_slices]
    after = [
        _encode_between(groups, _FRAME_CONTENT, _SEGMENT_IDENTIFICATION) for groups in of_slices
    ]
    groups = []
    for segment, place in np.argwhere(drawn).tolist():
        index = element(_DIMENSION_INDEX, struct.pack("<II", segment + 1, place + 1), b"UL")
        number = element(_SEGMENT_NUMBER, struct.pack("<H", segment + 1), b"US")
        content = element(_FRAME_CONTENT, item(index), b"SQ")
        identification = element(_SEGMENT_IDENTIFICATION, item(number), b"SQ")
        groups.append(item(before[place], content, after[place], identification))
    return b"".join(groups)


def _encode_between(dataset: Any, low: int, high: int) -> bytes:
    """Encode the elements whose tags lie strictly between ``low`` and ``high``."""
    return encode_elements((entry for entry in dataset if low < entry.tag < high), explicit=True)


def _frames(
    segment: ViewerSegment, grid_transform: GridTransform, slices: Array, shape: Shape
) -> Iterator[Array]:
    """Yield a segment's whole frame on each of these slices. One array is reused for all."""
    (columns, rows, slab), data = voxels_on_grid(segment, grid_transform)
    frame = np.zeros(shape, bool)
    for index in slices:
        if data.size:
            frame[rows, columns] = data[..., index - slab.start].T
        yield frame


def _packed(frames: Iterable[Array]) -> Iterator[bytes]:
    """Yield the frames at one bit a pixel.

    They follow each other without a gap, so one may begin inside a byte.
    """
    leftover = np.zeros(0, bool)
    for frame in frames:
        bits = np.append(leftover, frame) if leftover.size else frame.ravel()
        whole = bits.size // 8 * 8
        yield np.packbits(bits[:whole], bitorder="little").tobytes()
        leftover = bits[whole:].copy()
    yield np.packbits(leftover, bitorder="little").tobytes()
