"""Which cases count as independent, where the user has not stated their subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from monai_consema.data.labels import casefolded
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.grouping import subject_of, subjects_counted_twice
from monai_consema.dataset.manifest import CaseId
from monai_consema.dataset.names.name_structure import Template
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import warn
from monai_consema.text import abbreviate, pluralize

_IF_INDEPENDENT = "If the cases are independent, pass --independent (independent=True)."


def with_subjects(
    cases: Sequence[CaseId], plan: ReadPlan, *, by_subject: bool = False, announce: bool = True
) -> list[CaseId]:
    """Return the cases with the subjects that their files show, and warn where that is unclear.

    p1_frame1, p1_frame2 and p2_frame1 get the subjects p1, p1 and p2. Stated subjects are kept.

    Args:
        cases: All cases that count together.
        plan: Its options ``independent`` and ``ignore_names`` make each case count on its own.
        by_subject: The guarantee is for subjects, so those with only one case are named too.
        announce: Whether to warn that some cases were found to share a subject.
    """
    if any(case.subject for case in cases):
        _check_stated_subjects(cases, plan)
        return list(cases)

    # A pattern overrules the names, which then only give a warning.
    shown = [None if case.hints.from_pattern else case.hints.subject for case in cases]
    subjects = [name or casefolded(case.name) for case, name in zip(cases, shown, strict=True)]
    is_shown = [bool(name) for name in shown]
    patients = [case.patient or subject for case, subject in zip(cases, subjects, strict=True)]
    patient_count = len(set(patients))
    # An anonymiser may give every scan one ID, or each scan its own.
    trust_headers = all(case.patient for case in cases) and 1 < patient_count <= len(set(subjects))
    if trust_headers:
        subjects, is_shown = patients, [True] * len(cases)
    subject_count = len(set(subjects))
    some_share = 1 < subject_count < len(cases) and any(is_shown)
    finding = f"the files of these {len(cases)} cases show {pluralize(subject_count, 'subject')}"

    if plan.options.independent:
        if plan.options.ignore_names and some_share:
            warn(
                f"{finding}, but --ignore-names counts every case as independent, which voids the "
                "guarantee if they are not. To pass over only the names of structures, use "
                f"--by-value (by_value=True) or a pattern. {_IF_INDEPENDENT}"
            )
        return list(cases)
    if some_share and announce:
        warn(f"{finding}, so the promise is for all of a subject's cases. {_IF_INDEPENDENT}")
    if some_share or (by_subject and all(is_shown)):
        if not trust_headers:
            _warn_unless_told_apart(cases, subjects)
        return [replace(case, subject=name) for case, name in zip(cases, subjects, strict=True)]
    if patient_count == 1 and len(cases) > 1 and (is_shown[0] or cases[0].patient):
        warn(
            f"all {len(cases)} cases count as independent, but their files suggest one patient, "
            f"{patients[0]}. If so, the guarantee holds for no other. {_IF_INDEPENDENT}"
        )
    elif not trust_headers:
        has_warned = _warn_if_a_pattern_splits_subjects(cases)
        if not has_warned:
            _warn_unless_told_apart(cases, range(len(cases)))
    return list(cases)


def _check_stated_subjects(cases: Sequence[CaseId], plan: ReadPlan) -> None:
    """Warn if the stated subjects overrule ``--independent``, or only repeat unclear names."""
    units = [subject_of(case) for case in cases]
    if plan.options.independent:
        if not plan.options.ignore_names and len(set(units)) < len(cases):
            warn("--independent (independent=True) has no effect, as the subjects are stated")
        return
    if _warn_if_a_pattern_splits_subjects(cases):
        return
    # A written table that is passed back as it was has settled nothing.
    is_unedited = all(
        case.subject in (case.name, casefolded(case.name), case.hints.subject) for case in cases
    )
    if is_unedited and not any(case.hints.from_pattern for case in cases):
        _warn_unless_told_apart(cases, units)


def _warn_if_a_pattern_splits_subjects(cases: Sequence[CaseId]) -> bool:
    """Warn if a pattern counts cases as independent whose names show one subject.

    {case}_pred does that to p1_frame1_pred and p1_frame2_pred, and so does {subject}_pred. Return
    whether it has warned.
    """
    cases = [case for case in cases if case.hints.from_pattern]
    split = subjects_counted_twice(cases)
    if not split:
        return False
    names = [case.name for case in cases if case.hints.subject == split[0]]
    warn(
        f"the pattern counts {abbreviate(names, 3)} as independent, but their file names show one "
        f"subject, {split[0]}. The names show {pluralize(len(split), 'such subject')}. The "
        "guarantee is void unless {subject} stands for the patient, and for no more of the name. "
        f"{_IF_INDEPENDENT} {pattern_advice(_files_of(cases))}"
    )
    return True


def _files_of(cases: Sequence[CaseId]) -> list[list[str]]:
    """Return the predictions' files and, if there are any, the ground truths'."""
    preds = [path for case in cases for paths in case.hints.paths[:1] for path in paths]
    truths = [path for case in cases for paths in case.hints.paths[1:] for path in paths]
    return [preds, truths] if truths else [preds]


def _warn_unless_told_apart(cases: Sequence[CaseId], units: Sequence[object]) -> None:
    """Warn if the file names suggest fewer patients than there are independent units.

    ``units`` gives what each case counts as. p0_0, p0_1, p1_0 and p1_1 as four units get the
    warning, since no part of their names differs between all four.
    """
    # BIDS states the subject.
    if all((case.hints.subject or "").startswith("sub-") for case in cases):
        return
    # Each has a list for the predictions, and one for the ground truths.
    files: list[list[str]] = [[], []]
    units_of_files: list[list[object]] = [[], []]
    for case, unit in zip(cases, units, strict=True):
        for place, paths in enumerate(case.hints.paths):
            files[place] += paths
            units_of_files[place] += [unit] * len(paths)
    for mask_files, mask_units in zip(files, units_of_files, strict=True):
        if mask_files and not Template.of(mask_files).tells_apart(mask_units):
            warn(
                f"{abbreviate(sorted(case.name for case in cases), 3)} count as {len(set(units))} "
                "independent, but parts of their names repeat, and suggest one patient, site or "
                "structure for several. Unless it is a site, the guarantee is void. "
                f"{_IF_INDEPENDENT} If not, give each its --subject (subjects=, subject_key=). "
                f"{pattern_advice(_files_of(cases))}"
            )
            return


def count_units(cases: Sequence[CaseId]) -> int:
    """Count the independent units: each subject, and each case that has no subject."""
    return len({subject_of(case) for case in cases})


def unit_name(cases: Sequence[CaseId]) -> str:
    """Return "subject" if some cases share one, and otherwise "case"."""
    return "subject" if count_units(cases) < len(cases) else "case"


def independence_text(cases: Sequence[CaseId]) -> str:
    """Return the sentence that says how many cases or subjects count as independent."""
    units = count_units(cases)
    counted = pluralize(len(cases), "case")
    if units < len(cases):
        counted = f"{pluralize(units, 'subject')}, with {counted} in all"
    return f"Counted as independent: {counted}."
