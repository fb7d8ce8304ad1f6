"""Whether test cases bear one promise out, refute it, or cannot tell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from monai_consema.conformal.promise import Promise
from monai_consema.conformal.rules import Quantile, RiskControl
from monai_consema.evaluation.metrics import Summary

LEVEL = 0.05
BORNE_OUT, FAILED, CANNOT_TELL = "borne out", "failed", "cannot tell"


@dataclass(frozen=True)
class Verdict:
    #: A 95% interval for the coverage of this margin on cases like the test cases.
    interval: tuple[float, float]
    #: The chance of a result this low or lower from a valid calibration of the same size.
    p_value: float

    def outcome(self, target: float, promises: int) -> str:
        """Among many promises one falls low by chance, so they share the level for failing."""
        if self.interval[0] >= target:
            return BORNE_OUT
        return (
            FAILED if self.p_value < LEVEL / promises and self.interval[1] < target else CANNOT_TELL
        )


def judge(summary: Summary, promise: Promise, calibration_size: int) -> Verdict | None:
    """None without test cases. A subject's cases are worth only one independent case."""
    if not (n := summary.independent):
        return None
    rule = promise.rule
    if isinstance(rule, RiskControl):
        return _judge_mean(min(max(summary.coverage, 0.0), 1.0), n, rule, calibration_size)
    assert isinstance(rule, Quantile)
    from scipy.stats import betabinom, binomtest

    covered, rank = round(summary.coverage * n), rule.rank(calibration_size)
    interval = binomtest(covered, n).proportion_ci(1 - LEVEL, "exact")
    # The coverage of the k-th of n scores is Beta(k, n + 1 - k), or higher where scores tie.
    p_value = betabinom.cdf(covered, n, rank, calibration_size + 1 - rank)
    return Verdict((float(interval.low), float(interval.high)), float(p_value))


def _judge_mean(coverage: float, n: int, rule: RiskControl, calibration_size: int) -> Verdict:
    """Hoeffding's bounds for a mean of values between 0 and 1, which hold for any n."""
    from scipy.optimize import brentq

    def excess(true: float) -> float:
        return float(_chance(coverage, true, n) - LEVEL / 2)

    def edge(end: float) -> float:
        return (
            round(end)
            if excess(end) >= 0
            else float(brentq(excess, min(max(coverage, _NEAR), 1 - _NEAR), end))
        )

    # For any risk r: either the calibration cases let a margin of risk above r through, or the
    # test cases overstate one of risk below r.
    allowed, found = rule.budget(calibration_size) / calibration_size, 1 - coverage
    p_value = 1.0
    if found > allowed:
        risks = np.linspace(allowed, found, 1002)[1:-1]
        chances = _chance(allowed, risks, calibration_size) + _chance(found, risks, n)
        p_value = min(float(chances.min()), 1.0)
    return Verdict((edge(_NEAR), edge(1 - _NEAR)), p_value)


_NEAR = 1e-12


def _chance(mean: float, true: Any, n: int) -> Any:
    """A bound on the chance that the mean of n values strays at least this far from ``true``."""
    from scipy.special import rel_entr

    return np.exp(-n * (rel_entr(mean, true) + rel_entr(1 - mean, 1 - true)))
