"""Abstention: a case's uncertainty score, and the limit from which it goes to a person."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from monai_consema.conformal.rules import SplitConformal
from monai_consema.data.case import Case
from monai_consema.data.prediction import Prediction
from monai_consema.errors import TooFewCasesError
from monai_consema.morphology.cropped_mask import CroppedMask

COLUMN, MEMBERS, PROBABILITIES = "column", "members", "probabilities"
NO_DOUBT = (
    "is one hard mask, which says nothing of its own doubt. Review needs other networks' masks "
    "(--members), probabilities (with --threshold), or a doubt of your own (--doubt)"
)
#: So that the order of a sum cannot move a doubt across the limit.
_DIGITS = 10


def uncertainty_score(case: Case, prediction: Prediction) -> float | None:
    """Return how uncertain a prediction is: by the user's own number, or else by the model's."""
    return model_uncertainty(prediction) if case.doubt is None else case.doubt


def model_uncertainty(prediction: Prediction) -> float | None:
    """Return how uncertain the model is of a prediction, or None for a hard mask on its own.

    An empty prediction gets infinity, one with members 1 - intersection / union, and one with
    probabilities 1 - its soft Dice with them. So members that share 80 of their 100 voxels give
    0.2.
    """
    if prediction.mask.is_empty:
        return math.inf
    if prediction.has_members:
        return round(1 - prediction.common.count / prediction.union.count, _DIGITS)
    return soft_uncertainty(prediction.mask, prediction)


def soft_uncertainty(mask: CroppedMask, soft: Prediction) -> float | None:
    """Return 1 - the soft Dice of a mask with a prediction's probabilities; None if it has none."""
    if not soft.segmentation.is_soft:
        return None
    probability = soft.probability
    # The probabilities are 0 outside their box, where a postprocessed mask may still lie.
    inside = probability[mask.within(soft.segmentation.box)]
    soft_dice = 2 * inside.sum(dtype=float) / (probability.sum(dtype=float) + mask.count)
    return round(float(1 - soft_dice), _DIGITS)


@dataclass(frozen=True)
class ReviewLimit:
    """The uncertainty score from which a case is sent to review: a conformal quantile.

    Given the limit, the calibration cases below it and a new one below it are exchangeable.
    """

    limit: float
    #: Sorted, of all the cases that count.
    doubts: tuple[float, ...]

    @classmethod
    def of(cls, doubts: Sequence[float], share: float) -> ReviewLimit:
        """Return the limit that sends about ``share`` of such cases to review."""
        rule = SplitConformal(share)
        if len(doubts) < rule.fewest_cases:
            raise TooFewCasesError(
                f"review = {share:g} needs at least {rule.fewest_cases} cases, but there are "
                f"{len(doubts)}"
            )
        return cls(rule.pick(doubts), tuple(sorted(doubts)))

    def accepts(self, doubt: float) -> bool:
        """Return whether a case with this uncertainty score gets a set."""
        # Strictly: the case that sets the limit, and those tied with it, are not like the others.
        return doubt < self.limit

    @property
    def is_tied(self) -> bool:
        """Whether several cases lie at a finite limit. Empty predictions tie at infinity."""
        return self.limit < math.inf and self.doubts.count(self.limit) > 1

    @property
    def reviewed(self) -> int:
        """How many of the cases that set the limit it sends to review."""
        return sum(not self.accepts(doubt) for doubt in self.doubts)
