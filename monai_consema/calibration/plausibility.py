"""Warnings of predictions and ground truths whose voxels show that they do not belong together."""

from __future__ import annotations

import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from monai_consema.calibration.better_fits import (
    FEWEST_CASES,
    LabelFits,
    fits_of,
    renumbering_flags,
)
from monai_consema.calibration.duplicates import DISTINCTIVE_SIZE
from monai_consema.calibration.scores import CaseScores, LabelScore, Scores
from monai_consema.data.labels import Label, name_key, union_text
from monai_consema.data.overlap_table import OverlapRow
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.truth_labels import TRUTH_LABELS
from monai_consema.errors import warn
from monai_consema.text import abbreviate, pluralize, printable

_LABELS_SHOWN = 3
#: Two masks barely touch if they share less than this part of the smaller one.
_BARELY = 0.25
#: From this Dice with the prediction up, a mask may be a copy of it.
_COPY = 0.95
#: From this Dice up, two masks may be drawings of the same structure.
_SAME_STRUCTURE = 0.5


def warn_of_implausible_masks(cases: Scores, labels: Sequence[Label], plan: ReadPlan) -> None:
    """Warn of each sign that the two sides are not a model's masks and their ground truths.

    The general signs are reported only where no other numbering or orientation explains them.
    """
    _warn_of_undeclared_values(cases)
    if not plan.calibrated:
        _warn_of_values_in_no_truth(cases, plan)
    # A label that holds the model's own ROI would set off the other warnings too.
    unexplained = []
    for label in labels:
        if not _warn_of_models_roi(cases, label, plan):
            unexplained.append(label)
    labels = unexplained

    _warn_of_identical_masks(cases, labels)
    fits = fits_of(cases, labels, plan)
    turned = [fit for fit in fits if fit.is_turned]
    if turned:
        _warn_of_turned_masks(turned)
    if any(fit.is_renumbered for fit in fits):
        _warn_of_other_numbering(fits, plan)
    elif not turned:
        _warn_of_barely_touching_masks(cases, labels)
        _warn_of_cases_numbered_otherwise(cases, labels, plan)


def _first_of(findings: Sequence[str]) -> str:
    """Return the first few findings, of which there is one for each label."""
    text = printable("; ".join(findings[:_LABELS_SHOWN]))
    if len(findings) > _LABELS_SHOWN:
        text += f"; and likewise {pluralize(len(findings) - _LABELS_SHOWN, 'more label')}"
    return text


def _warn_of_undeclared_values(cases: Scores) -> None:
    by_file = defaultdict(list)
    for case in cases:
        if case.undeclared:
            by_file[case.undeclared.file].append((case.id.name, case.undeclared.values))
    for file, found in by_file.items():
        values = sorted({value for _, case_values in found for value in case_values})
        warn(
            f"{len(found)} of {len(cases)} ground truths, such as {found[0][0]}, hold values that "
            f"{file} does not declare: {abbreviate(values, 20)}. If the ground truths are numbered "
            f"otherwise, the wrong tissue is scored: say what each label is in them, with "
            f"{TRUTH_LABELS}. If such a value marks voxels as not labelled, pass it to --ignore"
        )


def _warn_of_values_in_no_truth(cases: Scores, plan: ReadPlan) -> None:
    """Warn of a value in ``truth_labels`` that no ground truth holds, as in 7+9 typed for 7+8."""
    held = {value for case in cases for value in case.truth_values}
    stated = {value for label in plan.options.truth_labels for value in label.values}
    if held and (lacking := sorted(stated - held)):
        warn(
            f"{TRUTH_LABELS} names values that no ground truth holds: {abbreviate(lacking)}. They "
            f"hold {abbreviate(sorted(held), 20)}. If that is a slip, a part of the structure is "
            "left out, and the margin is too small"
        )


def _warn_of_models_roi(cases: Scores, label: Label, plan: ReadPlan) -> bool:
    """Warn if a label's ground truth joins the model's own structure to the corrected one.

    Return whether it does.
    """
    segments = plan.in_truth(label).segments
    copies: Counter[str] = Counter()
    for _, row in _prediction_rows(cases, label):
        if copy := _copy_among(segments, row):
            copies[copy] += 1
    if not copies:
        return False
    copy, count = copies.most_common(1)[0]
    others = [segment for segment in segments if segment != copy]
    truth_labels = {
        truth_label.name: truth_label.segments or truth_label.values
        for truth_label in plan.truth_labels
    } | {label.name: others}
    flags = shlex.join(f"{name}={union_text(terms)}" for name, terms in truth_labels.items())
    warn(
        f"label {label.text}: in {count} of {len(cases)} ground truths, {copy} is the same as the "
        "prediction, or nearly, and is joined to a second drawing of the structure. If it is the "
        "model's own, the model is scored against itself, and the margin is wrong. Keep it out of "
        f"the ground truth: pass --truth-labels {flags}"
    )
    return True


def _copy_among(segments: Sequence[str], row: OverlapRow) -> str | None:
    """Return the segment that repeats the prediction, if another one is a second drawing of it."""
    by_key = {name_key(segment): segment for segment in segments}
    dices = {}
    for structure in row.shared:
        if segment := by_key.get(name_key(str(structure))):
            dices[segment] = row.dice([structure])
    ranked = sorted(dices, key=lambda segment: dices[segment], reverse=True)
    if len(ranked) > 1 and dices[ranked[0]] >= _COPY and dices[ranked[1]] >= _SAME_STRUCTURE:
        return ranked[0]
    return None


def _with_both_masks(cases: Scores, label: Label) -> list[LabelScore]:
    return [score for score in cases.of_label(label.name) if score.has_both_masks]


def _prediction_rows(cases: Scores, label: Label) -> Iterator[tuple[CaseScores, OverlapRow]]:
    """Yield each case whose overlap table has a row for the label's prediction, with that row."""
    for case in cases:
        if case.overlap_table and label.name in case.overlap_table.of_prediction:
            yield case, case.overlap_table.of_prediction[label.name]


def _warn_of_identical_masks(cases: Scores, labels: Sequence[Label]) -> None:
    """Warn if a label's masks are equal in a fifth of the cases. Tiny ones may be so by chance."""
    found = []
    for label in labels:
        scores = _with_both_masks(cases, label)
        identical = [score for score in scores if score.dice == 1 and not score.instances_differ]
        large = sum(score.truth_size >= DISTINCTIVE_SIZE for score in identical)
        in_many = large >= FEWEST_CASES and 5 * large >= len(scores)
        if in_many or len(identical) == len(scores) >= FEWEST_CASES:
            found.append(f"label {label.text} in {len(identical)} of {len(scores)} cases")
    if found:
        warn(
            "the prediction and the ground truth are identical, voxel for voxel: "
            f"{_first_of(found)}. A copy has no errors, so the margin is too small and the "
            "coverage too high. Check that the predictions are the model's own masks, and that the "
            "ground truths are no copies of them. If those hold the model's own structure beside "
            f"the corrected one, name the latter with {TRUTH_LABELS}"
        )


def _warn_of_turned_masks(fits: Sequence[LabelFits]) -> None:
    found = [
        f"label {fit.label.text} has a mean Dice of {fit.dice:.2f}, but {fit.turn.dice:.2f} with "
        f"the ground truth {fit.turn.text}"
        for fit in fits
        if fit.turn
    ]
    warn(
        f"the two sides seem to be oriented differently: {_first_of(found)}. The margin would "
        "then measure that mistake. Was one side flipped or reoriented, and saved under the "
        "other's header? View a pair on its scan, and save that side again"
    )


def _warn_of_other_numbering(fits: Sequence[LabelFits], plan: ReadPlan) -> None:
    found = []
    for fit in fits:
        if not fit.is_renumbered:
            continue
        rivals = []
        for side, owner in (fit.in_truths, "ground truths'"), (fit.in_predictions, "predictions'"):
            if side.is_far_better:
                terms = union_text(side.best.structures)
                rivals.append(f"{side.best.dice:.2f} with the {owner} {terms}")
        better = " and ".join(rivals)
        found.append(f"label {fit.label.text} has a mean Dice of {fit.dice:.2f}, but {better}")
    if flags := renumbering_flags(fits, plan):
        also_check = " and their orientation" if any(fit.is_turned for fit in fits) else ""
        advice = (
            f"Check each side's list of labels{also_check}. In Python and in an overlay, labels "
            f"and truth_labels take the words below as lists. If it agrees, pass {flags}"
        )
    else:
        advice = "Number the predictions as they were at calibration"
    warn(
        "the two sides seem to number or name the labels differently, so that the wrong tissue is "
        f"scored: {_first_of(found)}. {advice}"
    )


def _warn_of_cases_numbered_otherwise(
    cases: Scores, labels: Sequence[Label], plan: ReadPlan
) -> None:
    """Warn of ground truths that lack a label, but hold another structure under its prediction.

    Such cases do not count, and they may well be the hard ones, as from a second source.
    """
    of_labels: set[str] = set()
    for label in plan.for_truth().labels or labels:
        of_labels.update(map(name_key, (*map(str, label.values), *label.segments)))
    found = []
    for label in labels:
        names_by_structure = defaultdict(list)
        for case, row in _prediction_rows(cases, label):
            if case.labels[label.name].truth_size:
                continue
            for structure in row.shared:
                is_unused = name_key(str(structure)) not in of_labels
                if is_unused and row.dice([structure]) >= _SAME_STRUCTURE:
                    names_by_structure[structure].append(case.id.name)
        for structure, names in names_by_structure.items():
            found.append(
                f"label {label.text} is missing in {abbreviate(names, 3)}, where its prediction "
                f"fits the ground truth's {structure}"
            )
    if found:
        warn(
            f"some ground truths seem to be numbered or named unlike the others: "
            f"{_first_of(found)}. Those cases do not count for the label, so the margin may be too "
            f"small. Give all ground truths one numbering, or join the two with + in {TRUTH_LABELS}"
        )


def _warn_of_barely_touching_masks(cases: Scores, labels: Sequence[Label]) -> None:
    found = []
    for label in labels:
        scores = _with_both_masks(cases, label)
        apart = sum(
            score.overlap < _BARELY * min(score.truth_size, score.prediction_size)
            for score in scores
        )
        if apart >= FEWEST_CASES and 2 * apart > len(scores):
            dice = cases.mean_dice(label.name)
            found.append(
                f"label {label.text} in {apart} of {pluralize(len(scores), 'case')} (mean Dice "
                f"{dice:.2f})"
            )
    if found:
        warn(
            "the prediction and the ground truth do not touch, or barely: "
            f"{_first_of(found)}. Unless the model is that poor, they do not belong together. "
            "View a pair on its scan, and check the pairing with --dry-run. If the two sides do "
            f"not number the labels alike, pass {TRUTH_LABELS}"
        )
