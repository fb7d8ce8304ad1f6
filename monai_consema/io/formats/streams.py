"""Raw voxels, compressed or not, read a slab at a time through isal."""

from __future__ import annotations

import math
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip_lib

from monai_consema.errors import MaskError
from monai_consema.morphology.patch import Array, Box, Shape, bounding_box

#: So many voxels stay in the processor's cache between being inflated and being looked at.
SLAB_VOXELS = 1 << 18
_GZIP = b"\x1f\x8b"


class Stream:
    """A file's bytes from where it stands. Stray bytes after a whole compressed one do no harm."""

    def __init__(self, file: IO[bytes], *, compressed: bool | None = None) -> None:
        """Unless that is stated, it is compressed if it begins as gzip does."""
        self._file, self.position = file, 0
        start = file.read(2)
        file.seek(-len(start), 1)
        self._container = igzip_lib.DECOMP_GZIP if start == _GZIP else igzip_lib.DECOMP_ZLIB
        compressed = start == _GZIP if compressed is None else compressed
        self._unzip = self._new_member() if compressed else None

    def _new_member(self) -> Any:
        return igzip_lib.IgzipDecompressor(flag=self._container)

    def read(self, size: int) -> bytes:
        """Fewer than ``size`` bytes only at the end."""
        parts, wanted = [], size
        while wanted and (part := self._read_some(wanted)):
            parts.append(part)
            wanted -= len(part)
        self.position += size - wanted
        return b"".join(parts)

    def _read_some(self, size: int) -> bytes:
        if self._unzip is None:
            return self._file.read(size)
        while True:
            fresh = b""
            if self._unzip.eof:
                fresh = (self._unzip.unused_data + self._file.read(1 << 16)).lstrip(b"\0")
                if not fresh.startswith(_GZIP):
                    return b""
                self._unzip = self._new_member()
            elif self._unzip.needs_input and not (fresh := self._file.read(1 << 16)):
                raise EOFError("the compressed stream ends too early")
            if part := self._unzip.decompress(fresh, size):
                return part  # type: ignore[no-any-return]

    def skip_to(self, position: int) -> None:
        while self.position < position and self.read(min(position - self.position, 1 << 20)):
            pass

    def finish(self) -> int:
        """How many bytes are left, up to a limit. Only a read past the end tests the checksum."""
        return len(self.read(1 << 16))


@contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    with path.open("rb") as file:
        yield Stream(file)


def read_voxels(
    stream: Stream, shape: Shape, dtype: np.dtype[Any], slope: float = 1, intercept: float = 0
) -> tuple[Array, Box]:
    """The scaled values, first axis fastest, as uint8 if they fit, whatever the file's type.

    With them comes a box outside which all are 0, so that nobody has to look there again.
    """
    if dtype.kind not in "uif":
        raise MaskError(f"holds values of type {dtype}, not real numbers")
    # Rows of a few channels would be too short to look at one by one.
    axes = 2 if shape[0] < 64 and len(shape) > 2 else 1
    length, count = math.prod(shape[:axes]), math.prod(shape[axes:])
    rows, filled = untouched_zeros((count, length)), np.zeros(count, bool)
    step = max(SLAB_VOXELS // length, 1)
    blank = b""
    for start in range(0, count, step):
        size = min(step, count - start) * length * dtype.itemsize
        block = stream.read(size)
        if len(block) < size:
            raise MaskError(f"is truncated: it ends before its {shape} voxels do")
        blank = blank or bytes(size)
        if not intercept and blank.startswith(block):
            continue
        values = np.frombuffer(block, dtype).reshape(-1, length)
        first, stop = (0, len(values)) if intercept else _filled_rows(values)
        values = values[first:stop]
        if (slope, intercept) != (1, 0):
            values = (values * slope + intercept).astype(np.float32)
        if values.dtype != rows.dtype:
            rows = _widened(rows, values, filled)
        rows[start + first : start + stop], filled[start + first : start + stop] = values, True
    across = bounding_box(filled.reshape(shape[axes:], order="F")) if shape[axes:] else ()
    box = *(slice(0, side) for side in shape[:axes]), *across
    return rows.reshape(-1).reshape(shape, order="F"), box


def untouched_zeros(shape: Shape) -> Array:
    """Only the pages that are written take memory. NumPy's own zeros come in pages of 2 MB."""
    pages = mmap.mmap(-1, math.prod(shape), access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, np.uint8).reshape(shape)


def _filled_rows(values: Array) -> tuple[int, int]:
    """From the first that has a bit set to the last."""
    words = values.reshape(-1).view(np.uint8 if values.nbytes % 8 else np.uint64)
    marks = (words != 0).tobytes()
    first, stop = marks.find(1) * words.itemsize, (marks.rfind(1) + 1) * words.itemsize
    return first // values[0].nbytes, -(-stop // values[0].nbytes)


def _widened(rows: Array, values: Array, filled: Array) -> Array:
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
