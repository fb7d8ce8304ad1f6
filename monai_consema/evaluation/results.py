"""The outcomes of all test cases, as rows for each label and group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from monai_consema.calibration.record import CalibrationRecord
from monai_consema.evaluation.cases import Evaluated
from monai_consema.evaluation.metrics import Outcome, Summary, summarise
from monai_consema.evaluation.verdict import Verdict, judge

JOINT = "all labels"


@dataclass(frozen=True)
class Row:
    """One line of results: a label, or all of them, within a group or over all cases."""

    label: str
    group: str | None
    summary: Summary
    verdict: Verdict | None
    absent: int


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
        sizes = [
            len(entry.scores)
            for entry in self.calibration.entries
            if label in (JOINT, entry.label.name) and entry.group == group
        ]
        cases = sum(group in (None, result.measurement.id.group) for result in self.results)
        verdict = judge(summary, promise, sizes[0]) if sizes else None
        return Row(label, group, summary, verdict, cases - len({o.id for o in outcomes}))

    def rows(self) -> list[Row]:
        """A row for each promise made, and for each label under a joint one."""
        calibration = self.calibration
        joint = [JOINT] * (calibration.promise.joint and len(calibration.labels) > 1)
        groups: Sequence[str | None] = calibration.groups or [None]
        return [
            self.row(label, group) for group in groups for label in [*joint, *calibration.labels]
        ]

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
            "alpha": calibration.alpha,
            "tau": calibration.tau,
            "unit": calibration.unit,
            "n_cases": len(self.results),
            "n_skipped": self.skipped,
            "n_calibration_cases_reused": self.reused,
            **block(None),
            **groups,
        }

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
            **({"risk": 1 - summary.coverage} if promise.risk else {}),
            **({"core_share": summary.core_share} if promise.side != "outer" else {}),
            "coverage_without_margin": summary.coverage_without_margin,
            "coverage_interval": verdict and verdict.interval,
            "p_value": verdict and verdict.p_value,
            "n_absent": row.absent,
            "n_empty_prediction": summary.empty_predictions,
        }
