"""What nnU-Net's results state about its cross-validation."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from monai_consema.errors import CaseError
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate

_VALIDATION = re.compile(r"fold_(\d+|all)/validation(_raw(_postprocessed)?)?")
_POOLED = re.compile(r"crossval_results_folds(_\d+)+|ensemble___(?P<model>.+?)___.+___\d+(_\d+)*")
#: The usual name of that folder, and of the variable that holds its path.
_PREPROCESSED = "nnUNet_preprocessed"
POSTPROCESSED = "postprocessed"
SPLITS = "splits_final.json"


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
    #: None where ``nnUNetv2_find_best_configuration`` has pooled the folds.
    fold: str | None
    #: The folder of the ground truths, where the file of splits is looked for too.
    truths: Path | None
    #: The masks are the mean of two configurations with the same folds. ``model`` is the first.
    is_ensemble: bool = False

    @classmethod
    def of(cls, folder: Path, truths: Path | None = None) -> OutOfFoldFolder | None:
        """Recognise a folder of nnU-Net's results by its path, or return None.

        MODEL/fold_2/validation is of fold 2, and MODEL/crossval_results_folds_0_1 is pooled. A
        folder that was moved or renamed still names its origin in its summary.
        """
        origins = [folder]
        if scored := _scored_predictions(folder):
            origins.append(scored[0].parent)
        for origin in origins:
            if validation := _VALIDATION.fullmatch("/".join(origin.parts[-2:])):
                return cls(folder, origin.parents[1], validation[1], truths)
            top = origin.parent if origin.name == POSTPROCESSED else origin
            if pooled := _POOLED.fullmatch(top.name):
                if pooled["model"]:
                    model = top.parent.parent / pooled["model"]
                    return cls(folder, model, None, truths, is_ensemble=True)
                return cls(folder, top.parent, None, truths)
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
        present = set(_masks_in(self.folder)).union(*self.predicted.values())
        for file in self._splits_files():
            if not os.path.isfile(file):
                continue
            splits = _splits_in(file)
            # A file that lists none of these cases is another data set's.
            if not present.isdisjoint(set().union(*splits.values())):
                self._check_no_strays(splits, file)
                return summarised | splits
        return summarised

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

    def _splits_files(self) -> Iterator[Path]:
        """Yield the places where the file of splits may be, nnU-Net's own first."""
        data_set = self.model.parent
        if stated_root := os.environ.get(_PREPROCESSED):
            yield Path(stated_root, data_set.name, SPLITS)
        yield data_set.parent.parent / _PREPROCESSED / data_set.name / SPLITS
        yield self.folder / SPLITS
        yield self.model / SPLITS
        if self.truths:
            yield self.truths / SPLITS
            yield self.truths.parent / SPLITS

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


def _scored_predictions(folder: Path) -> list[Path]:
    """Return the predictions that the folder's summary.json has scored, where they then were."""
    try:
        cases = _json_in(folder / "summary.json")["metric_per_case"]
        return [Path(case["prediction_file"].replace("\\", "/")) for case in cases]
    except (KeyError, TypeError, AttributeError):
        return []


def _splits_in(file: Path) -> dict[str, set[str]]:
    """Read the validation cases of each fold from a file of splits."""
    try:
        return {str(n): set(map(str, split["val"])) for n, split in enumerate(_json_in(file))}
    except (KeyError, TypeError):
        raise CaseError(
            Message(file, "cannot be read as a list of splits, each with its val")
        ) from None
