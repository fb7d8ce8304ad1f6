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

from monai_consema.data.labels import casefolded
from monai_consema.errors import CaseError, error_context
from monai_consema.messages import Message
from monai_consema.text import printable

#: Its number, and its cells by the folded names of their columns.
Line = tuple[int, dict[str, str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What Excel's plain "CSV" is wherever Windows has Latin letters, on a Mac, and in DOS.
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850")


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


def as_read_back(text: str) -> str:
    """What is left of a name once we have written it to a table, and read that."""
    return _clean(printable(text).encode(errors="backslashreplace").decode())


def _rows(text: str, required: Sequence[str]) -> list[Line]:
    wanted = [casefolded(name) for name in required]
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        try:
            lines = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise CaseError(f"line {reader.line_num} is not valid CSV: {error}") from None
        for position, (_, cells) in enumerate(lines):
            header = [casefolded(cell) for cell in cells]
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
        if any(cells) and [casefolded(cell) for cell in cells] != header:
            rows.append((number, dict(zip(header, cells + [""] * len(header), strict=False))))
    if not rows:
        raise CaseError("lists no cases")
    return rows


def resolve_cell_path(cell: str, folder: Path) -> Path:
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


def read_csv_candidates(path: Path, required: Sequence[str]) -> list[list[Line]]:
    """Its lines in each code page that it could be in, by the files that they name."""
    with error_context(path):
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise CaseError(f"cannot be read: {error.strerror}") from None
        readings = [_rows(text, required) for text in _decodings(raw)]
    if len(readings) == 1:
        return readings
    counts = [
        sum(
            os.path.exists(resolve_cell_path(cells.get(column, ""), path.parent))
            for _, cells in lines
            for column in ("pred", "truth")
        )
        for lines in readings
    ]
    return [lines for lines, count in zip(readings, counts, strict=True) if count == max(counts)]


def check_code_page(path: Path, readings: Sequence[list[Line]], naming: Sequence[str]) -> None:
    """That the first reading is right in these columns, whose very letters reach the results."""
    first, *others = (
        [cells.get(column, "") for _, cells in lines for column in naming] for lines in readings
    )
    rivals = [names for names in others if names != first]
    if rivals and (not _are_words(first) or any(map(_are_words, rivals))):
        raise CaseError(
            Message(
                path,
                "does not say which code page it is in, and its names read differently in "
                "each. Save it as CSV UTF-8",
            )
        )


def _are_words(names: Sequence[str]) -> bool:
    """Whether all that is not ASCII is a lone Latin letter, in the letter case of its word."""
    text = f" {' '.join(names)} "
    for match in re.finditer(r"[^\x00-\x7f]+", text):
        before, letter, after = text[match.start() - 1], match[0], text[match.end()]
        is_latin = len(letter) == 1 and "LATIN" in unicodedata.name(letter, "")
        stray_capital = letter.isupper() and before.isalpha() and not (before + after).isupper()
        if not is_latin or stray_capital or not (before.isalpha() or after.isalpha()):
            return False
    return True
