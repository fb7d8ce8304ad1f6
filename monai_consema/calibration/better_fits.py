"""Whether a label would fit far better in another way: turned, or under another number or name."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from monai_consema.calibration.scores import Scores
from monai_consema.data.labels import Label, union_text
from monai_consema.data.overlap_table import (
    Fit,
    OverlapRow,
    Structure,
    best_fit,
    counterparts,
)
from monai_consema.data.read_options import ReadPlan

#: Fewer cases than this show no pattern.
FEWEST_CASES = 3
#: Another way fits far better if its mean Dice is this high, and this much above the label's own.
_GOOD_FIT, _FAR_BETTER = 0.5, 0.2
#: Below this mean Dice, a label has no counterpart at all.
_NO_FIT = 0.1


@dataclass(frozen=True)
class SideFit:
    """What a label is on one side, and what on that side fits the label's other mask best."""

    current: tuple[Structure, ...]
    best: Fit
    #: The side's files name their structures.
    is_named: bool


@dataclass(frozen=True)
class LabelFits:
    """The mean Dice of a label as it is, and in the best of each kind of other way."""

    label: Label
    dice: float
    in_truths: SideFit
    in_predictions: SideFit
    #: How the ground truth is turned, such as "mirrored along its first axis", and the Dice then.
    turn: str
    turned_dice: float

    def is_far_better(self, dice: float) -> bool:
        """Return whether a mean Dice is far better than the label's own."""
        return dice >= max(_GOOD_FIT, self.dice + _FAR_BETTER)

    @property
    def _renumbered_dice(self) -> float:
        return max(self.in_truths.best.dice, self.in_predictions.best.dice)

    @property
    def is_turned(self) -> bool:
        """Whether it fits far better turned. A mirrored kidney also fits the other one, if less."""
        return self.is_far_better(self.turned_dice) and self.turned_dice > self._renumbered_dice

    @property
    def is_renumbered(self) -> bool:
        """Whether it fits far better with other values or names on one side."""
        return self.is_far_better(self._renumbered_dice) and not self.is_turned


def fits_of(cases: Scores, labels: Sequence[Label], plan: ReadPlan) -> list[LabelFits]:
    """Return how well each label fits, as it is and in other ways."""
    counterpart_of = counterparts(case.overlap_table for case in cases if case.overlap_table)
    return [_label_fits(cases, label, plan, counterpart_of) for label in labels]


def _label_fits(
    cases: Scores, label: Label, plan: ReadPlan, counterpart_of: Mapping[Structure, Structure]
) -> LabelFits:
    name = label.name
    holding = cases.where(lambda case: name in case.labels and case.labels[name].dice is not None)
    compared = holding.where(lambda case: case.overlap_table)
    tables = [case.overlap_table for case in compared if case.overlap_table]
    if 2 * len(compared) <= len(holding):
        # It fits well in most cases, and the others alone would give a false picture.
        compared, tables = holding, []
    in_predictions = _side_fit(label, [table.of_truth[name] for table in tables])
    # Thin or nested structures overlap their neighbours too, but each belongs to only one value.
    taken = [
        structure
        for structure, counterpart in counterpart_of.items()
        if counterpart not in in_predictions.current
    ]
    rows = [table.of_prediction[name] for table in tables]
    in_truths = _side_fit(plan.in_truth(label), rows, taken)
    turned_dice, turn = _best_turn(holding, name)
    dice = compared.mean_dice(name) or 0
    return LabelFits(label, dice, in_truths, in_predictions, turn, turned_dice)


def _side_fit(label: Label, rows: Sequence[OverlapRow], taken: Sequence[Structure] = ()) -> SideFit:
    is_named = any(isinstance(structure, str) for row in rows for structure in row.sizes)
    by_name = label.segments and (is_named or not rows or not label.values)
    # A case that lacks the label's mask on the other side shows nothing of its counterpart.
    rows = [row for row in rows if row.size]
    best = best_fit(rows if len(rows) >= FEWEST_CASES else [], taken)
    return SideFit(label.segments if by_name else label.values, best, is_named)


def _best_turn(cases: Scores, name: str) -> tuple[float, str]:
    """Return the highest mean Dice of any turn, and that turn.

    A case that was not turned, since it fits as it is or the turn changes its shape, counts as 0.
    """
    scores = [score for score in cases.of_label(name) if score.truth_size and score.prediction_size]
    turns = {turn for score in scores for turn in score.turned}
    means = [(fmean(score.turned.get(turn, 0) for score in scores), turn) for turn in sorted(turns)]
    return max(means) if means and len(scores) >= FEWEST_CASES else (0.0, "")


_Sides = tuple[tuple[Structure, ...], tuple[Structure, ...]]


def renumbering_flags(fits: Sequence[LabelFits], plan: ReadPlan) -> str:
    """Return the flags under which all labels fit, such as ``--truth-labels 1=6 2=1``.

    Return "" if that needs other labels than those that a calibration has fixed.
    """
    renumbered = [fit for fit in fits if fit.is_renumbered]
    in_question: set[Structure] = set()
    for fit in renumbered:
        in_question.update(fit.in_truths.current)
        if fit.is_far_better(fit.in_truths.best.dice):
            in_question.update(fit.in_truths.best.structures)

    is_fixed = plan.calibrated or plan.options.labels is not None
    sides_by_name: dict[str, _Sides] = {}
    for fit in fits:
        name = fit.label.name
        # A label that is only a number of the ground truths takes the predictions' number instead.
        is_number = not is_fixed and name.isdecimal()
        if fit.is_renumbered:
            choices = _renumbered_sides(fit)
        elif is_fixed or fit.dice >= _NO_FIT:
            choices = [(fit.in_predictions.current, _rearranged(fit.in_truths, in_question))]
        else:
            continue
        if plan.calibrated:
            choices = [sides for sides in choices if sides[0] == fit.in_predictions.current]
            if not choices:
                return ""
        for sides in choices:
            sides_by_name.setdefault(union_text(sides[0]) if is_number else name, sides)

    labels, truth_labels = [], []
    for name, (in_predictions, in_truths) in sides_by_name.items():
        terms = union_text(in_predictions)
        labels.append(name if name == terms else f"{name}={terms}")
        truth_labels.append(f"{name}={union_text(in_truths)}")
    flags = ["--truth-labels", *truth_labels]
    if not plan.calibrated and (is_fixed or labels != list(sides_by_name)):
        flags = ["--labels", *labels, *flags]
    return shlex.join(flags)


def _renumbered_sides(fit: LabelFits) -> list[_Sides]:
    """Return what a label may be in the predictions and in the ground truths, the likelier first.

    The predictions keep their values, unless only the ground truths' files say what the label is.
    """
    preds, truths = fit.in_predictions, fit.in_truths
    choices = []
    if fit.is_far_better(truths.best.dice):
        choices.append((preds.current, truths.best.structures))
    if fit.is_far_better(preds.best.dice):
        choices.append((preds.best.structures, truths.current))
    if truths.is_named and not preds.is_named:
        choices.reverse()
    return choices


def _rearranged(side: SideFit, in_question: set[Structure]) -> tuple[Structure, ...]:
    """Return a label's structures, with those that other labels put in question as they fit.

    For example, if the enhancing tumour is 4 and not 3, the whole tumour 1+2+3 becomes 1+2+4.
    """
    if side.best.dice < _GOOD_FIT:
        return side.current
    kept = [structure for structure in side.current if structure not in in_question]
    fitting = [structure for structure in side.best.structures if structure in in_question]
    return (*kept, *fitting) or side.current
