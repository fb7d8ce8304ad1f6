"""What the names of a case's files and segments say against the way that it is to be read."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.data.label_matching import BY_VALUE, names_of
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import FileNames, ManifestRow
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.dataset.names.path_words import (
    conflict_between,
    is_anatomy,
    structure_key,
    structure_of,
)
from monai_consema.errors import CaseError, MaskError, warn
from monai_consema.messages import Message
from monai_consema.text import abbreviate


def check_names_agree(row: ManifestRow, plan: ReadPlan) -> ManifestRow:
    sides = [files_of(row.pred), files_of(row.truth)]
    if row.file_names == "ignore" or plan.options.ignore_names or [*map(len, sides)] != [1, 1]:
        return row
    differing = conflict_between(*(Path(os.path.abspath(side[0])) for side in sides))
    if differing and not (differing == "structures" and plan.options.by_value):
        text = f"{sides[0][0]} and {sides[1][0]} name different {differing}"
        if row.file_names == "warn":
            warn(Message(row.id.name, f"{text}, and are paired as they are listed"))
        else:
            flag = BY_VALUE if differing == "structures" else "rename them"
            raise CaseError(f"{text}. If they belong together, use a pattern or a table, or {flag}")
    return row


def named_after_its_file(stored: RawImage, side: Any, plan: ReadPlan, how: FileNames) -> RawImage:
    """Where a lone file is named after one label, or after an organ that no label is."""
    if plan.options.by_value or not plan.labels:
        return stored
    lone = isinstance(side, str | os.PathLike)
    name = structure_of(Path(side)) if lone and how != "ignore" else None
    if not name:
        return stored
    own, labels = structure_key(name), plan.labels
    keys = {label.name: [*map(structure_key, label.segments or [label.name])] for label in labels}
    holding = [label for label, known in keys.items() if own in known]
    if len(holding) == 1:
        return replace(stored, structure=(name, holding[0]))
    organs = all(is_anatomy(x.title) and "lesion" not in structure_key(x.title) for x in labels)
    if organs and is_anatomy(name) and all(own.isdisjoint(k) for x in keys.values() for k in x):
        if how == "refuse":
            return replace(stored, structure=(name, None))
        if not names_of(stored):
            titles = abbreviate(label.title for label in labels)
            warn(
                Message(
                    stored.name, f"is named after the structure {name}, but is read as {titles}"
                )
            )
    return stored


def check_organs(stored: RawImage, plan: ReadPlan, how: FileNames) -> None:
    """A label that is matched by its value must not take a segment that is another organ."""
    if plan.options.by_value or not plan.calibrated:
        return
    only_warn = how == "warn" and stored.in_memory
    names = names_of(stored) or {}
    for label in plan.labels or ():
        named = label.segments or name_key(label.name) in map(name_key, names)
        for name, values in names.items() if is_anatomy(label.name) and not named else ():
            taken = set(values) & set(label.values) or (not values and len(names) == 1)
            keys = structure_key(name), structure_key(label.name)
            other = keys[0].isdisjoint(keys[1]) and "lesion" not in keys[0] | keys[1]
            if taken and other and is_anatomy(name):
                problem = Message(
                    stored.name,
                    f"holds {name} where the label {label.name} should be. If they "
                    f"are one structure, {BY_VALUE}",
                )
                if not only_warn:
                    raise MaskError(problem)
                warn(problem)
