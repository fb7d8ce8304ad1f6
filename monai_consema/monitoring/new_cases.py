"""Which cases of a growing folder are new, and which logged ones it still holds."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from monai_consema.data.labels import spreadsheet_key
from monai_consema.dataset.history.known_cases import KnownCases, file_of, stamps_of
from monai_consema.dataset.history.log_file import Log
from monai_consema.dataset.history.ordering import in_order
from monai_consema.dataset.history.since import Since, is_of_subjects, subject_keys
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.errors import CaseError, ConsemaError, SettingsError, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate, pluralize, printable

_NAME_TAKEN = (
    "the log has other masks under this name, from another place. Name the cases apart, as a "
    "pattern with a field for their folder does"
)
_PLACE_TAKEN = (
    "is not the case that the log has under that name. Masks in memory are known by their place, "
    "so pass all of them, in the same order"
)


def split_off_earlier(
    table: Manifest, log: Log, since: Since | None, order: str | None
) -> tuple[list[ManifestRow], Manifest]:
    """Return the unlogged cases that are to be left out, and the table of the other unlogged ones.

    Those up to ``since`` are left out, and so is any case of a subject that has been.
    """
    earlier = _names_up_to(since, table, log, order) if since else set()
    subjects = subject_keys(case.subject for case in log.cases if case.is_left_out)
    new = _unlogged(table, log)
    left_out, later = [], []
    for row in new.rows:
        if row.id.name not in earlier and not is_of_subjects(row.id.subject, subjects):
            later.append(row)
        elif not (row.problem or row.unlabelled):
            left_out.append(row)
    if left_out and log.cases:
        # A first run is meant to leave many out. Later, it may be a sign of a wrong order.
        warn(
            f"{pluralize(len(left_out), 'new case')} will not be watched: "
            f"{abbreviate((row.id.name for row in left_out), 4)}. Each comes before --since "
            "(since=) in the order, or is of a subject that was left out"
        )
    return in_order(left_out, None), replace(new, rows=later)


def logged_and_given(table: Manifest, log: Log, case: str, order: str | None) -> dict[str, bool]:
    """Return, by name, whether ``--since case`` leaves out each logged case that a table has."""
    since = Since(case, log)
    try:
        earlier = since.are_earlier(table.cases, order)
    except ConsemaError:
        # A logged case has no usable date. Calibrating will say so, and it must not hide the alarm.
        earlier = since.are_earlier(table.cases, None)
    known = KnownCases(log, log.cases)
    given = {}
    for row, is_earlier in zip(table.cases, earlier, strict=True):
        if logged := known.find(row):
            given[logged.name] = is_earlier
    return given


def _names_up_to(since: Since, table: Manifest, log: Log, order: str | None) -> set[str]:
    """Return the names of the rows that ``since`` leaves out. The log must not watch its case."""
    if any(since.is_named(case.name) for case in log.watched):
        raise SettingsError(
            Message(
                log.path,
                f"already watches {printable(since.case)}, which --since (since=) would leave out. "
                "Begin a new log, and pass this one as --since-log (since_log=)",
            )
        )
    is_listed = any(since.is_named(row.id.name) for row in table.rows)
    is_logged = any(since.is_named(case.name) for case in log.cases)
    if is_logged and not (is_listed or since.log):
        # It has been moved away since an earlier run, which logged the cases up to it.
        return set()
    earlier = since.are_earlier(table.rows, order)
    return {row.id.name for row, was in zip(table.rows, earlier, strict=True) if was}


def _unlogged(table: Manifest, log: Log) -> Manifest:
    """Return the table without the cases that the log already has.

    A logged file that has changed gives a warning. Each is read to find out, since no time that a
    file system keeps shows every change. Other masks under a logged name make a bad case.
    """
    names = Counter(spreadsheet_key(row.id.name) for row in table.cases)
    if twice := [name for name, count in names.items() if count > 1]:
        raise CaseError(f"two cases are named {twice[0]}, but the log knows a case by its name")
    if not log.cases:
        return table
    logged = KnownCases(log, log.cases)
    rows, changed = [], []
    for row in table.rows:
        known, file = logged.namesake(row), file_of(row, log)
        if known is None:
            if row not in logged:
                rows.append(row)
        elif row.problem or row.unlabelled or known.stamp in stamps_of(row, log):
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
