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

from monai_consema.data.labels import casefolded, spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import is_missing
from monai_consema.dataset.names.path_words import case_key
from monai_consema.dataset.subject_inference import with_subjects
from monai_consema.errors import CaseError, SettingsError, warn
from monai_consema.files.atomic import checksum_of
from monai_consema.files.csv_reading import as_read_back
from monai_consema.files.paths import relative_path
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
    """Return the table with its subjects, and with names that survive a CSV file unchanged."""
    ids = [
        replace(row.id, patient=row.id.patient or patient_of(paths_of(row.pred)))
        for row in table.cases
    ]
    named = iter(with_subjects(ids, plan, by_subject=True, announce=False) if ids else ())

    def renamed(row: ManifestRow) -> ManifestRow:
        case_id = next(named)
        subject = case_id.subject and as_read_back(case_id.subject)
        return replace(row, id=replace(case_id, name=as_read_back(case_id.name), subject=subject))

    return table.updated(renamed)


def file_of(row: ManifestRow, log: Log) -> str:
    """Return the prediction's path relative to the log's folder; "" if either is in memory."""
    if log.path is None or not paths_of(row.pred):
        return ""
    relative = relative_path(os.path.realpath(str(row.pred)), log.path.parent)
    return as_read_back(Path(relative).as_posix())


def stamp_of(row: ManifestRow) -> str:
    """Return a checksum of a case's prediction and ground truth, in files or in memory.

    Existing logs hold these, so the way it is computed is frozen.
    """
    sums: list[object] = []
    for mask in (row.pred, row.truth):
        if mask is None:
            continue
        if paths := paths_of(mask):
            sums.append([checksum_of(path) for path in paths])
        else:
            sums.append(zlib.crc32(as_array(mask).tobytes()))
    return f"x{zlib.crc32(repr(sums).encode()):08x}"


def unlogged(table: Manifest, log: Log) -> Manifest:
    """Return the table without the cases that the log already has.

    A case is known by its name, or by its masks where a move or a pattern has renamed it. A logged
    file that has changed gives a warning. Other masks under a logged name make a bad case.
    """
    names = Counter(spreadsheet_key(row.id.name) for row in table.cases)
    if twice := [name for name, count in names.items() if count > 1]:
        raise CaseError(f"two cases are named {twice[0]}, but the log knows a case by its name")
    if not (log.path and log.cases):
        return table
    by_name = {spreadsheet_key(case.name): case for case in log.cases}
    by_stamp = defaultdict(list)
    for case in log.cases:
        by_stamp[case.stamp].append(case)
    logged_keys = {case_key([name]) for name in by_name}
    written = log.path.stat().st_mtime_ns
    rows, changed = [], []
    for row in table.rows:
        name, file = spreadsheet_key(row.id.name), file_of(row, log)
        known = by_name.get(name)
        if row.problem or row.unlabelled:
            # One of its files may have been moved away since.
            if known is None and case_key([name]) not in logged_keys:
                rows.append(row)
        elif known is None:
            twins = by_stamp[stamp_of(row)]
            if not any(_is_renamed(twin, name, file, log.path) for twin in twins):
                rows.append(row)
        elif (file == known.file and _is_older(row, written)) or known.stamp == stamp_of(row):
            continue
        elif file and file == known.file:
            changed.append(row.id.name)
        else:
            cause = _NAME_TAKEN if file else _PLACE_TAKEN
            rows.append(replace(row, problem=Message(row.id.name, cause)))
    if changed:
        warn(
            f"the files of {pluralize(len(changed), 'case')} have changed since they were logged, "
            f"and are not scored again: {abbreviate(changed, 4)}. If they are new cases, give them "
            "new names"
        )
    return replace(table, rows=rows)


def _is_older(row: ManifestRow, written: int) -> bool:
    """Return whether a case's files last changed before ``written``, and need not be read again."""
    paths = [*paths_of(row.pred), *paths_of(row.truth)]
    return bool(paths) and all(
        path.exists() and path.stat().st_ctime_ns < written for path in paths
    )


def _is_renamed(twin: LoggedCase, name: str, file: str, log: Path) -> bool:
    """Return whether a logged case with the same masks is this file under another name.

    Equal masks alone do not show it, since two healthy cases may have them too. The path must be
    the same, or the logged file must be gone and one name end in the other, as "2026_case7" does in
    "case7".
    """
    short, long = sorted((name, spreadsheet_key(twin.name)), key=len)
    moved = long.endswith(f"_{short}") and not (log.parent / twin.file).exists()
    return bool(file) and (file == twin.file or moved)


def in_order(rows: Sequence[ManifestRow], field: str | None) -> list[ManifestRow]:
    """Sort rows by a field, with ties by name. Without a field, sort them by name alone."""
    by_name = sorted(rows, key=lambda row: natural_key(row.id.name))
    if field is None:
        return by_name
    values = [_order_value(row, field) for row in by_name]
    keys = _sort_keys(values, field)
    return [by_name[index] for index in sorted(range(len(keys)), key=keys.__getitem__)]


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
