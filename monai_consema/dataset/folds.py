"""The folds of a cross-validation: which one predicted each case, and which cases to use.

Each fold is another model, so folds are pooled only if the user asks for it.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.nnunet_folds import OutOfFoldFolder
from monai_consema.dataset.discovery.nnunet_splits import PICKLED_SPLITS, SPLITS
from monai_consema.dataset.manifest import CaseId, Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.numbered_folders import warn_of_numbered_folders
from monai_consema.dataset.subject_inference import with_subjects
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate, in_natural_order, pluralize

FOLD_ADVICE = (
    "Each fold is another model, and a pooled margin would hold for none. Choose (fold=):\n"
    "  --fold {}    the margin of that fold's model, from its cases alone\n"
    "  --fold all  one margin from all cases, to grow the union of all folds' masks; it proves less"
)
_SOURCES = (
    "Folds come from nnU-Net's folder of fold_N folders, a {fold} in a pattern, or a column fold "
    "(folds=, fold_key=)"
)


class NnunetFolds:
    """A function that gives a row the fold that its place in nnU-Net's results states."""

    def __init__(self, plan: ReadPlan) -> None:
        self._plan = plan
        self._origin_of_folder = cache(OutOfFoldFolder.of)

    def origin_of(self, row: ManifestRow) -> OutOfFoldFolder | None:
        """Return the nnU-Net folder that holds the prediction, or the file that it links to."""
        pred_files, truth_files = paths_of(row.pred), paths_of(row.truth)
        if not pred_files:
            return None
        truth_folder = Path(os.path.abspath(truth_files[0])).parent if truth_files else None
        for make_absolute in (os.path.abspath, os.path.realpath):
            folder = Path(make_absolute(pred_files[0])).parent
            if origin := self._origin_of_folder(folder, truth_folder):
                return origin
        return None

    def __call__(self, row: ManifestRow) -> ManifestRow:
        """Return the row with the fold that nnU-Net's results give it, unless it has one.

        When calibrating, refuse a case that its fold was trained on, even if the user has stated
        that fold.
        """
        is_calibrating = not self._plan.calibrated
        if row.id.fold and not is_calibrating:
            return row
        origin = self.origin_of(row)
        if not origin:
            return row
        mask = paths_of(row.pred)[0]
        fold = origin.fold_of(mask)
        if not row.id.fold:
            if is_calibrating:
                _check_held_out(row, origin, fold)
            row = in_fold(row, fold)
        if is_calibrating and fold and not is_of_another_fold(row.id, self._plan):
            origin.check_not_trained_on(mask, fold)
        return row

    def other_folds(self, rows: Sequence[ManifestRow]) -> list[CaseId]:
        """Return the cases of nnU-Net's other folds, on which these rows' models were trained."""
        origins = dict.fromkeys(origin for row in rows if (origin := self.origin_of(row)))
        used = folds_of(row.id for row in rows)
        masks = {}
        for origin in origins:
            for fold, predictions in origin.predicted.items():
                if fold not in used:
                    for name, path in predictions.items():
                        masks[fold, name] = path
        return [make_row(name, path, fold=fold).id for (fold, name), path in masks.items()]


def _check_held_out(row: ManifestRow, origin: OutOfFoldFolder, fold: str | None) -> None:
    """Check that a prediction in nnU-Net's results is by a known model that never saw the case."""
    if fold == ALL_FOLDS:
        raise CaseError(
            Message(
                origin.folder,
                "its model was trained on these very cases, so they cannot set "
                "its margin. Predict held-out cases with it, or use the numbered folds",
            )
        )
    if fold is None:
        raise CaseError(
            Message(
                row.origin,
                f"nnU-Net has pooled it from several folds, and it is not known from "
                f"which. Keep the folder beside the fold_N folders, or put {SPLITS} into it "
                f"(in version 1, {PICKLED_SPLITS}), and then choose with --fold",
            )
        )
    if origin.is_postprocessed:
        warn(
            Message(
                origin.folder,
                "nnU-Net chose this postprocessing on these very cases, which the guarantee does "
                "not cover. The folder above holds the masks without it (in version 1, the folder "
                "beside it that ends in _raw)",
            )
        )
    if origin.is_altered:
        warn(
            Message(
                origin.folder,
                "has the cases of the fold_N folders beside it, but other masks. The margin holds "
                "only if each mask comes from its own fold's model, by steps that were not chosen "
                f"on these cases. For the folds' own masks, pass {origin.model} as PRED",
            )
        )
    if origin.is_ensemble:
        warn(
            "these masks are the mean of two configurations, and the margin is for that. For "
            "each fold, predict with both (-f K --save_probabilities), and join the two with "
            "nnUNetv2_ensemble. Version 1 has -f K -z, and nnUNet_ensemble"
        )


def in_fold(row: ManifestRow, fold: str | None) -> ManifestRow:
    """Return the row as one of this fold. None and "all" leave it as it is."""
    if fold is None or fold == ALL_FOLDS:
        return row
    hints = row.id.hints
    if hints.paths:
        # The fold's folder repeats in the predictions' paths, and is no sign of a patient.
        _, truth_paths = hints.paths
        hints = replace(hints, paths=((), truth_paths))
    return replace(row, id=replace(row.id, fold=fold, hints=hints))


def folds_of(cases: Iterable[CaseId]) -> list[str]:
    """Return the distinct folds of these cases, in natural order."""
    return in_natural_order({case.fold for case in cases if case.fold is not None})


def is_of_another_fold(case: CaseId, plan: ReadPlan) -> bool:
    """Return whether one fold was chosen, and the case is known to be of another."""
    return plan.fold not in (None, ALL_FOLDS) and case.fold not in (None, plan.fold)


def without_other_folds(manifest: Manifest, plan: ReadPlan) -> Manifest:
    """Drop the rows of the folds that were not chosen. ``other_folds`` keeps the predicted ones."""
    rows, other_folds = [], list(manifest.other_folds)
    for row in manifest.rows:
        if not is_of_another_fold(row.id, plan):
            rows.append(row)
        elif row.pred is not None:
            other_folds.append(row.id)
    return replace(manifest, rows=rows, other_folds=other_folds)


def of_chosen_fold(manifest: Manifest, plan: ReadPlan) -> Manifest:
    """Return the manifest with only the chosen fold's rows, after checking that choice.

    This is for a whole manifest, and comes before any case is read.
    """
    nnunet = NnunetFolds(plan)
    manifest = replace(manifest, rows=[nnunet(row) for row in manifest.rows])
    manifest = without_other_folds(manifest, plan)
    predicted = [row for row in manifest.rows if row.pred is not None]
    others = manifest.other_folds or nnunet.other_folds(predicted)
    check_folds([row.id for row in predicted], others, plan)
    if not plan.calibrated:
        warn_of_numbered_folders([row for row in predicted if not row.id.fold])
    return manifest


def check_folds(cases: Sequence[CaseId], others: Sequence[CaseId], plan: ReadPlan) -> None:
    """Check that the cases' folds fit the one that was chosen, or the one of the calibration.

    ``others`` are the cases of the folds that were not chosen.
    """
    folds, wanted = folds_of(cases), plan.fold
    if wanted and others and not cases:
        whose = "the margin is for" if plan.calibrated else "--fold (fold=) asks for"
        raise SettingsError(
            f"{whose} fold {wanted}, but the predictions are of fold {abbreviate(folds_of(others))}"
        )
    if plan.calibrated:
        if len(folds) > 1 and wanted is None:
            warn(
                f"the predictions are of the folds {abbreviate(folds)}, but a margin is for one "
                "model"
            )
        return
    if wanted is None and len(folds) > 1:
        raise SettingsError(
            f"the cases are of the folds {abbreviate(folds)}. {FOLD_ADVICE.format(folds[0])}"
        )
    if wanted and (unknown := [case.name for case in cases if case.fold is None]):
        raise SettingsError(f"the fold of {abbreviate(unknown, 3)} is not known. {_SOURCES}")
    if wanted == ALL_FOLDS:
        _check_is_partition(cases, folds)
    if folds:
        _check_subjects_apart(cases, others, plan)


def _check_is_partition(cases: Sequence[CaseId], folds: Sequence[str]) -> None:
    """Check that there are several folds, and no ground truth in two, as ``--fold all`` needs."""
    if len(folds) < 2:
        raise SettingsError(f"--fold all needs several folds, not {len(folds)}. {_SOURCES}")
    first_with_truth: dict[str, CaseId] = {}
    for case in cases:
        if not case.files:
            continue
        other = first_with_truth.setdefault(case.files[-1], case)
        if other.fold != case.fold:
            raise CaseError(
                Message(
                    case.name,
                    f"is in the folds {other.fold} and {case.fold}, but --fold all needs "
                    "each case from the one model that was not trained on it. For held-out cases, "
                    "calibrate with the folds' masks as --members, and without --fold",
                )
            )


def _check_subjects_apart(
    cases: Sequence[CaseId], others: Sequence[CaseId], plan: ReadPlan
) -> None:
    """Check that no subject of these cases has cases in several folds, chosen or not."""
    # A case that several folds have predicted was in the training of none of those.
    chosen = {key for case in cases for key in _name_and_truth_file(case)}
    others = [case for case in others if chosen.isdisjoint(_name_and_truth_file(case))]
    with collecting_warnings():
        all_cases = with_subjects([*cases, *others], plan)
    by_subject = defaultdict(list)
    for case in all_cases:
        by_subject[case.subject].append(case)
    subjects = {case.subject for case in all_cases[: len(cases)] if case.subject is not None}
    split = sorted(subject for subject in subjects if len(folds_of(by_subject[subject])) > 1)
    if split:
        raise CaseError(
            f"{pluralize(len(split), 'subject')} with cases in several folds, such as {split[0]} "
            f"in {abbreviate(folds_of(by_subject[split[0]]))}. Each model was trained on another "
            "scan of such a patient, so its scores flatter it. Split the folds by patient, or "
            "calibrate on held-out patients"
        )
    if not plan.options.independent:
        _warn_of_subjects_across_folds(cases, others)


def _warn_of_subjects_across_folds(cases: Sequence[CaseId], others: Sequence[CaseId]) -> None:
    """Warn if a pattern has overruled names that show one subject in several folds."""
    by_subject = defaultdict(list)
    for case in (*cases, *others):
        if case.hints.from_pattern and case.hints.subject:
            by_subject[case.hints.subject].append(case)
    for case in cases:
        folds = folds_of(by_subject.get(case.hints.subject or "", ()))
        if len(folds) > 1:
            warn(
                f"the file names show the subject {case.hints.subject} in the folds "
                f"{abbreviate(folds)}. If so, each model was trained on another scan of that "
                "patient, and its scores flatter it: split the folds by patient. If the cases are "
                "independent, pass --independent (independent=True)"
            )
            return


def _name_and_truth_file(case: CaseId) -> tuple[str, ...]:
    """Return what identifies a case across folds. Without files, that is only its name."""
    return case.name, *case.files[-1:]
