"""The voxels that a header of text refers to: after it, in another file, or in a file a slice."""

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
    #: Each holds an equal share.
    files: tuple[Path, ...]
    coding: Coding
    #: What comes first in each: so many bytes, then so many lines, then so many decoded bytes.
    start: int = 0
    lines: int = 0
    skip: int = 0
    #: Whether it is in the header's own file.
    attached: bool = False

    def read(self, shape: Shape, dtype: np.dtype[Any]) -> tuple[Array, Box]:
        """As ``read_voxels``."""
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
        if not path.is_file():
            raise MaskError(f"is a header without its voxels: {path} is missing")
        with path.open("rb") as file:
            skip = self.skip
            if skip == AT_THE_END:
                stream = self._decoded(file, dtype)
                stream.skip_to(2**63)
                skip = max(stream.position - size, 0)
            stream = self._decoded(file, dtype)
            stream.skip_to(skip if self.coding in ("raw", "deflate", "bzip2") else 0)
            yield stream
            # An editor may add a line break, and the header of a larger file may give a part of it.
            if (left := stream.finish()) > (2 if self.coding == "raw" else 0):
                surplus = "holds more than the voxels that its header's size and type account for"
                if self.attached and left >= face:
                    raise MaskError(f"{surplus}, so one of them is wrong")
                warn(Message(path, f"{surplus}. The rest is passed over"))

    def _decoded(self, file: IO[bytes], dtype: np.dtype[Any]) -> Stream:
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
    """Without their ends. The file always stands just after the line that was given last."""
    while line := file.readline(_LONGEST_HEADER):
        if file.tell() >= _LONGEST_HEADER:
            raise MaskError(f"its header does not end within {_LONGEST_HEADER:,} bytes")
        yield line.rstrip(b"\r\n").decode(errors="surrogateescape")


def numbered_names(pattern: str, numbers: range, count: int) -> list[str]:
    """For a pattern such as slice%03d.raw."""
    if not re.fullmatch(r"(%%|[^%])*%\d{0,2}(\.\d{1,2})?[di](%%|[^%])*", pattern):
        raise MaskError(f"names its voxels' files by {pattern!r}, which has no place for a number")
    return [pattern % number for number in _exactly(numbers, count)]


def files_beside(header: Path, names: Sequence[str], count: int) -> tuple[Path, ...]:
    return tuple(header.parent / name for name in _exactly(names, count))


def _exactly(names: Sequence[Any], count: int) -> Sequence[Any]:
    if len(names) != count or count > 1 << 16:
        raise MaskError(f"names {len(names)} files of voxels, where its size asks for {count}")
    return names
