"""What nnU-Net and the Decathlon keep beside a label map: dataset.json and plans.json."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.file_structures import stated_names
from monai_consema.data.labels import casefolded
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import MaskError, SettingsError, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate

_REORIENTING = "WithReorient"


@dataclass(frozen=True)
class Declaration:
    """The labels, special values and image reader that a dataset.json declares."""

    file: Path
    #: The values of each label. A region has several.
    names: dict[str, tuple[int, ...]]
    ignore: tuple[int, ...]
    background: int | None
    #: The value that each region's voxels get in a mask, in turn.
    class_order: tuple[int, ...]
    #: The name of nnU-Net's reader, or "" for its default. None if the file is not nnU-Net's.
    reader: str | None

    @property
    def has_regions(self) -> bool:
        """Whether any label is a union of values, as in nnU-Net's region-based training."""
        return any(len(values) > 1 for values in self.names.values())


def find_near_mask(mask: Path, name: str) -> Path | None:
    """Return the file of this name in the mask's folder or the one above it, or None.

    nnU-Net keeps a fold's predictions in fold_N/validation, under the model's own files. From a
    folder "validation", the search therefore goes one level higher.
    """
    folder = Path(os.path.abspath(mask)).parent
    levels = 3 if folder.name == "validation" else 2
    for above in [folder, *folder.parents][:levels]:
        if os.path.isfile(above / name):
            return above / name
    return None


def dataset_json_for(mask: Path) -> Declaration | None:
    """Return what the dataset.json near a mask declares, or None. Warn if it cannot be parsed."""
    result = None
    if file := find_near_mask(mask, "dataset.json"):
        with suppress(OSError):
            result = _read(file, file.stat().st_mtime_ns, file.stat().st_size)
    if isinstance(result, str):
        warn(result)
        return None
    return result


def reorients(mask: Path) -> bool | None:
    """Return whether nnU-Net's reader turned the scans to RAS, or None if no file of it says."""
    if plans := find_near_mask(mask, "plans.json"):
        try:
            document = json.loads(plans.read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise MaskError(
                Message(plans, f"cannot be read, and says which way the probabilities lie: {error}")
            ) from None
        if isinstance(document, dict) and "image_reader_writer" in document:
            return str(document["image_reader_writer"]).endswith(_REORIENTING)
    declared = dataset_json_for(mask)
    if declared is None or declared.reader is None:
        return None
    return declared.reader.endswith(_REORIENTING)


@lru_cache(maxsize=16)
def _read(file: Path, *_version: int) -> Declaration | str | None:
    """Return a dataset.json's declaration, or why it cannot be used, or None if it has no labels.

    ``_version`` only keys the cache, so that a changed file is read again.
    """
    try:
        document = json.loads(file.read_bytes())
        labels = document.get("labels") if isinstance(document, dict) else None
        if not isinstance(labels, dict):
            return None
        names = _values_by_name(labels)
        order = tuple(map(int, document.get("regions_class_order") or ()))
    except (ValueError, OverflowError, TypeError, RecursionError) as error:
        return Message(
            file, f"cannot be read, so any names or ignore label in it are not used: {error}"
        )
    special = {}
    for name in list(names):
        key = casefolded(name)
        if key in ("background", "ignore"):
            special[key] = names.pop(name)
    background = special.get("background", (0,))[0]
    reader = str(document.get("overwrite_image_reader_writer") or "")
    is_nnunets = reader or "file_ending" in document
    ignore = special.get("ignore", ())
    return Declaration(
        file, names, ignore, background or None, order, reader if is_nnunets else None
    )


def _values_by_name(labels: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the values of each label, whichever way round the file lists them.

    The Decathlon's ``{"1": "liver"}`` and nnU-Net 2's ``{"liver": 1}`` both give liver ``(1,)``.
    """
    if all(re.fullmatch(r"-?\d+", key) for key in labels):
        labels_and_values = [(str(name), value) for value, name in labels.items()]
    else:
        labels_and_values = list(labels.items())
    names = {}
    for name, values in labels_and_values:
        names[name.strip()] = tuple(sorted(int(value) for value in np.ravel(values)))
    return names


def with_declared_names(image: RawImage, path: Path) -> RawImage:
    """Return the image with the label names of its dataset.json, unless it has names of its own.

    A picture's grey levels do not count as names. Several channels get no names of regions.
    """
    declared = dataset_json_for(path)
    named = (image.names and image.kind != "picture") or image.parts or image.colour
    if declared and not named and (len(image.data) == 1 or not declared.has_regions):
        return replace(image, names=stated_names(declared.names or None))
    return image


def with_declared_values(plan: ReadPlan, masks: Iterable[Path]) -> tuple[ReadPlan, list[str]]:
    """Return the plan with the ignore and background values of any dataset.json, and notes.

    A declared value holds unless the user states another, or asks for it as a label.
    """
    one_mask_per_folder = {mask.parent: mask for mask in masks}
    declarations = []
    for mask in one_mask_per_folder.values():
        if declared := dataset_json_for(mask):
            declarations.append(declared)
    wanted = {value for label in plan.for_truth().labels or () for value in label.values}
    notes = []
    for option in ("ignore", "background"):
        stated = {}
        for declared in declarations:
            if value := getattr(declared, option):
                stated[value] = declared.file
        if getattr(plan, option) not in (None, ()) or not stated:
            continue
        if len(stated) > 1:
            raise SettingsError(
                f"{abbreviate(stated.values())} declare different values to {option}: pass "
                f"--{option}"
            )
        ((value, file),) = stated.items()
        if wanted.isdisjoint(np.ravel(value).tolist()):
            plan = plan.with_findings(**{option: value})
            notes.append(f"{file} declares --{option} {' '.join(map(str, np.ravel(value)))}.")
    return plan, notes
