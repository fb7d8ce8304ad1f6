"""The rows of a CSV file, however a spreadsheet saved it."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from monai_consema.errors import CaseError, blaming, warn
from monai_consema.masks.labels import folded

#: Its number, and its cells by the folded names of their columns.
Line = tuple[int, dict[str, str]]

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


def _rows(text: str, required: Sequence[str]) -> list[Line]:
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


def _below(header: list[str], lines: list[tuple[int, list[str]]], used: list[str]) -> list[Line]:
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


def located_by(cell: str, folder: Path) -> Path:
    """Relative to the table. Windows separators and either encoding of accents are tried too."""
    texts = [
        unicodedata.normalize(form, text.replace("\0", "\\0"))
        for text in (cell, cell.replace("\\", "/"))
        for form in ("NFC", "NFD")
    ]
    # Under an ASCII locale, only the first spelling can be a path at all.
    texts.insert(0, os.fsdecode(texts[0].encode()))
    spellings = [folder / os.path.expanduser(text) for text in texts]
    return next((path for path in spellings if os.path.exists(path)), spellings[0])


def read_lines(path: Path, required: Sequence[str], naming: Sequence[str] = ()) -> list[Line]:
    """``naming``: the columns whose very letters matter, since they reach the results."""
    with blaming(path):
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise CaseError(f"cannot be read: {error.strerror}") from None
        readings = [_rows(text, required) for text in _decodings(raw)]
    return readings[0] if len(readings) == 1 else _by_code_page(path, readings, naming)


def _by_code_page(path: Path, readings: list[list[Line]], naming: Sequence[str]) -> list[Line]:
    """The one whose files exist is right. Failing that, only Latin words bear the first out."""
    counts = [
        sum(
            os.path.exists(located_by(cells.get(column, ""), path.parent))
            for _, cells in lines
            for column in ("pred", "truth")
        )
        for lines in readings
    ]
    lines = readings[counts.index(max(counts))]
    names = (cells.get(folded(column), "") for _, cells in lines for column in naming)
    unsure = [name for name in names if not name.isascii() and min(counts) == max(counts)]
    advice = f"{path}: does not say which code page it is in. Save it as CSV UTF-8"
    if any(re.search(r"[^ -~]{3}|[^\w -~]|^[^A-Za-z]+$", name) for name in unsure):
        raise CaseError(advice)
    if unsure:
        warn(f"{advice}, unless {unsure[0]!r} is right")
    return lines
