"""What an NRRD header states. pynrrd reads the fields' values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from monai_consema.data.raw_image import check_size
from monai_consema.errors import MaskError
from monai_consema.formats.length_units import mm_per_common_unit
from monai_consema.formats.text_header_images import Raster, affine_from_lps
from monai_consema.formats.voxel_payloads import (
    AT_THE_END,
    Coding,
    Payload,
    files_beside,
    header_lines,
    numbered_names,
)
from monai_consema.morphology.boxes import Array

_USED = (
    *("dimension", "type", "sizes", "encoding", "endian", "kinds", "data file", "line skip"),
    *("byte skip", "space", "space dimension", "space directions", "space origin", "space units"),
    *("spacings", "axis mins", "axis maxs", "centerings", "units"),
)
_UNUSED = (
    *("content", "number", "block size", "min", "max", "old min", "old max", "thicknesses"),
    *("labels", "sample units", "measurement frame"),
)
#: A field may be spelled in any case, and without its spaces.
_FIELDS = {name.replace(" ", ""): name for name in (*_USED, *_UNUSED)} | {"centers": "centerings"}
_TYPES = {
    "int8": "signed char",
    "uint8": "uchar|unsigned char",
    "int16": "(signed )?short( int)?",
    "uint16": "ushort|unsigned short( int)?",
    "int32": "(signed )?int",
    "uint32": "uint|unsigned int",
    "int64": "longlong|(signed )?long long( int)?",
    "uint64": "ulonglong|unsigned long long( int)?",
    "float32": "float",
    "float64": "double",
}
_CODINGS: dict[str, Coding] = {
    "raw": "raw",
    "hex": "hex",
    **dict.fromkeys(("gzip", "gz"), "deflate"),
    **dict.fromkeys(("bzip2", "bz2"), "bzip2"),
    **dict.fromkeys(("ascii", "text", "txt"), "text"),
}
#: For each space: the signs that make LPS of its x and y. The last three have no patient in them.
_SPACES = {
    "right.?anterior.?superior|ras": (-1, -1),
    "left.?anterior.?superior|las": (1, -1),
    "left.?posterior.?superior|lps": (1, 1),
    "scanner.?xyz|3d.?right.?handed|3d.?left.?handed": (1, 1),
}
_KINDS_OF_DOMAIN = ("domain", "space", "time", "none", "???")


class Header(NamedTuple):
    raster: Raster
    payload: Payload
    #: The pairs that a program has added to the format's own fields.
    keys: dict[str, str]


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        lines = header_lines(file)
        fields, keys = _fields_and_keys(lines)
        listed = [*filter(str.strip, lines)] if _has_list(fields.get("data file", "")) else []
        end = file.tell()
    if lacking := [name for name in _USED[:4] if name not in fields]:
        raise MaskError(f"its header lacks the field {lacking[0]}")
    coding = _CODINGS.get(fields["encoding"].lower())
    if coding is None:
        raise MaskError(f"has the unknown encoding {fields['encoding']!r}")
    raster = _raster(fields, _dtype(fields, coding))
    skips = {"lines": fields.get("line skip", 0), "skip": fields.get("byte skip", 0)}
    if skips["lines"] < 0 or skips["skip"] < AT_THE_END:
        raise MaskError("its header skips a negative number of lines or bytes")
    if "data file" not in fields:
        return Header(raster, Payload((path,), coding, end, attached=True, **skips), keys)
    files = _data_files(path, fields["data file"], listed, raster)
    return Header(raster, Payload(files, coding, **skips), keys)


def _fields_and_keys(lines: Iterator[str]) -> tuple[dict[str, Any], dict[str, str]]:
    """pynrrd itself would mix the two, and drop from names all that is not ASCII."""
    import nrrd

    magic = next(lines, "")
    if not re.fullmatch(r"NRRD[\d.]{4,5}\s*", magic):
        raise MaskError("is not an NRRD file" if magic else "is empty")
    used, keys = ["NRRD0001" if magic == "NRRD00.01" else magic], {}
    for line in lines:
        name, _, value = line.partition(": ")
        field = _FIELDS.get(name.lower().replace(" ", ""))
        if not line:
            break
        if field == "space origin" and value.strip() == "none":
            continue
        if field in _USED:
            vectors = field in ("space directions", "space origin")
            used.append(f"{field}: {_without_inner_spaces(value) if vectors else value}")
            if field == "data file" and _has_list(value):
                break
        elif not (field or line.startswith("#")):
            key, is_pair, value = line.partition(":=")
            if not is_pair:
                raise MaskError(f"its header has a line that is no field of NRRD: {line[:40]!r}")
            keys[key] = unescaped(value.encode(errors="surrogateescape").decode(errors="replace"))
    return dict(nrrd.read_header(used)), keys


def _without_inner_spaces(vectors: str) -> str:
    tight = re.sub(r" ?([(,)]) ?", r"\1", " ".join(vectors.lower().split()))
    return tight.replace("(", " (").replace(")", ") ")


def unescaped(value: str) -> str:
    """NRRD spells out line breaks and backslashes."""
    return re.sub(r"\\([\\n])", lambda match: match[1].replace("n", "\n"), value)


def _dtype(fields: Mapping[str, Any], coding: Coding) -> np.dtype[Any]:
    stated, endian = fields["type"].lower(), fields.get("endian", "").lower()
    names = [name for name, more in _TYPES.items() if re.fullmatch(f"{name}(_t)?|{more}", stated)]
    if not names:
        raise MaskError(f"holds values of type {fields['type']}, not real numbers")
    dtype = np.dtype(names[0])
    if dtype.itemsize > 1 and coding != "text" and endian not in ("little", "big"):
        raise MaskError("its header does not say whether its numbers are big or little endian")
    return dtype.newbyteorder(">" if endian == "big" else "<")


def _raster(fields: Mapping[str, Any], dtype: np.dtype[Any]) -> Raster:
    sizes, count = tuple(fields["sizes"].tolist()), fields["dimension"]
    for name in ("sizes", "kinds", "space directions", *_USED[-5:]):
        if len(fields.get(name, sizes)) != count:
            raise MaskError(f"has {count} axes, but its header gives {len(fields[name])} {name}")
    check_size(sizes, dtype.itemsize)
    kinds = [kind.lower() for kind in fields.get("kinds", ["domain"] * count)]
    directions = [_vector(row) for row in fields.get("space directions", [None] * count)]
    placed = any(row is not None for row in directions)
    others = [
        axis
        for axis in range(count)
        if (directions[axis] is None if placed else kinds[axis] not in _KINDS_OF_DOMAIN)
    ]
    domain = [axis for axis in range(count) if axis not in others]
    misplaced = [axis for axis in domain if kinds[axis] not in _KINDS_OF_DOMAIN]
    misplaced += [a for a in others if kinds[a] in ("time", "complex") and sizes[a] > 1]
    if len(others) > 1 or len(domain) < 2 or misplaced:
        raise MaskError(
            f"has axes of the kinds {' '.join(kinds)}, but a mask has two or three in space, and "
            "at most one of channels"
        )
    steps, origin = (
        _in_space(fields, [directions[axis] for axis in domain])
        if placed or "space origin" in fields
        else _without_space(fields, domain)
    )
    units = fields.get("space units") or [fields.get("units", [""] * count)[a] for a in domain]
    mm_per_common_unit(units[:3])
    unit = next(filter(str.strip, units[:3]), "")
    return Raster(
        shape=tuple(sizes[axis] for axis in domain),
        affine=affine_from_lps(steps, origin, unit),
        unit=unit,
        dtype=dtype,
        channels=math.prod(sizes[axis] for axis in others),
        channel_axis=next(iter(others), None),
        timed=len(domain) > 3 or "time" in kinds,
    )


def _vector(row: Array | None) -> Array | None:
    return None if row is None or np.isnan(row).all() else row


def _in_space(fields: Mapping[str, Any], directions: list[Any]) -> tuple[Array, Array]:
    count, name = len(directions), fields.get("space", "lps").lower()
    if "space" not in fields and "space dimension" not in fields:
        raise MaskError("its header gives directions or an origin, but no space that they are in")
    signs = [own for known, own in _SPACES.items() if re.fullmatch(f"({known})(.?time|t)?", name)]
    if not signs:
        raise MaskError(f"lies in the unknown space {fields['space']!r}")
    origin = _vector(fields.get("space origin"))
    origin = np.zeros(count) if origin is None else origin
    to_lps = np.array([*signs[0], *[1] * (count - 2)])
    if directions[0] is None:
        if "spacings" in fields:
            raise MaskError("its header gives a space and spacings, but no directions")
        directions = list(np.diag(to_lps))
    if any(len(row) != count for row in (*directions, origin)):
        raise MaskError(f"has {count} axes in a space of another number of dimensions")
    return np.array(directions) * to_lps, origin * to_lps


def _without_space(fields: Mapping[str, Any], domain: list[int]) -> tuple[Array, Array]:
    """Each axis may state its spacing, or its ends. These lie on the edges of cells."""
    unstated = np.full(fields["dimension"], np.nan)
    spacing, low, high = (
        fields.get(name, unstated)[domain] for name in ("spacings", "axis mins", "axis maxs")
    )
    nodes = np.array([c.lower() == "node" for c in fields.get("centerings", [""] * len(unstated))])
    gaps = np.maximum(fields["sizes"] - nodes, 1)[domain]
    spacing = np.where(np.isnan(spacing), (high - low) / gaps, spacing)
    origin = low + np.where(nodes[domain], 0, spacing / 2)
    origin = np.zeros(len(domain)) if np.isnan(origin).any() else origin
    return np.diag(np.where(np.isnan(spacing), 1, spacing)), origin


def _has_list(stated: str) -> bool:
    return re.fullmatch(r"LIST( +\d+)?", stated.strip()) is not None


def _data_files(path: Path, stated: str, listed: list[str], raster: Raster) -> tuple[Path, ...]:
    """Of several, each holds so many axes as is stated last, or else all but one."""
    numbered = re.fullmatch(r"(\S*%\S+) +(-?\d+) +(-?\d+) +(-?\d+)( +\d+)?", stated)
    if not (numbered or _has_list(stated)):
        return files_beside(path, [stated], 1)
    axes = int((numbered[5] if numbered else stated[4:]) or len(raster.sizes) - 1)
    names: Any = [name.strip() for name in listed]
    if numbered:
        first, last, step = map(int, numbered.group(2, 3, 4))
        names = range(first, last + (1 if step > 0 else -1), step)
    count = math.prod(raster.sizes[axes:])
    if axes == len(raster.sizes) and len(names) and raster.sizes[-1] % len(names) == 0:
        count = len(names)
    return files_beside(
        path, numbered_names(numbered[1], names, count) if numbered else names, count
    )
