"""The outcomes of all test cases, as rows for each label and group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.review_rate import ReviewRate
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.lesions import LesionCount
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.evaluation.case_evaluation import EvaluatedCase
from monai_consema.evaluation.exclusion_tests import (
    ExclusionTest,
    check_missed_lesions,
    check_review,
)
from monai_consema.evaluation.interval_coverage import IntervalRow, interval_rows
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

#: How the row of a joint guarantee is shown. Its label is None, which no label can be named.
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
    #: Among the cases that are not sent to review, where the guarantee leaves some lesions out.
    lesions: LesionCount | None
    review_check: ExclusionTest | None
    lesion_check: ExclusionTest | None
    #: Of the bare predictions, in review or not. None in a row for all labels.
    mean_dice: float | None
    #: In all of its cases, with a match or without, if they are instance maps.
    instances: InstanceCount | None

    @property
    def name(self) -> str:
        """Its name in messages, such as "label 1 in group north"."""
        name = JOINT if self.label is None else f"label {self.label}"
        return name if self.group is None else f"{name} in group {printable(self.group)}"


#: A row whose coverage is tested against 1 - alpha.
TestedRow = ResultRow | IntervalRow


@dataclass(frozen=True, repr=False)
class Results:
    """How a calibration did on labelled cases."""

    calibration: Calibration
    cases: list[EvaluatedCase]
    #: Cases that were left out as unusable.
    skipped: int
    #: Cases that were also among the calibration cases.
    reused: int
    _rows: dict[tuple[str | None, str | None], ResultRow] = field(
        default_factory=dict, init=False, compare=False
    )

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return [
            Outcome.of(self.calibration, case, label, measured)
            for case in self.cases
            for label, measured in case.sets.items()
        ]

    def outcomes(self, label: str | None = None, group: str | None = None) -> list[Outcome]:
        """Return the outcomes of a label in a group. None stands for all of either."""
        return [
            outcome
            for outcome in self._outcomes
            if label in (None, outcome.label) and group in (None, outcome.id.group)
        ]

    def row(self, label: str | None, group: str | None = None) -> ResultRow:
        """Return the results of a label in a group. None stands for all of either.

        Each row is worked out once, since the table, the verdict and the report all ask for it.
        """
        if (label, group) not in self._rows:
            self._rows[label, group] = self._row(label, group)
        return self._rows[label, group]

    def _row(self, label: str | None, group: str | None) -> ResultRow:
        calibration, outcomes = self.calibration, self.outcomes(label, group)
        family, guarantee = calibration.family, calibration.terms
        entries = self._entries(label, group)
        cases = [case for case in self.cases if group in (None, case.id.group)]
        kept = Scores(case for case in cases if label not in case.in_review)
        summary = summarise(outcomes, guarantee)
        review_rate = ReviewRate.of(calibration, [(case, case.in_review) for case in cases], label)
        lesions = None if label is None else kept.lesions(label, family, guarantee.loss)
        # Over all groups together, nothing is guaranteed.
        entry = entries[0] if entries else None
        has_review_limit = guarantee.joint == (label is None) or len(calibration.labels) == 1
        return ResultRow(
            label=label,
            group=group,
            summary=summary,
            verdict=coverage_verdict(summary, guarantee, len(entry.scores)) if entry else None,
            absent=len(cases) - review_rate.sent_counting - len({o.id for o in outcomes}),
            trivial=any(family.takes_everything(entry.margin) for entry in entries),
            review_rate=review_rate,
            lesions=lesions,
            review_check=check_review(calibration, entries, cases) if has_review_limit else None,
            lesion_check=check_missed_lesions(calibration, entry, kept, lesions) if entry else None,
            mean_dice=None if label is None else Scores(cases).mean_dice(label),
            instances=None if label is None else Scores(cases).instances(label),
        )

    def _entries(self, label: str | None, group: str | None) -> list[LabelMargin]:
        """Return the calibration's entries for a row."""
        return [
            entry
            for entry in self.calibration.entries
            if label in (None, entry.label.name) and entry.group == group
        ]

    def rows(self) -> list[ResultRow]:
        """Return a row for each guarantee, and for each label under a joint one."""
        calibration = self.calibration
        labels: list[str | None] = [*calibration.labels]
        if calibration.terms.joint and len(labels) > 1:
            labels.insert(0, None)
        groups: Sequence[str | None] = calibration.groups or [None]
        return [self.row(label, group) for group in groups for label in labels]

    def guarantee_rows(self) -> list[ResultRow]:
        """Return the rows that test a guarantee: under a joint one, only the joint rows."""
        rows = self.rows()
        return [row for row in rows if row.label is None] or rows

    @cached_property
    def interval_rows(self) -> list[IntervalRow]:
        """A row for each kind of interval, of each label and group."""
        return list(interval_rows(self.calibration, Scores(self.cases)))

    def _all_guarantees(self) -> list[TestedRow]:
        return [*self.guarantee_rows(), *self.interval_rows]

    @property
    def kept_share(self) -> float:
        """The mean share of the scan that the crop round all labels keeps, where there is one."""
        return average(case.kept_share for case in self.cases if not case.in_review)

    @property
    def lacks_subjects(self) -> bool:
        """Whether the guarantee is for subjects, but some test case names none."""
        return self.calibration.terms.by_subject and any(
            case.id.subject is None for case in self.cases
        )

    @property
    def bias_reason(self) -> str:
        """Why the cases can show a shortfall but nothing else; "" if they are a fair test."""
        if self.reused:
            cases = pluralize(len(self.cases), "case")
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
        """The significance level of each margin's test."""
        return _shared_level(self.guarantee_rows())

    @cached_property
    def interval_level(self) -> float:
        """The significance level of each interval's test.

        It is corrected only for the other intervals, so that they do not change the margins' tests.
        """
        return _shared_level(self.interval_rows)

    def _level_of(self, row: TestedRow) -> float:
        return self.interval_level if isinstance(row, IntervalRow) else self.level

    def confidence_interval(self, row: TestedRow) -> tuple[float, float] | None:
        """Return the 95% interval for a row's coverage, or None if the cases are no fair test."""
        if row.verdict is None or row.trivial or self.bias_reason:
            return None
        return row.verdict.interval

    def verdict_of(self, row: TestedRow) -> str:
        """Return "borne out", "failed" or "cannot tell" for one row."""
        if row.verdict is None or row.trivial:
            return CANNOT_TELL
        found = row.verdict.outcome(self._level_of(row))
        return CANNOT_TELL if found == BORNE_OUT and self.bias_reason else found

    @property
    def verdict(self) -> str:
        """Either "borne out", if every guarantee is; "failed", if any has; or "cannot tell"."""
        found = set(map(self.verdict_of, self._all_guarantees()))
        return next(outcome for outcome in (FAILED, CANNOT_TELL, BORNE_OUT) if outcome in found)

    def is_consistent(self, row: TestedRow) -> bool | None:
        """Return whether a row's coverage fits its guarantee, or None if the cases are no test."""
        if row.verdict is None or row.trivial:
            return None
        return self._fairly(not row.verdict.falls_short(self._level_of(row)))

    def _fairly(self, passed: bool) -> bool | None:
        """Return a test's result, but None for a pass on cases that are no fair test."""
        return None if passed and self.bias_reason else passed

    @cached_property
    def exceeded(self) -> list[tuple[ResultRow, ExclusionTest]]:
        """The tests which show that more is given up than the calibration says.

        The tests of one kind share the level, by a Bonferroni correction.
        """
        rows = self.rows()
        kinds = [
            [(row, row.lesion_check) for row in rows if row.lesion_check],
            [(row, row.review_check) for row in rows if row.review_check],
        ]
        failed = []
        for checks in kinds:
            failed += [(row, check) for row, check in checks if check.p_value < LEVEL / len(checks)]
        return failed

    def passes(self, check: ExclusionTest | None) -> bool | None:
        """Return whether an exclusion test passes, or None if there is no fair one."""
        if check is None:
            return None
        return self._fairly(all(check != other for _, other in self.exceeded))

    @property
    def consistent(self) -> bool | None:
        """Whether the cases fit every guarantee, and what the calibration says that it gives up.

        None if they refute nothing, but cannot test all of it.
        """
        answers = {self.is_consistent(row) for row in self._all_guarantees()}
        if False in answers or self.exceeded:
            return False
        return None if None in answers else True


def _shared_level(rows: Sequence[TestedRow]) -> float:
    """Return the significance level of each row's test, with a Bonferroni correction.

    Among many guarantees, one falls low by chance.
    """
    return LEVEL / max(sum(row.verdict is not None for row in rows), 1)
