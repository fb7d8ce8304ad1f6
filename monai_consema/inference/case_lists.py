"""The CSV files that are updated after each case: the labels in review, and the intervals."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from monai_consema.calibration.case_intervals import as_columns
from monai_consema.errors import OutputError, warn
from monai_consema.files.atomic import checksum_of
from monai_consema.files.csv_writing import cell_text, write_csv
from monai_consema.files.locks import locked
from monai_consema.inference.result_tables import LabelRow
from monai_consema.messages import Message
from monai_consema.text import natural_key

REVIEW_LIST, INTERVAL_LIST = "review.csv", "intervals.csv"
_LOCK, _WAIT_SECONDS = ".monai-consema-review-lock", 60

_Line = dict[str, Any]


def update_review_list(
    folder: Path, cases: Mapping[str, Sequence[LabelRow]], *, keep_others: bool
) -> None:
    """Write the labels of these cases that are in review to the list, the most uncertain first.

    With ``keep_others``, other cases' lines stay, since nothing else says why their masks are
    missing.
    """
    path, columns = folder / REVIEW_LIST, ["case", "label", "doubt"]
    lines: list[_Line] = [
        {"case": case, "label": row.label, "doubt": row.doubt}
        for case, rows in cases.items()
        for row in rows
        if row.in_review
    ]
    with locked(folder / _LOCK, _WAIT_SECONDS, f"another process keeps {path.name} locked"):
        if keep_others:
            lines += _lines_of_other_cases(path, cases, columns, ["doubt"])
        lines.sort(key=lambda line: (-line["doubt"], line["case"]))
        write_csv(path, lines, columns)


def update_interval_list(folder: Path, case: str, rows: Sequence[LabelRow], alpha: float) -> None:
    """Write one case's intervals to the list, a line for each label.

    Other cases' lines stay, as their masks do. They may be another calibration's, so each line
    states its ``alpha``.
    """
    path = folder / INTERVAL_LIST
    lines: list[_Line] = [
        {"case": case, "label": row.label, **as_columns(row.intervals), "alpha": alpha}
        for row in rows
    ]
    columns = list(lines[0])
    with locked(folder / _LOCK, _WAIT_SECONDS, f"another process keeps {path.name} locked"):
        lines += _lines_of_other_cases(path, [case], columns, [])
        lines.sort(key=lambda line: natural_key(line["case"]))
        write_csv(path, lines, columns)


def _lines_of_other_cases(
    path: Path, cases: Iterable[str], columns: Sequence[str], numbers: Sequence[str]
) -> list[_Line]:
    """Read a list, without these cases. ``numbers`` are the columns to convert.

    One that has other columns, or cannot be parsed, is set aside and counts as empty.
    """
    if not path.exists():
        return []
    anew = set(map(cell_text, cases))
    try:
        lines = list(csv.DictReader(path.read_text("utf-8").splitlines(), strict=True))
        if all(list(line) == columns for line in lines):
            parsed = [line | {name: float(line[name]) for name in numbers} for line in lines]
            return [line for line in parsed if line["case"] not in anew]
    except OSError as error:
        raise OutputError(Message(path, f"cannot be read: {error.strerror}")) from None
    except (ValueError, TypeError, csv.Error):
        pass
    # A reviewer may have written notes in it.
    kept = path.with_name(f"{path.stem}-edited-{checksum_of(path):08x}.csv")
    path.replace(kept)
    warn(
        Message(
            path,
            f"has been edited or has other columns, and is begun anew. It is kept as {kept.name}",
        )
    )
    return []
