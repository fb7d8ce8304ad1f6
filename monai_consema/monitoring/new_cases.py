"""Which cases of a growing folder are new, and in which order they came."""

from __future__ import annotations

import math
import os
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from monai_consema.data.arrays import as_array
from monai_consema.data.labels import casefolded, spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import is_missing
from monai_consema.dataset.names.path_words import case_key
from monai_consema.dataset.subjects import with_subjects
from monai_consema.errors import CaseError, SettingsError, warn
from monai_consema.files.atomic import checksum_of
from monai_consema.files.csv_reading import as_read_back
from monai_consema.formats.dicom.references import patient_of
from monai_consema.messages import Message
from monai_consema.monitoring.log_file import Log, LoggedCase
from monai_consema.text import abbreviate, natural_key, pluralize

#: A date that begins with its day or its month.
_YEAR_LAST = re.compile(
    r"(\d{1,2}[-./ ]+(\d{1,2}|[^\W\d_]{3,9})|[^\W\d_]{3,9}\.? \d{1,2})[-./, ]+\d{2,4}\b"
)
_NAME_TAKEN = (
    "the log has other masks under this name, from another place. Name the cases apart, as a "
    "pattern with a field for their folder does"
)
_PLACE_TAKEN = (
    "is not the case that the log has under that name. Masks in memory are known by their place, "
    "so pass all of them, in the same order"
)


def named_for_log(table: Manifest, plan: ReadPlan) -> Manifest:
    """With its subjects, and with names that come back from a CSV file as they went in."""
    ids = [
        replace(row.id, patient=row.id.patient or patient_of(paths_of(row.pred)))
        for row in table.cases
    ]
    named = iter(with_subjects(ids, plan, by_subject=True, announce=False) if ids else ())

    def renamed(row: ManifestRow) -> ManifestRow:
        who = next(named)
        subject = who.subject and as_read_back(who.subject)
        return replace(row, id=replace(who, name=as_read_back(who.name), subject=subject))

    return table.updated(renamed)


def file_of(row: ManifestRow, log: Log) -> str:
    if log.path is None or not paths_of(row.pred):
        return ""
    return as_read_back(
        Path(os.path.relpath(os.path.realpath(str(row.pred)), log.path.parent)).as_posix()
    )


def stamp_of(row: ManifestRow) -> str:
    sums = [
        [*map(checksum_of, paths_of(side))] or zlib.crc32(as_array(side).tobytes())
        for side in (row.pred, row.truth)
        if side is not None
    ]
    return f"x{zlib.crc32(repr(sums).encode()):08x}"


def unlogged(table: Manifest, log: Log) -> Manifest:
    """A case is known by its name, or by its masks where a move or a pattern has renamed it."""
    names = Counter(spreadsheet_key(row.id.name) for row in table.cases)
    if twice := [name for name, count in names.items() if count > 1]:
        raise CaseError(f"two cases are named {twice[0]}, but the log knows a case by its name")
    if not (log.path and log.cases):
        return table
    by_name, by_stamp = {spreadsheet_key(case.name): case for case in log.cases}, defaultdict(list)
    for case in log.cases:
        by_stamp[case.stamp].append(case)
    keys, written = {case_key([name]) for name in by_name}, log.path.stat().st_mtime_ns
    rows, changed = [], []
    for row in table.rows:
        name, file = spreadsheet_key(row.id.name), file_of(row, log)
        known = by_name.get(name)
        if row.problem or row.unlabelled:
            # One of its files may have been moved away since.
            rows += [] if known or case_key([name]) in keys else [row]
        elif known is None:
            renamed = (_is_renamed(case, name, file, log.path) for case in by_stamp[stamp_of(row)])
            rows += [] if any(renamed) else [row]
        elif (file == known.file and _is_older(row, written)) or known.stamp == stamp_of(row):
            continue
        elif file and file == known.file:
            changed.append(row.id.name)
        else:
            rows.append(
                replace(
                    row, problem=Message(row.id.name, f"{_NAME_TAKEN if file else _PLACE_TAKEN}")
                )
            )
    if changed:
        warn(
            f"the files of {pluralize(len(changed), 'case')} have changed since they were logged, "
            f"and are not scored again: {abbreviate(changed, 4)}. If they are new cases, give them "
            "new names"
        )
    return replace(table, rows=rows)


def _is_older(row: ManifestRow, written: int) -> bool:
    """Then its files need not be read again."""
    paths = [*paths_of(row.pred), *paths_of(row.truth)]
    return bool(paths) and all(p.exists() and p.stat().st_ctime_ns < written for p in paths)


def _is_renamed(twin: LoggedCase, name: str, file: str, log: Path) -> bool:
    """Two healthy cases may have the same masks too."""
    short, long = sorted((name, spreadsheet_key(twin.name)), key=len)
    moved = long.endswith(f"_{short}") and not (log.parent / twin.file).exists()
    return bool(file) and (file == twin.file or moved)


def in_order(rows: Sequence[ManifestRow], field: str | None) -> list[ManifestRow]:
    by_name = sorted(rows, key=lambda row: natural_key(row.id.name))
    if field is None:
        return by_name
    values = [_place_of(row, field) for row in by_name]
    keys = _sort_keys(values, field)
    return [by_name[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]


def _sort_keys(values: Sequence[str], field: str) -> Sequence[Any]:
    with suppress(ValueError):
        numbers = [float(value.replace(",", ".")) for value in values]
        if all(map(math.isfinite, numbers)):
            return numbers
    with suppress(ValueError, OverflowError, OSError):
        return [datetime.fromisoformat(v.replace("Z", "+00:00")).timestamp() for v in values]
    # Only their numbers may differ, so no month's name and no AM and PM.
    forms = {re.sub(r"\d+", "0", value.casefold()): value for value in values}
    unsure = [*forms.values()] if len(forms) > 1 else [*filter(_YEAR_LAST.match, values)]
    if unsure:
        raise CaseError(
            f"the values of {field}, such as {abbreviate(unsure[:2])}, have no sure order. Use "
            "numbers, or dates with the year first, as in 2026-01-31 14:30"
        )
    return [*map(natural_key, values)]


def _place_of(row: ManifestRow, field: str) -> str:
    value = row.fields.get(casefolded(field))
    if value is None:
        raise SettingsError(
            f"--order {field}: is neither a column of --cases nor a field of a pattern"
        )
    if is_missing(value):
        raise CaseError(Message(row.id.name, f"has no {field}, by which to put it in order"))
    return value
