"""Writing voxels as one compressed stream, at a cost that follows what is not zero."""

from __future__ import annotations

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from isal import isal_zlib

from monai_consema.formats.gzip_zlib import Gzip, Zlib
from monai_consema.formats.voxel_streams import SLAB_VOXELS
from monai_consema.morphology.boxes import Array, Box, Shape, box_shape, whole_box, x_fastest
from monai_consema.morphology.cropped_mask import CroppedMask

#: Bytes, an array in C order, or a number of zero bytes.
Piece = bytes | Array | int

_BLANK = bytes(1 << 20)


@cache
def _deflated_blank() -> bytes:
    """Return a megabyte of zeros as deflate blocks.

    They refer to nothing before them, and end on a whole byte, so they fit anywhere in a stream.
    """
    deflater = zlib.compressobj(9, wbits=-15)
    return deflater.compress(_BLANK) + deflater.flush(zlib.Z_FULL_FLUSH)


def deflate(file: IO[bytes], pieces: Iterable[Piece], container: Gzip | Zlib) -> None:
    """Compress the pieces into ``file``, in the container's header and trailer.

    Whole megabytes of zeros are copied from blocks that were compressed once. All goes into a
    single member, since many readers stop at the end of the first.
    """
    deflater = isal_zlib.compressobj(1, wbits=-15)
    file.write(container.HEADER)
    for piece in _with_zeros_joined(pieces):
        if isinstance(piece, int):
            blanks, rest = divmod(piece, len(_BLANK))
            if blanks:
                file.write(deflater.flush(isal_zlib.Z_FULL_FLUSH) + _deflated_blank() * blanks)
            file.write(deflater.compress(_BLANK[:rest]))
            container.add_zeros(piece)
        else:
            data = piece if isinstance(piece, bytes) else piece.reshape(-1).view(np.uint8).data
            file.write(deflater.compress(data))  # type: ignore[arg-type]
            container.add(data)
    file.write(deflater.flush() + container.trailer())


def _with_zeros_joined(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Yield the pieces, with each run of zero counts added up to one."""
    zeros = 0
    for piece in pieces:
        if isinstance(piece, int):
            zeros += piece
            continue
        if zeros:
            yield zeros
        yield piece
        zeros = 0
    yield zeros


def in_slabs(
    shape: Shape, filled: Iterable[Box], build: Callable[[Box], Array], voxel_bytes: int = 1
) -> Iterator[Piece]:
    """Yield an image in slabs along its last axis, with the first axis fastest.

    ``build`` makes each slab that meets a ``filled`` box. Any other is given as its byte count.
    """
    *plane, slices = whole_box(shape)
    plane_bytes = math.prod(shape[:-1]) * voxel_bytes
    thickness = max(SLAB_VOXELS // plane_bytes, 1)
    used = np.zeros(slices.stop, bool)
    for box in filled:
        if 0 not in box_shape(box):
            used[box[-1]] = True
    for start in range(0, slices.stop, thickness):
        slab = slice(start, min(start + thickness, slices.stop))
        if used[slab].any():
            yield np.ascontiguousarray(build((*plane, slab)).T)
        else:
            yield (slab.stop - start) * plane_bytes


def pieces_of(mask: CroppedMask) -> Iterator[Piece]:
    """Yield a mask or a label map in file order. An empty slab is given as its byte count."""
    build = partial(mask.within, order=x_fastest(mask.shape))
    return in_slabs(mask.shape, [mask.box], build, mask.data.itemsize)


def write_gzipped(path: Path, header: bytes, mask: CroppedMask, footer: bytes = b"") -> None:
    """Write the header, the mask's voxels and the footer as one gzip file."""
    with path.open("wb") as file:
        deflate(file, itertools.chain([header], pieces_of(mask), [footer]), Gzip())
