"""The statistical test of one guarantee: does the observed coverage fit 1 - alpha?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.rules import RiskControlRule
from monai_consema.evaluation.confidence_bounds import SampleMean, hoeffding_kl_bound
from monai_consema.evaluation.outcomes import Summary

LEVEL = 0.05
BORNE_OUT, FAILED, CANNOT_TELL = "borne out", "failed", "cannot tell"


@dataclass(frozen=True)
class Verdict:
    """The observed coverage of one guarantee, with its bounds and its p-value."""

    #: The coverage of this margin on the test cases.
    sample: SampleMean
    alpha: float
    #: The chance of a result this low or lower from a valid calibration of the same size.
    p_value: float

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided 95% confidence interval for this margin's coverage."""
        return self.sample.at_least(LEVEL / 2), self.sample.at_most(LEVEL / 2)

    @property
    def at_least(self) -> float:
        """The one-sided 95% lower bound on this margin's coverage."""
        return self.sample.at_least(LEVEL)

    @property
    def shortfall_pvalue(self) -> float:
        """The p-value if the coverage is below 1 - alpha, and otherwise 1.

        Under delta a calibration aims higher, and may miss that aim but keep the guarantee.
        """
        return self.p_value if self.sample.mean < 1 - self.alpha else 1.0

    def falls_short(self, level: float) -> bool:
        """Return whether the coverage is lower than chance explains, at this level."""
        return self.shortfall_pvalue < level

    def outcome(self, level: float) -> str:
        """Return "borne out" or "failed" if the interval lies on one side of 1 - alpha.

        A failure must also be significant at ``level``. Otherwise return "cannot tell".
        """
        if self.interval[0] >= 1 - self.alpha:
            return BORNE_OUT
        return FAILED if self.falls_short(level) and self.rules_out_target else CANNOT_TELL

    @property
    def rules_out_target(self) -> bool:
        """Whether the whole interval lies below 1 - alpha."""
        return self.interval[1] < 1 - self.alpha

    @property
    def shows_enough(self) -> bool:
        """Whether the lower bound reaches 1 - 2 alpha."""
        return self.at_least >= 1 - 2 * self.alpha

    @property
    def size_needed(self) -> int | None:
        """How many test cases would show a coverage of 1 - 2 alpha; None if these already do.

        It supposes that further cases average 1 - alpha, so it is also None if the interval rules
        that out.
        """
        if self.shows_enough or self.rules_out_target:
            return None
        return self.sample.size_to_show(1 - 2 * self.alpha, 1 - self.alpha, LEVEL)


def coverage_verdict(
    summary: Summary, guarantee: Guarantee, calibration_size: int
) -> Verdict | None:
    """Test the observed coverage against 1 - alpha. Return None if there are no test cases.

    The test is beta-binomial, which allows for the chance in the calibration cases too.
    """
    if not summary.n:
        return None
    rule = guarantee.rule
    binary = not guarantee.controls_risk and summary.independent == summary.n
    sample = SampleMean(min(max(summary.coverage, 0.0), 1.0), summary.independent, binary)
    if isinstance(rule, RiskControlRule):
        return Verdict(sample, guarantee.alpha, _risk_pvalue(sample, rule, calibration_size))
    return quantile_verdict(sample, guarantee, calibration_size)


def quantile_verdict(sample: SampleMean, guarantee: Guarantee, calibration_size: int) -> Verdict:
    """Test the coverage of a conformal quantile, be it a margin or a quantity's."""
    rank = guarantee.quantile_rule.rank(calibration_size)
    return Verdict(sample, guarantee.alpha, sample.betabinomial_pvalue(rank, calibration_size))


def _risk_pvalue(sample: SampleMean, rule: RiskControlRule, calibration_size: int) -> float:
    """Return a p-value for the observed risk, by a union of two Hoeffding bounds."""
    # For any risk r: either the calibration cases let a margin of risk above r through, or the
    # test cases overstate one of risk below r.
    allowed, found = rule.budget(calibration_size) / calibration_size, 1 - sample.mean
    if found <= allowed:
        return 1.0
    risks = np.linspace(allowed, found, 1002)[1:-1]
    chances = hoeffding_kl_bound(allowed, risks, calibration_size) + hoeffding_kl_bound(
        found, risks, sample.n
    )
    return min(float(chances.min()), 1.0)
