"""DICOM elements as little-endian bytes, for those that a file has thousands of.

pydicom takes about a millisecond for each item that it builds and writes.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable
from typing import Any

from monai_consema.formats.dicom.frame_geometry import import_library

#: In bytes: a length has 32 bits, and the last two values are not lengths.
MAX_VALUE_BYTES = 2**32 - 2
_ITEM = 0xFFFEE000


def encode_elements(elements: Iterable[Any], *, explicit: bool) -> bytes:
    """Encode pydicom's own elements, whose text must be ASCII, with explicit VRs or without."""
    buffer = import_library("pydicom.filebase").DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, not explicit
    for data_element in elements:
        import_library("pydicom.filewriter").write_data_element(buffer, data_element)
    return bytes(buffer.getvalue())


def element_header(tag: int, length: int, vr: bytes = b"") -> bytes:
    """Encode what precedes a value: its tag, its value representation (VR) and its length.

    Leave ``vr`` out for a file with implicit VRs.
    """
    group, number = divmod(tag, 1 << 16)
    if not vr:
        return struct.pack("<HHI", group, number, length)
    if vr in (b"UL", b"US"):
        return struct.pack("<HH2sH", group, number, vr, length)
    return struct.pack("<HH2s2xI", group, number, vr, length)


def element(tag: int, value: bytes, vr: bytes = b"") -> bytes:
    """Encode an element. Text is padded with a space to an even length."""
    padding = b" " if len(value) % 2 else b""
    return element_header(tag, len(value) + len(padding), vr) + value + padding


def item(*elements: bytes) -> bytes:
    """Encode one item of a sequence, from its encoded elements."""
    return element(_ITEM, b"".join(elements))
