"""Counting each subject once in a log, though its cases may come at any time."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from statistics import fmean

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.labels import spreadsheet_key
from monai_consema.dataset.history.log_file import LogRecord

#: A record, after the place of its case among those that the log watches.
Placed = tuple[int, LogRecord]


def once_for_each_subject(
    earlier: Iterable[LogRecord],
    cases: Iterable[Sequence[LogRecord]],
    subjects: Mapping[str, str | None],
    *,
    joint: bool,
) -> list[list[LogRecord]]:
    """Return the new cases' records, with ``counted`` cleared where the subject already counts.

    A subject takes its place in the test by its first case that counts, whenever the others come.
    ``subjects`` are by case, since a name may show its subject only once others have come.
    """

    def subject_keys(record: LogRecord) -> set[tuple[str | None, ...]]:
        # The subject as it was logged, and as it is known now.
        names = record.subject, subjects.get(spreadsheet_key(record.case))
        label = None if joint else record.label
        return {(spreadsheet_key(name), record.group, label) for name in names if name}

    def counted_subjects(records: Iterable[LogRecord]) -> set[tuple[str | None, ...]]:
        keys = set()
        for record in records:
            if record.counted:
                keys |= subject_keys(record)
        return keys

    seen = counted_subjects(earlier)
    result = []
    for records in cases:
        updated = []
        for record in records:
            is_first = seen.isdisjoint(subject_keys(record))
            updated.append(replace(record, counted=record.counted and is_first))
        result.append(updated)
        seen |= counted_subjects(records)
    return result


def with_known_subjects(
    records: Sequence[LogRecord], subjects: Mapping[str, str | None]
) -> list[LogRecord]:
    """Return a case's records with its subject, if that was logged or is known by now."""
    subject = records[0].subject or subjects.get(spreadsheet_key(records[0].case))
    return [replace(record, subject=subject) for record in records]


def unit_of(placed: Placed) -> str | int:
    """Return a key that the cases of a subject share. A case without a subject is its own."""
    place, record = placed
    return spreadsheet_key(record.subject) if record.subject else place


def by_subject(cases: Iterable[Placed]) -> list[list[Placed]]:
    """Group cases by subject, in the order of each subject's first case."""
    groups = defaultdict(list)
    for placed in cases:
        groups[unit_of(placed)].append(placed)
    return list(groups.values())


def by_visit(cases: Iterable[Placed]) -> list[list[Placed]]:
    """Group cases by visit: those of one subject that come with no other subject's between them."""
    return [list(visit) for _, visit in itertools.groupby(cases, unit_of)]


def before(cases: Iterable[Placed], stop: int) -> list[Placed]:
    """Return the cases that had come when the log watched ``stop`` cases."""
    return [(place, record) for place, record in cases if place < stop]


def merged_score(calibration: Calibration, cases: Iterable[Placed]) -> float:
    """Return the score of some cases of one subject, as calibration would give it."""
    scores = [record.score for _, record in cases if record.score is not None]
    return subject_statistic(calibration)(scores)


def merged(calibration: Calibration, cases: Sequence[Placed]) -> LogRecord:
    """Return one record for some cases of one subject, under the name of the first."""
    covered = [record.covered for _, record in cases if record.covered is not None]
    coverage = fmean(covered) if calibration.terms.controls_risk else min(covered)
    _, first = cases[0]
    return replace(first, score=merged_score(calibration, cases), covered=coverage)


def subject_statistic(calibration: Calibration) -> Callable[[list[float]], float]:
    """Return what makes a subject's score of its cases', as in the calibration's reference."""
    reference = calibration.entries[0].reference
    if not calibration.terms.controls_risk or (reference and reference.subject_margins):
        return max
    # Version 3 has each subject's first case. Earlier files have its mean missed share.
    return itemgetter(0) if reference else fmean


def subjects_come_together(cases: Sequence[Sequence[LogRecord]]) -> bool:
    """Return whether no subject comes back after another one."""
    subjects = [spreadsheet_key(records[0].subject or "") for records in cases]
    runs = [subject for subject, _ in itertools.groupby(subjects) if subject]
    return len(runs) == len(set(runs))
