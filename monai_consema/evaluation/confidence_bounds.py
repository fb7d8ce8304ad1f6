"""Confidence bounds and p-values for a share, such as the coverage, among test cases."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np

from monai_consema.dataset.grouping import group_by_subject
from monai_consema.dataset.manifest import CaseId

_NEAR = 1e-12


def subject_means(values: Sequence[tuple[CaseId, float]]) -> list[float]:
    """Return the mean value of each subject, since its cases are not independent."""
    subjects = group_by_subject(values, lambda pair: pair[0])
    return [fmean(value for _, value in pairs) for pairs in subjects]


@dataclass(frozen=True)
class SampleMean:
    """The mean of n independent values between 0 and 1."""

    mean: float
    n: int
    #: Each could only be 0 or 1, which allows exact bounds. Hoeffding's hold for any values.
    binary: bool

    @classmethod
    def of(cls, outcomes: Sequence[tuple[CaseId, bool]]) -> SampleMean:
        """Return the share of these outcomes that is true, with each subject weighing the same."""
        means = subject_means(outcomes)
        return cls(fmean(means), len(means), binary=len(means) == len(outcomes))

    def at_least(self, level: float) -> float:
        """Return a lower confidence bound, which is wrong with a chance of at most ``level``.

        It is the Clopper-Pearson bound for values of 0 or 1, and inverts Hoeffding's inequality for
        others.
        """
        from scipy.optimize import brentq
        from scipy.special import betaincinv

        if self.mean <= _NEAR:
            return 0.0
        if self.binary:
            ones = self.mean * self.n
            return float(betaincinv(ones, self.n - ones + 1, level))

        def excess(true: float) -> float:
            return float(hoeffding_kl_bound(self.mean, true, self.n) - level)

        highest = min(self.mean, 1 - _NEAR)
        return 0.0 if excess(_NEAR) >= 0 else float(brentq(excess, _NEAR, highest))

    def at_most(self, level: float) -> float:
        """Return the upper bound that mirrors ``at_least``."""
        return 1 - replace(self, mean=1 - self.mean).at_least(level)

    def binomial_pvalue(self, true: float) -> float:
        """Return the chance of a mean this low or lower, if the true one is at least ``true``.

        It is the exact binomial test, or Hoeffding's bound for values between 0 and 1.
        """
        from scipy.special import bdtr

        if self.binary:
            return float(bdtr(round(self.mean * self.n), self.n, true))
        return float(hoeffding_kl_bound(self.mean, true, self.n)) if self.mean < true else 1.0

    def betabinomial_pvalue(self, rank: int, size: int) -> float:
        """Return the chance of a mean this low or lower, under a valid conformal limit.

        The limit is the ``rank``-th of ``size`` calibration values. The share of new values within
        it is Beta(rank, size + 1 - rank), or more with ties, so their count is beta-binomial.
        """
        from scipy.stats import beta, betabinom

        if self.binary:
            return float(betabinom.cdf(round(self.mean * self.n), self.n, rank, size + 1 - rank))
        # Each step takes the chance at its lower end, so the sum is a bound.
        edges = np.linspace(self.mean, 1, 2001)
        below = beta.cdf(edges, rank, size + 1 - rank)
        return float(below[0] + np.diff(below) @ hoeffding_kl_bound(self.mean, edges[:-1], self.n))

    def size_to_show(self, least: float, rate: float, level: float) -> int:
        """Return the n at which ``at_least`` reaches ``least``, if new values average ``rate``."""

        def shows(n: int) -> bool:
            mean = (self.mean * self.n + rate * (n - self.n)) / n
            return replace(self, mean=mean, n=n).at_least(level) >= least

        return self.n + bisect_left(range(self.n, 2**31), True, key=shows)


def hoeffding_kl_bound(mean: float, true: Any, n: int) -> Any:
    """Bound the chance that the mean of n values strays at least this far from ``true``.

    It is the Chernoff-Hoeffding bound, exp(-n KL(mean, true)), for independent values between 0 and
    1.
    """
    from scipy.special import rel_entr

    return np.exp(-n * (rel_entr(mean, true) + rel_entr(1 - mean, 1 - true)))
