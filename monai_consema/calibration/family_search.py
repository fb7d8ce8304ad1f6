"""The family ``auto``: choosing a family on cases that then take no part in the margin."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from monai_consema.calibration.scores import Scores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.losses import LossCurve
from monai_consema.data.labels import Label
from monai_consema.errors import TooFewCasesError, warn
from monai_consema.options.auto_family import FamilySearch

SET_ASIDE_SHARE = 0.25
#: With fewer cases than these, choosing costs more than it gains.
FEWEST_SET_ASIDE, FEWEST_LEFT = 15, 30


def split_off_cases(search: FamilySearch, cases: Scores) -> tuple[Scores, Scores]:
    """Draw the subjects to choose a family on. Return their cases, and the rest."""
    subjects = cases.subjects()
    order = np.random.default_rng(search.seed).permutation(len(subjects))
    return cases.split({subjects[index] for index in order[: _set_aside_count(len(subjects))]})


def choose_family(
    search: FamilySearch, cases: Scores, labels: Sequence[Label], guarantee: Guarantee
) -> tuple[SetFamily, Scores]:
    """Return the best family on the set-aside cases, and the cases that are left for the margin."""
    candidates = [
        family for family in cases[0].families if all(family in case.families for case in cases)
    ]
    ball = candidates[0]
    subjects = len(cases.subjects())
    count = _set_aside_count(subjects)
    set_aside, rest = split_off_cases(search, cases)

    possible, left = (_possible_margins(part, labels, ball, guarantee) for part in (cases, rest))
    if subjects - count < FEWEST_LEFT or left != possible:
        warn(
            f"there are too few {guarantee.unit}s ({subjects}) to set {count} aside for "
            "choosing a family and still calibrate, so family 'auto' uses ball, on all of them"
        )
        return ball, cases
    costs = np.array([_costs(search, set_aside, labels, f, guarantee) for f in candidates])
    # By the geometric mean, so that each label counts alike, however large its structure.
    return candidates[int(np.argmin(np.log(costs).sum(axis=1)))], rest


def _possible_margins(
    cases: Scores, labels: Sequence[Label], family: SetFamily, guarantee: Guarantee
) -> set[tuple[str | None, Label]]:
    """Return each group and label that would have enough cases, once review has taken its share."""
    accepted_share, needed = 1.0, guarantee.rule.fewest_cases
    if guarantee.review is not None:
        # The case that sets the limit is sent too.
        accepted_share, needed = 1 - guarantee.review, needed + 1
    return {
        (group, label)
        for group, in_group in cases.by_group().items()
        for label in labels
        if len(in_group.curves([label], family, guarantee.loss)) * accepted_share >= needed
    }


def _costs(
    search: FamilySearch,
    cases: Scores,
    labels: Sequence[Label],
    family: SetFamily,
    guarantee: Guarantee,
) -> list[float]:
    """Return a family's mean added volume, or stretch, for each label at three levels."""
    costs, ball = [], cases[0].families[0]
    for label in labels:
        together = labels if guarantee.joint else [label]
        try:
            accepted, _ = cases.abstain(together, ball, guarantee)
        except TooFewCasesError:
            accepted = cases
        sized = [row for row in accepted.of_label(label.name) if row.sizes and row.prediction_size]
        if not sized:
            continue
        curves = accepted.curves(together, family, guarantee.loss) or [LossCurve([0.0])]
        before = np.array([row.prediction_size for row in sized])
        # A few cases understate the hard ones that set a margin, so higher levels vote too.
        for share_of_alpha in (0.25, 0.5, 1):
            margin = _plug_in_margin(curves, share_of_alpha * guarantee.alpha)
            volumes = np.array([row.sizes[family].at(margin) for row in sized])
            cost = volumes / before if search.objective == "stretch" else 1 + volumes - before
            costs.append(max(float(cost.mean()), 1e-9))
    return costs


def _set_aside_count(subjects: int) -> int:
    return max(round(subjects * SET_ASIDE_SHARE), FEWEST_SET_ASIDE)


def _plug_in_margin(curves: Sequence[LossCurve], alpha: float) -> float:
    """Return the margin at which the mean loss falls to alpha: the plug-in estimate.

    It carries no guarantee, and serves only to compare families.
    """
    pooled = LossCurve.mean(curves)
    left = np.sum(pooled.drops) - np.cumsum(pooled.drops)
    return float(pooled.margins[int(np.argmax(left <= alpha + math.ulp(1) * len(left)))])
