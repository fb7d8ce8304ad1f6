"""The outcomes of all test cases, as rows for each label and group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from monai_consema.calibration.cohort import lesions_in
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.conformal.lesions import LesionCount
from monai_consema.evaluation.cases import Evaluated
from monai_consema.evaluation.metrics import Outcome, Summary, summarise
from monai_consema.evaluation.verdict import BORNE_OUT, CANNOT_TELL, FAILED, Verdict, judge
from monai_consema.masks.grid import volume_unit

JOINT = "all labels"


@dataclass(frozen=True)
class Row:
    """One line of results: a label, or all of them, within a group or over all cases."""

    label: str
    group: str | None
    summary: Summary
    verdict: Verdict | None
    absent: int
    #: The set is the whole image, which covers anything.
    trivial: bool
    #: Cases that count, but were sent to review.
    reviewed: int
    #: Among the others, where the promise leaves some lesions out.
    lesions: LesionCount | None

    @property
    def review_share(self) -> float:
        return self.reviewed / ((self.reviewed + self.summary.n) or math.nan)

    @property
    def name(self) -> str:
        name = self.label if self.label == JOINT else f"label {self.label}"
        return name if self.group is None else f"{name} in group {self.group}"


@dataclass(frozen=True, repr=False)
class Results:
    """How a calibration did on labelled cases."""

    calibration: CalibrationRecord
    results: list[Evaluated]
    skipped: int
    #: Cases that were also among the calibration cases.
    reused: int
    _rows: dict[tuple[str, str | None], Row] = field(
        default_factory=dict, init=False, compare=False
    )

    def outcomes(self, label: str = JOINT, group: str | None = None) -> list[Outcome]:
        return [
            outcome
            for result in self.results
            for outcome in result.outcomes
            if label in (JOINT, outcome.label) and group in (None, outcome.id.group)
        ]

    def row(self, label: str, group: str | None = None) -> Row:
        """Worked out once, since the table, the verdict and the report all ask for it."""
        if (label, group) not in self._rows:
            self._rows[label, group] = self._row(label, group)
        return self._rows[label, group]

    def _row(self, label: str, group: str | None) -> Row:
        promise, outcomes = self.calibration.promise, self.outcomes(label, group)
        summary = summarise(outcomes, promise)
        entries = [
            entry
            for entry in self.calibration.entries
            if label in (JOINT, entry.label.name) and entry.group == group
        ]
        results = [r for r in self.results if group in (None, r.measurement.id.group)]
        reviewed = sum(
            any(
                label in (JOINT, name) and r.measurement.labels[name].curves for name in r.in_review
            )
            for r in results
        )
        kept = (result.measurement for result in results if label not in result.in_review)
        lesions = (
            None if label == JOINT else lesions_in(kept, label, self.calibration.family, promise)
        )
        absent = len(results) - reviewed - len({outcome.id for outcome in outcomes})
        verdict = judge(summary, promise, len(entries[0].scores)) if entries else None
        trivial = any(self.calibration.family.takes_everything(entry.margin) for entry in entries)
        return Row(label, group, summary, verdict, absent, trivial, reviewed, lesions)

    def rows(self) -> list[Row]:
        """A row for each promise made, and for each label under a joint one."""
        calibration = self.calibration
        joint = [JOINT] * (calibration.promise.joint and len(calibration.labels) > 1)
        groups: Sequence[str | None] = calibration.groups or [None]
        return [
            self.row(label, group) for group in groups for label in [*joint, *calibration.labels]
        ]

    def promises(self) -> list[Row]:
        """The rows that test a promise: under a joint one, only that."""
        rows = self.rows()
        return [row for row in rows if row.label == JOINT] or rows

    @property
    def lacks_subjects(self) -> bool:
        return self.calibration.promise.by_subject and any(
            r.measurement.id.subject is None for r in self.results
        )

    def verdict_of(self, row: Row) -> str:
        if row.verdict is None or row.trivial:
            return CANNOT_TELL
        tested = sum(other.verdict is not None for other in self.promises())
        found = row.verdict.outcome(1 - self.calibration.alpha, tested)
        # These flatter the coverage, so they can show a failure but nothing else.
        flattered = self.reused or self.skipped or self.lacks_subjects
        return CANNOT_TELL if found == BORNE_OUT and flattered else found

    @property
    def verdict(self) -> str:
        """Either "borne out", if every promise is; "failed", if any has; or "cannot tell"."""
        found = set(map(self.verdict_of, self.promises()))
        return next(outcome for outcome in (FAILED, CANNOT_TELL, BORNE_OUT) if outcome in found)

    def to_dict(self) -> dict[str, Any]:
        """What ``evaluate --json`` writes."""
        calibration = self.calibration

        def block(group: str | None) -> dict[str, Any]:
            labels = {name: self._numbers(self.row(name, group)) for name in calibration.labels}
            joint = (
                {"joint": self._numbers(self.row(JOINT, group))}
                if calibration.promise.joint
                else {}
            )
            return {"labels": labels, **joint}

        groups = {"groups": {g: block(g) for g in calibration.groups}} if calibration.groups else {}
        return {
            "guarantee": calibration.guarantee,
            "verdict": self.verdict,
            "alpha": calibration.alpha,
            "tau": calibration.tau,
            "unit": calibration.unit,
            "volume_unit": volume_unit(calibration.ndim),
            "n_cases": len(self.results),
            "n_skipped": self.skipped,
            "n_calibration_cases_reused": self.reused,
            **block(None),
            **groups,
        }

    def _is_promised(self, row: Row) -> bool:
        alone = row.label == JOINT and len(self.calibration.labels) == 1 and row.verdict is not None
        return alone or any(row is promised for promised in self.promises())

    def _numbers(self, row: Row) -> dict[str, Any]:
        summary, verdict, promise = row.summary, row.verdict, self.calibration.promise
        margins = {
            e.margin
            for e in self.calibration.entries
            if (e.label.name, e.group) == (row.label, row.group)
        }
        return {
            "n": summary.n,
            "margin": margins.pop() if margins else summary.margin,
            "coverage": summary.coverage,
            "stretch": summary.stretch,
            "added": summary.added,
            "added_volume": summary.added_volume,
            **(
                {}
                if promise.review is None
                else {"n_review": row.reviewed, "review_share": row.review_share}
            ),
            **(
                {"lesions": {**asdict(row.lesions), "miss_bound": row.lesions.miss_bound}}
                if row.lesions
                else {}
            ),
            **({"risk": 1 - summary.coverage} if promise.risk else {}),
            **({"core_share": summary.core_share} if promise.side != "outer" else {}),
            "coverage_without_margin": summary.coverage_without_margin,
            "coverage_interval": verdict and verdict.interval,
            "p_value": verdict and verdict.p_value,
            "verdict": self.verdict_of(row) if self._is_promised(row) else None,
            "n_absent": row.absent,
            "n_empty_prediction": summary.empty_predictions,
        }
