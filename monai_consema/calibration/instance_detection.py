"""Telling instance maps from label maps, by whether a value means the same on both sides."""

from __future__ import annotations

from collections import Counter
from statistics import fmean
from typing import NamedTuple

from monai_consema.calibration.better_fits import FEWEST_CASES
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.data.case import Case
from monai_consema.data.instance_matching import InstanceMatches
from monai_consema.data.overlap_table import Structure
from monai_consema.data.segmentation import LabelMap
from monai_consema.errors import MaskError, warn
from monai_consema.morphology.cropped_mask import CroppedMask

#: Above this Dice, the IoU is above 0.5.
_MATCH_DICE = 2 / 3
#: With fewer matches in the average case, a model may simply confuse its classes.
_FEWEST_MATCHES = 3
#: It may also do so if all matched ground truths together have no more values than this.
_FEW_VALUES = 3
#: Labels keep their values in at least this share of the matches. IDs that both sides count from
#: the top of the image keep theirs too, but only until the first miss.
_LEAST_KEPT = 1 / 3
#: Labels also beat chance, by this share of the gap to 100%. If random IDs would keep their values
#: in 50% of the matches, labels keep theirs in at least 60%.
_BEYOND_CHANCE = 0.2
#: Below this share, they may be either.
_SURELY_LABELS = 0.6
#: Where values are a count of each image's objects, keeping fewer than this shows them to be IDs.
_KEPT_BY_COUNTING = 0.9
#: A case with more values than this is looked at on its own, since scoring each would take long.
_MANY_VALUES = 150
_SEEM_TO_BE = "seem to be instance maps, whose values are IDs and no labels"
_IF_IDS = "If each value is one cell, vertebra or tooth, pass --instances (instances=True)"
_IF_LABELS = "If the values are labels after all, name them with --labels (labels=)"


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
    has_few_values = len({match.true for match in matches}) <= _FEW_VALUES
    if len(cases) < FEWEST_CASES or has_few_values or len(matches) < _FEWEST_MATCHES * len(cases):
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
    if _values_count_objects(cases):
        least = _KEPT_BY_COUNTING
    else:
        least = max(_LEAST_KEPT, by_chance + _BEYOND_CHANCE * (1 - by_chance))
    if share < least:
        raise MaskError(f"these masks {_SEEM_TO_BE}: {finding}. {_IF_IDS}. {_IF_LABELS}")
    if share < _SURELY_LABELS:
        warn(f"the values may be IDs, and no labels: {finding}. {_IF_IDS}")


def check_not_crowded_with_ids(case: Case) -> None:
    """Refuse one case with very many values, most of which lie on another value of the truth."""
    pred, truth = case.pred, case.truth
    if not (truth and isinstance(pred, LabelMap) and isinstance(truth.source, LabelMap)):
        return
    if min(len(pred.values), len(truth.values)) <= _MANY_VALUES:
        return
    predicted, true = (CroppedMask(m.shape, m.box, m.data) for m in (pred, truth.source))
    matches = InstanceMatches(predicted, truth.grid_transform.apply_to_mask(true), case.spacing)
    if matches.same_ids < _LEAST_KEPT * matches.count.matched:
        raise MaskError(
            f"its masks {_SEEM_TO_BE}: each has over {_MANY_VALUES} values, and most lie on "
            f"another value of the other mask. {_IF_IDS}. {_IF_LABELS}"
        )


def _values_count_objects(cases: Scores) -> bool:
    """Return whether every mask is numbered from 1 without a gap, up to a count that varies.

    A model that misses a label leaves a gap, and one that misses an instance does not.
    """
    masks = [values for case in cases for values in (case.predicted_values, case.truth_values)]
    has_no_gaps = all(values == tuple(range(1, len(values) + 1)) for values in masks)
    return has_no_gaps and len({len(case.truth_values) for case in cases}) >= FEWEST_CASES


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
