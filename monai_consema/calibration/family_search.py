"""The family ``auto``: choosing a family on cases that then take no part in the margin."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from monai_consema.calibration.scores import CaseScores, accepted, by_group, unit_curves, unit_of
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.losses import LossCurve
from monai_consema.data.labels import Label
from monai_consema.errors import TooFewCasesError, warn
from monai_consema.options.auto_family import FamilySearch

SET_ASIDE_SHARE = 0.25
#: With fewer cases than these, choosing costs more than it gains.
FEWEST_SET_ASIDE, FEWEST_LEFT = 15, 30


def split_off_cases(
    search: FamilySearch, cases: Sequence[CaseScores]
) -> tuple[list[CaseScores], list[CaseScores]]:
    """The cases to choose on, and the rest."""
    units = list(dict.fromkeys(map(unit_of, cases)))
    order = np.random.default_rng(search.seed).permutation(len(units))
    drawn = {units[i] for i in order[: _set_aside_count(len(units))]}
    return (
        [case for case in cases if unit_of(case) in drawn],
        [case for case in cases if unit_of(case) not in drawn],
    )


def choose_family(
    search: FamilySearch, cases: Sequence[CaseScores], labels: Sequence[Label], guarantee: Guarantee
) -> tuple[SetFamily, list[CaseScores]]:
    """The best family on the set-aside cases, and the cases that are left for the margin."""
    candidates = [f for f in cases[0].families if all(f in case.families for case in cases)]
    units = len(set(map(unit_of, cases)))
    count = _set_aside_count(units)
    aside, rest = split_off_cases(search, cases)

    def possible(subset: Sequence[CaseScores]) -> set[tuple[str | None, Label]]:
        return {
            (group, label)
            for group, members in by_group(subset).items()
            for label in labels
            if len(unit_curves(members, [label], candidates[0], guarantee.loss))
            * (1 - (guarantee.review or 0))
            >= guarantee.rule.fewest_cases + (guarantee.review is not None)
        }

    if units - count < FEWEST_LEFT or possible(rest) != possible(cases):
        warn(
            f"there are too few {guarantee.unit}s ({units}) to set {count} aside for "
            "choosing a family and still calibrate, so family 'auto' uses ball, on all of them"
        )
        return candidates[0], list(cases)
    costs = np.array([_costs(search, aside, labels, family, guarantee) for family in candidates])
    # Each label counts alike, however large its structure.
    return candidates[int(np.argmin(np.log(costs).sum(axis=1)))], rest


def _costs(
    search: FamilySearch,
    cases: Sequence[CaseScores],
    labels: Sequence[Label],
    family: SetFamily,
    guarantee: Guarantee,
) -> list[float]:
    costs, first = [], cases[0].families[0]
    for label in labels:
        together, kept = labels if guarantee.joint else [label], cases
        with suppress(TooFewCasesError):
            kept, _ = accepted(cases, together, first, guarantee)
        curves = unit_curves(kept, together, family, guarantee.loss) or [LossCurve([0.0])]
        present = [case.labels[label.name] for case in kept if label.name in case.labels]
        sized = [entry for entry in present if entry.sizes and entry.prediction_size]
        before = np.array([entry.prediction_size for entry in sized])
        # A few cases understate the hard ones that set a margin, so higher levels vote too.
        for level in (0.25, 0.5, 1) if sized else ():
            margin = _plug_in_margin(curves, level * guarantee.alpha)
            volumes = np.array([entry.sizes[family].at(margin) for entry in sized])
            cost = volumes / before if search.objective == "stretch" else 1 + volumes - before
            costs.append(max(float(cost.mean()), 1e-9))
    return costs


def _set_aside_count(units: int) -> int:
    return max(round(units * SET_ASIDE_SHARE), FEWEST_SET_ASIDE)


def _plug_in_margin(curves: Sequence[LossCurve], alpha: float) -> float:
    """Where the mean loss falls to alpha. It promises nothing, and serves only to compare."""
    pooled = LossCurve.mean(curves)
    left = np.sum(pooled.drops) - np.cumsum(pooled.drops)
    return float(pooled.margins[int(np.argmax(left <= alpha + math.ulp(1) * len(left)))])
