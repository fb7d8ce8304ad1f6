"""The items of a sequence that has thousands, without a pydicom data set for each."""

from __future__ import annotations

import io
import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

#: pydicom's elements by their tags. Most are raw: their values are still bytes.
Item = Mapping[int, Any]

_ITEM_HEADER, _ITEM_TAG = struct.Struct("<HHI"), (0xFFFE, 0xE000)


def items_of(dataset: Any, keyword: str) -> Sequence[Item]:
    """Return the items of a data set's sequence, or none if it has no such sequence.

    Making data sets takes pydicom most of its time, so it only splits the items into elements,
    wherever their lengths are stated.
    """
    element = dataset.get_item(keyword)
    if element is None:
        return []
    if element.is_raw and element.is_little_endian and element.VR in (None, "SQ"):
        items = _split(element.value or b"", element.is_implicit_VR)
        if items is not None:
            return items
    return [
        {int(tag): item.get_item(tag) for tag in item.keys()}  # noqa: SIM118
        for item in dataset.get(keyword) or ()
    ]


# A file's frames are asked for one attribute after another.
@lru_cache(maxsize=1)
def _split(encoded: bytes, is_implicit: bool) -> list[Item] | None:
    """Split a little-endian sequence into its items, or return None unless each states its end."""
    from pydicom.filereader import data_element_generator

    items: list[Item] = []
    stop = 0
    while stop < len(encoded):
        start = stop + _ITEM_HEADER.size
        if start > len(encoded):
            return None
        group, number, length = _ITEM_HEADER.unpack_from(encoded, stop)
        stop = start + length
        if (group, number) != _ITEM_TAG or stop > len(encoded):
            return None
        elements = data_element_generator(io.BytesIO(encoded[start:stop]), is_implicit, True)
        items.append({int(element.tag): element for element in elements})
    return items
