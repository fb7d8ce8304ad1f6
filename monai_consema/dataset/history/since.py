"""Taking only the cases that came after a given one, such as the one that raised an alarm.

The cases up to an alarm were picked out by it, and may be from before the change. Those after it
are a fair sample of the new state, unless they share a subject with an earlier one.
"""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from monai_consema.data.labels import spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.history.known_cases import KnownCases, named_for_log
from monai_consema.dataset.history.log_file import Log, LoggedCase, read_log
from monai_consema.dataset.history.ordering import has_order_value, in_order
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.files.csv_reading import as_read_back
from monai_consema.text import abbreviate, natural_key, pluralize, printable


@dataclass(frozen=True)
class Since:
    """The last case to leave out, and the log that says which cases came before it, if any."""

    case: str
    log: Log | None = None

    @classmethod
    def of(
        cls, case: object, log: str | os.PathLike[str] | None, names: Sequence[str] = ()
    ) -> Since | None:
        """Return what the user has asked for, or None. ``names`` is as for ``read_log``."""
        if case is None:
            if log is not None:
                raise SettingsError("--since-log (since_log=) needs --since CASE (since=)")
            return None
        return cls(str(case), None if log is None else read_log(log, names))

    def is_named(self, name: str) -> bool:
        """Return whether this is the case's name, however a spreadsheet has spelled it."""
        return spreadsheet_key(as_read_back(name)) == spreadsheet_key(as_read_back(self.case))

    def are_earlier(self, rows: Sequence[ManifestRow], order: str | None) -> list[bool]:
        """Return for each row whether it, or another of its subject, came up to this case.

        The log decides, and a case that it lacks came later. The field ``order`` leaves out more,
        such as an old case whose ground truth came late. Without either, the names decide.
        """
        earlier = [False] * len(rows)
        subjects: list[str | None] = []
        if self.log:
            logged = self._logged_earlier(self.log)
            known = KnownCases(self.log, logged)
            earlier = [row in known for row in rows]
            subjects += [case.subject for case in logged]
        if order or not self.log:
            names = self._sorted_earlier(rows, order)
            earlier = [was or row.id.name in names for row, was in zip(rows, earlier, strict=True)]
        subjects += [row.id.subject for row, was in zip(rows, earlier, strict=True) if was]
        keys = subject_keys(subjects)
        return [
            was or is_of_subjects(row.id.subject, keys)
            for row, was in zip(rows, earlier, strict=True)
        ]

    def _logged_earlier(self, log: Log) -> list[LoggedCase]:
        """Return a log's cases up to this one, and later ones of their subjects or left out.

        The log may know a subject that the names of the remaining files no longer show.
        """
        for place, case in enumerate(log.cases, start=1):
            if self.is_named(case.name):
                keys = subject_keys(earlier.subject for earlier in log.cases[:place])
                others = [
                    later
                    for later in log.cases[place:]
                    if later.is_left_out or is_of_subjects(later.subject, keys)
                ]
                return [*log.cases[:place], *others]
        raise self._unknown(f"in {log.path}", [case.name for case in log.cases])

    def _sorted_earlier(self, rows: Sequence[ManifestRow], order: str | None) -> set[str]:
        """Return the names of the rows that sort up to this case."""
        # A usable row without a place is an error, which in_order raises.
        placed = [
            row
            for row in rows
            if has_order_value(row, order) or not (row.problem or row.unlabelled)
        ]
        names = [row.id.name for row in in_order(placed, order)]
        places = [place for place, name in enumerate(names, start=1) if self.is_named(name)]
        if len(places) > 1:
            raise CaseError(f"--since {printable(self.case)}: {len(places)} cases have that name")
        if places:
            return set(names[: places[0]])
        if self.log:
            # Its files have been moved away, and its date with them.
            return set()
        advice = " If it was moved away, pass the log that has it as --since-log (since_log=)."
        raise self._unknown("among these", names, advice)

    def _unknown(self, where: str, names: Sequence[str], advice: str = "") -> CaseError:
        """Return the error for a name that no case has, with the nearest that some have."""
        message = f"--since {printable(self.case)} (since=): no case {where} has that name."
        if nearest := difflib.get_close_matches(self.case, names, cutoff=0):
            message += f" The nearest are {abbreviate(nearest)}."
        return CaseError(message + advice)


def subject_keys(subjects: Iterable[str | None]) -> set[str]:
    """Return the keys of the subjects that are known, for ``is_of_subjects``."""
    return {spreadsheet_key(subject) for subject in subjects if subject}


def is_of_subjects(subject: str | None, keys: set[str]) -> bool:
    """Return whether a subject is known, and among these."""
    return subject is not None and spreadsheet_key(subject) in keys


def cases_to_calibrate(
    manifest: Manifest, plan: ReadPlan, since: Since | None, order: str | None
) -> Manifest:
    """Return the manifest without the cases up to ``since`` and their subjects, with a note."""
    if since is None:
        if order is not None:
            raise SettingsError("--order (order=) only serves --since CASE (since=), so give both")
        return manifest
    # Calibrating warns of the names itself, once it knows which cases count.
    with collecting_warnings():
        named = named_for_log(manifest, plan)
    earlier = since.are_earlier(named.rows, order)
    rows = [row for row, was in zip(manifest.rows, earlier, strict=True) if not was]
    basis = "the log" if since.log else printable(order or "their names")
    note = (
        f"Left out {pluralize(sum(earlier), 'case')}: those up to {printable(since.case)}, going "
        f"by {basis}, and any others of their subjects."
    )
    later = replace(manifest, rows=rows, notes=[*manifest.notes, note])
    if not (later.cases or later.problems):
        raise CaseError(f"no labelled case is left to calibrate on. {note} Wait for more cases")
    if since.log and order is None:
        _warn_of_older_names(later.cases, since)
    return later


def _warn_of_older_names(rows: Sequence[ManifestRow], since: Since) -> None:
    """Warn of cases that came after this one in the log, but whose names sort before it."""
    limit = natural_key(since.case)
    if older := [row.id.name for row in rows if natural_key(row.id.name) < limit]:
        warn(
            f"the log does not have {abbreviate(older, 4)} before {printable(since.case)}, though "
            "their names sort there, so they are used. If they are scans from before the change, "
            "whose ground truths came late, the guarantee is void: move them away, or give each "
            "case's date with --order (order=)"
        )
