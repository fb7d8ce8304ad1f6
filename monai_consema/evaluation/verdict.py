"""Whether test cases bear a promise out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from monai_consema.conformal.promise import Promise
from monai_consema.conformal.rules import Quantile
from monai_consema.evaluation.metrics import Summary

LEVEL = 0.05


@dataclass(frozen=True)
class Verdict:
    #: A 95% interval for the coverage of this margin on cases like the test cases.
    interval: tuple[float, float]
    #: The chance of a result this low or lower from a valid calibration of the same size.
    p_value: float


def judge(summary: Summary, promise: Promise, calibration_size: int) -> Verdict | None:
    """None without test cases."""
    if not summary.n:
        return None
    rule = promise.rule
    if not isinstance(rule, Quantile):
        return _judge_mean(summary.coverage, summary.n, promise.alpha, calibration_size)
    from scipy.stats import betabinom, binomtest

    covered, rank = round(summary.coverage * summary.n), rule.rank(calibration_size)
    interval = binomtest(covered, summary.n).proportion_ci(1 - LEVEL, "exact")
    # The coverage of the k-th of n scores is Beta(k, n + 1 - k), or higher where scores tie.
    p_value = betabinom.cdf(covered, summary.n, rank, calibration_size + 1 - rank)
    return Verdict((float(interval.low), float(interval.high)), float(p_value))


def _judge_mean(coverage: float, n: int, alpha: float, calibration_size: int) -> Verdict:
    """Hoeffding's bounds for a mean of values between 0 and 1, which hold for any n."""
    from scipy.optimize import brentq
    from scipy.special import rel_entr

    coverage = min(max(coverage, 0.0), 1.0)

    def excess(true: float) -> float:
        divergence = rel_entr(coverage, true) + rel_entr(1 - coverage, 1 - true)
        return float(n * divergence - math.log(2 / LEVEL))

    def edge(function: Callable[[float], float], end: float) -> float:
        return round(end) if function(end) <= 0 else float(brentq(function, coverage, end))

    # The test mean and the calibration mean both vary, so both sizes count.
    shortfall = max(1 - alpha - coverage, 0)
    p_value = math.exp(-2 * shortfall**2 / (1 / n + 1 / calibration_size))
    return Verdict((edge(excess, 1e-12), edge(excess, 1 - 1e-12)), p_value)
