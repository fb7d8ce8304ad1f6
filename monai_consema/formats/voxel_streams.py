"""Raw voxels, compressed or not, read a slab at a time through isal."""

from __future__ import annotations

import math
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip_lib

from monai_consema.errors import MaskError
from monai_consema.formats.gzip_zlib import Gzip, Zlib
from monai_consema.morphology.boxes import Array, Box, Shape, bounding_box

#: So many voxels stay in the processor's cache between being inflated and being looked at.
SLAB_VOXELS = 1 << 18
_INPUT_BYTES = 1 << 16
_MOST_SURPLUS = 1 << 26


class Stream:
    """A reader of a file's bytes from its current position, which inflates gzip and zlib.

    Stray bytes after a whole compressed stream do no harm.
    """

    def __init__(self, file: IO[bytes], *, compressed: bool | None = None) -> None:
        """Start reading. Unless ``compressed`` is given, gzip's magic number decides it."""
        self._file = file
        #: How many bytes have been read, after inflating.
        self.position = 0
        #: Whether the last read gave only zeros.
        self.was_blank = False
        self._container: Gzip | Zlib | None = None
        is_gzip = self._peek(2) == Gzip.MAGIC
        if compressed is None:
            compressed = is_gzip
        if compressed:
            self._begin(Gzip() if is_gzip else Zlib())

    def _peek(self, size: int) -> bytes:
        """Return the file's next bytes without moving past them."""
        ahead = self._file.read(size)
        self._file.seek(-len(ahead), os.SEEK_CUR)
        return ahead

    def _take(self, size: int, *, or_fewer: bool = False) -> bytes:
        """Return the file's next ``size`` bytes, or with ``or_fewer`` at least one."""
        block = self._file.read(size)
        if len(block) < (1 if or_fewer else size):
            raise EOFError("the compressed stream ends too early")
        return block

    def _begin(self, container: Gzip | Zlib) -> None:
        """Skip a container's header, and start to inflate what follows."""
        container.pass_header(self._take)
        self._container, self._has_ended = container, False
        self._inflater = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE)

    def _end(self, container: Gzip | Zlib) -> None:
        """Check a container's trailer, and begin the next gzip member, which may follow zeros."""
        self._file.seek(-len(self._inflater.unused_data), os.SEEK_CUR)
        if self._take(len(container.trailer())) != container.trailer():
            raise ValueError("its checksum is wrong")
        ahead = self._peek(_INPUT_BYTES)
        self._file.seek(len(ahead) - len(ahead.lstrip(b"\0")), os.SEEK_CUR)
        self._has_ended = True
        if self._peek(2) == Gzip.MAGIC:
            self._begin(Gzip())

    def read(self, size: int) -> bytes:
        """Return the next ``size`` bytes, or fewer at the end, and set ``was_blank``."""
        parts = []
        wanted = size
        self.was_blank = True
        while wanted and (part := self._read_some(wanted)):
            # All is zero if the first 8 bytes are, and the part equals itself shifted by 8.
            # Compared in that way, it is read from memory only once.
            is_blank = not any(part[:8]) and part.startswith(memoryview(part)[8:])
            if self._container and is_blank:
                self._container.add_zeros(len(part))
            elif self._container:
                self._container.add(part)
            if not is_blank:
                self.was_blank = False
            parts.append(part)
            wanted -= len(part)
        self.position += size - wanted
        return b"".join(parts)

    def _read_some(self, size: int) -> bytes:
        """Return up to ``size`` bytes, and none only at the end."""
        if self._container is None:
            return self._file.read(size)
        while not self._has_ended:
            if self._inflater.eof:
                self._end(self._container)
                continue
            fresh = self._take(_INPUT_BYTES, or_fewer=True) if self._inflater.needs_input else b""
            if part := self._inflater.decompress(fresh, size):
                return part
        return b""

    def skip_to(self, position: int) -> None:
        """Read on to ``position``, or to the end if that comes first."""
        while self.position < position and self.read(min(position - self.position, 1 << 20)):
            pass

    def finish(self) -> int:
        """Read to the end, and return how many bytes were left, up to a limit.

        Only a read past the end tests the checksum.
        """
        start = self.position
        self.skip_to(start + _MOST_SURPLUS)
        return self.position - start


@contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    """Open a file as a stream, which inflates it if it is gzipped."""
    with path.open("rb") as file:
        yield Stream(file)


def read_voxels(
    stream: Stream, shape: Shape, dtype: np.dtype[Any], slope: float = 1, intercept: float = 0
) -> tuple[Array, Box]:
    """Read an image whose first axis is the fastest, and return its scaled values and a box.

    The values are uint8 if they fit, whatever the file's type. Outside the box all are 0, so that
    nobody has to look there again.
    """
    if dtype.kind not in "uif":
        raise MaskError(f"holds values of type {dtype}, not real numbers")
    # Rows of a few channels would be too short to look at one by one.
    row_axes = 2 if shape[0] < 64 and len(shape) > 2 else 1
    row_shape, outer_shape = shape[:row_axes], shape[row_axes:]
    row_length, row_count = math.prod(row_shape), math.prod(outer_shape)
    rows = untouched_zeros((row_count, row_length))
    filled = np.zeros(row_count, bool)
    slab_rows = max(SLAB_VOXELS // row_length, 1)
    for start in range(0, row_count, slab_rows):
        size = min(slab_rows, row_count - start) * row_length * dtype.itemsize
        block = stream.read(size)
        if len(block) < size:
            raise MaskError(f"is truncated: it ends before its {shape} voxels do")
        if stream.was_blank and not intercept:
            continue
        values = np.frombuffer(block, dtype).reshape(-1, row_length)
        first, stop = (0, len(values)) if intercept else _filled_rows(values)
        values = values[first:stop]
        if (slope, intercept) != (1, 0):
            values = (values * slope + intercept).astype(np.float32)
        if values.dtype != rows.dtype:
            rows = _widened(rows, values, filled)
        rows[start + first : start + stop] = values
        filled[start + first : start + stop] = True
    box = tuple(slice(0, length) for length in row_shape)
    if outer_shape:
        box += bounding_box(filled.reshape(outer_shape, order="F"))
    return rows.reshape(-1).reshape(shape, order="F"), box


def untouched_zeros(shape: Shape) -> Array:
    """Return uint8 zeros of which only the pages that are written take memory.

    NumPy's own zeros come in pages of 2 MB.
    """
    pages = mmap.mmap(-1, math.prod(shape), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, np.uint8).reshape(shape)


def _filled_rows(values: Array) -> tuple[int, int]:
    """Return the start and stop of the rows from the first that has a bit set to the last."""
    words = values.reshape(-1).view(np.uint8 if values.nbytes % 8 else np.uint64)
    marks = (words != 0).tobytes()
    first, stop = marks.find(1) * words.itemsize, (marks.rfind(1) + 1) * words.itemsize
    return first // values[0].nbytes, -(-stop // values[0].nbytes)


def _widened(rows: Array, values: Array, filled: Array) -> Array:
    """Return ``rows`` in a type that also holds ``values`` exactly.

    It tries the present type, then uint16, then that of ``values``. Only ``filled`` rows are
    copied.
    """
    for dtype in (rows.dtype, np.dtype(np.uint16), values.dtype.newbyteorder("=")):
        with np.errstate(invalid="ignore"):
            fits = np.array_equal(values.astype(dtype), values, equal_nan=dtype.kind == "f")
        if fits:
            break
    dtype = np.promote_types(dtype, rows.dtype)
    if dtype == rows.dtype:
        return rows
    wider = np.zeros(rows.shape, dtype)
    np.copyto(wider, rows, where=filled[:, None])
    return wider
