"""The voxels that a text header refers to: after it, in another file, or in one file a slice."""

from __future__ import annotations

import bz2
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from monai_consema.errors import MaskError, warn
from monai_consema.formats.voxel_streams import Stream, read_voxels
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box, Shape

Coding = Literal["raw", "deflate", "bzip2", "text", "hex"]
#: As ``Payload.skip``: the voxels are the last bytes.
AT_THE_END = -1
_LONGEST_HEADER = 1 << 25


@dataclass(frozen=True)
class Payload:
    """The place and the coding of an image's voxels."""

    #: Each holds an equal share of the voxels.
    files: tuple[Path, ...]
    coding: Coding
    #: What precedes the voxels in each file: ``start`` bytes, then ``lines`` lines, then ``skip``
    #: decoded bytes.
    start: int = 0
    lines: int = 0
    skip: int = 0
    #: Whether it is in the header's own file.
    attached: bool = False

    def read(self, shape: Shape, dtype: np.dtype[Any]) -> tuple[Array, Box]:
        """Return the voxels and a box outside which all are 0, as ``read_voxels`` does."""
        size = math.prod(shape) * dtype.itemsize // len(self.files)
        # A wrong size or type is off by a whole face at least.
        face = size // max(shape)
        if len(self.files) == 1:
            with self._opened(self.files[0], size, dtype, face) as stream:
                return read_voxels(stream, shape, dtype)
        shares = io.BytesIO()
        for path in self.files:
            with self._opened(path, size, dtype, face) as stream:
                if shares.write(stream.read(size)) < size:
                    raise MaskError(f"its voxels in {path.name} are truncated")
        shares.seek(0)
        return read_voxels(Stream(shares, compressed=False), shape, dtype)

    @contextmanager
    def _opened(self, path: Path, size: int, dtype: np.dtype[Any], face: int) -> Iterator[Stream]:
        """Open one file at its first voxel, and afterwards check that nothing is left over.

        ``size`` is the bytes of voxels that it should hold. A surplus gives a warning, or an error
        if the voxels are attached and it has ``face`` bytes or more.
        """
        if not path.is_file():
            raise MaskError(f"is a header without its voxels: {path} is missing")
        with path.open("rb") as file:
            skip = self.skip
            if skip == AT_THE_END:
                stream = self._decoded(file, dtype)
                stream.skip_to(2**63)
                skip = max(stream.position - size, 0)
            stream = self._decoded(file, dtype)
            # Text and hex skip their bytes before they are decoded.
            if self.coding in ("raw", "deflate", "bzip2"):
                stream.skip_to(skip)
            yield stream
            # An editor may add a line break, and the header of a larger file may give a part of it.
            tolerated = 2 if self.coding == "raw" else 0
            left = stream.finish()
            if left > tolerated:
                surplus = "holds more than the voxels that its header's size and type account for"
                if self.attached and left >= face:
                    raise MaskError(f"{surplus}, so one of them is wrong")
                warn(Message(path, f"{surplus}. The rest is passed over"))

    def _decoded(self, file: IO[bytes], dtype: np.dtype[Any]) -> Stream:
        """Return a stream of the file's binary values, from after ``start`` and ``lines``."""
        file.seek(self.start)
        for _ in range(self.lines):
            if not file.readline():
                break
        if self.coding in ("raw", "deflate"):
            return Stream(file, compressed=self.coding == "deflate")
        if self.coding == "bzip2":
            return Stream(bz2.BZ2File(file), compressed=False)
        text = file.read()[max(self.skip, 0) :].decode("ascii")
        if self.coding == "hex":
            return Stream(io.BytesIO(bytes.fromhex("".join(text.split()))), compressed=False)
        numbers = np.array(text.replace(",", " ").split(), float)
        with np.errstate(invalid="ignore", over="ignore"):
            values = numbers.astype(dtype)
        if dtype.kind != "f" and not np.array_equal(values, numbers):
            raise MaskError(f"holds numbers that are not of its type, {dtype.name}")
        return Stream(io.BytesIO(values.tobytes()), compressed=False)


def header_lines(file: IO[bytes]) -> Iterator[str]:
    """Yield a header's lines without their line breaks.

    The file always stands just after the line that was given last.
    """
    while line := file.readline(_LONGEST_HEADER):
        if file.tell() >= _LONGEST_HEADER:
            raise MaskError(f"its header does not end within {_LONGEST_HEADER:,} bytes")
        yield line.rstrip(b"\r\n").decode(errors="surrogateescape")


def numbered_names(pattern: str, numbers: range, count: int) -> list[str]:
    """Return the ``count`` file names that a pattern such as slice%03d.raw gives for numbers."""
    if not re.fullmatch(r"(%%|[^%])*%\d{0,2}(\.\d{1,2})?[di](%%|[^%])*", pattern):
        raise MaskError(f"names its voxels' files by {pattern!r}, which has no place for a number")
    return [pattern % number for number in _exactly(numbers, count)]


def files_beside(header: Path, names: Sequence[str], count: int) -> tuple[Path, ...]:
    """Return the paths of ``count`` files that are named relative to their header's folder."""
    return tuple(header.parent / name for name in _exactly(names, count))


def _exactly(names: Sequence[Any], count: int) -> Sequence[Any]:
    """Return the names, after checking that there are ``count`` of them, and at most 65,536."""
    if len(names) != count or count > 1 << 16:
        raise MaskError(f"names {len(names)} files of voxels, where its size asks for {count}")
    return names
