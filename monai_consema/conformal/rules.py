"""Calibration rules: from the loss curves of n cases to one margin."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import LossCurve
from monai_consema.errors import TooFewCasesError

# Float sums and tail probabilities may land this far on the wrong side of an exact tie.
_TIE = 1e-12


@dataclass(frozen=True)
class Rule(ABC):
    """A way to choose the margin, with a proof that it keeps the guarantee at level ``alpha``."""

    alpha: float | Fraction

    @property
    def fewest_cases(self) -> int:
        """The least number of cases that gives a margin."""
        return math.ceil(1 / exact(self.alpha)) - 1

    def least_alpha(self, n: int) -> float | Fraction:
        """Return the strictest level that n cases allow."""
        return Fraction(1, n + 1)

    def require(self, n: int, noun: str = "cases") -> None:
        """Raise an error if n cases are too few. ``noun`` says what was counted."""
        if n >= self.fewest_cases:
            return
        message = f"{self._demand()} needs at least {self.fewest_cases} {noun}, but there are {n}"
        if n:
            allowed = math.ceil(self.least_alpha(n) * 10_000) / 10_000
            message += f", which allow alpha = {allowed:g} or more"
        raise TooFewCasesError(message)

    def _demand(self) -> str:
        return f"alpha = {float(self.alpha):g}"

    @abstractmethod
    def choose(self, curves: Sequence[LossCurve], family: SetFamily) -> tuple[float, list[float]]:
        """Return the margin, and one sorted number for each case that bears it out."""

    @abstractmethod
    def bears_out(self, margin: float, scores: Sequence[float]) -> bool:
        """Return whether ``choose`` could have returned these."""

    @abstractmethod
    def claim(self, event: str) -> str:
        """Return a loss's clause, completed to a guarantee."""


@dataclass(frozen=True)
class SplitConformal(Rule):
    """Split conformal prediction: the k-th smallest score, k = ceil((n + 1)(1 - alpha))."""

    def rank(self, n: int) -> int:
        """Return which of n sorted scores is taken, counted from 1."""
        return math.ceil((n + 1) * (1 - exact(self.alpha)))

    def pick(self, scores: Sequence[float]) -> float:
        """Return the conformal quantile of some scores."""
        self.require(len(scores))
        return sorted(scores)[self.rank(len(scores)) - 1]

    def pick_or_infinity(self, scores: Sequence[float]) -> float:
        """Return the conformal quantile, or infinity if there are too few scores for its rank."""
        return self.pick(scores) if len(scores) >= self.fewest_cases else math.inf

    def choose(self, curves: Sequence[LossCurve], family: SetFamily) -> tuple[float, list[float]]:
        scores = sorted(curve.score for curve in curves)
        return self.pick(scores), scores

    def bears_out(self, margin: float, scores: Sequence[float]) -> bool:
        return len(scores) >= self.fewest_cases and self.pick(scores) == margin

    def claim(self, event: str) -> str:
        return f"{event}, with probability at least {percent(1 - exact(self.alpha))}"


@dataclass(frozen=True)
class PACQuantile(SplitConformal):
    """Training-conditional (PAC) conformal prediction, with a rank from the binomial tail.

    The coverage then holds for this very calibration set, but for a chance of ``delta``.
    """

    delta: float

    @property
    def fewest_cases(self) -> int:
        needed = math.log(self.delta) / math.log1p(-self.alpha)
        return max(math.ceil(min(needed, 1e18) * (1 - _TIE)), 1)

    def least_alpha(self, n: int) -> float:
        return float(1 - self.delta ** (1 / n))

    def _demand(self) -> str:
        return f"{super()._demand()} with delta = {self.delta:g}"

    def rank(self, n: int) -> int:
        from scipy.special import bdtrc

        # The upper tail keeps its precision for a small delta, where 1 - CDF would not.
        too_likely = bdtrc(np.arange(n), n, float(1 - exact(self.alpha))) > self.delta * (1 + _TIE)
        return min(int(too_likely.sum()) + 1, n)

    def claim(self, event: str) -> str:
        confidence = percent(1 - exact(self.delta))
        return (
            f"{super().claim(event)}, and that holds for this very calibration with "
            f"{confidence} confidence"
        )


@dataclass(frozen=True)
class CrossConformal(SplitConformal):
    """Cross-conformal prediction: the usual rank, among the scores of K models.

    It holds for a set that contains each model's own. If that set fails, so does each fold's. Let
    N_j count fold j's m_j scores at or above the new case's score under model j; they sum to at
    most n - k. Each is at least uniform on 0 ... m_j, so on an event of probability q its mean is
    at least (q (m_j + 1) - 1) / 2. Summing bounds q.
    """

    folds: int
    #: The number of scores behind each margin.
    sizes: tuple[int, ...]

    @property
    def proven(self) -> Fraction:
        """The coverage that is proven for every margin, rounded down."""
        worst = max(
            Fraction(2 * (n - self.rank(n)) + self.folds, n + self.folds) for n in self.sizes
        )
        return Fraction(max(math.floor(1000 * (1 - worst)), 0), 1000)

    def claim(self, event: str) -> str:
        return (
            f"{event}, with a proven probability of at least {percent(self.proven)}, and an aim "
            f"of {percent(1 - exact(self.alpha))}"
        )


@dataclass(frozen=True)
class RiskControlRule(Rule):
    """Conformal risk control: the smallest margin with (sum of losses + 1)/(n + 1) <= alpha."""

    def budget(self, n: int) -> float:
        """Return the greatest sum of n losses that is allowed."""
        return float(exact(self.alpha) * (n + 1) - 1) * (1 + _TIE)

    def choose(self, curves: Sequence[LossCurve], family: SetFamily) -> tuple[float, list[float]]:
        self.require(len(curves))
        start = [LossCurve([family.lowest], [0.0])] if math.isfinite(family.lowest) else []
        pooled = LossCurve.mean([*curves, *start])
        drops = np.asarray(pooled.drops) * (len(curves) + len(start))
        left = np.append(np.cumsum(drops[::-1])[::-1][1:], 0.0)
        margin = float(pooled.margins[int(np.argmax(left <= self.budget(len(curves))))])
        return margin, sorted(curve.at(margin) for curve in curves)

    def bears_out(self, margin: float, scores: Sequence[float]) -> bool:
        return min(scores) >= 0 and sum(scores) <= self.budget(len(scores)) * (1 + 1e-9)

    def claim(self, event: str) -> str:
        return f"{event} is at most {percent(self.alpha)} on average"
