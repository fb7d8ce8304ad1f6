"""Writing CSV files that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from monai_consema.files.atomic import write_text
from monai_consema.text import printable

_FORMULA = re.compile(r"\s*[=+\-@]")


def cell_text(value: Any) -> Any:
    """Return a value as it is written to a cell: NaN as empty, and text so that it cannot run."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if not isinstance(value, str):
        return value
    if _FORMULA.match(value):
        # A spreadsheet would run such a name as a formula; the apostrophe keeps it text.
        return "'" + printable(value)
    return printable(value)


def unguarded(cell: str) -> str:
    """Return a cell without the apostrophe that ``cell_text`` puts before a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def csv_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> str:
    """Return the rows as CSV. By default, the columns are all their keys, in order of first use."""
    if not columns:
        columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({column: cell_text(value) for column, value in row.items()})
    return text.getvalue()


def write_csv(
    path: Path,
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str] = (),
    *,
    for_editing: bool = False,
) -> None:
    """Write the rows to a CSV file, atomically.

    ``for_editing`` adds a byte order mark to text that is not ASCII.
    """
    text = csv_text(rows, columns)
    if for_editing and not text.isascii():
        # Without the mark, Excel takes UTF-8 for a code page.
        text = "\ufeff" + text
    write_text(path, text)
