"""Which fold's model predicted each case. Each is another model, so none is pooled unasked."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.discovery.nnunet_folds import POSTPROCESSED, SPLITS, OutOfFoldFolder
from monai_consema.dataset.manifest import CaseId, Manifest, ManifestRow, StructureFiles, paths_of
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.names.templates import Template
from monai_consema.dataset.subjects import with_subjects
from monai_consema.errors import CaseError, SettingsError, collecting_warnings, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate, in_natural_order, pluralize

FOLD_ADVICE = (
    "Each fold is another model, and a pooled margin would hold for none. Choose (fold=):\n"
    "  --fold {}    the margin of that fold's model, from its cases alone\n"
    "  --fold all  one margin from all cases, to grow the union of all folds' masks; it proves less"
)
_MOST_FOLDS = 20
_SOURCES = (
    "Folds come from nnU-Net's folder of fold_N folders, a {fold} in a pattern, or a column fold "
    "(folds=, fold_key=)"
)


class NnunetFolds:
    """Gives each row the fold that its prediction's place in nnU-Net's results states."""

    def __init__(self, plan: ReadPlan) -> None:
        self._strict, self._look = not plan.calibrated, cache(OutOfFoldFolder.of)

    def origin_of(self, row: ManifestRow) -> OutOfFoldFolder | None:
        truths = [Path(os.path.abspath(path)).parent for path in paths_of(row.truth)[:1]]
        places = (
            Path(full(path)).parent
            for path in paths_of(row.pred)[:1]
            for full in (os.path.abspath, os.path.realpath)
        )
        return next(filter(None, (self._look(place, *truths) for place in places)), None)

    def __call__(self, row: ManifestRow) -> ManifestRow:
        if row.id.fold or not (origin := self.origin_of(row)):
            return row
        fold = origin.fold_of(paths_of(row.pred)[0])
        if self._strict and fold == ALL_FOLDS:
            raise CaseError(
                Message(
                    origin.folder,
                    "its model was trained on these very cases, so they cannot set "
                    "its margin. Predict held-out cases with it, or use the numbered folds",
                )
            )
        if self._strict and fold is None:
            raise CaseError(
                Message(
                    row.origin,
                    f"nnU-Net has pooled it from several folds, and it is not known from "
                    f"which. Keep the folder beside the fold_N folders, or put {SPLITS} into it, "
                    "and then choose with --fold",
                )
            )
        if self._strict and origin.folder.name == POSTPROCESSED:
            warn(
                Message(
                    origin.folder,
                    "nnU-Net chose this postprocessing on these very cases, which "
                    "the guarantee does not cover. The folder above holds the masks without it",
                )
            )
        if self._strict and origin.is_ensemble:
            warn(
                "these masks are the mean of two configurations, and the margin is for that. For "
                "each fold, predict with both (-f K --save_probabilities), and join the two with "
                "nnUNetv2_ensemble"
            )
        return in_fold(row, fold)

    def other_folds(self, rows: Sequence[ManifestRow]) -> list[CaseId]:
        """The cases beside these, which their models were trained on."""
        origins = dict.fromkeys(filter(None, map(self.origin_of, rows)))
        used = folds_of(row.id for row in rows)
        masks = {
            (fold, name): path
            for origin in origins
            for fold, own in origin.predicted.items()
            if fold not in used
            for name, path in own.items()
        }
        return [make_row(name, path, fold=fold).id for (fold, name), path in masks.items()]


def in_fold(row: ManifestRow, fold: str | None) -> ManifestRow:
    if fold is None or fold == ALL_FOLDS:
        return row
    # The fold's folder is a part of the name that repeats, and no sign of a patient.
    telling = ((), *row.id.telling_paths[1:]) if row.id.telling_paths else ()
    return replace(row, id=replace(row.id, fold=fold, telling_paths=telling))


def folds_of(cases: Iterable[CaseId]) -> list[str]:
    return in_natural_order({case.fold for case in cases if case.fold is not None})


def is_of_another_fold(case: CaseId, plan: ReadPlan) -> bool:
    return plan.fold not in (None, ALL_FOLDS) and case.fold not in (None, plan.fold)


def without_other_folds(table: Manifest, plan: ReadPlan) -> Manifest:
    rows = [row for row in table.rows if not is_of_another_fold(row.id, plan)]
    others = [r.id for r in table.rows if is_of_another_fold(r.id, plan) and r.pred is not None]
    return replace(table, rows=rows, other_folds=[*table.other_folds, *others])


def of_chosen_fold(table: Manifest, plan: ReadPlan) -> Manifest:
    """For a whole table, and before any work is done."""
    nnunet = NnunetFolds(plan)
    table = without_other_folds(replace(table, rows=[*map(nnunet, table.rows)]), plan)
    predicted = [row for row in table.rows if row.pred is not None]
    others = table.other_folds or nnunet.other_folds(predicted)
    check_folds([row.id for row in predicted], others, plan)
    if not plan.calibrated:
        _warn_of_numbered_folders([row for row in predicted if not row.id.fold])
    return table


def _warn_of_numbered_folders(rows: Sequence[ManifestRow]) -> None:
    """As in Auto3DSeg's segresnet_0 to segresnet_4, where the truths are not sorted like that."""
    sizes = Counter(
        path.parent
        for row in rows
        for path in paths_of(row.pred)[:1]
        if not isinstance(row.pred, StructureFiles)
    )
    truths = {path.parent for row in rows for path in paths_of(row.truth)[:1]}
    if not 2 <= len(sizes) <= _MOST_FOLDS or min(sizes.values()) < 2:
        return
    template = Template.of([folder / "mask.nii" for folder in sizes])
    stated = [{row.fields.get(name) for row in rows} for name in rows[0].fields]
    if len(template.columns) != 1 or set(template.columns[0]) in stated:
        return
    pattern = str(Path(template.pattern({template.columns[0]: "fold"})).parent)
    from_zero = set(template.columns[0]) == set(map(str, range(len(sizes))))
    if re.search(r"fold.?\{fold", pattern, re.IGNORECASE) or (
        from_zero and len(truths) != len(sizes)
    ):
        warn(
            f"the predictions of {len(sizes)} numbered folders are pooled. If each is another "
            f"model's, the margin holds for none: pass {pattern!r} as PRED, and choose with "
            "--fold. If one model made them all, give that number another field in a pattern"
        )


def check_folds(cases: Sequence[CaseId], others: Sequence[CaseId], plan: ReadPlan) -> None:
    """``others`` are the cases of the folds that were not chosen."""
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
    if len(folds) < 2:
        raise SettingsError(f"--fold all needs several folds, not {len(folds)}. {_SOURCES}")
    first: dict[str, CaseId] = {}
    for case in (case for case in cases if case.files):
        if (other := first.setdefault(case.files[-1], case)).fold != case.fold:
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
    # A case that several folds have predicted was in the training of none of those.
    own = {key for case in cases for key in (case.name, *case.files[-1:])}
    others = [case for case in others if own.isdisjoint((case.name, *case.files[-1:]))]
    with collecting_warnings():
        named = with_subjects([*cases, *others], plan)
    by_subject = defaultdict(list)
    for case in named:
        by_subject[case.subject].append(case)
    counting = {case.subject for case in named[: len(cases)]} - {None}
    if split := sorted(str(s) for s in counting if len(folds_of(by_subject[s])) > 1):
        raise CaseError(
            f"{pluralize(len(split), 'subject')} with cases in several folds, such as {split[0]} "
            f"in {abbreviate(folds_of(by_subject[split[0]]))}. Each model was trained on another "
            "scan of such a patient, so its scores flatter it. Split the folds by patient, or "
            "calibrate on held-out patients"
        )
