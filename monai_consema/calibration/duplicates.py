"""Counting each case once: finding repeats, links and copies among the scored cases."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from monai_consema.calibration.scores import CaseScores, seldom_touch
from monai_consema.data.file_structures import BY_VALUE
from monai_consema.dataset.grouping import subject_of
from monai_consema.errors import CaseError, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate, pluralize

#: Masks of fewer voxels, as in a simulation, may be equal by chance.
DISTINCTIVE_SIZE = 100

ScoredCase = TypeVar("ScoredCase", bound=CaseScores)


def distinct(cases: Iterable[ScoredCase]) -> list[ScoredCase]:
    """Return each case once, in an order that does not depend on which process scored it."""
    kept: list[ScoredCase] = []
    seen: dict[str, dict[int, CaseScores]] = defaultdict(dict)
    for case in cases:
        if case.id.source is not None:
            records = seen[case.id.source]
            first = records.setdefault(case.truth_checksum, case)
            if (first.id.subject, first.id.group) != (case.id.subject, case.id.group):
                raise CaseError(Message(case.id.name, "is listed under two subjects or groups"))
            if first is not case:
                continue
            if len(records) > 1 and case.id.subject is None:
                raise CaseError(
                    Message(
                        case.id.source,
                        "gave several different samples. Patches or slices of one "
                        "image are not independent cases: calibrate on whole images, or name each "
                        "sample's subject",
                    )
                )
        kept.append(case)
    return sorted(kept, key=lambda case: (case.id.name, case.id.source or "", case.truth_checksum))


def count_once(cases: Iterable[ScoredCase], *, by_value: bool) -> list[ScoredCase]:
    """Return the cases without repeats, and check that they are all of the same structures."""
    kept = _without_links(distinct(cases))
    _warn_of_copies(kept)
    if by_value:
        return kept
    for objection in _objections_of_names(kept):
        if not kept[0].id.hints.only_warn:
            raise CaseError(objection)
        warn(objection)
    return kept


def _without_links(cases: Sequence[ScoredCase]) -> list[ScoredCase]:
    """Drop cases that are another's files under a second name, with a warning."""
    first: dict[object, ScoredCase] = {}
    links = []
    for case in cases:
        key = (case.id.files, case.truth_checksum) if case.id.files else id(case)
        if (original := first.setdefault(key, case)) is not case:
            if (original.id.subject, original.id.group) != (case.id.subject, case.id.group):
                raise CaseError(
                    f"{original.id.name} and {case.id.name} are the same files, under two subjects "
                    "or groups"
                )
            links.append(f"{case.id.name} is {original.id.name}")
    if links:
        warn(f"cases that are links to the same files count once: {abbreviate(links, 4)}")
    return list(first.values())


def _warn_of_copies(cases: Sequence[CaseScores]) -> None:
    """Warn of different subjects with the very same masks. They are still counted."""
    first: dict[object, CaseScores] = {}
    copies = []
    for case in cases:
        sizes = tuple((name, m.truth_size, m.prediction_size) for name, m in case.labels.items())
        is_large = sum(size for _, size, _ in sizes) >= DISTINCTIVE_SIZE
        if case.fingerprint and (case.id.source or is_large):
            original = first.setdefault((case.fingerprint, sizes), case)
            if subject_of(original.id) != subject_of(case.id):
                copies.append(f"{case.id.name} and {original.id.name}")
    if copies:
        warn(
            f"{pluralize(len(copies), 'case')} with the very masks of another: "
            f"{abbreviate(copies, 4)}. They are all counted. If they are copies, remove them, or "
            "the guarantee is void"
        )


def _objections_of_names(cases: Sequence[CaseScores]) -> Iterator[str]:
    """Yield each sign in the file names that the cases are of different structures.

    For example, ``case1_liver.nii`` and ``case2_spleen.nii`` are not two cases of one label.
    """
    structures = {
        case.id.hints.structure: case.id.name for case in cases if case.id.hints.structure
    }
    if len(structures) > 1:
        listed = abbreviate((f"{name} ({structure})" for structure, name in structures.items()), 4)
        yield (
            f"the files name different structures: {listed}. One margin for all would hold for "
            "none. Calibrate each on its own, or use a pattern with {structure}. If these are all "
            f"one structure, use a pattern without it, or {BY_VALUE}"
        )
    # Such as Parotid_L and Parotid_R. The other words may also say who drew each mask.
    unlike = [case for case in cases if case.id.hints.unlike_names]
    if seldom_touch(measured for case in unlike for measured in case.labels.values()):
        yield (
            f"{unlike[0].id.hints.unlike_names} may name different structures, and the two sides "
            f"do not touch in most cases. If they belong together, use a pattern, or {BY_VALUE}"
        )
