"""Writing voxels as one compressed stream, at a cost that follows what is not zero."""

from __future__ import annotations

import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import IO, Literal

import numpy as np
from isal import isal_zlib

from monai_consema.io.formats.streams import SLAB_VOXELS
from monai_consema.morphology.patch import Array, Box, Patch, Shape, box_shape, whole, x_fastest

#: Bytes, an array in C order, or so many zeros.
Piece = bytes | Array | int

_BLANK = bytes(1 << 20)
_CRC_OF_BLANK = isal_zlib.crc32(_BLANK)
#: Without a name or a time, so that the same voxels give the same file.
_GZIP_HEADER, _ZLIB_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff", b"\x78\x01"


@cache
def _deflated_blank() -> bytes:
    """It refers to nothing before it, and ends on a whole byte, so it fits anywhere."""
    deflater = zlib.compressobj(9, wbits=-15)
    return deflater.compress(_BLANK) + deflater.flush(zlib.Z_FULL_FLUSH)


def deflate(
    file: IO[bytes], pieces: Iterable[Piece], container: Literal["gzip", "zlib"] = "gzip"
) -> None:
    """As a single member: many readers stop at the end of the first."""
    is_gzip = container == "gzip"
    update = isal_zlib.crc32 if is_gzip else isal_zlib.adler32
    deflater, checksum, size = isal_zlib.compressobj(1, wbits=-15), update(b""), 0
    file.write(_GZIP_HEADER if is_gzip else _ZLIB_HEADER)
    for piece in _with_zeros_joined(pieces):
        blanks, rest = divmod(piece, len(_BLANK)) if isinstance(piece, int) else (0, 0)
        if blanks:
            file.write(deflater.flush(isal_zlib.Z_FULL_FLUSH) + _deflated_blank() * blanks)
            checksum = (_crc_after if is_gzip else _adler_after)(checksum, blanks)
        data = memoryview(_BLANK)[:rest] if isinstance(piece, int) else memoryview(piece).cast("B")  # type: ignore[arg-type]
        file.write(deflater.compress(data))
        checksum, size = update(data, checksum), size + blanks * len(_BLANK) + len(data)
    file.write(deflater.flush())
    file.write(
        struct.pack("<II", checksum, size % 2**32) if is_gzip else struct.pack(">I", checksum)
    )


def _crc_after(checksum: int, blanks: int) -> int:
    for _ in range(blanks):
        checksum = isal_zlib.crc32_combine(checksum, _CRC_OF_BLANK, len(_BLANK))
    return checksum


def _adler_after(checksum: int, blanks: int) -> int:
    """A zero leaves the first of its two sums as it is, and adds that to the second."""
    second, first = divmod(checksum, 1 << 16)
    return (second + blanks * len(_BLANK) * first) % 65521 << 16 | first


def _with_zeros_joined(pieces: Iterable[Piece]) -> Iterator[Piece]:
    zeros = 0
    for piece in pieces:
        if isinstance(piece, int):
            zeros += piece
            continue
        yield from (zeros, piece) if zeros else (piece,)
        zeros = 0
    yield zeros


def in_slabs(
    shape: Shape, filled: Iterable[Box], build: Callable[[Box], Array], voxel_bytes: int = 1
) -> Iterator[Piece]:
    """An image, first axis fastest. ``build`` gives a slab of it, if that meets a filled box."""
    *plane, slices = whole(shape)
    plane_bytes = math.prod(shape[:-1]) * voxel_bytes
    thickness, used = max(SLAB_VOXELS // plane_bytes, 1), np.zeros(slices.stop, bool)
    for box in filled:
        used[box[-1]] |= 0 not in box_shape(box)
    for start in range(0, slices.stop, thickness):
        slab = slice(start, min(start + thickness, slices.stop))
        if used[slab].any():
            yield np.ascontiguousarray(build((*plane, slab)).T)
        else:
            yield (slab.stop - start) * plane_bytes


def pieces_of(mask: Patch) -> Iterator[Piece]:
    """As uint8."""
    return in_slabs(mask.shape, [mask.box], lambda slab: mask.within(slab, x_fastest(mask.shape)))


def write_gzipped(path: Path, header: bytes, mask: Patch, footer: bytes = b"") -> None:
    with path.open("wb") as file:
        deflate(file, itertools.chain([header], pieces_of(mask), [footer]))
