"""Testing the coverage of the intervals of calibrated quantities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.quantities.quantity import Quantity
from monai_consema.dataset.grouping import group_by_subject
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.case_evaluation import EvaluatedCase
from monai_consema.evaluation.confidence_bounds import SampleMean
from monai_consema.evaluation.exclusion_tests import ExclusionTest
from monai_consema.evaluation.verdict import quantile_verdict


class IntervalCoverage(NamedTuple):
    """How often a quantity's interval held on the test cases, and the test of that."""

    coverage: float
    test: ExclusionTest


def check_intervals(
    guarantee: Guarantee, entries: Sequence[LabelMargin], cases: Sequence[EvaluatedCase]
) -> dict[str, IntervalCoverage]:
    """Test each quantity's coverage by a beta-binomial test, and return the results by name.

    ``entries`` are of one label, or of all under a joint guarantee. A quantity for which no case
    counts is left out.
    """
    results = {}
    for fitted in entries[0].quantities:
        outcomes = _outcomes(guarantee, entries, fitted.quantity, cases)
        if not outcomes:
            continue
        sample = SampleMean.of(outcomes)
        p_value = quantile_verdict(sample, guarantee, len(fitted.scores)).shortfall_pvalue
        name = fitted.quantity.name
        finding = f"the interval of {name} holds in only {sample.mean:.0%} of the {guarantee.unit}s"
        results[name] = IntervalCoverage(sample.mean, ExclusionTest(p_value, finding))
    return results


def _outcomes(
    guarantee: Guarantee,
    entries: Sequence[LabelMargin],
    quantity: Quantity,
    cases: Sequence[EvaluatedCase],
) -> list[tuple[CaseId, bool]]:
    """Return whether all its intervals hold, for each case or subject that counts."""
    keys = [(entry.label.name, quantity) for entry in entries]
    by_case = []
    for case in cases:
        if held := [case.intervals_hold[key] for key in keys if key in case.intervals_hold]:
            by_case.append((case.id, all(held)))
    if not guarantee.by_subject:
        return by_case
    subjects = group_by_subject(by_case, lambda pair: pair[0])
    return [(pairs[0][0], all(holds for _, holds in pairs)) for pairs in subjects]
