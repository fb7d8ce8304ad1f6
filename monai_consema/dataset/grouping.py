"""Grouping by subject, which decides what counts as one independent observation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from monai_consema.dataset.manifest import CaseId

T = TypeVar("T")


def subject_of(case: CaseId) -> Hashable:
    """Return a key that the cases of one subject share.

    A case without a stated subject is a subject of its own, even if another has the same name.
    """
    return id(case) if case.subject is None else case.subject


def subjects_counted_twice(cases: Iterable[CaseId]) -> list[str]:
    """Return the subjects that file names show, and whose cases do not all count as one.

    p1_frame1 and p1_frame2 give "p1", unless both cases have the same subject.
    """
    units = defaultdict(set)
    for case in cases:
        if case.hints.subject:
            units[case.hints.subject].add(subject_of(case))
    return sorted(subject for subject in units if len(units[subject]) > 1)


def group_by_subject(items: Iterable[T], case_of: Callable[[T], CaseId]) -> list[list[T]]:
    """Return a list of the items for each subject, all in the order in which they come.

    Example:
        >>> cases = [CaseId("a", subject="p1"), CaseId("b"), CaseId("c", subject="p1")]
        >>> groups = group_by_subject(cases, lambda case: case)
        >>> [[case.name for case in group] for group in groups]
        [['a', 'c'], ['b']]
    """
    groups = defaultdict(list)
    for item in items:
        groups[subject_of(case_of(item))].append(item)
    return list(groups.values())
