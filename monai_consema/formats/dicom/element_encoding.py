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
    """pydicom's own elements, whose text is ASCII."""
    buffer = import_library("pydicom.filebase").DicomBytesIO()
    buffer.is_little_endian, buffer.is_implicit_VR = True, not explicit
    for own in elements:
        import_library("pydicom.filewriter").write_data_element(buffer, own)
    return bytes(buffer.getvalue())


def element_header(tag: int, length: int, vr: bytes = b"") -> bytes:
    """What comes before a value. Without ``vr``, for a file that states none."""
    form = "<HH2sH" if vr in (b"UL", b"US") else "<HH2s2xI" if vr else "<HH0sI"
    return struct.pack(form, *divmod(tag, 1 << 16), vr, length)


def element(tag: int, value: bytes, vr: bytes = b"") -> bytes:
    """Text is padded to an even length."""
    padding = b" " * (len(value) % 2)
    return element_header(tag, len(value) + len(padding), vr) + value + padding


def item(*elements: bytes) -> bytes:
    return element(_ITEM, b"".join(elements))
