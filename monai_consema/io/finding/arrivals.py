"""Which cases of a growing folder are new, and in which order they came."""

from __future__ import annotations

import math
import os
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.conformal.case_id import natural_key
from monai_consema.errors import CaseError, SettingsError, counted, some, warn
from monai_consema.io.cases.table import CaseRow, CaseTable, paths_of
from monai_consema.io.finding.path_words import case_key
from monai_consema.io.finding.rows import is_missing
from monai_consema.io.finding.spreadsheets import as_read_back
from monai_consema.io.finding.subjects import with_subjects
from monai_consema.io.formats.dicom.references import patient_of
from monai_consema.io.monitor_log import Logged
from monai_consema.masks.arrays import as_array
from monai_consema.masks.labels import folded
from monai_consema.masks.reading import Reading

#: A date that begins with its day or its month.
_YEAR_LAST = re.compile(
    r"(\d{1,2}[-./ ]+(\d{1,2}|[^\W\d_]{3,9})|[^\W\d_]{3,9}\.? \d{1,2})[-./, ]+\d{2,4}\b"
)


def named_for_log(table: CaseTable, reading: Reading) -> CaseTable:
    """With its subjects, and with names that come back from a CSV file as they went in."""
    ids = [
        replace(row.id, patient=row.id.patient or patient_of(paths_of(row.pred)))
        for row in table.cases
    ]
    named = iter(with_subjects(ids, reading, by_subject=True, announce=False) if ids else ())

    def renamed(row: CaseRow) -> CaseRow:
        who = next(named)
        subject = who.subject and as_read_back(who.subject)
        return replace(row, id=replace(who, name=as_read_back(who.name), subject=subject))

    return table.updated(renamed)


def file_of(row: CaseRow, root: Path | None) -> str:
    """Its prediction inside ``root``; "" for one in memory, or without a root."""
    if root is None or not paths_of(row.pred):
        return ""
    return as_read_back(Path(os.path.relpath(str(row.pred), root)).as_posix())


def stamp_of(row: CaseRow) -> str:
    """Of files only their sizes, so that no old case is read again."""
    stamp = 0
    for side in (side for side in (row.pred, row.truth) if side is not None):
        if paths := paths_of(side):
            sizes = [path.stat().st_size if path.exists() else -1 for path in paths]
            stamp = zlib.crc32(repr(sizes).encode(), stamp)
        else:
            stamp = zlib.crc32(np.ascontiguousarray(as_array(side)).tobytes(), stamp)
    return f"x{stamp:08x}"


def unlogged(table: CaseTable, logged: Sequence[Logged], root: Path | None) -> CaseTable:
    by_name = {folded(case.name): case for case in logged}
    by_file = {case.file: case for case in logged if case.file not in ("", ".")}
    keys = {case_key([case.name]) for case in logged}
    rows, changed, names = [], [], set()
    for row in table.rows:
        name = folded(row.id.name)
        known = by_name.get(name) or by_file.get(file_of(row, root))
        if row.problem or row.unlabelled:
            # One of its files may have been moved away since.
            rows += [] if known or case_key([row.id.name]) in keys else [row]
        elif name in names:
            raise CaseError(
                f"two cases are named {row.id.name}, and the log knows a case by its name"
            )
        elif known is None:
            rows.append(row)
        elif known.stamp != stamp_of(row):
            if not paths_of(row.pred):
                raise CaseError(
                    f"{row.id.name}: is not the case that the log has under that name. Masks in "
                    "memory are known by their place, so pass all of them, in the same order"
                )
            changed.append(row.id.name)
        names |= set() if row.problem or row.unlabelled else {name}
    if changed:
        warn(
            f"the files of {counted(len(changed), 'case')} have changed since they were logged, "
            f"and are not scored again: {some(changed, 4)}. If they are new cases, give them new "
            "names"
        )
    return replace(table, rows=rows)


def in_order(rows: Sequence[CaseRow], field: str | None) -> list[CaseRow]:
    by_name = sorted(rows, key=lambda row: natural_key(row.id.name))
    if field is None:
        return by_name
    values = [_place_of(row, field) for row in by_name]
    keys: list[Any] = [*map(natural_key, values)]
    with suppress(ValueError):
        numbers = [float(value.replace(",", ".")) for value in values]
        keys = numbers if all(map(math.isfinite, numbers)) else keys
    return [by_name[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]


def _place_of(row: CaseRow, field: str) -> str:
    value = row.fields.get(folded(field))
    if value is None:
        raise SettingsError(
            f"--order {field}: is neither a column of --cases nor a field of a pattern"
        )
    if is_missing(value):
        raise CaseError(f"{row.id.name}: has no {field}, by which to put it in order")
    if _YEAR_LAST.match(value):
        raise CaseError(
            f"{row.id.name}: its {field} is {value}, which is not sure to sort as a date. Write "
            "the year first, as in 2026-01-31"
        )
    return value
