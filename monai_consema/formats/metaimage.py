"""MetaImage: .mha, and .mhd with its voxels in other files."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.orientation import axis_codes
from monai_consema.data.raw_image import RawImage, check_size
from monai_consema.errors import MaskError
from monai_consema.formats.compressed_writing import Piece, deflate, pieces_of
from monai_consema.formats.format import Format
from monai_consema.formats.gzip_zlib import Zlib
from monai_consema.formats.text_header_images import (
    Raster,
    affine_from_lps,
    crop_writer,
    raster_like,
    read_raster,
)
from monai_consema.formats.voxel_payloads import (
    AT_THE_END,
    Coding,
    Payload,
    files_beside,
    header_lines,
    numbered_names,
)
from monai_consema.morphology.boxes import Array, Box, Shape
from monai_consema.morphology.cropped_mask import CroppedMask

_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
    # These have four bytes on every system.
    "LONG": "i4",
    "ULONG": "u4",
}
_LAST = "ElementDataFile"
#: Of the names for one thing, the first that a file has counts, as in ITK.
_ORIGIN = ("ImagePosition", "Origin", "Offset", "Position", "ElementOrigin")
_DIRECTIONS = ("TransformMatrix", "Rotation", "Orientation", "ElementDirection")
_SPACING = ("ElementSpacing", "ElementSize")
_BIG_ENDIAN = ("BinaryDataByteOrderMSB", "ElementByteOrderMSB")


def read(path: Path, voxels: bool) -> RawImage:
    """Read a MetaImage file, whose voxels follow its header or lie in other files."""
    listed_files = []
    with path.open("rb") as file:
        lines = header_lines(file)
        fields = _read_fields(lines)
        if _has_list(fields[_LAST]):
            listed_files = [line.strip() for line in lines if line.strip()]
        header_end = file.tell()
    raster = _raster(fields)
    payload = _payload(path, fields, header_end, listed_files, raster.shape)
    return read_raster(path, raster, payload, voxels)


def _read_fields(lines: Iterable[str]) -> dict[str, str]:
    """Parse the header's lines up to its last field, and check that the needed ones are there."""
    fields: dict[str, str] = {}
    for line in lines:
        if match := re.fullmatch(r"([^=:]*)[=:](.*)", line):
            fields[match[1].strip()] = match[2].strip()
        elif fields and re.fullmatch(r"[-+.\deE\s]+", line):
            # A line of numbers continues the field before it.
            previous = next(reversed(fields))
            fields[previous] += f" {line.strip()}".rstrip()
        elif line.strip() and not line.lstrip().startswith(("#", "//")):
            raise MaskError(f"is not a MetaImage file: its line {line[:40]!r} has no =")
        if _LAST in fields:
            break
    for name in ("NDims", "DimSize", "ElementType", _LAST):
        if name not in fields:
            raise MaskError(f"is not a MetaImage file: it states no {name}")
    return fields


def _numbers(fields: Mapping[str, str], names: Sequence[str], default: Array) -> Array:
    """Return the numbers of the first of these fields that is present, or else ``default``.

    They get the shape and the type of ``default``.
    """
    name = next((name for name in names if name in fields), None)
    if name is None:
        return default
    words = [word.removesuffix(".0") for word in fields[name].split()]
    if len(words) < default.size:
        raise MaskError(f"its {name} has {len(words)} numbers, where {default.size} are needed")
    return np.array(words[: default.size], default.dtype).reshape(default.shape)


def _is_true(fields: Mapping[str, str], *names: str, default: bool = False) -> bool:
    """Return the truth value of the first of these fields that is present, or else ``default``."""
    for name in names:
        if name in fields:
            return fields[name].startswith(("T", "t", "1"))
    return default


def _raster(fields: Mapping[str, str]) -> Raster:
    """Return the sizes, type and geometry that the fields state."""
    ndim = int(fields["NDims"])
    if not 2 <= ndim <= 10:
        raise MaskError(f"has {ndim} axes, but a mask is 2D or 3D")
    code = _TYPES.get(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise MaskError(f"holds values of type {fields['ElementType']}, not real numbers")
    byte_order = ">" if _is_true(fields, *_BIG_ENDIAN) else "<"
    dtype = np.dtype(byte_order + code)
    shape = tuple(_numbers(fields, ["DimSize"], np.ones(ndim, np.int64)).tolist())
    channels = int(fields.get("ElementNumberOfChannels", 1))
    check_size((*shape, channels), dtype.itemsize)
    spacing = _numbers(fields, _SPACING, np.ones(ndim))
    directions = _numbers(fields, _DIRECTIONS, np.eye(ndim))
    origin = _numbers(fields, _ORIGIN, np.zeros(ndim))
    unit = fields.get("DistanceUnits", "").strip("?")
    affine = affine_from_lps(directions * spacing[:, None], origin, unit)
    has_spacing = any(name in fields for name in _SPACING)
    unstated = () if has_spacing else tuple(range(ndim))
    raster = Raster(shape, affine, unit, dtype, timed=ndim > 3, unstated_axes=unstated)
    return raster.with_channels(channels)


def _has_list(stated: str) -> bool:
    """Return whether ElementDataFile says that file names follow, as "LIST" and "LIST 2D" do."""
    return re.fullmatch(r"LIST( +\d+D?)?", stated) is not None


def _payload(
    path: Path, fields: Mapping[str, str], header_end: int, listed_files: list[str], shape: Shape
) -> Payload:
    """Return where the voxels are: after the header, in listed or numbered files, or in one."""
    stated = fields[_LAST]
    header_size = int(fields.get("HeaderSize", 0))
    coding: Coding
    if not _is_true(fields, "BinaryData", default=True):
        coding = "text"
    elif _is_true(fields, "CompressedData"):
        coding = "deflate"
    else:
        coding = "raw"
    skip = AT_THE_END if header_size == AT_THE_END else 0
    payload = Payload((path,), coding, max(header_size, 0), skip=skip)
    if stated.upper() == "LOCAL":
        return replace(payload, start=payload.start or header_end, attached=True)
    if _has_list(stated):
        axes_per_file = int(stated[4:].strip("D") or 0)
        if not 0 < axes_per_file < len(shape):
            axes_per_file = len(shape) - 1
        count = math.prod(shape[axes_per_file:])
        return replace(payload, files=files_beside(path, listed_files[:count], count))
    if numbered := re.fullmatch(r"(.*%.*?)((?: +\d+){0,3})", stated):
        numbers = _slice_numbers([int(word) for word in numbered[2].split()], shape[-1])
        names = numbered_names(numbered[1], numbers, shape[-1])
        return replace(payload, files=files_beside(path, names, shape[-1]))
    data_file = path.parent / stated
    if not data_file.is_file():
        # Someone may have compressed the voxels' file since.
        for suffix in (".gz", ".Z"):
            compressed_file = path.parent / f"{stated}{suffix}"
            if compressed_file.is_file():
                return replace(payload, files=(compressed_file,), coding="deflate")
    return replace(payload, files=(data_file,))


def _slice_numbers(stated: list[int], count: int) -> range:
    """Return the numbers in the names of ``count`` slices' files.

    The header may state the first, the last and the step. With none stated, 3 slices are 1, 2, 3.
    """
    first = stated[0] if stated else 1
    last = stated[1] if len(stated) > 1 else first + count - 1
    step = stated[2] if len(stated) > 2 else max((last - first) // count, 1)
    return range(first, last + 1, step)[:count]


def _write_raster(path: Path, raster: Raster, voxels: Iterable[Piece]) -> None:
    """Write an .mha file: the header, then the voxels as one zlib stream."""
    # The header states the compressed size, without which older readers fail.
    deflated = io.BytesIO()
    deflate(deflated, voxels, Zlib())
    steps, origin = raster.in_lps()
    ndim = len(raster.shape)
    spacing = np.linalg.norm(steps, axis=1)
    name = next(name for name, code in _TYPES.items() if code == raster.dtype.str[1:])
    fields: dict[str, Any] = {
        "ObjectType": "Image",
        "NDims": ndim,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": True,
        "CompressedDataSize": deflated.tell(),
        "TransformMatrix": _words(steps / spacing[:, None]),
        "Offset": _words(origin),
    }
    if ndim == 3:
        # It names the side of the body that each axis comes from.
        fields["AnatomicalOrientation"] = axis_codes(-raster.affine[:3, :3])
    if raster.unit:
        fields["DistanceUnits"] = raster.unit
    fields["ElementSpacing"] = _words(spacing)
    fields["DimSize"] = _words(np.array(raster.shape))
    if raster.channels > 1:
        fields["ElementNumberOfChannels"] = raster.channels
    fields["ElementType"] = f"MET_{name}"
    fields[_LAST] = "LOCAL"
    with path.open("wb") as file:
        file.write("".join(f"{key} = {value}\n" for key, value in fields.items()).encode())
        file.write(deflated.getbuffer())


def _words(numbers: Array) -> str:
    """Return numbers as a field's value: [1.0, 0.5] gives "1 0.5"."""
    return " ".join(str(number).removesuffix(".0") for number in numbers.ravel().tolist())


def _write(like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    _write_raster(path, raster_like(like, mask), pieces_of(mask))


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    return crop_writer(read(path, True), box, _write_raster)


FORMAT = Format({".mha": ".mha", ".mhd": ".mha"}, read, _write, crop=_crop)
