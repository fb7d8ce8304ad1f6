"""What is settled before any case is scored: the pairing, and what the values mean."""

from __future__ import annotations

from dataclasses import dataclass

from monai_consema.calibration.admission import report_problems
from monai_consema.errors import CaseError, some
from monai_consema.io.cases.survey import Survey, survey
from monai_consema.io.cases.table import CaseTable
from monai_consema.io.finding.identity import conflict_text
from monai_consema.masks.reading import Reading


@dataclass(frozen=True)
class Prepared:
    survey: Survey
    #: Cases that are left out, under ``skip_bad_cases``.
    problems: list[str]
    unlabelled: int


def prepare(
    listed: CaseTable, reading: Reading, *, skip_bad_cases: bool, allow_unlabelled: bool
) -> Prepared:
    """Stops at once, with all that the names and headers show, if the pairing is not whole."""
    looked = survey(listed.cases, reading)
    unlabelled = [] if allow_unlabelled else listed.unlabelled
    conflicts = [
        f"{case.id.name}: {conflict_text(case.id)}"
        for case in listed.cases
        if case.id.names_conflict and not reading.ignore_names
    ]
    unmatched = [f"{path}: is unmatched: it has no truth" for path in unlabelled]
    if (listed.problems or unlabelled or conflicts) and not (skip_bad_cases and listed.cases):
        if not (listed.problems or conflicts or looked.problems) and listed.cases:
            raise CaseError(
                f"{len(unlabelled)} of {len(unlabelled) + len(listed.cases)} predictions have no "
                f"truth ({some((path.name for path in unlabelled), 3)}). If only some cases are "
                "labelled, pass --allow-unlabelled to use those"
            )
        problems = [*listed.problems, *unmatched, *conflicts, *looked.problems]
        if not listed.cases:
            raise CaseError.listing(
                problems, "No names match. List the pairs with --cases FILE.csv."
            )
        report_problems(problems, skip=False)
    return Prepared(
        looked, [*listed.problems, *unmatched], len(listed.unlabelled) - len(unlabelled)
    )
