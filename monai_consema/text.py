"""Small helpers for the wording and the order of names in messages and tables."""

from __future__ import annotations

import re
from collections.abc import Iterable


def pluralize(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def abbreviate(items: Iterable[object], most: int = 8) -> str:
    """The first few of a list that may be long."""
    listed = [printable(str(item)) for item in items]
    return ", ".join(listed[:most]) + f" and {len(listed) - most} more" * (len(listed) > most)


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot break a row or a terminal."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", lambda match: repr(match[0])[1:-1], text
    )


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def natural_key(name: str) -> tuple[list[str | int], str]:
    """So that case_2 comes before case_10."""
    parts = re.split(r"([0-9]{1,100})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def in_natural_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=natural_key)


def readable(number: float) -> str:
    """Three significant digits, or a whole number."""
    return f"{number:,.0f}" if abs(number) >= 99.95 else f"{number:.3g}"
