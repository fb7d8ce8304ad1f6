"""The order in which cases came: by a date or a number, or else by their names."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

from monai_consema.data.labels import casefolded
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.dataset.manifest_rows import is_missing
from monai_consema.errors import CaseError, ConsemaError, SettingsError
from monai_consema.messages import Message
from monai_consema.text import abbreviate, in_natural_order, natural_key

#: The field that holds the values of the keyword ``order``.
ORDER = "order"
#: A date that begins with its day or its month.
_YEAR_LAST = re.compile(
    r"(\d{1,2}[-./ ]+(\d{1,2}|[^\W\d_]{3,9})|[^\W\d_]{3,9}\.? \d{1,2})[-./, ]+\d{2,4}\b"
)


def with_order(rows: Iterable[ManifestRow], order: Iterable[Any] | None) -> list[ManifestRow]:
    """Return the rows, each with its value of any ``order`` in the field ``ORDER``."""
    listed = list(rows)
    if order is None:
        return listed
    positions = list(order)
    if len(positions) != len(listed):
        raise CaseError("there must be one value of order for each case")
    return [
        replace(row, fields={ORDER: "" if position is None else str(position)})
        for row, position in zip(listed, positions, strict=True)
    ]


def in_order(rows: Sequence[ManifestRow], field: str | None) -> list[ManifestRow]:
    """Sort rows by a field, with ties by name. Without a field, sort them by name alone."""
    by_name = sorted(rows, key=lambda row: natural_key(row.id.name))
    if field is None:
        return by_name
    values = [_order_value(row, field) for row in by_name]
    keys = _sort_keys(values, field)
    return [by_name[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]


def is_in_order_of_names(rows: Sequence[ManifestRow], field: str) -> bool:
    """Return whether it was their names, and not the field, that put the rows in this order."""
    names = [row.id.name for row in rows]
    if len(rows) < 2 or names != in_natural_order(names):
        return False
    try:
        by_field = [row.id.name for row in in_order(rows, field)]
    except ConsemaError:
        return True
    return by_field != names or len({_order_value(row, field) for row in rows}) == 1


def has_order_value(row: ManifestRow, field: str | None) -> bool:
    """Return whether a row has what ``in_order`` sorts by."""
    return field is None or not is_missing(row.fields.get(casefolded(field), ""))


def _sort_keys(values: Sequence[str], field: str) -> Sequence[Any]:
    """Read the values as numbers, or else as ISO dates, or else as names with numbers in them.

    So "visit2" comes before "visit10". Values without a sure order, such as "03/04/2026", are
    refused.
    """
    with suppress(ValueError):
        numbers = [float(value.replace(",", ".")) for value in values]
        if all(map(math.isfinite, numbers)):
            return numbers
    with suppress(ValueError, OverflowError, OSError):
        return [datetime.fromisoformat(v.replace("Z", "+00:00")).timestamp() for v in values]
    # Only their numbers may differ, so no month's name and no AM and PM.
    forms = {re.sub(r"\d+", "0", value.casefold()): value for value in values}
    if len(forms) > 1:
        unsure = list(forms.values())
    else:
        unsure = [value for value in values if _YEAR_LAST.match(value)]
    if unsure:
        raise CaseError(
            f"the values of {field}, such as {abbreviate(unsure[:2])}, have no sure order. Use "
            "numbers, or dates with the year first, as in 2026-01-31 14:30"
        )
    return [natural_key(value) for value in values]


def _order_value(row: ManifestRow, field: str) -> str:
    """Return a row's value of the field to sort by, which it must have."""
    value = row.fields.get(casefolded(field))
    if value is None:
        raise SettingsError(
            f"--order {field}: is neither a column of --cases nor a field of a pattern"
        )
    if is_missing(value):
        raise CaseError(Message(row.id.name, f"has no {field}, by which to put it in order"))
    return value
