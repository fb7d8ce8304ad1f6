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

import numpy as np

from monai_consema.data.label_matching import stated_names
from monai_consema.data.labels import casefolded
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import MaskError, SettingsError, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate

_REORIENTING = "WithReorient"


@dataclass(frozen=True)
class Declaration:
    file: Path
    #: A region has several values.
    names: dict[str, tuple[int, ...]]
    ignore: tuple[int, ...]
    background: int | None
    #: The value that each region's voxels get in a mask, in turn.
    class_order: tuple[int, ...]
    #: The name of nnU-Net's reader, or "" for its default. None if the file is not nnU-Net's.
    reader: str | None

    @property
    def has_regions(self) -> bool:
        return any(len(values) > 1 for values in self.names.values())


def file_above(mask: Path, name: str) -> Path | None:
    folder = Path(os.path.abspath(mask)).parent
    # nnU-Net keeps a fold's predictions in fold_N/validation, under the model's own files.
    folders = [folder, *folder.parents][: 3 if folder.name == "validation" else 2]
    return next((above / name for above in folders if os.path.isfile(above / name)), None)


def declaration_for(mask: Path) -> Declaration | None:
    found = None
    if file := file_above(mask, "dataset.json"):
        with suppress(OSError):
            found = _read(file, file.stat().st_mtime_ns, file.stat().st_size)
    if isinstance(found, str):
        warn(found)
        return None
    return found


def reorients(mask: Path) -> bool | None:
    """Whether nnU-Net's reader turned the scans to RAS; None where none of its files says."""
    if plans := file_above(mask, "plans.json"):
        try:
            document = json.loads(plans.read_bytes())
        except (OSError, ValueError, RecursionError) as error:
            raise MaskError(
                Message(plans, f"cannot be read, and says which way the probabilities lie: {error}")
            ) from None
        if isinstance(document, dict) and "image_reader_writer" in document:
            return str(document["image_reader_writer"]).endswith(_REORIENTING)
    declared = declaration_for(mask)
    return (
        None if not declared or declared.reader is None else declared.reader.endswith(_REORIENTING)
    )


@lru_cache(maxsize=16)
def _read(file: Path, *_version: int) -> Declaration | str | None:
    """The declaration, or why it cannot be used."""
    try:
        document = json.loads(file.read_bytes())
        labels = document.get("labels") if isinstance(document, dict) else None
        if not isinstance(labels, dict):
            return None
        by_value = all(re.fullmatch(r"-?\d+", key) for key in labels)
        pairs = (
            [(str(name), value) for value, name in labels.items()] if by_value else labels.items()
        )
        names = {
            name.strip(): tuple(sorted(int(v) for v in np.ravel(values))) for name, values in pairs
        }
        order = tuple(map(int, document.get("regions_class_order") or ()))
    except (ValueError, OverflowError, TypeError, RecursionError) as error:
        return Message(
            file, f"cannot be read, so any names or ignore label in it are not used: {error}"
        )
    special = {
        key: names.pop(name)
        for name in list(names)
        if (key := casefolded(name)) in ("background", "ignore")
    }
    background = special.get("background", (0,))[0]
    reader = str(document.get("overwrite_image_reader_writer") or "")
    is_nnunets = reader or "file_ending" in document
    ignore = special.get("ignore", ())
    return Declaration(
        file, names, ignore, background or None, order, reader if is_nnunets else None
    )


def with_declared_names(stored: RawImage, path: Path) -> RawImage:
    declared = declaration_for(path)
    named = (stored.names and stored.kind != "picture") or stored.parts or stored.colour
    if declared and not named and (len(stored.data) == 1 or not declared.has_regions):
        return replace(stored, names=stated_names(declared.names or None))
    return stored


def with_declared_values(plan: ReadPlan, masks: Iterable[Path]) -> tuple[ReadPlan, list[str]]:
    """What a dataset.json states holds unless the user states otherwise. Also gives notes."""
    declared = [*filter(None, map(declaration_for, {p.parent: p for p in masks}.values()))]
    wanted = {value for label in plan.labels or () for value in label.values}
    notes = []
    for option in ("ignore", "background"):
        stated = {getattr(own, option): own.file for own in declared if getattr(own, option)}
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
