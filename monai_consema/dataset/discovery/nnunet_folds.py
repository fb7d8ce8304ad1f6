"""What nnU-Net's results state about its cross-validation."""

from __future__ import annotations

import filecmp
import itertools
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from monai_consema.dataset.discovery.nnunet_splits import PICKLED_SPLITS, SPLITS, Split, read_splits
from monai_consema.errors import CaseError
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate

#: Version 1 has validation_raw and validation_raw_postprocessed, and "all" for fold_all.
_VALIDATION = re.compile(
    r"(?:fold_(\d+|all)|all(?=/validation_raw))/validation(_raw(_postprocessed)?)?"
)
#: The names by which a pooled folder is known even without the fold_N folders beside it.
_POOLED = re.compile(r"crossval_results_folds(_\d+)+|cv_niftis_(raw|postprocessed)")
_ENSEMBLE = re.compile(r"ensemble___(?P<model>.+?)___.+___\d+(_\d+)*")
_ENSEMBLE_OF_VERSION_1 = re.compile(r"ensemble_(?P<configuration>.+?)__(?P<model>.+?)--.+")
#: Folds below this number are looked for beside a folder. Listing a parent of many would be slow.
_USUAL_FOLDS = 5
#: The usual name of that folder, and of the variable that holds its path.
_PREPROCESSED = "nnUNet_preprocessed"
POSTPROCESSED = "postprocessed"


def validation_folder(fold: Path) -> Path | None:
    """Return the folder of a fold's validation masks, if it has one.

    Version 1 of nnU-Net calls it validation_raw.
    """
    for name in ("validation", "validation_raw"):
        if (fold / name).is_dir():
            return fold / name
    return None


@dataclass(frozen=True)
class OutOfFoldFolder:
    """A folder of predictions for training cases, each by the model that was not trained on it."""

    folder: Path
    #: The folder that holds the fold_N folders.
    model: Path
    #: None where the folder pools the masks of several folds.
    fold: str | None
    #: The folder of the ground truths, where the file of splits is looked for too.
    truths: Path | None
    #: The masks are the mean of two configurations with the same folds. ``model`` is the first.
    is_ensemble: bool = False
    is_postprocessed: bool = False
    #: It has the folds' cases, but other masks than theirs, and nothing says what made them.
    is_altered: bool = False

    @classmethod
    def of(cls, folder: Path, truths: Path | None = None) -> OutOfFoldFolder | None:
        """Recognise a folder of nnU-Net's results, or return None.

        MODEL/fold_2/validation is of fold 2. A folder beside the fold_N folders is pooled if it
        holds their cases. One that was moved or renamed still names its origin in its summary.
        """
        origins = [folder]
        if scored := _scored_predictions(folder):
            origins.append(scored[0].parent)
        for origin in origins:
            if found := cls._by_path(folder, origin, truths):
                return replace(found, is_postprocessed=origin.name.endswith(POSTPROCESSED))
        return cls._by_content(folder, truths)

    @classmethod
    def _by_path(cls, folder: Path, origin: Path, truths: Path | None) -> OutOfFoldFolder | None:
        """Recognise a folder by the path ``origin``, at which nnU-Net wrote it."""
        if validation := _VALIDATION.fullmatch("/".join(origin.parts[-2:])):
            return cls(folder, origin.parents[1], validation[1] or "all", truths)
        top = origin.parent if origin.name == POSTPROCESSED else origin
        if _POOLED.fullmatch(top.name):
            return cls(folder, top.parent, None, truths)
        if ensemble := _ENSEMBLE.fullmatch(top.name):
            model = top.parent.parent / ensemble["model"]
            return cls(folder, model, None, truths, is_ensemble=True)
        if ensemble := _ENSEMBLE_OF_VERSION_1.fullmatch(origin.parent.name):
            # ensembles/TASK/ensemble_NAME/ensembled_raw is of CONFIGURATION/TASK/MODEL.
            task = origin.parent.parent
            model = task.parent.parent / ensemble["configuration"] / task.name / ensemble["model"]
            return cls(folder, model, None, truths, is_ensemble=True)
        return None

    @classmethod
    def _by_content(cls, folder: Path, truths: Path | None) -> OutOfFoldFolder | None:
        """Recognise a pooled folder of any name, by the cases of the fold_N folders beside it.

        It holds copies of their masks, or other masks of just their cases. Held-out cases whose
        numbers start anew share some of the names, and are neither.
        """
        model = folder.parent
        if not any(validation_folder(model / f"fold_{fold}") for fold in range(_USUAL_FOLDS)):
            return None
        pooled = cls(folder, model, None, truths)
        originals = {
            name: path for masks in pooled.predicted.values() for name, path in masks.items()
        }
        if len(originals) < sum(map(len, pooled.predicted.values())):
            return None  # Folds that share cases are no cross-validation.
        masks = _masks_in(folder)
        shared = masks.keys() & originals.keys()
        copy_count = sum(_are_equal(masks[name], originals[name]) for name in shared)
        if 2 * copy_count > len(masks) or (shared and masks.keys() == originals.keys()):
            return replace(pooled, is_altered=copy_count < len(shared))
        return None

    @cached_property
    def _folders(self) -> dict[str, Path]:
        """The validation folder of each numbered fold. This folder stands for its own fold."""
        folders = {}
        for fold in self.model.glob("fold_*"):
            numbered = re.fullmatch(r"fold_(\d+)", fold.name)
            if numbered and (validation := validation_folder(fold)):
                folders[numbered[1]] = validation
        if self.fold:
            folders[self.fold] = self.folder
        return folders

    @cached_property
    def predicted(self) -> dict[str, dict[str, Path]]:
        """For each fold, its masks by the names of their cases."""
        return {fold: _masks_in(folder) for fold, folder in self._folders.items()}

    @cached_property
    def expected(self) -> dict[str, set[str]]:
        """The cases that each fold should have predicted, as far as a file lists them.

        The file of splits says so, or else the fold's summary, which nnU-Net writes last.
        """
        summarised = {}
        for fold, folder in self._folders.items():
            if paths := _scored_predictions(folder):
                summarised[fold] = {stem_of(path.name) for path in paths}
        if not self._splits:
            return summarised
        file, splits = self._splits
        validated = {fold: split.val for fold, split in splits.items()}
        self._check_no_strays(validated, file)
        return summarised | validated

    @cached_property
    def _splits(self) -> tuple[Path, dict[str, Split]] | None:
        """The file of splits and what it lists, if one is found."""
        present = set(_masks_in(self.folder)).union(*self.predicted.values())
        for place, name in itertools.product(self._places_of_splits(), (SPLITS, PICKLED_SPLITS)):
            if not os.path.isfile(place / name):
                continue
            splits = read_splits(place / name)
            # A file that lists none of these cases is another data set's.
            if any(present & split.val for split in splits.values()):
                return place / name, splits
        return None

    def check_not_trained_on(self, mask: Path, fold: str) -> None:
        """Check that the file of splits does not list a mask's case among its fold's training."""
        if not self._splits:
            return
        file, splits = self._splits
        name, split = stem_of(mask.name), splits.get(fold)
        if split and name in split.train and name in split.val:
            raise CaseError(
                Message(
                    file,
                    f"fold {fold} was trained on {len(split.train & split.val)} of its "
                    f"{len(split.val)} validation cases, such as {name}. Their scores flatter the "
                    "model, so they cannot set its margin. Predict held-out cases with it, and "
                    "calibrate on those",
                )
            )

    def _check_no_strays(self, splits: dict[str, set[str]], file: Path) -> None:
        """Check that each fold has predicted only cases that ``file`` lists for its validation."""
        for fold in splits.keys() & self.predicted.keys():
            if strays := sorted(self.predicted[fold].keys() - splits[fold]):
                raise CaseError(
                    Message(
                        self._folders[fold],
                        f"holds {abbreviate(strays, 3)}, which {file} does "
                        "not list for its validation. Was its model trained on them, or is "
                        "that file another run's?",
                    )
                )

    def _places_of_splits(self) -> Iterator[Path]:
        """Yield the folders where the file of splits may be, nnU-Net's own first."""
        data_set = self.model.parent
        if stated_root := os.environ.get(_PREPROCESSED):
            yield Path(stated_root, data_set.name)
        yield data_set.parent.parent / _PREPROCESSED / data_set.name
        # Version 1 has two more levels: RESULTS/nnUNet/CONFIGURATION/TASK.
        yield data_set.parent.parent.parent.parent / _PREPROCESSED / data_set.name
        yield self.folder
        yield self.model
        if self.truths:
            yield self.truths
            yield self.truths.parent

    def fold_of(self, mask: Path) -> str | None:
        """Return the fold that predicted a mask of this folder, or None if nothing says."""
        if self.fold:
            return self.fold
        name = stem_of(mask.name)
        for fold, names in (*self.predicted.items(), *self.expected.items()):
            if name in names:
                return fold
        return None

    def missing_cases(self, fold: str) -> list[str]:
        """Return the cases that a fold is known to have, but that this folder lacks."""
        expected = self.expected.get(fold) or self.predicted.get(fold, {}).keys()
        return sorted(expected - _masks_in(self.folder).keys())

    def knows_all_cases_of(self, fold: str) -> bool:
        """Return whether a file lists the fold's cases, or every training case is predicted."""
        description = _json_in(self.model / "dataset.json")
        predicted_count = len(set().union(*self.predicted.values()))
        if fold in self.expected:
            return True
        return isinstance(description, dict) and description.get("numTraining") == predicted_count


def is_pooled(folder: Path) -> bool:
    """Return whether nnU-Net has pooled the predictions of several folds in this folder."""
    origin = OutOfFoldFolder.of(Path(os.path.abspath(folder)))
    return origin is not None and origin.fold is None


def _masks_in(folder: Path) -> dict[str, Path]:
    """Return a folder's masks by their cases' names, or its .npz files if it has no others."""
    paths = sorted(folder.glob("[!.]*"))
    masks = [path for path in paths if suffix_of(path.name) not in (None, ".npz")]
    if masks:
        return {stem_of(path.name): path for path in masks}
    return {path.stem: path for path in paths if path.suffix == ".npz"}


def _json_in(file: Path) -> Any:
    """Return the contents of a JSON file, or None if it is missing or damaged."""
    with suppress(OSError, ValueError, RecursionError):
        return json.loads(file.read_bytes()) if file.is_file() else None


def _are_equal(first: Path, second: Path) -> bool:
    """Return whether two files have the same bytes. One that cannot be read equals none."""
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False


def _scored_predictions(folder: Path) -> list[Path]:
    """Return the predictions that the folder's summary.json has scored, where they then were."""
    summary = _json_in(folder / "summary.json")
    try:
        if "metric_per_case" in summary:
            files = [case["prediction_file"] for case in summary["metric_per_case"]]
        else:  # version 1
            files = [case["test"] for case in summary["results"]["all"]]
        return [Path(file.replace("\\", "/")) for file in files]
    except (KeyError, TypeError, AttributeError):
        return []
