"""Which lesions of the truth a promise is about, and the count of those that it leaves out."""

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
    """Over one case or many."""

    #: Those of at least the least size.
    lesions: int = 0
    missed: int = 0
    small: int = 0
    #: Cases (or subjects) that have a lesion, and those of them in which one was missed.
    cases: int = 0
    cases_with_miss: int = 0

    @classmethod
    def total(cls, units: Iterable[Sequence[LesionCount]]) -> LesionCount:
        """Each unit holds the counts of its cases."""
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
        """Exact and one-sided, on the share of cases in which a lesion is missed outright."""
        from scipy.special import betaincinv

        clean = self.cases - self.cases_with_miss
        return float(betaincinv(self.cases_with_miss + 1, clean, _CONFIDENCE)) if clean else 1.0

    @property
    def bound_text(self) -> str:
        return f"{math.ceil(1000 * self.miss_bound) / 10:g}%"

    def missed_text(self, unit: str) -> str:
        return (
            f"{self.missed} of {pluralize(self.lesions, 'lesion')}, in {self.cases_with_miss} of "
            f"{pluralize(self.cases, unit)} (at most {self.bound_text} of such {unit}s, with "
            f"{_CONFIDENCE:.0%} confidence)"
        )


class LesionSelection(NamedTuple):
    #: What has to be covered.
    target: CroppedMask
    lesions: LesionCount | None = None
    #: The truth's parts, and which of them were missed outright.
    parts: Components | None = None
    missed: Array | None = None

    @property
    def largest_missed(self) -> int:
        return int(self.parts.sizes[self.missed].max(initial=0)) if self.parts else 0


@dataclass(frozen=True)
class LesionScope:
    """A lesion is a connected part of the truth. Found, it overlaps the mask that grows."""

    found: bool = False
    #: In the cube or square of the spacing's unit.
    min_size: float | None = None

    def select(
        self, family: SetFamily, prediction: Prediction, truth: CroppedMask
    ) -> LesionSelection:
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
            int(large.sum()),
            int(missed.sum()),
            int((~large).sum()),
            int(large.any()),
            int(missed.any()),
        )
        kept = large & ~missed
        target = prediction.cached((truth, kept.tobytes()), lambda: parts.only(kept))
        return LesionSelection(target, count, parts, missed)

    def lesions(self, size_unit: str) -> str:
        size = f" of at least {self.min_size:g} {size_unit}" if self.min_size else ""
        return f"lesions{size}" + " that the model found" * self.found


WHOLE_TRUTH = LesionScope()
