"""Small helpers for the wording and the order of names in messages and tables."""

from __future__ import annotations

import re
from collections.abc import Iterable


def pluralize(number: int, noun: str) -> str:
    """Return the number with its noun, as in "1 case" and "3 cases"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def abbreviate(items: Iterable[object], most: int = 8) -> str:
    """Return the first few items of a list that may be long, as in "a, b and 3 more"."""
    listed = [printable(str(item)) for item in items]
    text = ", ".join(listed[:most])
    if len(listed) > most:
        text += f" and {len(listed) - most} more"
    return text


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot break a row or a terminal."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", lambda match: repr(match[0])[1:-1], text
    )


def printable_lines(text: str) -> str:
    """Spell out control characters, but keep the line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Return a sort key that compares digits as numbers, so that case_2 comes before case_10."""
    # Text and numbers alternate, and the numbers have the odd places.
    parts = re.split(r"([0-9]{1,100})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Return the names sorted by ``natural_key``."""
    return sorted(names, key=natural_key)


def format_number(number: float) -> str:
    """Format a number with three significant digits, or from 100 up as a whole number."""
    return f"{number:,.0f}" if abs(number) >= 99.95 else f"{number:.3g}"
