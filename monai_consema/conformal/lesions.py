"""Which lesions of the ground truth a guarantee is about, and the count of those left out."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE
from monai_consema.text import pluralize

_CONFIDENCE = 0.95


@dataclass(frozen=True)
class LesionCount:
    """The number of lesions, and of those that are left out, in one case or many."""

    #: Those of at least the least size.
    lesions: int = 0
    missed: int = 0
    small: int = 0
    #: Cases (or subjects) that have a lesion, and those of them in which one was missed.
    cases: int = 0
    cases_with_miss: int = 0

    @classmethod
    def total(cls, units: Iterable[Sequence[LesionCount]]) -> LesionCount:
        """Add up the counts of some subjects, each given as the counts of its cases."""
        listed = list(units)
        counts = [count for unit in listed for count in unit]
        return cls(
            lesions=sum(count.lesions for count in counts),
            missed=sum(count.missed for count in counts),
            small=sum(count.small for count in counts),
            cases=sum(any(count.cases for count in unit) for unit in listed),
            cases_with_miss=sum(any(count.missed for count in unit) for unit in listed),
        )

    @property
    def miss_bound(self) -> float:
        """An upper bound on the share of cases in which a lesion is missed outright.

        It is the one-sided Clopper-Pearson bound, at 95% confidence.
        """
        from scipy.special import betaincinv

        clean = self.cases - self.cases_with_miss
        return float(betaincinv(self.cases_with_miss + 1, clean, _CONFIDENCE)) if clean else 1.0

    @property
    def bound_text(self) -> str:
        """``miss_bound`` in per cent, rounded up."""
        return f"{math.ceil(1000 * self.miss_bound) / 10:g}%"

    def missed_text(self, unit: str) -> str:
        """Say how many lesions were missed, in how many cases or subjects."""
        return (
            f"{self.missed} of {pluralize(self.lesions, 'lesion')}, in {self.cases_with_miss} of "
            f"{pluralize(self.cases, unit)} (at most {self.bound_text} of such {unit}s, with "
            f"{_CONFIDENCE:.0%} confidence)"
        )


class LesionSelection(NamedTuple):
    """The part of a ground truth that a guarantee is about, and what it leaves out."""

    #: What has to be covered.
    target: CroppedMask
    lesions: LesionCount | None = None
    #: The truth's parts, and which of them were missed outright.
    parts: Components | None = None
    missed: Array | None = None

    @property
    def largest_missed(self) -> int:
        """The size in voxels of the largest lesion that was missed outright, or 0."""
        return int(self.parts.sizes[self.missed].max(initial=0)) if self.parts else 0


@dataclass(frozen=True)
class LesionScope:
    """Which lesions count: all, only those that were found, or only those of some size.

    A lesion is a connected part of the ground truth. It is found if it overlaps the mask that
    grows.
    """

    found: bool = False
    #: In the cube or square of the spacing's unit.
    min_size: float | None = None

    def select(
        self, family: SetFamily, prediction: Prediction, truth: CroppedMask
    ) -> LesionSelection:
        """Return the lesions of one label that count, and the count of the others."""
        if self == WHOLE_TRUTH:
            return LesionSelection(truth)
        parts = prediction.cached(truth, lambda: Components(truth))
        sizes = parts.sizes * math.prod(prediction.spacing)
        large = sizes * (1 + TOLERANCE) >= (self.min_size or 0)
        missed = large & self.found
        if self.found:
            touched = truth.without(truth.without(family.seed(prediction)))
            missed[parts.parts_of(touched.coordinates())] = False
        count = LesionCount(
            lesions=int(large.sum()),
            missed=int(missed.sum()),
            small=int((~large).sum()),
            cases=int(large.any()),
            cases_with_miss=int(missed.any()),
        )
        kept = large & ~missed
        target = prediction.cached((truth, kept.tobytes()), lambda: parts.only(kept))
        return LesionSelection(target, count, parts, missed)

    def lesions(self, size_unit: str) -> str:
        """Return the lesions that count, in words."""
        text = "lesions"
        if self.min_size:
            text += f" of at least {self.min_size:g} {size_unit}"
        if self.found:
            text += " that the model found"
        return text


WHOLE_TRUTH = LesionScope()
