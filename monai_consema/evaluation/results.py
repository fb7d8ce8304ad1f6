"""The outcomes of all test cases, as rows for each label and group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.review_rate import ReviewRate
from monai_consema.calibration.scores import lesions_in
from monai_consema.conformal.lesions import LesionCount
from monai_consema.evaluation.case_evaluation import Evaluated
from monai_consema.evaluation.exclusion_tests import (
    ExclusionTest,
    check_missed_lesions,
    check_review,
)
from monai_consema.evaluation.outcomes import Outcome, Summary, average, summarise
from monai_consema.evaluation.verdict import (
    BORNE_OUT,
    CANNOT_TELL,
    FAILED,
    LEVEL,
    Verdict,
    coverage_verdict,
)
from monai_consema.text import pluralize, printable

#: How the row of a joint promise is shown. Its label is None, which no label can be named.
JOINT = "all labels"


@dataclass(frozen=True)
class ResultRow:
    """One line of results: a label, or all of them, within a group or over all cases."""

    label: str | None
    group: str | None
    summary: Summary
    verdict: Verdict | None
    absent: int
    #: The set is the whole image, which covers anything.
    trivial: bool
    review_rate: ReviewRate
    #: Among the cases that are not sent to review, where the promise leaves some lesions out.
    lesions: LesionCount | None
    review_check: ExclusionTest | None
    lesion_check: ExclusionTest | None

    @property
    def name(self) -> str:
        name = JOINT if self.label is None else f"label {self.label}"
        return name if self.group is None else f"{name} in group {printable(self.group)}"


@dataclass(frozen=True, repr=False)
class Results:
    """How a calibration did on labelled cases."""

    calibration: Calibration
    results: list[Evaluated]
    skipped: int
    #: Cases that were also among the calibration cases.
    reused: int
    _rows: dict[tuple[str | None, str | None], ResultRow] = field(
        default_factory=dict, init=False, compare=False
    )

    def outcomes(self, label: str | None = None, group: str | None = None) -> list[Outcome]:
        return [
            outcome
            for result in self.results
            for outcome in result.outcomes
            if label in (None, outcome.label) and group in (None, outcome.id.group)
        ]

    def row(self, label: str | None, group: str | None = None) -> ResultRow:
        """Worked out once, since the table, the verdict and the report all ask for it."""
        if (label, group) not in self._rows:
            self._rows[label, group] = self._row(label, group)
        return self._rows[label, group]

    def _row(self, label: str | None, group: str | None) -> ResultRow:
        calibration, outcomes = self.calibration, self.outcomes(label, group)
        family, guarantee = calibration.family, calibration.terms
        entries = [
            entry
            for entry in calibration.entries
            if label in (None, entry.label.name) and entry.group == group
        ]
        results = [r for r in self.results if group in (None, r.measurement.id.group)]
        kept = [result.measurement for result in results if label not in result.in_review]
        summary = summarise(outcomes, guarantee)
        review_rate = ReviewRate.of(
            calibration, ((r.measurement, r.in_review) for r in results), label
        )
        lesions = None if label is None else lesions_in(kept, label, family, guarantee)
        # Over all groups together, nothing is promised.
        entry = entries[0] if entries else None
        own_limit = guarantee.joint == (label is None) or len(calibration.labels) == 1
        return ResultRow(
            label=label,
            group=group,
            summary=summary,
            verdict=coverage_verdict(summary, guarantee, len(entry.scores)) if entry else None,
            absent=len(results) - review_rate.sent_counting - len({o.id for o in outcomes}),
            trivial=any(family.takes_everything(entry.margin) for entry in entries),
            review_rate=review_rate,
            lesions=lesions,
            review_check=check_review(calibration, entries, results) if own_limit else None,
            lesion_check=check_missed_lesions(calibration, entry, kept, lesions) if entry else None,
        )

    def rows(self) -> list[ResultRow]:
        """A row for each promise made, and for each label under a joint one."""
        calibration = self.calibration
        labels: list[str | None] = [*calibration.labels]
        if calibration.terms.joint and len(labels) > 1:
            labels.insert(0, None)
        groups: Sequence[str | None] = calibration.groups or [None]
        return [self.row(label, group) for group in groups for label in labels]

    def guarantee_rows(self) -> list[ResultRow]:
        """The rows that test a promise: under a joint one, only that."""
        rows = self.rows()
        return [row for row in rows if row.label is None] or rows

    @property
    def kept_share(self) -> float:
        """Of the scan, by the crop round all labels, on average over the cases that get one."""
        return average(result.kept_share for result in self.results if not result.in_review)

    @property
    def lacks_subjects(self) -> bool:
        return self.calibration.terms.by_subject and any(
            r.measurement.id.subject is None for r in self.results
        )

    @property
    def bias_reason(self) -> str:
        """Why the cases can show a shortfall but nothing else; "" if they are a fair test."""
        if self.reused:
            cases = pluralize(len(self.results), "case")
            return (
                f"this is no independent test: {self.reused} of the {cases} were calibration cases"
            )
        if self.lacks_subjects:
            return "the promise is for whole subjects, but cases were counted: pass --subject"
        if self.skipped:
            return f"the {pluralize(self.skipped, 'case')} left out may have been the hardest"
        return ""

    @cached_property
    def level(self) -> float:
        """Among many promises one falls low by chance, so they share the level."""
        return LEVEL / max(sum(row.verdict is not None for row in self.guarantee_rows()), 1)

    def verdict_of(self, row: ResultRow) -> str:
        if row.verdict is None or row.trivial:
            return CANNOT_TELL
        found = row.verdict.outcome(self.level)
        return CANNOT_TELL if found == BORNE_OUT and self.bias_reason else found

    @property
    def verdict(self) -> str:
        """Either "borne out", if every promise is; "failed", if any has; or "cannot tell"."""
        found = set(map(self.verdict_of, self.guarantee_rows()))
        return next(outcome for outcome in (FAILED, CANNOT_TELL, BORNE_OUT) if outcome in found)

    def is_consistent(self, row: ResultRow) -> bool | None:
        """None where the cases are no test of the promise."""
        if row.verdict is None or row.trivial:
            return None
        return self._fairly(not row.verdict.falls_short(self.level))

    def _fairly(self, passed: bool) -> bool | None:
        return None if passed and self.bias_reason else passed

    @cached_property
    def exceeded(self) -> list[tuple[ResultRow, ExclusionTest]]:
        """Where more is given up than the calibration says. Each kind of check shares a level."""
        found = []
        for kind in ("lesion_check", "review_check"):
            checks = [(row, check) for row in self.rows() if (check := getattr(row, kind))]
            found += [(row, check) for row, check in checks if check.p_value < LEVEL / len(checks)]
        return found

    def passes(self, check: ExclusionTest | None) -> bool | None:
        if check is None:
            return None
        return self._fairly(all(check != other for _, other in self.exceeded))

    @property
    def consistent(self) -> bool | None:
        """With every promise, and with what the calibration says that it gives up."""
        found = set(map(self.is_consistent, self.guarantee_rows()))
        return False if False in found or self.exceeded else None if None in found else True
