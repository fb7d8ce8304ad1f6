"""Testing a calibration on labelled cases."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from monai_consema.batch.executors import Executor
from monai_consema.batch.pairs import identified
from monai_consema.conformal.case import Case, CaseId
from monai_consema.conformal.cohort import check_alike, distinct
from monai_consema.conformal.fit import report_problems
from monai_consema.conformal.interpret import Reading
from monai_consema.conformal.measure import Measurement, measure
from monai_consema.conformal.metrics import Outcome, Summary, loss_without_margin, summarise
from monai_consema.conformal.record import LabelMargin
from monai_consema.conformal.rules import Quantile
from monai_consema.conformal.sets import fitted_to, reading_for, set_sizes
from monai_consema.conformal.verdict import Verdict, judge
from monai_consema.errors import CaseError, blaming, warn
from monai_consema.io.calibration import Calibration
from monai_consema.io.loading import load_case
from monai_consema.io.pairing import CaseFiles, CaseList

JOINT = "all labels"

#: The levels 1 - alpha at which a report shows what another promise would cost.
LEVELS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99)


@dataclass(frozen=True)
class Evaluated:
    measurement: Measurement
    outcomes: list[Outcome]
    #: By label, the voxels added at each of its trade-off margins.
    added: dict[str, list[int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Row:
    """One line of results: a label, or all of them, within a group or over all cases."""

    label: str
    group: str | None
    summary: Summary
    verdict: Verdict | None
    absent: int


@dataclass(frozen=True, repr=False)
class Evaluation:
    """How a calibration did on labelled cases. The figures and the report are drawn from it."""

    calibration: Calibration
    results: list[Evaluated]
    skipped: int
    #: Cases that were also among the calibration cases.
    reused: int
    reading: Reading
    #: Prediction and truth of each case, so that a figure can read it again.
    sources: dict[CaseId, CaseFiles]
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


def tradeoff_margins(calibration: Calibration, entry: LabelMargin) -> dict[float, float]:
    """The finite margin that the calibration scores would give at each level 1 - alpha."""
    rule = calibration.promise.rule
    if not isinstance(rule, Quantile):
        return {}
    margins = {}
    for level in sorted({*LEVELS, round(1 - calibration.alpha, 12)}):
        other = replace(rule, alpha=round(1 - level, 12))
        if other.fewest_cases <= len(entry.scores) and other.pick(entry.scores) < math.inf:
            margins[level] = other.pick(entry.scores)
    return margins


def evaluate_case(calibration: Calibration, case: Case, *, tradeoff: bool = False) -> Evaluated:
    entries = calibration.for_group(case.id.group).entries
    case = fitted_to(calibration, case)
    assert case.truth is not None
    family, loss = calibration.family, calibration.promise.loss
    measurement = measure(case, [entry.label for entry in entries], [family], [loss])
    result = Evaluated(measurement, [])
    for entry in entries:
        name = entry.label.name
        measured = measurement.labels[name]
        if not measured.curves:
            continue
        prediction = case.prediction(entry.label)
        bare = loss_without_margin(loss, prediction, case.truth.mask(entry.label))
        others = tradeoff_margins(calibration, entry).values() if tradeoff else ()
        sizes, *more = set_sizes(family, prediction, [entry.margin, *others], loss.sides)
        result.added[name] = [size - measured.prediction_size for size, _ in more]
        result.outcomes.append(
            Outcome.of(measurement, name, family, loss, entry.margin, bare_loss=bare, sizes=sizes)
        )
    return result


def _evaluate_files(
    calibration: Calibration, reading: Reading, tradeoff: bool, files: CaseFiles
) -> Evaluated:
    case = load_case(files.id, files.pred, files.truth, reading)
    with blaming(files.origin):
        return evaluate_case(calibration, case, tradeoff=tradeoff)


def evaluate_files(
    calibration: Calibration,
    listed: CaseList,
    reading: Reading,
    executor: Executor,
    *,
    skip_bad_cases: bool = False,
    tradeoff: bool = False,
) -> Evaluation:
    task = partial(_evaluate_files, calibration, reading, tradeoff)
    results, unreadable = executor.run("Evaluating", task, listed.cases)
    problems = [*listed.problems, *unreadable]
    report_problems(problems, skip=skip_bad_cases and bool(results))
    if not results:
        raise CaseError("there are no cases to evaluate")
    cases = distinct(result.measurement for result in results)
    check_alike(cases, [calibration.family])
    by_measurement = {id(result.measurement): result for result in results}
    known = set(calibration.fingerprints)
    reused = sum(case.fingerprint in known for case in cases)
    if reused:
        warn(
            f"{reused} of these {len(cases)} cases were calibration cases, so the coverage "
            "shown is no independent test"
        )
    if calibration.promise.by_subject and any(case.id.subject is None for case in cases):
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    kept = [by_measurement[id(case)] for case in cases]
    sources = {files.id: files for files in listed.cases}
    return Evaluation(calibration, kept, len(problems), reused, reading, sources)


def evaluate(
    calibration: Calibration,
    pairs: Iterable[tuple[Any, Any]],
    *,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
) -> Evaluation:
    """Test a calibration on labelled cases that it has not seen.

    The arguments are those of :func:`calibrate`. The result keeps the pairs, so that the figures
    of ``monai_consema.report`` can draw them; ``to_dict()`` gives its numbers.
    """
    reading = reading_for(
        calibration, spacing=spacing, threshold=threshold, channels=channels, trust_grid=trust_grid
    )
    listed = CaseList(list(identified(pairs, subjects, groups)))
    return evaluate_files(calibration, listed, reading, Executor(), tradeoff=True)
