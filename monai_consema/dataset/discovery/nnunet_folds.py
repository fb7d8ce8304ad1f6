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
POSTPROCESSED, SPLITS = "postprocessed", "splits_final.json"


def validation_folder(fold: Path) -> Path | None:
    """Version 1 calls it validation_raw."""
    folders = (fold / name for name in ("validation", "validation_raw"))
    return next(filter(Path.is_dir, folders), None)


@dataclass(frozen=True)
class OutOfFoldFolder:
    """A folder of predictions for training cases, each by the model that was not trained on it."""

    folder: Path
    model: Path
    #: None where ``nnUNetv2_find_best_configuration`` has pooled the folds.
    fold: str | None
    truths: Path | None
    #: Of two configurations, which share their folds. ``model`` is the first.
    is_ensemble: bool = False

    @classmethod
    def of(cls, folder: Path, truths: Path | None = None) -> OutOfFoldFolder | None:
        """A folder that was moved or renamed still names its origin in its summary."""
        for origin in (folder, *{path.parent for path in _summarised(folder)[:1]}):
            if found := _VALIDATION.fullmatch("/".join(origin.parts[-2:])):
                return cls(folder, origin.parents[1], found[1], truths)
            top = origin.parent if origin.name == POSTPROCESSED else origin
            if found := _POOLED.fullmatch(top.name):
                model = top.parent.parent / found["model"] if found["model"] else top.parent
                return cls(folder, model, None, truths, bool(found["model"]))
        return None

    @cached_property
    def _folders(self) -> dict[str, Path]:
        found = {
            name[1]: folder
            for fold in self.model.glob("fold_*")
            if (name := re.fullmatch(r"fold_(\d+)", fold.name))
            and (folder := validation_folder(fold))
        }
        return found | ({self.fold: self.folder} if self.fold else {})

    @cached_property
    def predicted(self) -> dict[str, dict[str, Path]]:
        """For each fold, its masks by the names of their cases."""
        return {fold: _masks_in(folder) for fold, folder in self._folders.items()}

    @cached_property
    def due(self) -> dict[str, set[str]]:
        """The cases of each fold, as far as a file lists them. A summary is written last."""
        listed = {fold: _summarised(folder) for fold, folder in self._folders.items()}
        due = {fold: {stem_of(p.name) for p in paths} for fold, paths in listed.items() if paths}
        own = {
            name for masks in (_masks_in(self.folder), *self.predicted.values()) for name in masks
        }
        for file in filter(os.path.isfile, self._splits_files()):
            splits = _splits_in(file)
            if own.isdisjoint(set().union(*splits.values())):
                continue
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
            return due | splits
        return due

    def _splits_files(self) -> Iterator[Path]:
        data_set = self.model.parent
        roots = os.environ.get(_PREPROCESSED), data_set.parent.parent / _PREPROCESSED
        yield from (Path(root, data_set.name, SPLITS) for root in roots if root)
        beside = (self.truths, self.truths.parent) if self.truths else ()
        yield from (folder / SPLITS for folder in (self.folder, self.model, *beside))

    def fold_of(self, mask: Path) -> str | None:
        if self.fold:
            return self.fold
        name = stem_of(mask.name)
        by_fold = (*self.predicted.items(), *self.due.items())
        return next((fold for fold, names in by_fold if name in names), None)

    def missing_cases(self, fold: str) -> list[str]:
        """The cases that this fold is known to owe."""
        expected = self.due.get(fold) or self.predicted.get(fold, {}).keys()
        return sorted(expected - _masks_in(self.folder).keys())

    def knows_all_cases_of(self, fold: str) -> bool:
        stated = _json_in(self.model / "dataset.json")
        count = len(set().union(*self.predicted.values()))
        return fold in self.due or (isinstance(stated, dict) and stated.get("numTraining") == count)


def is_pooled(folder: Path) -> bool:
    found = OutOfFoldFolder.of(Path(os.path.abspath(folder)))
    return found is not None and found.fold is None


def _masks_in(folder: Path) -> dict[str, Path]:
    paths = sorted(folder.glob("[!.]*"))
    return {stem_of(p.name): p for p in paths if suffix_of(p.name) not in (None, ".npz")} or {
        p.stem: p for p in paths if p.suffix == ".npz"
    }


def _json_in(file: Path) -> Any:
    with suppress(OSError, ValueError, RecursionError):
        return json.loads(file.read_bytes()) if file.is_file() else None


def _summarised(folder: Path) -> list[Path]:
    """The predictions that the folder's summary.json has scored, where they then were."""
    try:
        cases = _json_in(folder / "summary.json")["metric_per_case"]
        return [Path(case["prediction_file"].replace("\\", "/")) for case in cases]
    except (KeyError, TypeError, AttributeError):
        return []


def _splits_in(file: Path) -> dict[str, set[str]]:
    try:
        return {str(n): set(map(str, split["val"])) for n, split in enumerate(_json_in(file))}
    except (KeyError, TypeError):
        raise CaseError(
            Message(file, "cannot be read as a list of splits, each with its val")
        ) from None
