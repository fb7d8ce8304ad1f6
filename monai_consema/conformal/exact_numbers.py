"""The numbers that users type, checked and kept exact."""

from __future__ import annotations

import math
from fractions import Fraction
from numbers import Real
from typing import Any

from monai_consema.errors import SettingsError


def exact(number: Any) -> Fraction:
    """Return the decimal as it was typed: 0.18 is 18/100, not the nearest binary float."""
    return Fraction(str(number))


def check_share(name: str, value: Any, *, zero: bool = False, one: bool = False) -> float:
    """Check that ``value`` lies between 0 and 1; ``zero`` and ``one`` allow the ends."""
    try:
        number = float(exact(value))
    except (ValueError, ZeroDivisionError, OverflowError):
        number = math.nan
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        bounds = f"{'at least' if zero else 'above'} 0 and {'at most' if one else 'below'} 1"
        raise SettingsError(f"{name} must be a number {bounds}, not {value!r}")
    return number


def check_number(name: str, value: Any) -> float:
    """Return a value as a float, and refuse NaN and anything that is no number."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise SettingsError(f"{name} must be a number, not {value!r}")
    return float(value)


def percent(fraction: Any) -> str:
    """Return a share in per cent, with no float noise: "99.9%" for 0.999."""
    return f"{float(exact(fraction) * 100):.12g}%"
