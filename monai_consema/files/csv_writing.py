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
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if not isinstance(value, str):
        return value
    # A spreadsheet would run such a name as a formula; the apostrophe keeps it text.
    return "'" * bool(_FORMULA.match(value)) + printable(value)


def unguarded(cell: str) -> str:
    """Without the apostrophe that ``cell_text`` puts before a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell


def csv_text(rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(
        text,
        columns or list(dict.fromkeys(column for row in rows for column in row)),
        lineterminator="\n",
    )
    writer.writeheader()
    writer.writerows({column: cell_text(value) for column, value in row.items()} for row in rows)
    return text.getvalue()


def write_csv(
    path: Path,
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str] = (),
    *,
    for_editing: bool = False,
) -> None:
    text = csv_text(rows, columns)
    # Without the mark, Excel takes UTF-8 for a code page.
    write_text(path, "\ufeff" + text if for_editing and not text.isascii() else text)
