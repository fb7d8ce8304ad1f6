"""Parsing an NRRD header into a raster and a payload. pynrrd reads the fields' values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from monai_consema.data.raw_image import check_size
from monai_consema.errors import MaskError
from monai_consema.formats.length_units import common_unit, mm_per
from monai_consema.formats.text_header_images import Raster, affine_from_lps
from monai_consema.formats.voxel_payloads import (
    AT_THE_END,
    Coding,
    Payload,
    files_beside,
    header_lines,
    numbered_names,
)
from monai_consema.morphology.boxes import Array, Shape

_REQUIRED = ("dimension", "type", "sizes", "encoding")
#: These have one value for each axis.
_PER_AXIS = (
    *("sizes", "kinds", "space directions"),
    *("spacings", "axis mins", "axis maxs", "centerings", "units"),
)
_USED = (
    *_REQUIRED,
    *_PER_AXIS,
    *("endian", "data file", "line skip", "byte skip"),
    *("space", "space dimension", "space origin", "space units"),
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
    """An NRRD header: the image's layout, the place of its voxels, and its key/value pairs."""

    raster: Raster
    payload: Payload
    #: The pairs that a program has added to the format's own fields.
    keys: dict[str, str]


def read_header(path: Path) -> Header:
    """Read and check the header of an .nrrd or .nhdr file."""
    with path.open("rb") as file:
        lines = header_lines(file)
        fields, keys = _fields_and_keys(lines)
        listed = []
        if _has_list(fields.get("data file", "")):
            listed = [line.strip() for line in lines if line.strip()]
        end = file.tell()
    for name in _REQUIRED:
        if name not in fields:
            raise MaskError(f"its header lacks the field {name}")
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
    """Parse the header's lines into NRRD's own fields and the key/value pairs.

    pynrrd itself would mix the two, and drop from names all that is not ASCII.
    """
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
            if field in ("space directions", "space origin"):
                value = _without_inner_spaces(value)
            used.append(f"{field}: {value}")
            if field == "data file" and _has_list(value):
                break
        elif not (field or line.startswith("#")):
            key, is_pair, value = line.partition(":=")
            if not is_pair:
                raise MaskError(f"its header has a line that is no field of NRRD: {line[:40]!r}")
            keys[key] = unescaped(value.encode(errors="surrogateescape").decode(errors="replace"))
    return dict(nrrd.read_header(used)), keys


def _without_inner_spaces(vectors: str) -> str:
    """Return vectors with spaces only around them, for pynrrd: "( 1, 0 )" gives " (1,0) "."""
    tight = re.sub(r" ?([(,)]) ?", r"\1", " ".join(vectors.lower().split()))
    return tight.replace("(", " (").replace(")", ") ")


def unescaped(value: str) -> str:
    """Return a key's value with the line breaks and backslashes that NRRD spells out restored."""
    return re.sub(r"\\([\\n])", lambda match: match[1].replace("n", "\n"), value)


def _dtype(fields: Mapping[str, Any], coding: Coding) -> np.dtype[Any]:
    """Return the voxels' type, with its byte order."""
    stated, endian = fields["type"].lower(), fields.get("endian", "").lower()
    names = [
        name for name, aliases in _TYPES.items() if re.fullmatch(f"{name}(_t)?|{aliases}", stated)
    ]
    if not names:
        raise MaskError(f"holds values of type {fields['type']}, not real numbers")
    dtype = np.dtype(names[0])
    if dtype.itemsize > 1 and coding != "text" and endian not in ("little", "big"):
        raise MaskError("its header does not say whether its numbers are big or little endian")
    return dtype.newbyteorder(">" if endian == "big" else "<")


def _raster(fields: Mapping[str, Any], dtype: np.dtype[Any]) -> Raster:
    """Return the sizes, channels and geometry that the fields state."""
    sizes, count = tuple(fields["sizes"].tolist()), fields["dimension"]
    for name in _PER_AXIS:
        if name in fields and len(fields[name]) != count:
            raise MaskError(f"has {count} axes, but its header gives {len(fields[name])} {name}")
    check_size(sizes, dtype.itemsize)
    kinds = [kind.lower() for kind in fields.get("kinds", ["domain"] * count)]
    directions = [_vector(row) for row in fields.get("space directions", [None] * count)]
    has_directions = any(row is not None for row in directions)
    if has_directions:
        domain = [axis for axis in range(count) if directions[axis] is not None]
    else:
        domain = [axis for axis in range(count) if kinds[axis] in _KINDS_OF_DOMAIN]
    channel_axes = [axis for axis in range(count) if axis not in domain]
    _check_axes(kinds, sizes, domain, channel_axes)
    if has_directions or "space origin" in fields:
        steps, origin = _in_space(fields, [directions[axis] for axis in domain])
        is_unstated = np.full(len(domain), not has_directions)
    else:
        steps, origin, is_unstated = _without_space(fields, domain)
    units = _spatial_units(fields, domain)
    unit = common_unit(units)
    if mm_per(unit) not in (None, 1):
        # No unit means mm, which is no safe guess beside microns.
        blank = [place for place, stated in enumerate(units[: len(steps)]) if not stated.strip()]
        is_unstated |= steps[:, blank].any(axis=1)
    return Raster(
        shape=tuple(sizes[axis] for axis in domain),
        affine=affine_from_lps(steps, origin, unit),
        unit=unit,
        dtype=dtype,
        channels=math.prod(sizes[axis] for axis in channel_axes),
        channel_axis=channel_axes[0] if channel_axes else None,
        timed=len(domain) > 3 or "time" in kinds,
        unstated_axes=tuple(np.flatnonzero(is_unstated).tolist()),
    )


def _check_axes(kinds: list[str], sizes: Shape, domain: list[int], channel_axes: list[int]) -> None:
    """Check that at least two axes are of the domain, and that any one other holds channels."""
    bad_domain = any(kinds[axis] not in _KINDS_OF_DOMAIN for axis in domain)
    bad_channels = any(
        kinds[axis] in ("time", "complex") and sizes[axis] > 1 for axis in channel_axes
    )
    if len(channel_axes) > 1 or len(domain) < 2 or bad_domain or bad_channels:
        raise MaskError(
            f"has axes of the kinds {' '.join(kinds)}, but a mask has two or three in space, and "
            "at most one of channels"
        )


def _spatial_units(fields: Mapping[str, Any], domain: list[int]) -> list[str]:
    """Return the unit of each axis of space, or "" where none is stated."""
    units = fields.get("space units")
    if not units:
        per_axis = fields.get("units", [""] * fields["dimension"])
        units = [per_axis[axis] for axis in domain]
    return list(units[:3])


def _vector(row: Array | None) -> Array | None:
    """Return a vector, or None for NRRD's "none", which pynrrd gives as None or as NaNs."""
    return None if row is None or np.isnan(row).all() else row


def _in_space(fields: Mapping[str, Any], directions: list[Any]) -> tuple[Array, Array]:
    """Return the axes' steps and the origin in LPS, for a header that states a space."""
    count, name = len(directions), fields.get("space", "lps").lower()
    if "space" not in fields and "space dimension" not in fields:
        raise MaskError("its header gives directions or an origin, but no space that they are in")
    signs = [
        xy_signs
        for pattern, xy_signs in _SPACES.items()
        if re.fullmatch(f"({pattern})(.?time|t)?", name)
    ]
    if not signs:
        raise MaskError(f"lies in the unknown space {fields['space']!r}")
    origin = _vector(fields.get("space origin"))
    if origin is None:
        origin = np.zeros(count)
    if fields.get("space dimension") == count == 2 and directions[0] is not None:
        # Fiji gives its vectors three numbers even in a space of two dimensions.
        origin = origin[:2]
        directions = [row if row[2:].any() else row[:2] for row in directions]
    to_lps = np.array([*signs[0], *[1] * (count - 2)])
    if directions[0] is None:
        if "spacings" in fields:
            raise MaskError("its header gives a space and spacings, but no directions")
        directions = list(np.diag(to_lps))
    if any(len(row) != count for row in (*directions, origin)):
        raise MaskError(f"has {count} axes in a space of another number of dimensions")
    return np.array(directions) * to_lps, origin * to_lps


def _without_space(fields: Mapping[str, Any], domain: list[int]) -> tuple[Array, Array, Array]:
    """Return the axes' steps, the origin, and which axes state no step, and so get 1.

    This is for a header without directions or an origin. Each axis may state its spacing, or its
    ends. These lie on the edges of cells, unless the axis is centred on nodes: 10 cells from 0 to
    20 have the spacing 2 and the origin 1.
    """
    unstated = np.full(fields["dimension"], np.nan)
    spacing, low, high = (
        fields.get(name, unstated)[domain] for name in ("spacings", "axis mins", "axis maxs")
    )
    centerings = fields.get("centerings", [""] * len(unstated))
    nodes = np.array([centering.lower() == "node" for centering in centerings])
    gaps = np.maximum(fields["sizes"] - nodes, 1)[domain]
    spacing = np.where(np.isnan(spacing), (high - low) / gaps, spacing)
    origin = low + np.where(nodes[domain], 0, spacing / 2)
    if np.isnan(origin).any():
        origin = np.zeros(len(domain))
    return np.diag(np.where(np.isnan(spacing), 1, spacing)), origin, np.isnan(spacing)


def _has_list(stated: str) -> bool:
    """Return whether "data file" says that file names follow, as "LIST" and "LIST 2" do."""
    return re.fullmatch(r"LIST( +\d+)?", stated.strip()) is not None


def _data_files(path: Path, stated: str, listed: list[str], raster: Raster) -> tuple[Path, ...]:
    """Return the files that the field "data file" names: one, a list, or a numbered pattern."""
    if numbered := re.fullmatch(r"(\S*%\S+) +(-?\d+) +(-?\d+) +(-?\d+)( +\d+)?", stated):
        first, last, step = map(int, numbered.group(2, 3, 4))
        numbers = range(first, last + (1 if step > 0 else -1), step)
        count = _file_count(raster.sizes, numbered[5], len(numbers))
        return files_beside(path, numbered_names(numbered[1], numbers, count), count)
    if _has_list(stated):
        count = _file_count(raster.sizes, stated[4:], len(listed))
        return files_beside(path, listed, count)
    return files_beside(path, [stated], 1)


def _file_count(sizes: Shape, stated_axes: str | None, named: int) -> int:
    """Return how many files the voxels must be in, where the header names ``named`` files.

    Each file holds as many axes as is stated, or else all but one. Files that hold all axes are
    equal slabs of the last.
    """
    axes_per_file = int(stated_axes or len(sizes) - 1)
    if axes_per_file == len(sizes) and named and sizes[-1] % named == 0:
        return named
    return math.prod(sizes[axes_per_file:])
