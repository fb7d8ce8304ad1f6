"""Raw voxels, gzipped or not, read and written a slab at a time through isal."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip, igzip_lib

from monai_consema.errors import MaskError
from monai_consema.morphology.patch import Array, Patch, Shape, whole

_CHUNK_VOXELS = 1 << 18
_GZIP = b"\x1f\x8b"


class Stream:
    """A file's bytes, unzipped if need be. Stray bytes after a whole gzip stream do no harm."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.position = file, 0
        self._unzip = self._new_member() if file.read(2) == _GZIP else None
        file.seek(0)

    @staticmethod
    def _new_member() -> Any:
        return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)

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


@contextmanager
def open_stream(path: Path) -> Iterator[Stream]:
    with path.open("rb") as file:
        yield Stream(file)


def read_voxels(
    stream: Stream, shape: Shape, dtype: np.dtype[Any], slope: float = 1, intercept: float = 0
) -> tuple[Array, slice]:
    """The scaled values, x fastest, as uint8 if they fit, whatever the file's type.

    With them comes the range of z outside which all are 0, so that nobody has to look there again.
    """
    if dtype.kind not in "uif":
        raise MaskError(f"holds values of type {dtype}, not real numbers")
    # Pages of zeros that are never written take no memory.
    data = np.zeros(math.prod(shape), np.uint8)
    blank, filled = bytes(_CHUNK_VOXELS * dtype.itemsize), []
    for start in range(0, data.size, _CHUNK_VOXELS):
        size = min(_CHUNK_VOXELS, data.size - start) * dtype.itemsize
        block = stream.read(size)
        if len(block) < size:
            raise MaskError(f"is truncated: it ends before its {shape} voxels do")
        if not intercept and blank.startswith(block):
            continue
        filled.append(start)
        values = np.frombuffer(block, dtype)
        if (slope, intercept) != (1, 0):
            values = (values * slope + intercept).astype(np.float32)
        if values.dtype != data.dtype:
            data = _widened(data, values, start)
        data[start : start + len(values)] = values
    # Only a read past the end makes gzip compare its checksum.
    stream.read(1 << 16)
    if len(shape) != 3 or shape[2] == 1:
        return data.reshape(shape, order="F"), slice(None)
    plane = shape[0] * shape[1]
    slices = (
        (filled[0] // plane, (filled[-1] + _CHUNK_VOXELS - 1) // plane + 1) if filled else (0, 0)
    )
    return data.reshape(shape, order="F"), slice(*slices)


def _widened(data: Array, values: Array, filled: int) -> Array:
    for dtype in (data.dtype, np.dtype(np.uint16), values.dtype.newbyteorder("=")):
        with np.errstate(invalid="ignore"):
            fits = np.array_equal(values.astype(dtype), values, equal_nan=dtype.kind == "f")
        if fits:
            break
    dtype = np.promote_types(dtype, data.dtype)
    if dtype == data.dtype:
        return data
    wider = np.zeros(data.size, dtype)
    wider[:filled] = data[:filled]
    return wider


def write_gzipped(path: Path, header: bytes, mask: Patch, footer: bytes = b"") -> None:
    """The mask as uint8, x fastest, between two blocks of bytes."""
    *plane, slices = whole(mask.shape)
    fortran = tuple(reversed(range(len(mask.shape))))
    thickness = max(_CHUNK_VOXELS // math.prod(mask.shape[:-1]), 1)
    with path.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream:
        stream.write(header)
        for start in range(0, slices.stop, thickness):
            slab = (*plane, slice(start, min(start + thickness, slices.stop)))
            stream.write(mask.within(slab, fortran).T.tobytes())
        stream.write(footer)
