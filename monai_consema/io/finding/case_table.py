"""The ``--cases`` table, however a spreadsheet saved it."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from monai_consema.errors import CaseError, ConsemaError, blaming
from monai_consema.io.cases.table import CaseRow, CaseTable, paths_of
from monai_consema.io.finding.identity import doubt_value, identify, is_missing
from monai_consema.io.finding.layouts import structures_in
from monai_consema.io.finding.members import check_distinct
from monai_consema.io.finding.path_words import case_key, case_name_of
from monai_consema.io.formats import stem_of
from monai_consema.masks.labels import check_file_name, folded

TableRow = tuple[int, dict[str, str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What Excel's plain "CSV" is on Western and Central European Windows, on a Mac, and in DOS.
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850")


def _decodings(raw: bytes) -> list[str]:
    """The text, or each text that it could be where the file does not say."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise CaseError("is a workbook: save it as CSV")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:4]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return [raw.decode(marked or "utf-8-sig")]
    except UnicodeDecodeError as error:
        if marked:
            raise CaseError(f"is not valid {marked}: {error.reason}") from None
    return [raw.decode(page, errors="replace") for page in _CODE_PAGES]


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b\x1a").strip())


def _rows(text: str, required: Sequence[str]) -> list[TableRow]:
    wanted = [folded(name) for name in required]
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            lines = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise CaseError(f"line {reader.line_num} is not valid CSV: {error}") from None
        for position, (_, cells) in enumerate(lines):
            header = [folded(cell) for cell in cells]
            if all(name in header for name in wanted):
                return _below(header, lines[position + 1 :], [*wanted, "case"])
    raise CaseError(f"has no header row with the columns {', '.join(required)}")


def _below(
    header: list[str], lines: list[tuple[int, list[str]]], used: list[str]
) -> list[TableRow]:
    for name in used:
        if header.count(name) > 1:
            raise CaseError(f"has two columns named {name!r}")
    rows = []
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise CaseError(f"line {number} has more cells than the header: quote its commas")
        if any(cells) and [folded(cell) for cell in cells] != header:
            rows.append((number, dict(zip(header, cells + [""] * len(header), strict=False))))
    if not rows:
        raise CaseError("lists no cases")
    return rows


def _locate(cell: str, folder: Path) -> Path:
    """Relative to the table. Windows separators and either encoding of accents are tried too."""
    spellings = [
        folder / os.path.expanduser(unicodedata.normalize(form, text))
        for text in (cell, cell.replace("\\", "/"))
        for form in ("NFC", "NFD")
    ]
    return next((path for path in spellings if os.path.exists(path)), spellings[0])


def read_rows(path: Path, required: Sequence[str]) -> list[TableRow]:
    """The rows with their line numbers. Among code pages, the one whose files exist is right."""
    with blaming(path):
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise CaseError(f"cannot be read: {error.strerror}") from None
        readings = [_rows(text, required) for text in _decodings(raw)]
    if len(readings) == 1:
        return readings[0]
    return max(
        readings,
        key=lambda rows: sum(
            os.path.exists(_locate(row.get(column, ""), path.parent))
            for _, row in rows
            for column in ("pred", "truth")
        ),
    )


def cell_of(path: Path, line: int, row: dict[str, str], column: str | None) -> str | None:
    if column is None:
        return None
    if is_missing(cell := row[folded(column)]):
        spelled = f": {cell!r} is a missing value. If it is a name, rename it" * bool(cell)
        raise CaseError(f"{path}: line {line} has no {column}{spelled}")
    return row[folded(column)]


def columns_among(path: Path, names: Sequence[str]) -> list[str]:
    """A name is a column's, unless only a folder has it."""
    header = read_rows(path, ["pred"])[0][1] if names else {}
    return [name for name in names if folded(name) in header or not os.path.isdir(name)]


def read_case_table(
    path: Path,
    *,
    with_truth: bool,
    subject: str | None = None,
    group: str | None = None,
    members: Sequence[str] = (),
    doubt: str | None = None,
) -> CaseTable:
    files = ["pred", "truth"] if with_truth else ["pred"]
    rows = read_rows(path, [*files, *members, *filter(None, (subject, group, doubt))])
    defaults = _default_names([row["pred"].replace("\\", "/") for _, row in rows])
    result = CaseTable(inputs=[path])
    taken: dict[str, tuple[int, CaseRow]] = {}
    for (line, row), default in zip(rows, defaults, strict=True):
        result.inputs += [_locate(row[c], path.parent) for c in ("pred", "truth") if row.get(c)]
        try:
            paths = [
                _locate(cell_of(path, line, row, c) or "", path.parent) for c in (*files, *members)
            ]
            with blaming(f"{path}: line {line}"):
                stated = None if doubt is None else doubt_value(row[folded(doubt)])
                check_distinct(paths[0], paths[len(files) :], paths[1] if with_truth else None)
            who = {
                "subject": cell_of(path, line, row, subject),
                "group": cell_of(path, line, row, group),
            }
        except ConsemaError as error:
            result.problems.append(str(error))
            continue
        name = default if is_missing(row.get("case", "")) else row["case"]
        # Only apply, which reads no truth, makes files of the names.
        if not with_truth:
            with blaming(f"{path}: line {line}"):
                check_file_name("case", name)
        sides = [structures_in(side) if side.is_dir() else side for side in paths]
        result.inputs += [file for side in sides for file in paths_of(side)]
        truth, others = sides[1] if with_truth else None, tuple(sides[len(files) :])
        case = CaseRow(
            identify(name, sides[0], truth, **who), sides[0], truth, members=others, doubt=stated
        )
        first_line, first = taken.setdefault(folded(name), (line, case))
        if first_line == line:
            result.cases.append(case)
        elif (first, first.id.subject) != (case, case.id.subject):
            raise CaseError(
                f"{path}: lines {first_line} and {line} are both the case {name!r}. Give each a "
                "name of its own in the column 'case'"
            )
    for role in ("subject", "group"):
        _refuse_near_twins(path, role, {getattr(case.id, role) for case in result.cases} - {None})
    return result


def _default_names(paths: Sequence[str]) -> list[str]:
    """From the file names, with as many folders in front as it takes to tell them apart."""
    names = {path: case_name_of(path) if Path(path).name else "" for path in paths}
    for depth in range(1, max(path.count("/") for path in paths) + 2):
        uses = Counter(map(folded, names.values()))
        for path, name in names.items():
            if uses[folded(name)] > 1:
                parts = [part for part in Path(path).parent.parts if part.strip("./:")]
                names[path] = "_".join([*parts, stem_of(Path(path).name)][-depth:])
    return [names[path] for path in paths]


def _refuse_near_twins(path: Path, role: str, names: set[str]) -> None:
    """One patient spelled in two ways would count as two."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        first = seen.setdefault(
            re.sub(r"^0*(\d+)(\.0*)?$", r"\1", " ".join(folded(name).split())), name
        )
        if first != name:
            raise CaseError(f"{path}: are {first!r} and {name!r} one {role}? Spell them alike")


class CaseColumns:
    """A table with the column ``case``, for engines whose batches lack a key."""

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self.path, rows = path, read_rows(path, ["case", *columns])
        self._rows = {case_key([row["case"]]): (line, row) for line, row in rows}
        if len(self._rows) < len(rows):
            raise CaseError(f"{path}: lists a case twice")

    def cell(self, case: str, column: str) -> str | None:
        if case_key([case]) not in self._rows:
            raise CaseError(f"{case}: is not in the column 'case' of {self.path}")
        return cell_of(self.path, *self._rows[case_key([case])], column)
