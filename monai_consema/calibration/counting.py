"""What counts once: a distinct case of one structure, or all the cases of one subject."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from monai_consema.calibration.cohort import unit_of
from monai_consema.calibration.measurement import Measurement
from monai_consema.conformal.case_id import CaseId
from monai_consema.errors import CaseError, counted, some, warn
from monai_consema.masks.labels import folded


def distinct(cases: Iterable[Measurement]) -> list[Measurement]:
    """Each case once, in an order that does not depend on who measured it."""
    kept: list[Measurement] = []
    seen: dict[str, dict[int, Measurement]] = defaultdict(dict)
    for case in cases:
        if case.id.source is not None:
            sightings = seen[case.id.source]
            first = sightings.setdefault(case.truth_checksum, case)
            if (first.id.subject, first.id.group) != (case.id.subject, case.id.group):
                raise CaseError(f"{case.id.name}: is listed under two subjects or groups")
            if first is not case:
                continue
            if len(sightings) > 1 and case.id.subject is None:
                raise CaseError(
                    f"{case.id.source}: gave several different samples. Patches or slices of one "
                    "image are not independent cases: calibrate on whole images, or name each "
                    "sample's subject"
                )
        kept.append(case)
    return sorted(kept, key=lambda case: (case.id.name, case.id.source or "", case.truth_checksum))


def count_once(cases: Iterable[Measurement], *, ignore_names: bool) -> list[Measurement]:
    kept = _without_links(distinct(cases))
    _warn_of_copies(kept)
    structures = {case.id.named_structure: case.id.name for case in kept if case.id.named_structure}
    if len(structures) > 1 and not ignore_names:
        listed = some((f"{name} ({structure})" for structure, name in structures.items()), 4)
        raise CaseError(
            f"the files name different structures: {listed}. One margin for all would hold for "
            "none. Calibrate each on its own, or give each case a folder with a file for each "
            "structure. If these are all one structure, pass --ignore-names (ignore_names=True)"
        )
    return kept


def _without_links(cases: Sequence[Measurement]) -> list[Measurement]:
    first: dict[object, Measurement] = {}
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
        warn(f"cases that are links to the same files count once: {some(links, 4)}")
    return list(first.values())


def _warn_of_copies(cases: Sequence[Measurement]) -> None:
    first: dict[object, Measurement] = {}
    copies = []
    for case in cases:
        sizes = tuple((name, m.truth_size, m.prediction_size) for name, m in case.labels.items())
        # Small arrays in memory, as in a simulation, are equal by chance.
        if case.fingerprint and (case.id.source or sum(size for _, size, _ in sizes) >= 100):
            original = first.setdefault((case.fingerprint, sizes), case)
            if unit_of(original) != unit_of(case):
                copies.append(f"{case.id.name} and {original.id.name}")
    if copies:
        warn(
            f"{counted(len(copies), 'case')} with the very masks of another: {some(copies, 4)}. "
            "They are all counted. If they are copies, remove them, or the guarantee is void"
        )


def with_subjects(
    cases: Sequence[Measurement], subject: Callable[[CaseId], str | None]
) -> list[Measurement]:
    return [replace(case, id=replace(case.id, subject=subject(case.id))) for case in cases]


def named_subject(case: CaseId) -> str:
    return case.named_subject or folded(case.name)


def names_share_subjects(cases: Sequence[Measurement]) -> bool:
    """Whether the names show several cases of one subject. Warns where they only hint at it."""
    sizes = Counter(named_subject(case.id) for case in cases)
    if len(sizes) == 1 < len(cases) and cases[0].id.named_subject:
        warn(
            f"all {len(cases)} cases count as independent, but their names suggest one patient, "
            f"{cases[0].id.named_subject}. If so, the guarantee holds for no other. If not, pass "
            "--ignore-names (ignore_names=True)"
        )
        return False
    if any(case.id.named_subject and sizes[case.id.named_subject] > 1 for case in cases):
        return True
    stems = defaultdict(list)
    for case in cases:
        if found := re.fullmatch(r"(.*\d)[_-]([A-Za-z]+\d?|\d+)", case.id.name):
            stems[found[1]].append(case.id.name)
    shared = [names for names in stems.values() if len(names) > 1]
    if len(shared) > 1:
        warn(
            f"{some(shared[0], 3)} count as independent cases of one structure, but their names "
            "suggest one patient. If so, give them a --subject, or calibrate each structure on its "
            "own. If not, pass --ignore-names (ignore_names=True)"
        )
    return False
