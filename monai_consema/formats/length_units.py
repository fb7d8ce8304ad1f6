"""Units of length, as headers spell them."""

from __future__ import annotations

from collections.abc import Iterable

from monai_consema.errors import MaskError

_MICRONS = ("um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre")
MM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 10.0),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(_MICRONS, 1e-3),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-6),
}


def mm_per(unit: str) -> float | None:
    """Return the length of a unit in mm, or None if it is unknown: "Microns" gives 0.001."""
    name = unit.strip().lower()
    # "ms" is no plural.
    if name != "ms":
        name = name.removesuffix("s")
    return MM_PER_UNIT.get(name)


def is_length(unit: str) -> bool:
    """Return whether a header's unit is a known length. No unit at all means mm."""
    return not unit.strip() or mm_per(unit) is not None


def common_unit(units: Iterable[str]) -> str:
    """Return the unit that a file's spatial axes share, or "". Units that differ are refused."""
    stated = sorted({unit for unit in units if unit.strip()})
    if len({mm_per(unit) or unit.lower() for unit in stated}) > 1:
        raise MaskError(f"has the spatial units {stated}: save it in mm")
    return stated[0] if stated else ""


def mm_per_common_unit(units: Iterable[str]) -> float:
    """Return the length in mm of the unit that a file's spatial axes share, or 1 if it has none."""
    return mm_per(common_unit(units)) or 1.0
