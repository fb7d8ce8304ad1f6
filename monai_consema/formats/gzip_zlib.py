"""The two wrappings of a deflated stream, with checksums that pass over zeros in one step.

For a mask, the checksum would otherwise cost more than inflating it does.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Any

from isal import isal_zlib

_ALL_BITS = 0xFFFFFFFF
_HEADER_CRC, _EXTRA, _NAME, _COMMENT = 2, 4, 8, 16


class Gzip:
    MAGIC = b"\x1f\x8b"
    #: Without a name or a time, so that the same voxels give the same file.
    HEADER = MAGIC + b"\x08\0\0\0\0\0\x04\xff"

    def __init__(self) -> None:
        self._crc = self._size = 0

    def add(self, data: Any) -> None:
        self._crc, self._size = isal_zlib.crc32(data, self._crc), self._size + len(data)

    def add_zeros(self, count: int) -> None:
        self._crc = isal_zlib.crc32_combine(self._crc ^ _ALL_BITS, _ALL_BITS, count)
        self._size += count

    def trailer(self) -> bytes:
        return struct.pack("<II", self._crc, self._size & _ALL_BITS)

    @staticmethod
    def pass_header(take: Callable[[int], bytes]) -> None:
        _, _, method, flags, *_ = take(10)
        if method != 8 or flags >> 5:
            raise ValueError("its gzip header is not valid")
        if flags & _EXTRA:
            take(int.from_bytes(take(2), "little"))
        for text in (_NAME, _COMMENT):
            while flags & text and take(1) != b"\0":
                pass
        take(2 if flags & _HEADER_CRC else 0)


class Zlib:
    HEADER = b"\x78\x01"

    def __init__(self) -> None:
        self._adler = 1

    def add(self, data: Any) -> None:
        self._adler = isal_zlib.adler32(data, self._adler)

    def add_zeros(self, count: int) -> None:
        """A zero leaves the first of the two sums as it is, and adds that to the second."""
        second, first = divmod(self._adler, 1 << 16)
        self._adler = (second + count * first) % 65521 << 16 | first

    def trailer(self) -> bytes:
        return struct.pack(">I", self._adler)

    @staticmethod
    def pass_header(take: Callable[[int], bytes]) -> None:
        method, flags = take(2)
        if method & 15 != 8 or (method << 8 | flags) % 31 or flags & 32:
            raise ValueError("its voxels are not compressed as its header says")
