"""Testing what a calibration says that it gives up: missed lesions, and cases in review."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import Scores
from monai_consema.conformal.lesions import LesionCount
from monai_consema.evaluation.case_evaluation import EvaluatedCase
from monai_consema.evaluation.confidence_bounds import SampleMean


@dataclass(frozen=True)
class ExclusionTest:
    """A test of whether more is given up on the test cases than the calibration says."""

    #: The chance of giving up this much or more, on cases like the calibration's.
    p_value: float
    #: What to say if that chance is too small.
    finding: str


def check_review(
    calibration: Calibration, entries: Sequence[LabelMargin], cases: Sequence[EvaluatedCase]
) -> ExclusionTest | None:
    """Test the share of cases in review against the calibration's, by a beta-binomial test.

    ``entries`` share one limit. Return None without review, or if no case counts.
    """
    labels = [entry.label for entry in entries]
    if not entries or (review := entries[0].review) is None:
        return None
    accepted = [
        (case.id, labels[0].name not in case.in_review)
        for case in cases
        if case.counts(labels, calibration.family, calibration.terms.loss)
    ]
    if not accepted:
        return None
    sample, size = SampleMean.of(accepted), len(review.doubts)
    # The highest accepted doubt lies below the limit, whatever ties with that.
    return ExclusionTest(
        sample.betabinomial_pvalue(size - review.reviewed, size),
        f"{1 - sample.mean:.0%} of the cases that count go to review, where "
        f"{review.reviewed / size:.0%} did at calibration",
    )


def check_missed_lesions(
    calibration: Calibration,
    entry: LabelMargin,
    accepted: Scores,
    total: LesionCount | None,
) -> ExclusionTest | None:
    """Test the share of cases with a missed lesion against its bound, by a binomial test.

    ``total`` counts the lesions of the ``accepted`` cases. Return None unless the guarantee is for
    found lesions, and a case has a lesion.
    """
    guarantee = calibration.terms
    if not (guarantee.found_lesions and entry.lesions and total and total.cases):
        return None
    if guarantee.by_subject:
        sample = SampleMean(1 - total.cases_with_miss / total.cases, total.cases, binary=True)
    else:
        found_all = []
        for case in accepted:
            count = case.lesions(entry.label.name, calibration.family, guarantee.loss)
            if count and count.lesions:
                found_all.append((case.id, not count.missed))
        sample = SampleMean.of(found_all)
    unit = guarantee.unit if all(case.id.subject is not None for case in accepted) else "case"
    return ExclusionTest(
        sample.binomial_pvalue(1 - entry.lesions.miss_bound),
        f"a lesion is missed outright in {1 - sample.mean:.0%} of the "
        f"{guarantee.lesion_holders(unit)}, where the calibration's bound is "
        f"{entry.lesions.bound_text}",
    )
