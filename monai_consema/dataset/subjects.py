"""Which cases count as independent, where the user has not stated their subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from monai_consema.data.labels import casefolded
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import CaseId
from monai_consema.dataset.names.templates import Template
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import warn
from monai_consema.text import abbreviate, pluralize

_IF_INDEPENDENT = "If the cases are independent, pass --independent (independent=True)."


def with_subjects(
    cases: Sequence[CaseId], plan: ReadPlan, *, by_subject: bool = False, announce: bool = True
) -> list[CaseId]:
    """With the subjects that their files show. Warns where the names leave that open.

    ``by_subject``: the promise is for subjects, so those with only one case are named too.
    """
    if any(case.subject for case in cases):
        subjects = [case.subject or id(case) for case in cases]
        if (
            plan.options.independent
            and not plan.options.ignore_names
            and len({*subjects}) < len(cases)
        ):
            warn("--independent (independent=True) has no effect, as the subjects are stated")
        # A written table that is passed back as it was has settled nothing.
        unedited = (c.subject in (c.name, casefolded(c.name), c.named_subject) for c in cases)
        if not plan.options.independent and all(unedited):
            _ask_unless_told_apart(cases, subjects)
        return list(cases)
    named = [case.named_subject or casefolded(case.name) for case in cases]
    shown = [case.named_subject for case in cases]
    patients = [case.patient or name for case, name in zip(cases, named, strict=True)]
    # An anonymiser may give every scan one ID, or each scan its own.
    is_stated = all(case.patient for case in cases) and 1 < len({*patients}) <= len({*named})
    if is_stated:
        named, shown = patients, [*patients]
    shared = 1 < len({*named}) < len(cases) and any(shown)
    found = f"the files of these {len(cases)} cases show {pluralize(len({*named}), 'subject')}"
    if plan.options.independent:
        if plan.options.ignore_names and shared:
            warn(
                f"{found}, but --ignore-names counts every case as independent, which voids the "
                "guarantee if they are not. To pass over only the names of structures, use "
                f"--by-value (by_value=True) or a pattern. {_IF_INDEPENDENT}"
            )
        return list(cases)
    if shared and announce:
        warn(f"{found}, so the promise is for all of a subject's cases. {_IF_INDEPENDENT}")
    is_named = shared or (by_subject and all(shown))
    if not is_named and len({*patients}) == 1 < len(cases) and (shown[0] or cases[0].patient):
        warn(
            f"all {len(cases)} cases count as independent, but their files suggest one patient, "
            f"{patients[0]}. If so, the guarantee holds for no other. {_IF_INDEPENDENT}"
        )
    elif not is_stated:
        _ask_unless_told_apart(cases, named if is_named else range(len(cases)))
    if is_named:
        return [replace(case, subject=name) for case, name in zip(cases, named, strict=True)]
    return list(cases)


def _ask_unless_told_apart(cases: Sequence[CaseId], units: Sequence[object]) -> None:
    # BIDS states the subject.
    if all((case.named_subject or "").startswith("sub-") for case in cases):
        return
    sides: list[list[tuple[str, object]]] = [[], []]
    for case, unit in zip(cases, units, strict=True):
        for side, paths in zip(sides, case.telling_paths, strict=False):
            side += [(path, unit) for path in paths]
    files = [[path for path, _ in side] for side in sides]
    for side, own in zip(sides, files, strict=True):
        if side and not Template.of(own).tells_apart([unit for _, unit in side]):
            warn(
                f"{abbreviate(sorted(case.name for case in cases), 3)} count as {len(set(units))} "
                "independent, but parts of their names repeat, and suggest one patient, site or "
                "structure for several. Unless it is a site, the guarantee is void. "
                f"{_IF_INDEPENDENT} If not, give each its --subject (subjects=, subject_key=). "
                f"{pattern_advice(files)}"
            )
            return


def count_units(cases: Sequence[CaseId]) -> int:
    return len({case.subject or id(case) for case in cases})


def unit_name(cases: Sequence[CaseId]) -> str:
    return "subject" if count_units(cases) < len(cases) else "case"


def independence_text(cases: Sequence[CaseId]) -> str:
    units = count_units(cases)
    every = pluralize(len(cases), "case")
    what = f"{pluralize(units, 'subject')}, with {every} in all" if units < len(cases) else every
    return f"Counted as independent: {what}."
