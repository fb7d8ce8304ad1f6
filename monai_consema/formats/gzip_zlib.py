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
    """The header and the running checksum (CRC-32) of one gzip member, as in RFC 1952."""

    MAGIC = b"\x1f\x8b"
    #: Without a name or a time, so that the same voxels give the same file.
    HEADER = MAGIC + b"\x08\0\0\0\0\0\x04\xff"

    def __init__(self) -> None:
        self._crc = self._size = 0

    def add(self, data: Any) -> None:
        """Add uncompressed bytes to the checksum."""
        self._crc = isal_zlib.crc32(data, self._crc)
        self._size += len(data)

    def add_zeros(self, count: int) -> None:
        """Add ``count`` zero bytes to the checksum in one step, by combining CRCs."""
        self._crc = isal_zlib.crc32_combine(self._crc ^ _ALL_BITS, _ALL_BITS, count)
        self._size += count

    def trailer(self) -> bytes:
        """Return the bytes that end the member: the checksum and the size."""
        return struct.pack("<II", self._crc, self._size & _ALL_BITS)

    @staticmethod
    def pass_header(take: Callable[[int], bytes]) -> None:
        """Check and skip a header. ``take(n)`` returns the file's next n bytes."""
        _, _, method, flags, *_ = take(10)
        if method != 8 or flags >> 5:
            raise ValueError("its gzip header is not valid")
        if flags & _EXTRA:
            take(int.from_bytes(take(2), "little"))
        for text_field in (_NAME, _COMMENT):
            if flags & text_field:
                while take(1) != b"\0":
                    pass
        if flags & _HEADER_CRC:
            take(2)


class Zlib:
    """The header and the running checksum (Adler-32) of a zlib stream, as in RFC 1950."""

    HEADER = b"\x78\x01"

    def __init__(self) -> None:
        self._adler = 1

    def add(self, data: Any) -> None:
        """Add uncompressed bytes to the checksum."""
        self._adler = isal_zlib.adler32(data, self._adler)

    def add_zeros(self, count: int) -> None:
        """Add ``count`` zero bytes to the checksum in one step.

        A zero leaves the first of Adler-32's two sums as it is, and adds that to the second.
        """
        second, first = divmod(self._adler, 1 << 16)
        self._adler = (second + count * first) % 65521 << 16 | first

    def trailer(self) -> bytes:
        """Return the bytes that end the stream: the checksum."""
        return struct.pack(">I", self._adler)

    @staticmethod
    def pass_header(take: Callable[[int], bytes]) -> None:
        """Check and skip a header. ``take(n)`` returns the file's next n bytes."""
        method, flags = take(2)
        is_deflate = method & 15 == 8
        check_bits_fit = (method << 8 | flags) % 31 == 0
        needs_dictionary = flags & 32
        if not is_deflate or not check_bits_fit or needs_dictionary:
            raise ValueError("its voxels are not compressed as its header says")
