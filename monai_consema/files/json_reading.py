"""Reading JSON strictly, so that a damaged file is an error and never another value."""

from __future__ import annotations

import json
import os
from typing import Any

_MEGABYTE, _MOST_MEGABYTES = 1_000_000, 256
_MOST_DIGITS = 30


def read_json(path: str | os.PathLike[str]) -> Any:
    """Return a JSON file's content. Raise ValueError for a repeated key, NaN or a huge integer."""
    with open(path, "rb") as file:
        # One read with the whole limit would reserve all the memory that it may get.
        raw = b"".join(file.read(_MEGABYTE) for _ in range(_MOST_MEGABYTES))
    return json.loads(
        raw,
        object_pairs_hook=_dict_of_distinct_keys,
        parse_constant=_refuse_constant,
        parse_int=_bounded_int,
    )


def _dict_of_distinct_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object's pairs as a dict, and refuse a repeated key."""
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} stands twice")
        result[key] = value
    return result


def _bounded_int(digits: str) -> int:
    """Return a JSON integer, and refuse one with too many digits."""
    if len(digits) > _MOST_DIGITS:
        raise ValueError(f"a number of {len(digits)} digits is too large")
    return int(digits)


def _refuse_constant(name: str) -> None:
    """Refuse NaN and Infinity, which Python's parser would accept."""
    raise ValueError(f"{name} is not allowed")
