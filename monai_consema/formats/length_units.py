"""Units of length, as headers spell them."""

from __future__ import annotations

from collections.abc import Iterable

from monai_consema.errors import MaskError

_MICRONS = ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre")
MM_PER_UNIT = {
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(_MICRONS, 1e-3),
    "m": 1e3,
    "cm": 10.0,
    "nm": 1e-6,
}


def mm_per(unit: str) -> float | None:
    """Return the length of a unit in mm, or None if it is unknown: "Microns" gives 0.001."""
    return MM_PER_UNIT.get(unit.strip().lower().removesuffix("s"))


def mm_per_common_unit(units: Iterable[str]) -> float:
    """Return the length in mm of the one unit that a file's spatial axes share.

    No unit at all means mm. Units that differ or are unknown are refused.
    """
    stated = sorted({unit for unit in units if unit.strip()})
    scales = {mm_per(unit) for unit in stated} or {1.0}
    if len(scales) > 1 or None in scales:
        raise MaskError(f"has the spatial units {stated}: save it in mm")
    return scales.pop() or 1.0
