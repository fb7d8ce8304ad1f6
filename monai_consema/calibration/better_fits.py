"""Whether a label would fit far better in another way: turned, or under another number or name."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from monai_consema.calibration.scores import LabelScore, Scores
from monai_consema.data.labels import Label, file_safe, union_text
from monai_consema.data.overlap_table import (
    Fit,
    OverlapRow,
    Structure,
    best_fit,
    counterparts,
    paired_with_themselves,
)
from monai_consema.data.read_options import ReadPlan

#: Fewer cases than this show no pattern.
FEWEST_CASES = 3
#: Another way fits far better if its mean Dice is this high, and this much above the label's own.
_GOOD_FIT, _FAR_BETTER = 0.5, 0.2
#: Of two ways that are both far better, one wins only by this much.
_CLEARLY_BETTER = 0.1
#: Below this mean Dice, a label has no counterpart at all.
_NO_FIT = 0.1


def _is_far_better(dice: float, own_dice: float) -> bool:
    return dice >= max(_GOOD_FIT, own_dice + _FAR_BETTER)


@dataclass(frozen=True)
class SideFit:
    """What a label is on one side, and what on that side fits the label's other mask best."""

    current: tuple[Structure, ...]
    best: Fit
    #: The best is far better than the current, on the same cases.
    is_far_better: bool
    #: The side's files name their structures.
    is_named: bool


class Turn(NamedTuple):
    """How the ground truth is turned, such as "turned by 180 degrees", and the mean Dice then."""

    text: str
    dice: float


@dataclass(frozen=True)
class LabelFits:
    """The mean Dice of a label as it is, and the other ways in which it could fit.

    A mirrored kidney also fits the other kidney, so a label may be both turned and renumbered.
    """

    label: Label
    dice: float
    #: Whether any ground truth holds the label.
    has_truth: bool
    in_truths: SideFit
    in_predictions: SideFit
    #: The best, if it is far better than none.
    turn: Turn | None

    @property
    def _renumbered_dice(self) -> float:
        sides = self.in_truths, self.in_predictions
        return max((side.best.dice for side in sides if side.is_far_better), default=0)

    @property
    def is_turned(self) -> bool:
        """Whether it fits far better turned, and no other numbering is clearly better still."""
        return self.turn is not None and self.turn.dice > self._renumbered_dice - _CLEARLY_BETTER

    @property
    def is_renumbered(self) -> bool:
        """Whether it fits far better with other values or names, and no turn is clearly better."""
        turned_dice = self.turn.dice if self.turn else 0
        return self._renumbered_dice > max(turned_dice - _CLEARLY_BETTER, 0)


def fits_of(cases: Scores, labels: Sequence[Label], plan: ReadPlan) -> list[LabelFits]:
    """Return how well each label fits, as it is and in other ways."""
    tables = [case.overlap_table for case in cases if case.overlap_table]
    counterpart_of, paired = counterparts(tables), paired_with_themselves(tables, _NO_FIT)
    return [_label_fits(cases, label, plan, counterpart_of, paired) for label in labels]


def _label_fits(
    cases: Scores,
    label: Label,
    plan: ReadPlan,
    counterpart_of: Mapping[Structure, Structure],
    paired: Collection[Structure],
) -> LabelFits:
    name = label.name
    scores = [score for score in cases.of_label(name) if score.dice is not None]
    of_truths, of_predictions = [], []
    for case in cases:
        dice = case.labels[name].dice if name in case.labels else None
        if case.overlap_table and dice is not None:
            of_truths.append((case.overlap_table.of_truth[name], dice))
            of_predictions.append((case.overlap_table.of_prediction[name], dice))
    if 2 * len(of_truths) <= len(scores):
        # It fits well in most cases, and the others alone would give a false picture.
        of_truths, of_predictions = [], []

    in_predictions = _side_fit(label, of_truths, paired)
    # Thin or nested structures overlap their neighbours too, but each belongs to only one value.
    taken = [
        structure
        for structure, counterpart in counterpart_of.items()
        if counterpart not in in_predictions.current
    ]
    in_truths = _side_fit(plan.in_truth(label), of_predictions, paired, taken)
    return LabelFits(
        label=label,
        dice=cases.mean_dice(name) or 0,
        has_truth=any(score.truth_size for score in scores),
        in_truths=in_truths,
        in_predictions=in_predictions,
        turn=_far_better_turn(scores),
    )


def _side_fit(
    label: Label,
    cases: Sequence[tuple[OverlapRow, float]],
    paired: Collection[Structure],
    taken: Sequence[Structure] = (),
) -> SideFit:
    """Return the best fit on one side. Each case is the other side's row, and the label's Dice.

    ``paired`` are the structures that overlap their namesakes. ``taken`` are left out.
    """
    is_named = any(isinstance(structure, str) for row, _ in cases for structure in row.sizes)
    by_name = label.segments and (is_named or not cases or not label.values)
    current = label.segments if by_name else label.values
    # A case that lacks the label's mask on the other side shows nothing of its counterpart.
    cases = [(row, dice) for row, dice in cases if row.size]
    if len(cases) < FEWEST_CASES:
        return SideFit(current, Fit((), 0), is_far_better=False, is_named=is_named)
    best = best_fit([row for row, _ in cases], taken)
    own_dice = fmean(dice for _, dice in cases)
    # A core that is drawn too small fits better with its surroundings, but is numbered rightly.
    only_adds_neighbours = set(current) <= set(best.structures) <= {*current, *paired}
    is_far_better = _is_far_better(best.dice, own_dice) and not only_adds_neighbours
    return SideFit(current, best, is_far_better, is_named)


def _far_better_turn(scores: Sequence[LabelScore]) -> Turn | None:
    """Return the turn with the highest mean Dice, if that is far better than none.

    Only cases that fit poorly were turned, and they must be most of those with both masks. Where a
    turn would change a case's shape, it counts as 0.
    """
    with_both = [score for score in scores if score.has_both_masks]
    turned = [score for score in with_both if score.turned]
    if len(turned) < FEWEST_CASES or 2 * len(turned) <= len(with_both):
        return None
    texts = sorted({text for score in turned for text in score.turned})
    turns = [Turn(text, fmean(score.turned.get(text, 0) for score in turned)) for text in texts]
    best = max(turns, key=lambda turn: turn.dice)
    return best if _is_far_better(best.dice, fmean(score.dice or 0 for score in turned)) else None


_Sides = tuple[tuple[Structure, ...], tuple[Structure, ...]]


def renumbering_flags(fits: Sequence[LabelFits], plan: ReadPlan) -> str:
    """Return the flags under which all labels fit, such as ``--truth-labels 1=6 2=1``.

    Return "" if that needs other labels than those that a calibration has fixed.
    """
    renumbered = [fit for fit in fits if fit.is_renumbered]
    in_question: set[Structure] = set()
    for fit in renumbered:
        in_question.update(fit.in_truths.current)
        if fit.in_truths.is_far_better:
            in_question.update(fit.in_truths.best.structures)

    is_fixed = plan.calibrated or plan.options.labels is not None
    sides_by_name: dict[str, _Sides] = {}
    for fit in fits:
        name = fit.label.name
        # A label that is only a number of the ground truths takes the predictions' number instead.
        is_number = not is_fixed and name.isdecimal()
        if fit.is_renumbered:
            choices = _renumbered_sides(fit)
        elif plan.calibrated or _is_worth_keeping(fit, is_stated=is_fixed):
            choices = [(fit.in_predictions.current, _rearranged(fit.in_truths, in_question))]
        else:
            continue
        if plan.calibrated:
            choices = [sides for sides in choices if sides[0] == fit.in_predictions.current]
            if not choices:
                return ""
        for sides in choices:
            predicted_as = file_safe("+".join(map(str, sides[0])))
            sides_by_name.setdefault(predicted_as if is_number else name, sides)

    labels, truth_labels = [], []
    for name, (in_predictions, in_truths) in sides_by_name.items():
        terms = union_text(in_predictions)
        labels.append(name if name == terms else f"{name}={terms}")
        truth_labels.append(f"{name}={union_text(in_truths)}")
    flags = ["--truth-labels", *truth_labels]
    if not plan.calibrated and (is_fixed or labels != list(sides_by_name)):
        flags = ["--labels", *labels, *flags]
    return shlex.join(flags)


def _is_worth_keeping(fit: LabelFits, *, is_stated: bool) -> bool:
    """Return whether the advice keeps a label that needs no renumbering.

    It must have a ground truth that is no copy of its prediction. Unless the user has stated it,
    the two must also overlap.
    """
    is_a_copy = fit.dice == 1
    return fit.has_truth and not is_a_copy and (is_stated or fit.dice >= _NO_FIT)


def _renumbered_sides(fit: LabelFits) -> list[_Sides]:
    """Return what a label may be in the predictions and in the ground truths, the likelier first.

    The predictions keep their values, unless only the ground truths' files say what the label is.
    """
    preds, truths = fit.in_predictions, fit.in_truths
    choices = []
    if truths.is_far_better:
        choices.append((preds.current, truths.best.structures))
    if preds.is_far_better:
        choices.append((preds.best.structures, truths.current))
    if truths.is_named and not preds.is_named:
        choices.reverse()
    return choices


def _rearranged(side: SideFit, in_question: set[Structure]) -> tuple[Structure, ...]:
    """Return a label's structures, corrected where other labels turned out to be renumbered.

    ``in_question`` holds the structures that those labels had, or fit better. For example, if the
    enhancing tumour is 4 and not 3, the whole tumour 1+2+3 becomes 1+2+4.
    """
    if side.best.dice < _GOOD_FIT:
        return side.current
    kept = [structure for structure in side.current if structure not in in_question]
    fitting = [structure for structure in side.best.structures if structure in in_question]
    return (*kept, *fitting) or side.current
