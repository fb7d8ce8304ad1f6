"""Telling instance maps from label maps, by whether a value means the same on both sides."""

from __future__ import annotations

from collections import Counter
from statistics import fmean
from typing import NamedTuple

from monai_consema.calibration.better_fits import FEWEST_CASES
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.data.overlap_table import Structure
from monai_consema.errors import MaskError, warn

#: Above this Dice, the IoU is above 0.5.
_MATCH_DICE = 2 / 3
#: With fewer matches in the average case, a model may simply confuse its classes.
_FEWEST_MATCHES = 3
#: Labels keep their values in at least this share of the matches. IDs that both sides count from
#: the top of the image keep theirs too, but only until the first miss.
_LEAST_KEPT = 1 / 3
#: Labels also get at least this far from what chance would keep towards keeping all.
_BEYOND_CHANCE = 0.2
#: Below this share, they may be either.
_SURELY_LABELS = 0.6


class _Match(NamedTuple):
    """A predicted and a true structure that lie in the same place."""

    predicted: Structure
    true: Structure
    #: How many structures its ground truth has.
    rivals: int


def check_not_instance_maps(cases: Scores) -> None:
    """Refuse masks in which a value's place has nothing to do with its place on the other side.

    Only structures that the model has outlined well are looked at, so a model that is merely bad
    shows nothing. A value that always lies on the same other one is a label that was renumbered.
    """
    matches = [match for case in cases for match in _matches_in(case)]
    if len(cases) < FEWEST_CASES or len(matches) < _FEWEST_MATCHES * len(cases):
        return
    pairs = Counter((match.predicted, match.true) for match in matches)
    totals = Counter(match.predicted for match in matches)
    kept = 0
    for (predicted, true), count in pairs.items():
        is_usual_partner = count >= FEWEST_CASES and 2 * count > totals[predicted]
        if predicted == true or is_usual_partner:
            kept += count

    share, by_chance = kept / len(matches), fmean(1 / match.rivals for match in matches)
    finding = (
        f"of {len(matches):,} predicted structures that lie on a true one, {len(matches) - kept:,} "
        "have another value than that, and not the same other one from case to case"
    )
    advice = "If each value is one cell, vertebra or tooth, pass --instances (instances=True)"
    if share < max(_LEAST_KEPT, by_chance + _BEYOND_CHANCE * (1 - by_chance)):
        raise MaskError(
            f"these masks seem to be instance maps, whose values are IDs and no labels: {finding}. "
            f"{advice}. If the values are labels after all, name them with --labels (labels=)"
        )
    if share < _SURELY_LABELS:
        warn(f"the values may be IDs, and no labels: {finding}. {advice}")


def _matches_in(case: CaseScores) -> list[_Match]:
    """Return a case's pairs of structures that have an IoU above 0.5."""
    if case.overlap_table is None:
        # Every label fits its namesake well.
        return [_Match(value, value, len(case.truth_values)) for value in case.truth_values]
    return [
        _Match(predicted, true, len(row.sizes))
        for predicted, row in case.overlap_table.of_predicted_structures.items()
        for true in row.shared
        if row.dice([true]) > _MATCH_DICE
    ]
