"""The table of cases in folders or patterns, where the predictions may be split by fold."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.nnunet_folds import SPLITS, validation_folder
from monai_consema.dataset.folds import FOLD_ADVICE, NnunetFolds, in_fold, is_of_another_fold
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.names.patterns import Pattern, is_pattern
from monai_consema.dataset.pairing.by_name import manifest_of_folders
from monai_consema.dataset.pairing.by_pattern import manifest_of_patterns
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.files.folders import list_folder
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.options.declarations import fold_name
from monai_consema.text import abbreviate, in_natural_order, pluralize

_FOLD_FOLDER = re.compile(r"fold[-_ ]?(\d+|all)", re.IGNORECASE)
_FIELD = re.compile(r"\{fold\}", re.IGNORECASE)
_OF_NO_FOLD = (
    f"is unmatched: no fold has predicted it. If no chosen fold should have, put nnU-Net's "
    f"{SPLITS} beside the truths"
)
_ONE_MODEL = "The margin is for one model: put its fold in place of {fold}"

#: For each fold: its predictions and, if there are any, the truths.
_Split = dict[str, list[Path]]


def manifest_of_paths(sides: Sequence[Path], plan: ReadPlan) -> Manifest:
    """Of the fold that was chosen, and with the cases of the others, which are not used."""
    split = _split_by_pattern(sides) or _split_by_folder(sides, plan)
    if not split:
        _warn_if_named_otherwise(sides[0], plan)
        table = _find(sides, plan)
    elif plan.fold is None and len(split) > 1:
        advice = _ONE_MODEL if plan.calibrated else FOLD_ADVICE.format(next(iter(split)))
        raise SettingsError(Message(sides[0], f"holds the folds {abbreviate(split)}. {advice}"))
    elif plan.fold not in (None, ALL_FOLDS, *split):
        whose = "the margin is for" if plan.calibrated else "--fold asks for"
        raise SettingsError(
            Message(sides[0], f"has the fold {abbreviate(split)}, but {whose} {plan.fold}")
        )
    else:
        table = _joined(split, plan)
    nnunet = NnunetFolds(plan)
    table.rows = [*map(nnunet, table.rows)]
    return _without_others_files(table, nnunet, plan) if len(sides) > 1 else table


def _find(sides: Sequence[Path], plan: ReadPlan) -> Manifest:
    find = manifest_of_patterns if any(map(is_pattern, sides)) else manifest_of_folders
    return find(sides, plan.structures)


def _split_by_pattern(sides: Sequence[Path]) -> _Split:
    """A pattern may also be one of the folds' folders."""
    found = [
        (path, fields["fold"])
        for side in sides
        if is_pattern(side) and _FIELD.search(str(side))
        for path, fields in _quiet_matches(side)
        if path.is_dir() or suffix_of(path.name)
    ]
    values = in_natural_order({value for _, value in found})
    if len(values) < 2 and not any(path.is_dir() for path, _ in found):
        return {}
    return {
        fold_name("fold", value): [Path(value.join(_FIELD.split(str(side)))) for side in sides]
        for value in values
        if value != ALL_FOLDS
    }


def _quiet_matches(pattern: Path) -> list[tuple[Path, dict[str, str]]]:
    with collecting_warnings():
        return list(Pattern(pattern).matches().items())


def _split_by_folder(sides: Sequence[Path], plan: ReadPlan) -> _Split:
    root, truths = sides[0], sides[1:]
    if not root.is_dir():
        return {}
    own = _FOLD_FOLDER.fullmatch(Path(os.path.abspath(root)).name)
    if own and (validation := validation_folder(root)):
        return {fold_name("fold", own[1]): [validation, *truths]}
    models = sorted({own.parents[1] for own in root.glob("*/fold_*/validation")})
    if plan.fold and models:
        raise SettingsError(
            Message(root, f"holds nnU-Net's models. Pass one of them: {abbreviate(models, 4)}")
        )
    folders = {
        fold_name("fold", name[1]): entry
        for entry in list_folder(root)
        if entry.is_dir() and (name := _FOLD_FOLDER.fullmatch(entry.name)) and name[1] != ALL_FOLDS
    }
    is_nnunets = any(map(validation_folder, folders.values()))
    mirrored = truths and all((truths[0] / entry.name).is_dir() for entry in folders.values())
    if plan.fold is None and not is_nnunets and (mirrored or len(folders) < 2):
        # Some data sets come in such folders, and one model may have predicted them all.
        return {}
    if plan.calibrated and plan.fold in (None, ALL_FOLDS):
        return {}
    split = {}
    for fold in in_natural_order(folders):
        if preds := validation_folder(folders[fold]) if is_nnunets else folders[fold]:
            split[fold] = [preds, truths[0] / folders[fold].name] if mirrored else [preds, *truths]
        elif plan.fold == ALL_FOLDS:
            warn(Message(folders[fold], "has no validation folder, so this fold is left out"))
    return split


def _warn_if_named_otherwise(pred: Path, plan: ReadPlan) -> None:
    named = _FOLD_FOLDER.fullmatch(Path(os.path.abspath(pred)).name)
    is_for_one = plan.calibrated and plan.fold not in (None, ALL_FOLDS)
    if named and is_for_one and fold_name("fold", named[1]) != plan.fold:
        warn(
            Message(
                pred, f"is named after another fold, but the margin is for fold {plan.fold} alone"
            )
        )


def member_folders(names: Sequence[str], folds: Sequence[str]) -> list[str]:
    """Where the members are these folds, a pattern with {fold} stands for them all."""
    each = [
        str(sides[0])
        for name in names
        for sides in _split_by_pattern([Path(name)]).values() or [[name]]
    ]
    found = (_FOLD_FOLDER.fullmatch(part) for name in each for part in Path(name).parts[-2:])
    named = {fold_name("fold", match[1]) for match in found if match}
    if named and len(each) == len(folds) and (lacking := [f for f in folds if f not in named]):
        warn(
            f"no member is named after fold {abbreviate(lacking)}, but the margin needs its own "
            "masks"
        )
    return each


def _joined(split: _Split, plan: ReadPlan) -> Manifest:
    tables = {}
    for fold, sides in split.items():
        if plan.fold in (None, ALL_FOLDS, fold):
            tables[fold] = _find(sides, plan)
            continue
        # It only shows which cases are another fold's.
        with suppress(CaseError), collecting_warnings():
            tables[fold] = replace(_find(sides, plan), notes=[], folders=[])
    chosen = [table for table in tables.values() if table.folders]
    return Manifest(
        [
            in_fold(replace(row, fields={**row.fields, "fold": fold}) if row.fields else row, fold)
            for fold, table in tables.items()
            for row in table.rows
        ],
        inputs=[path for table in tables.values() for path in table.inputs],
        folders=chosen[0].folders if len(chosen) == 1 else [],
        notes=list(dict.fromkeys(note for table in tables.values() for note in table.notes)),
    )


def _without_others_files(table: Manifest, nnunet: NnunetFolds, plan: ReadPlan) -> Manifest:
    """Another fold's truths are no error. A case that a chosen fold owes is one."""
    predicted = [row for row in table.rows if row.pred is not None]
    chosen = {
        row.id.fold: nnunet.origin_of(row)
        for row in predicted
        if row.id.fold and not is_of_another_fold(row.id, plan)
    }
    if not chosen:
        return table
    stated = {fold: origin for fold, origin in chosen.items() if origin}
    owes_no_more = all(fold in stated and stated[fold].knows_all_cases_of(fold) for fold in chosen)
    done = {name for origin in stated.values() for own in origin.predicted.values() for name in own}
    seen, spare, rows = _paired_files(predicted), 0, []
    for row in table.rows:
        lone = paths_of(row.pred if row.unlabelled else None if row.pred else row.truth)
        if not lone or is_of_another_fold(row.id, plan):
            rows.append(row)
        elif lone[0] not in seen:
            seen.add(lone[0])
            if row.pred is None and (owes_no_more or stem_of(lone[0].name) in done):
                spare += 1
            elif row.pred is None and stated:
                rows.append(replace(row, problem=Message(lone[0], _OF_NO_FOLD)))
            else:
                rows.append(row)
    rows += [
        make_row(name, problem=Message(name, f"is missing: fold {fold} should have predicted it"))
        for fold, origin in stated.items()
        for name in origin.missing_cases(fold)
    ]
    notes = [f"Passed over {pluralize(spare, 'truth')} of no chosen fold."] if spare else []
    return replace(table, rows=rows, notes=[*table.notes, *notes])


def _paired_files(rows: Sequence[ManifestRow]) -> set[Path]:
    """In any fold. None where folds have predicted the same cases, and so owe them all."""
    paired = [row for row in rows if row.truth is not None]
    if len({(row.truth, row.id.fold) for row in paired}) > len({row.truth for row in paired}):
        return set()
    return {path for row in paired for side in (row.pred, row.truth) for path in paths_of(side)}
