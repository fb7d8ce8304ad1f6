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

#: A line's number, and its cells by the case-folded names of their columns.
Line = tuple[int, dict[str, str]]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What Excel's plain "CSV" is wherever Windows has Latin letters, on a Mac, and in DOS.
_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850")


def _decodings(raw: bytes) -> list[str]:
    """Return a file's text, or each text that it could be where its encoding is not known."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise CaseError("is a workbook: save it as CSV")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:4]:
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return [raw.decode(marked or "utf-8-sig")]
    except UnicodeDecodeError as error:
        if marked:
            raise CaseError(f"is not valid {marked}: {error.reason}") from None
    return [raw.decode(page, errors="replace") for page in _CODE_PAGES]


def _clean(cell: str) -> str:
    """Return a cell without spaces or invisible marks at its ends, and with composed accents."""
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b\x1a").strip())


def as_read_back(text: str) -> str:
    """Return what is left of a name once we have written it to a table, and read that."""
    return _clean(printable(text).encode(errors="backslashreplace").decode())


def _rows(text: str, required: Sequence[str]) -> list[Line]:
    """Return the rows below the header, which is the first line with all the required columns.

    Commas, semicolons, tabs and bars are tried in turn, until one gives such a header.
    """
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
                return _data_rows(header, lines[position + 1 :], [*wanted, "case"])
    raise CaseError(f"has no header row with the columns {', '.join(required)}")


def _data_rows(
    header: list[str], lines: list[tuple[int, list[str]]], used: list[str]
) -> list[Line]:
    """Return the lines' cells by column, without blank lines or repeats of the header.

    The columns in ``used`` may occur only once.
    """
    for name in used:
        if header.count(name) > 1:
            raise CaseError(f"has two columns named {name!r}")
    rows = []
    for number, cells in lines:
        if any(cells[len(header) :]):
            raise CaseError(f"line {number} has more cells than the header: quote its commas")
        if any(cells) and [casefolded(cell) for cell in cells] != header:
            padded = cells + [""] * (len(header) - len(cells))
            rows.append((number, dict(zip(header, padded, strict=False))))
    if not rows:
        raise CaseError("lists no cases")
    return rows


def resolve_cell_path(cell: str, folder: Path) -> Path:
    """Return the path that a cell names, relative to the table's folder.

    Windows separators and either encoding of accents are tried too. If no spelling exists, the
    first is returned.
    """
    spellings = []
    for text in (cell, cell.replace("\\", "/")):
        for form in ("NFC", "NFD"):
            spellings.append(unicodedata.normalize(form, text.replace("\0", "\\0")))
    # Under an ASCII locale, only the first spelling can be a path at all.
    spellings.insert(0, os.fsdecode(spellings[0].encode()))
    paths = [folder / os.path.expanduser(spelling) for spelling in spellings]
    for path in paths:
        if os.path.exists(path):
            return path
    return paths[0]


def read_csv_candidates(path: Path, required: Sequence[str]) -> list[list[Line]]:
    """Return a CSV file's lines, once for each code page that it could be in.

    A Unicode file has one candidate. Otherwise, those are kept that name the most existing files.
    """
    with error_context(path):
        try:
            raw = path.read_bytes()
        except OSError as error:
            raise CaseError(f"cannot be read: {error.strerror}") from None
        candidates = [_rows(text, required) for text in _decodings(raw)]
    if len(candidates) == 1:
        return candidates
    counts = [_count_existing_files(lines, path.parent) for lines in candidates]
    return [lines for lines, count in zip(candidates, counts, strict=True) if count == max(counts)]


def _count_existing_files(lines: list[Line], folder: Path) -> int:
    """Return how many of the predictions and ground truths in these lines exist."""
    cells = _cells_in(lines, ("pred", "truth"))
    return sum(os.path.exists(resolve_cell_path(cell, folder)) for cell in cells)


def _cells_in(lines: list[Line], columns: Sequence[str]) -> list[str]:
    """Return the cells of these columns, line by line. A missing column gives empty cells."""
    return [cells.get(column, "") for _, cells in lines for column in columns]


def check_code_page(path: Path, candidates: Sequence[list[Line]], naming: Sequence[str]) -> None:
    """Check that the first candidate has the right letters in the columns ``naming``.

    Their very letters reach the results. Where candidates differ, the first must be the only one
    that reads as words.
    """
    first, *others = (_cells_in(lines, naming) for lines in candidates)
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
    """Return whether all that is not ASCII is a lone Latin letter, in the letter case of its word.

    "Müller" passes. Its Windows bytes, read as a Mac's, have a bare cedilla for the ü, and fail.
    """
    text = f" {' '.join(names)} "
    for match in re.finditer(r"[^\x00-\x7f]+", text):
        before, letter, after = text[match.start() - 1], match[0], text[match.end()]
        is_latin = len(letter) == 1 and "LATIN" in unicodedata.name(letter, "")
        stray_capital = letter.isupper() and before.isalpha() and not (before + after).isupper()
        if not is_latin or stray_capital or not (before.isalpha() or after.isalpha()):
            return False
    return True
