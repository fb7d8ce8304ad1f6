"""Which of the listed masks could be the predictions, and which the ground truths."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from monai_consema.dataset.names.file_kinds import marked_subsets
from monai_consema.dataset.names.vocabulary import PREDICTED_ROLES, TRUE_ROLES
from monai_consema.files.links import file_identity

#: The predictions' files and, if there are any, the ground truths'.
Sides = Sequence[Sequence[Path]]


def kept_apart(sides: Sides) -> Sides | None:
    """Return each side without the other's files, or None if both are the same files.

    With out as the predictions and out/manual as the ground truths, the first loses out/manual.
    """
    if len(sides) == 1:
        return sides
    preds, truths = ({path: file_identity(path) for path in paths} for paths in sides)
    shared = set(preds.values()) & set(truths.values())
    only_preds = [path for path in preds if preds[path] not in shared]
    only_truths = [path for path in truths if truths[path] not in shared]
    if not (only_preds or only_truths):
        return None
    if only_preds and only_truths:
        return sides
    return [only_preds or sides[0], only_truths or sides[1]]


def narrowed_sides(sides: Sides) -> list[Sides]:
    """Return the sides with one of them cut down to a kind of its files, the most even first.

    Ground truths p1_mask, p1_body, p2_mask and p2_body give the two _mask, and the two _body.
    """
    if len(sides) == 1:
        return []
    preds, truths = sides
    choices: list[Sides] = [[subset, truths] for subset in marked_subsets(preds)]
    choices += [[preds, subset] for subset in marked_subsets(truths)]
    return sorted(choices, key=lambda choice: abs(len(choice[0]) - len(choice[1])))


def splits_in_two(paths: Sequence[Path]) -> list[Sides]:
    """Return the ways to take both sides from one set of files, the likeliest first.

    Each comes in one order only. Where words such as pred and gt suggest an order, it is that one.
    """
    splits: list[Sides] = []
    for first, second in itertools.combinations(marked_subsets(paths), 2):
        if set(first).isdisjoint(second):
            is_reversed = support_by_words([first, second]) < 0
            splits.append([second, first] if is_reversed else [first, second])
    return sorted(splits, key=lambda sides: (-support_by_words(sides), -sum(map(len, sides))))


def support_by_words(sides: Sides) -> int:
    """Count the words that speak for this order of the sides, less those that speak against it.

    p1_pred and p1_gt give 2, p1_gt and p1_auto give -1, and p1_a and p1_b give 0.
    """
    pred_words, truth_words = (_words_in_all(paths) for paths in sides)
    only_preds, only_truths = pred_words - truth_words, truth_words - pred_words
    in_favour = bool(only_preds & PREDICTED_ROLES) + bool(only_truths & TRUE_ROLES)
    against = bool(only_preds & TRUE_ROLES) + bool(only_truths & PREDICTED_ROLES)
    return in_favour - against


def _words_in_all(paths: Sequence[Path]) -> set[str]:
    """Return the runs of letters that every one of the paths has, as the "gt" of p1gt."""
    return set.intersection(*(set(re.findall(r"[a-z]+", str(path).lower())) for path in paths))
