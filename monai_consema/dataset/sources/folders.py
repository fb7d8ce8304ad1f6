"""The manifest of folders or patterns, whose predictions may be split by fold."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.nnunet_folds import validation_folder
from monai_consema.dataset.discovery.nnunet_splits import SPLITS
from monai_consema.dataset.folds import FOLD_ADVICE, NnunetFolds, in_fold, is_of_another_fold
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.names.patterns import Pattern, is_pattern
from monai_consema.dataset.names.stars import expand_stars
from monai_consema.dataset.pairing.by_name import manifest_of_folders
from monai_consema.dataset.pairing.by_pattern import manifest_of_patterns
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.files.folders import list_folder
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.options.declarations import fold_name
from monai_consema.text import abbreviate, in_natural_order, pluralize

_FOLD_FOLDER = re.compile(r"fold[-_ ]?(\d+|all)", re.IGNORECASE)
_FOLD_FIELD = re.compile(r"\{fold\}", re.IGNORECASE)
_OF_NO_FOLD = (
    f"is unmatched: no fold has predicted it. If no chosen fold should have, put nnU-Net's "
    f"{SPLITS} beside the truths"
)
_ONE_MODEL = "The margin is for one model: put its fold in place of {fold}"

#: For each fold: the path of its predictions and, if there are any, that of the ground truths.
_Split = dict[str, list[Path]]


def manifest_of_paths(roots: Sequence[Path], plan: ReadPlan) -> Manifest:
    """Return the manifest of the predictions and, if there are any, the ground truths.

    Each root is a folder, a file or a pattern. If the predictions are split by fold, the rows of
    the folds that were not chosen are listed too, for ``of_chosen_fold`` to check and drop.
    """
    split = _split_by_pattern(roots) or _split_by_folder(roots, plan)
    if not split:
        _warn_if_named_otherwise(roots[0], plan)
        manifest = _find(roots, plan)
    elif plan.fold is None and len(split) > 1:
        advice = _ONE_MODEL if plan.calibrated else FOLD_ADVICE.format(next(iter(split)))
        raise SettingsError(Message(roots[0], f"holds the folds {abbreviate(split)}. {advice}"))
    elif plan.fold not in (None, ALL_FOLDS, *split):
        whose = "the margin is for" if plan.calibrated else "--fold asks for"
        raise SettingsError(
            Message(roots[0], f"has the fold {abbreviate(split)}, but {whose} {plan.fold}")
        )
    else:
        manifest = _joined(split, plan)
    nnunet = NnunetFolds(plan)
    manifest.rows = [nnunet(row) for row in manifest.rows]
    if len(roots) == 1:
        return manifest
    return _settle_unpaired(manifest, nnunet, plan)


def _find(roots: Sequence[Path], plan: ReadPlan) -> Manifest:
    """Return the manifest of patterns or of plain folders, without looking for folds."""
    if any(is_pattern(root) for root in roots):
        return manifest_of_patterns(roots, plan.structures)
    return manifest_of_folders(roots, plan.structures)


def _split_by_pattern(roots: Sequence[Path]) -> _Split:
    """Return the roots of each fold, if a pattern's {fold} takes several values or names folders.

    pred/f{fold}/*.nii gives pred/f0/*.nii for the fold 0, and pred/f1/*.nii for the fold 1.
    """
    values, names_folders = set(), False
    for root in roots:
        if not (is_pattern(root) and _FOLD_FIELD.search(str(root))):
            continue
        with collecting_warnings():
            matches = Pattern(root).matches()
        for path, fields in matches.items():
            if path.is_dir() or suffix_of(path.name):
                values.add(fields["fold"])
                names_folders |= path.is_dir()
    if len(values) < 2 and not names_folders:
        return {}
    split = {}
    for value in in_natural_order(values - {ALL_FOLDS}):
        filled_in = [Path(value.join(_FOLD_FIELD.split(str(root)))) for root in roots]
        split[fold_name("fold", value)] = filled_in
    return split


def _split_by_folder(roots: Sequence[Path], plan: ReadPlan) -> _Split:
    """Return the roots of each fold, if the predictions lie in fold_N folders.

    nnU-Net's MODEL gives MODEL/fold_0/validation for the fold 0, and so on. The ground truths are
    split too, if they have the same folders.
    """
    root, truths = roots[0], roots[1:]
    if not root.is_dir():
        return {}
    root_fold = _FOLD_FOLDER.fullmatch(Path(os.path.abspath(root)).name)
    if root_fold and (validation := validation_folder(root)):
        return {fold_name("fold", root_fold[1]): [validation, *truths]}
    models = sorted({folder.parents[1] for folder in root.glob("*/fold_*/validation*")})
    if plan.fold and models:
        raise SettingsError(
            Message(root, f"holds nnU-Net's models. Pass one of them: {abbreviate(models, 4)}")
        )
    folders = _fold_folders(root)
    is_nnunets = any(validation_folder(folder) for folder in folders.values())
    mirrored = truths and all((truths[0] / folder.name).is_dir() for folder in folders.values())
    if plan.fold is None and not is_nnunets and (mirrored or len(folders) < 2):
        # Some data sets come in such folders, and one model may have predicted them all.
        return {}
    if plan.calibrated and plan.fold in (None, ALL_FOLDS):
        return {}
    split = {}
    for fold in in_natural_order(folders):
        folder = folders[fold]
        preds = validation_folder(folder) if is_nnunets else folder
        if preds:
            split[fold] = [preds, truths[0] / folder.name] if mirrored else [preds, *truths]
        elif plan.fold == ALL_FOLDS:
            warn(Message(folder, "has no validation folder, so this fold is left out"))
    return split


def _fold_folders(root: Path) -> dict[str, Path]:
    """Return the subfolders that are named like fold_0 or Fold-1, by their fold."""
    folders = {}
    for entry in list_folder(root):
        match = _FOLD_FOLDER.fullmatch(entry.name)
        if match and match[1] != ALL_FOLDS and entry.is_dir():
            folders[fold_name("fold", match[1])] = entry
    return folders


def _warn_if_named_otherwise(pred: Path, plan: ReadPlan) -> None:
    """Warn if the predictions' folder is named after another fold than the calibration's."""
    named = _FOLD_FOLDER.fullmatch(Path(os.path.abspath(pred)).name)
    is_for_one = plan.calibrated and plan.fold not in (None, ALL_FOLDS)
    if named and is_for_one and fold_name("fold", named[1]) != plan.fold:
        warn(
            Message(
                pred, f"is named after another fold, but the margin is for fold {plan.fold} alone"
            )
        )


def member_folders(names: Sequence[str], folds: Sequence[str]) -> list[str]:
    """Return the members' folders, with a pattern that has {fold} spelled out for each fold.

    ``folds`` are those that the members should be. Warn if their names show that one is missing.
    """
    folders = []
    for name in expand_stars(names):
        if split := _split_by_pattern([Path(name)]):
            folders += [str(roots[0]) for roots in split.values()]
        else:
            folders.append(str(name))
    named_folds = set()
    for folder in folders:
        for part in Path(folder).parts[-2:]:
            if match := _FOLD_FOLDER.fullmatch(part):
                named_folds.add(fold_name("fold", match[1]))
    lacking = [fold for fold in folds if fold not in named_folds]
    if named_folds and lacking and len(folders) == len(folds):
        warn(
            f"no member is named after fold {abbreviate(lacking)}, but the margin needs its own "
            "masks"
        )
    return folders


def _joined(split: _Split, plan: ReadPlan) -> Manifest:
    """Pair each fold on its own, and return all their rows in one manifest."""
    manifests = {}
    for fold, roots in split.items():
        if plan.fold in (None, ALL_FOLDS, fold):
            manifests[fold] = _find(roots, plan)
        else:
            # It only shows which cases are another fold's.
            with suppress(CaseError), collecting_warnings():
                manifests[fold] = replace(_find(roots, plan), notes=[], folders=[])
    rows = []
    for fold, manifest in manifests.items():
        for row in manifest.rows:
            if row.fields:
                row = replace(row, fields={**row.fields, "fold": fold})
            rows.append(in_fold(row, fold))
    folders = [manifest.folders for manifest in manifests.values() if manifest.folders]
    notes = [note for manifest in manifests.values() for note in manifest.notes]
    return Manifest(
        rows,
        inputs=[path for manifest in manifests.values() for path in manifest.inputs],
        folders=folders[0] if len(folders) == 1 else [],
        notes=list(dict.fromkeys(notes)),
    )


def _settle_unpaired(manifest: Manifest, nnunet: NnunetFolds, plan: ReadPlan) -> Manifest:
    """Drop the unpaired files that are another fold's, and add the cases that a chosen fold lacks.

    A fold that was paired with all ground truths leaves those of the others over, which is no
    error.
    """
    predicted = [row for row in manifest.rows if row.pred is not None]
    chosen = {}
    for row in predicted:
        if row.id.fold and not is_of_another_fold(row.id, plan):
            chosen[row.id.fold] = nnunet.origin_of(row)
    if not chosen:
        return manifest
    origins = {fold: origin for fold, origin in chosen.items() if origin}
    all_cases_are_known = all(
        origin and origin.knows_all_cases_of(fold) for fold, origin in chosen.items()
    )
    predicted_by_any_fold: set[str] = set()
    for origin in origins.values():
        predicted_by_any_fold.update(*origin.predicted.values())

    seen = _paired_files(predicted)
    rows, spare_count = [], 0
    for row in manifest.rows:
        file = _unpaired_file(row)
        if file is None or is_of_another_fold(row.id, plan):
            rows.append(row)
            continue
        if file in seen:
            continue
        seen.add(file)
        if row.pred is not None:
            rows.append(row)
        elif all_cases_are_known or stem_of(file.name) in predicted_by_any_fold:
            spare_count += 1
        elif origins:
            rows.append(replace(row, problem=Message(file, _OF_NO_FOLD)))
        else:
            rows.append(row)
    for fold, origin in origins.items():
        for name in origin.missing_cases(fold):
            problem = Message(name, f"is missing: fold {fold} should have predicted it")
            rows.append(make_row(name, problem=problem))
    notes = list(manifest.notes)
    if spare_count:
        notes.append(f"Passed over {pluralize(spare_count, 'truth')} of no chosen fold.")
    return replace(manifest, rows=rows, notes=notes)


def _unpaired_file(row: ManifestRow) -> Path | None:
    """Return the first file of a prediction without a ground truth, or of the reverse."""
    if row.unlabelled:
        files = paths_of(row.pred)
    elif not row.pred:
        files = paths_of(row.truth)
    else:
        return None
    return files[0] if files else None


def _paired_files(rows: Sequence[ManifestRow]) -> set[Path]:
    """Return the files that are paired in any fold.

    Return none if several folds have predicted one case. Each must then predict them all.
    """
    paired = [row for row in rows if row.truth is not None]
    if len({(row.truth, row.id.fold) for row in paired}) > len({row.truth for row in paired}):
        return set()
    return {path for row in paired for path in (*paths_of(row.pred), *paths_of(row.truth))}
