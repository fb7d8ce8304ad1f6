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

from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import Crossings, SetFamily
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionScope
from monai_consema.data.instance_matching import InstanceMatches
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
        """Return the loss that is left once all margins up to ``limit`` are reached."""
        return float(np.sum(self.drops[bisect_right(self.margins, limit) :]))

    @classmethod
    def mean(cls, curves: Sequence[LossCurve]) -> LossCurve:
        """Return the curve of the mean loss."""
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
        matches: InstanceMatches | None = None,
    ) -> None:
        """``target`` is the part of the truth that has to be covered, if that is not all."""
        self.family, self.prediction, self.truth = family, prediction, truth
        self.target, self._ignored = truth if target is None else target, ignored
        #: Where the masks are instance maps.
        self.matches = matches
        firsts, lasts = zip(
            *(loss.misses_that_matter(self.target.count) for loss in losses), strict=True
        )
        self._ranks = Ranks(min(firsts), max(lasts))

    @cached_property
    def misses(self) -> Crossings:
        """The voxels of the target that the bare prediction misses, and when each joins the set."""
        return self.family.entries(self.prediction, self.target, self._ranks)

    @cached_property
    def judged(self) -> CroppedMask:
        """The part of the prediction where the ground truth is known."""
        mask = self.prediction.mask
        return mask if self._ignored is None else mask.without(self._ignored)

    @cached_property
    def false_positives(self) -> Crossings:
        """The predicted voxels outside the ground truth, and when each leaves the core."""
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
    """Return how many of ``size`` voxels may be wrong while a share ``tau`` is still right."""
    return size - math.ceil(exact(tau) * size)


def _all_but(margins: Array, size: int, tau: float, lowest: float) -> float:
    """Return the smallest margin that leaves no more of ``margins`` above it than tau allows."""
    needed = len(margins) - allowed_errors(size, tau)
    return float(np.partition(margins, needed - 1)[needed - 1]) if needed > 0 else lowest


def _truth(lesions: str | None) -> str:
    return f"the volume of the {lesions}" if lesions else "the true structure"


@dataclass(frozen=True)
class Loss(ABC):
    """What goes wrong in one case, as a function of the margin that never rises."""

    #: The sets that this loss speaks of.
    sides: ClassVar[tuple[str, ...]] = ("outer",)

    #: The lesions that have to be covered.
    scope: LesionScope = field(default=WHOLE_TRUTH, kw_only=True)

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        """Return whether a case with masks of these sizes counts."""
        return truth_size > 0

    def population(self, structure: str) -> str:
        """Return ``applies`` in words. ``structure`` names what has to be covered."""
        return f"has {structure}"

    def misses_that_matter(self, truth_size: int) -> Ranks:
        """Return the ranks of the missed voxels that the curve depends on."""
        return ALL_RANKS

    @abstractmethod
    def curve(self, inputs: LossInputs) -> LossCurve:
        """Return the loss of one case at every margin."""

    @abstractmethod
    def event(self, family: SetFamily, lesions: str | None) -> str:
        """Return what is guaranteed, as a clause. ``lesions`` says which, where not all count."""

    def merge(self, curves: Sequence[LossCurve]) -> LossCurve:
        """Return one curve for cases or labels that must all hold together."""
        return max(curves, key=lambda curve: curve.score)


@dataclass(frozen=True)
class MiscoverageLoss(Loss):
    """The paper's loss: 1 until tau of the truth is covered."""

    tau: float

    def misses_that_matter(self, truth_size: int) -> Ranks:
        rank = allowed_errors(truth_size, self.tau) + 1
        return Ranks(rank, rank)

    def curve(self, inputs: LossInputs) -> LossCurve:
        margins, size = inputs.misses.margins, inputs.target.count
        return LossCurve([_all_but(margins, size, self.tau, inputs.family.lowest)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        return f"{family.describe()} covers at least {percent(self.tau)} of {_truth(lesions)}"


@dataclass(frozen=True)
class LesionMiscoverageLoss(Loss):
    """Miscoverage of any lesion: 1 until tau of every connected part of the truth is covered."""

    tau: float

    def curve(self, inputs: LossInputs) -> LossCurve:
        lowest = inputs.family.lowest
        scores = [_all_but(margins, size, self.tau, lowest) for size, margins in inputs.lesions]
        return LossCurve([max(scores, default=lowest)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        each = f"each of the {lesions}" if lesions else "every true lesion"
        return f"{family.describe()} covers at least {percent(self.tau)} of {each}"


@dataclass(frozen=True)
class InnerSetLoss(Loss):
    """The loss of a core: 1 until its false positives are at most 1 - tau of the prediction."""

    tau: float
    sides = ("inner",)

    def population(self, structure: str) -> str:
        return "has a prediction"

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        return prediction_size > 0

    def curve(self, inputs: LossInputs) -> LossCurve:
        size = inputs.judged.count
        return LossCurve([_all_but(inputs.false_positives.margins, size, self.tau, 0.0)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        assert isinstance(family, Dilation)
        return (
            f"{family.describe_core()} lies inside the true structure, but for at most "
            f"{percent(1 - exact(self.tau))} of the prediction's volume"
        )


@dataclass(frozen=True)
class TwoSidedLoss(Loss):
    """The loss of both sets: 1 until the outer set and the core hold, with one margin."""

    outer: Loss
    inner: Loss
    sides = ("outer", "inner")

    def population(self, structure: str) -> str:
        return f"has {structure} or a prediction"

    def applies(self, truth_size: int, prediction_size: int) -> bool:
        return truth_size > 0 or prediction_size > 0

    def curve(self, inputs: LossInputs) -> LossCurve:
        return self.merge([self.outer.curve(inputs), self.inner.curve(inputs)])

    def event(self, family: SetFamily, lesions: str | None) -> str:
        outer, inner = (loss.event(family, lesions) for loss in (self.outer, self.inner))
        return f"{outer} and, together with that, {inner}"


@dataclass(frozen=True)
class FalseNegativeRate(Loss):
    """The share of the truth that is still missed."""

    def curve(self, inputs: LossInputs) -> LossCurve:
        margins, counts = np.unique(inputs.misses.margins, return_counts=True)
        if not margins.size:
            return LossCurve([inputs.family.lowest], [0.0])
        return LossCurve(margins, counts / inputs.target.count)

    def merge(self, curves: Sequence[LossCurve]) -> LossCurve:
        return LossCurve.mean(curves)

    def event(self, family: SetFamily, lesions: str | None) -> str:
        return f"the share of {_truth(lesions)} that {family.describe()} misses"


@dataclass(frozen=True)
class InstanceMiscoverageLoss(Loss):
    """The share of a case's matched instances of which their match covers less than tau."""

    tau: float

    def curve(self, inputs: LossInputs) -> LossCurve:
        assert inputs.matches is not None
        scores = instance_scores(inputs.matches, self.tau)
        margins, counts = np.unique(scores, return_counts=True)
        return LossCurve(margins, counts / len(scores))

    def merge(self, curves: Sequence[LossCurve]) -> LossCurve:
        return LossCurve.mean(curves)

    def event(self, family: SetFamily, lesions: str | None) -> str:
        return (
            f"the matched instances are covered to {percent(self.tau)} by their own match, once "
            "that is grown by the margin (ball)"
        )


def instance_scores(matches: InstanceMatches, tau: float) -> Array:
    """Return the smallest margin at which each matched instance is covered to tau by its match."""
    by_instance = np.lexsort((matches.entries, matches.match_ids))
    _, sizes = np.unique(matches.match_ids, return_counts=True)
    allowed = np.array([allowed_errors(size, tau) for size in sizes.tolist()], int)
    return np.asarray(matches.entries[by_instance[np.cumsum(sizes) - 1 - allowed]])
