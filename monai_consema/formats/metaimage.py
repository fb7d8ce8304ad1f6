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
    fields: dict[str, str] = {}
    with path.open("rb") as file:
        lines = header_lines(file)
        for line in lines:
            if found := re.fullmatch(r"([^=:]*)[=:](.*)", line):
                fields[found[1].strip()] = found[2].strip()
            elif fields and re.fullmatch(r"[-+.\deE\s]+", line):
                fields[next(reversed(fields))] += f" {line.strip()}".rstrip()
            elif line.strip() and not line.lstrip().startswith(("#", "//")):
                raise MaskError(f"is not a MetaImage file: its line {line[:40]!r} has no =")
            if _LAST in fields:
                break
        for name in ("NDims", "DimSize", "ElementType", _LAST):
            if name not in fields:
                raise MaskError(f"is not a MetaImage file: it states no {name}")
        listed = [*filter(None, map(str.strip, lines))] if _has_list(fields[_LAST]) else []
        end = file.tell()
    raster = _raster(fields)
    return read_raster(path, raster, _payload(path, fields, end, listed, raster.shape), voxels)


def _numbers(fields: Mapping[str, str], names: Sequence[str], default: Array) -> Array:
    name = next((name for name in names if name in fields), None)
    if name is None:
        return default
    words = [word.removesuffix(".0") for word in fields[name].split()]
    if len(words) < default.size:
        raise MaskError(f"its {name} has {len(words)} numbers, where {default.size} are needed")
    return np.array(words[: default.size], default.dtype).reshape(default.shape)


def _is_true(fields: Mapping[str, str], *names: str, default: str = "False") -> bool:
    return next((fields[name] for name in names if name in fields), default)[:1] in ("T", "t", "1")


def _raster(fields: Mapping[str, str]) -> Raster:
    ndim = int(fields["NDims"])
    if not 2 <= ndim <= 10:
        raise MaskError(f"has {ndim} axes, but a mask is 2D or 3D")
    code = _TYPES.get(fields["ElementType"].removeprefix("MET_").removesuffix("_ARRAY"))
    if code is None:
        raise MaskError(f"holds values of type {fields['ElementType']}, not real numbers")
    dtype = np.dtype((">" if _is_true(fields, *_BIG_ENDIAN) else "<") + code)
    shape = tuple(_numbers(fields, ["DimSize"], np.ones(ndim, np.int64)).tolist())
    channels = int(fields.get("ElementNumberOfChannels", 1))
    check_size((*shape, channels), dtype.itemsize)
    spacing, unit = _numbers(fields, _SPACING, np.ones(ndim)), fields.get("DistanceUnits", "")
    steps, unit = _numbers(fields, _DIRECTIONS, np.eye(ndim)) * spacing[:, None], unit.strip("?")
    affine = affine_from_lps(steps, _numbers(fields, _ORIGIN, np.zeros(ndim)), unit)
    return Raster(shape, affine, unit, dtype, timed=ndim > 3).with_channels(channels)


def _has_list(stated: str) -> bool:
    return re.fullmatch(r"LIST( +\d+D?)?", stated) is not None


def _payload(
    path: Path, fields: Mapping[str, str], end: int, listed: list[str], shape: Shape
) -> Payload:
    stated, before = fields[_LAST], int(fields.get("HeaderSize", 0))
    coding: Coding = "deflate" if _is_true(fields, "CompressedData") else "raw"
    coding = coding if _is_true(fields, "BinaryData", default="True") else "text"
    payload = Payload((path,), coding, max(before, 0), skip=AT_THE_END * (before == AT_THE_END))
    if stated.upper() == "LOCAL":
        return replace(payload, start=payload.start or end, attached=True)
    if _has_list(stated):
        axes = int(stated[4:].strip("D") or 0)
        count = math.prod(shape[axes if 0 < axes < len(shape) else -1 :])
        return replace(payload, files=files_beside(path, listed[:count], count))
    if numbered := re.fullmatch(r"(.*%.*?)((?: +\d+){0,3})", stated):
        numbers = _slice_numbers([*map(int, numbered[2].split())], shape[-1])
        names = numbered_names(numbered[1], numbers, shape[-1])
        return replace(payload, files=files_beside(path, names, shape[-1]))
    # Someone may have compressed the voxels' file since.
    files = [path.parent / f"{stated}{suffix}" for suffix in ("", ".gz", ".Z")]
    found = next(filter(Path.is_file, files), files[0])
    return replace(payload, files=(found,), coding=coding if found == files[0] else "deflate")


def _slice_numbers(stated: list[int], count: int) -> range:
    """The first, the last and the step may be stated."""
    first = stated[0] if stated else 1
    last = stated[1] if len(stated) > 1 else first + count - 1
    step = stated[2] if len(stated) > 2 else max((last - first) // count, 1)
    return range(first, last + 1, step)[:count]


def _write_raster(path: Path, raster: Raster, voxels: Iterable[Piece]) -> None:
    # The header states the compressed size, without which older readers fail.
    deflate(deflated := io.BytesIO(), voxels, Zlib())
    (steps, origin), ndim = raster.in_lps(), len(raster.shape)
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
        # It names the side that each axis comes from.
        **({"AnatomicalOrientation": axis_codes(-raster.affine[:3, :3])} if ndim == 3 else {}),
        **({"DistanceUnits": raster.unit} if raster.unit else {}),
        "ElementSpacing": _words(spacing),
        "DimSize": _words(np.array(raster.shape)),
        **({"ElementNumberOfChannels": raster.channels} if raster.channels > 1 else {}),
        "ElementType": f"MET_{name}",
        _LAST: "LOCAL",
    }
    with path.open("wb") as file:
        file.write("".join(f"{key} = {value}\n" for key, value in fields.items()).encode())
        file.write(deflated.getbuffer())


def _words(numbers: Array) -> str:
    return " ".join(str(number).removesuffix(".0") for number in numbers.ravel().tolist())


def _write(like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    _write_raster(path, raster_like(like, mask), pieces_of(mask))


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    return crop_writer(read(path, True), box, _write_raster)


FORMAT = Format({".mha": ".mha", ".mhd": ".mha"}, read, _write, crop=_crop)
