"""Losses: from the margins at which voxels join or leave a set, to a curve for the case."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from monai_consema.conformal.decimals import exact, percent
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionScope
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import ALL_RANKS, Ranks


@dataclass(frozen=True, eq=False, slots=True)
class LossCurve:
    """A loss that falls to 0 as the margin grows: by ``drops[i]`` at ``margins[i]``, ascending."""

    margins: Sequence[float] | Array
    drops: Sequence[float] | Array = (1.0,)

    @property
    def score(self) -> float:
        """The smallest margin with no loss."""
        return float(self.margins[-1])

    def at(self, limit: float) -> float:
        return float(np.sum(self.drops[bisect_right(self.margins, limit) :]))

    @classmethod
    def mean(cls, curves: Sequence[LossCurve]) -> LossCurve:
        margins, index = np.unique(np.concatenate([c.margins for c in curves]), return_inverse=True)
        drops = np.bincount(index, np.concatenate([curve.drops for curve in curves]))
        return cls(margins, drops / len(curves))


class LossInputs:
    """What a family says about one label of one case. Losses share it."""

    def __init__(
        self,
        family: SetFamily,
        prediction: Prediction,
        truth: CroppedMask,
        losses: Sequence[Loss],
        *,
        target: CroppedMask | None = None,
        ignored: CroppedMask | None = None,
    ) -> None:
        """``target`` is the part of the truth that has to be covered, if that is not all."""
        self.family, self.prediction, self.truth = family, prediction, truth
        self.target, self._ignored = truth if target is None else target, ignored
        firsts, lasts = zip(
            *(loss.misses_that_matter(self.target.count) for loss in losses), strict=True
        )
        self._ranks = Ranks(min(firsts), max(lasts))

    @cached_property
    def misses(self) -> Crossings:
        return self.family.entries(self.prediction, self.target, self._ranks)

    @cached_property
    def judged(self) -> CroppedMask:
        """The part of the prediction where the truth is known."""
        mask = self.prediction.mask
        return mask if self._ignored is None else mask.without(self._ignored)

    @cached_property
    def false_positives(self) -> Crossings:
        assert isinstance(self.family, Dilation)
        return self.family.exits(self.prediction, self.judged.without(self.truth))

    @cached_property
    def lesions(self) -> list[tuple[int, Array]]:
        """For each connected part of the truth: its size, and the entries of its misses."""
        parts = self.prediction.cached(self.target, lambda: Components(self.target))
        voxels, margins = self.misses
        owners = parts.parts_of(voxels)
        ends = np.cumsum(np.bincount(owners, minlength=len(parts.sizes)))
        by_owner = np.split(margins[np.argsort(owners, kind="stable")], ends[:-1])
        return list(zip(parts.sizes.tolist(), by_owner, strict=False))


def allowed_errors(size: int, tau: float) -> int:
    """How many of ``size`` voxels may be wrong while a share ``tau`` is still right."""
    return size - math.ceil(exact(tau) * size)


def _all_but(margins: Array, size: int, tau: float, lowest: float) -> float:
    """The smallest margin that leaves no more of ``margins`` above it than tau allows."""
    needed = len(margins) - allowed_errors(size, tau)
    return float(np.partition(margins, needed - 1)[needed - 1]) if needed > 0 else lowest


def _truth(lesions: str | None) -> str:
    return f"the volume of the {lesions}" if lesions else "the true structure"


@dataclass(frozen=True)
class Loss(ABC):
    #: The sets that this loss speaks of.
    sides: ClassVar[tuple[str, ...]] = ("outer",)
    #: Which cases count.
    population: ClassVar[str] = "has the structure"

    scope: LesionScope = field(default=WHOLE_TRUTH, kw_only=True)

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        return truth_size > 0

    def misses_that_matter(self, truth_size: int) -> Ranks:
        """The missed voxels that the curve depends on."""
        return ALL_RANKS

    @abstractmethod
    def curve(self, evidence: LossInputs) -> LossCurve: ...

    @abstractmethod
    def event(self, family: SetFamily, lesions: str | None) -> str:
        """What is promised, as a clause. ``lesions`` says which, where not all count."""

    def merge(self, curves: Sequence[LossCurve]) -> LossCurve:
        """One curve for cases or labels that must all hold together."""
        return max(curves, key=lambda curve: curve.score)


@dataclass(frozen=True)
class MiscoverageLoss(Loss):
    """The paper's loss: 1 until tau of the truth is covered."""

    tau: float

    def misses_that_matter(self, truth_size: int) -> Ranks:
        rank = allowed_errors(truth_size, self.tau) + 1
        return Ranks(rank, rank)

    def curve(self, evidence: LossInputs) -> LossCurve:
        margins, size = evidence.misses.margins, evidence.target.count
        return LossCurve([_all_but(margins, size, self.tau, evidence.family.lowest)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        return f"{family.describe()} covers at least {percent(self.tau)} of {_truth(lesions)}"


@dataclass(frozen=True)
class LesionMiscoverageLoss(Loss):
    """1 until tau of every connected part of the truth is covered."""

    tau: float

    def curve(self, evidence: LossInputs) -> LossCurve:
        lowest = evidence.family.lowest
        scores = [_all_but(margins, size, self.tau, lowest) for size, margins in evidence.lesions]
        return LossCurve([max(scores, default=lowest)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        each = f"each of the {lesions}" if lesions else "every true lesion"
        return f"{family.describe()} covers at least {percent(self.tau)} of {each}"


@dataclass(frozen=True)
class InnerSetLoss(Loss):
    """1 until the core's false positives are at most 1 - tau of the prediction."""

    tau: float
    sides = ("inner",)
    population = "has a prediction"

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        return prediction_size > 0

    def curve(self, evidence: LossInputs) -> LossCurve:
        size = evidence.judged.count
        return LossCurve([_all_but(evidence.false_positives.margins, size, self.tau, 0.0)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        assert isinstance(family, Dilation)
        return (
            f"{family.describe_core()} lies inside the true structure, but for at most "
            f"{percent(1 - exact(self.tau))} of the prediction's volume"
        )


@dataclass(frozen=True)
class TwoSidedLoss(Loss):
    """1 until the outer set and the core both hold, with one margin."""

    outer: Loss
    inner: Loss
    sides = ("outer", "inner")
    population = "has the structure or a prediction"

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        return truth_size > 0 or prediction_size > 0

    def curve(self, evidence: LossInputs) -> LossCurve:
        return self.merge([self.outer.curve(evidence), self.inner.curve(evidence)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        outer, inner = (loss.event(family, lesions) for loss in (self.outer, self.inner))
        return f"{outer} and, together with that, {inner}"


@dataclass(frozen=True)
class FalseNegativeRate(Loss):
    """The share of the truth that is still missed."""

    def curve(self, evidence: LossInputs) -> LossCurve:
        margins, counts = np.unique(evidence.misses.margins, return_counts=True)
        if not margins.size:
            return LossCurve([evidence.family.lowest], [0.0])
        return LossCurve(margins, counts / evidence.target.count)

    def merge(self, curves: Sequence[LossCurve]) -> LossCurve:
        return LossCurve.mean(curves)

    def event(self, family: SetFamily, lesions: str | None) -> str:
        return f"the share of {_truth(lesions)} that {family.describe()} misses"
