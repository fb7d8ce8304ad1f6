"""Elements and spacings from what users type."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from monai_consema.errors import GridError, SettingsError
from monai_consema.morphology.ball import BALL
from monai_consema.morphology.element import Element, Spacing
from monai_consema.morphology.voxel_elements import CONNECTIVITY, CROSS, CUBE, Chain, Offsets

_ALIASES = {"square": "cube", "disk": "ball"}
_PLAIN: dict[str, Element] = {"cross": CROSS, "cube": CUBE, "ball": BALL}


def parse_element(spec: Any) -> Element:
    """Return an element from a name, a 0/1 array, or a chain of them.

    A chain is ``"cross,cube"``, a list of names and NumPy arrays, or ``{"chain": [...]}``.
    """
    if isinstance(spec, Element):
        return spec
    links = [_link(item) for item in _items(spec)]
    if len(links) == 1 and isinstance(links[0], str) and links[0] in _PLAIN:
        return _PLAIN[links[0]]
    if "ball" in links:
        raise SettingsError("ball cannot be part of a chain: its margin is a length, not a count")
    dimensions = {len(link[0]) for link in links if not isinstance(link, str)}
    if len(dimensions) > 1:
        raise SettingsError("the elements of a chain must all be 2D or all be 3D")
    return Chain(tuple(links))


def _items(spec: Any) -> list[Any]:
    """Return the items of a chain. Anything else, such as a nested list of 0 and 1, is one item."""
    if isinstance(spec, str):
        return spec.split(",")
    if isinstance(spec, Mapping) and set(spec) == {"chain"}:
        if isinstance(spec["chain"], list | tuple) and spec["chain"]:
            return list(spec["chain"])
    elif isinstance(spec, list | tuple) and any(
        isinstance(item, str) or getattr(item, "ndim", 0) >= 2 for item in spec
    ):
        return list(spec)
    return [spec]


def _link(item: Any) -> str | Offsets:
    """Return one element of a chain: its usual name, or an array's offsets from its centre."""
    if isinstance(item, str):
        name = item.strip().lower()
        name = _ALIASES.get(name, name)
        if name not in _PLAIN and name not in CONNECTIVITY:
            raise SettingsError(
                f"unknown element {item!r}: use cross, cube (square), ball (disk), conn18, "
                "a chain such as 'cross,cube', or a 0/1 array"
            )
        return name
    try:
        array = np.asarray(item, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.empty(0)
    if array.ndim not in (2, 3) or not np.isin(array, (0, 1)).all():
        raise SettingsError("an element must be a name, or a 2D or 3D array of 0 and 1")
    if any(length % 2 == 0 for length in array.shape):
        raise SettingsError(f"an element needs odd sides to have a centre, not {array.shape}")
    centre = tuple(length // 2 for length in array.shape)
    if not array[centre]:
        raise SettingsError(
            "the element lacks its centre, so a grown mask would not contain the mask before it"
        )
    return tuple(map(tuple, (np.argwhere(array) - centre).tolist()))


def parse_spacing(spacing: Any, ndim: int) -> Spacing:
    """Return one positive length per axis, from one number or a sequence."""
    try:
        lengths = np.asarray(spacing, dtype=float)
    except (TypeError, ValueError):
        raise GridError(f"spacing must be numbers, not {spacing!r}") from None
    if lengths.shape not in ((), (ndim,)):
        raise GridError(f"spacing {spacing!r} does not fit a {ndim}D mask: give {ndim} numbers")
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        raise GridError(f"spacing must be positive and finite, not {spacing!r}")
    return tuple(np.broadcast_to(lengths, ndim).tolist())
