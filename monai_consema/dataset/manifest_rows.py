"""Making a row of the table, from what the user states and what its files' names say."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.conformal.guarantee import ALL_FOLDS
from monai_consema.data.labels import spreadsheet_key
from monai_consema.dataset.manifest import CaseId, ManifestRow, StructureFiles, paths_of, unwrapped
from monai_consema.dataset.names.path_words import (
    are_unlike,
    structure_key,
    structure_of,
    subject_of,
)
from monai_consema.dataset.tensors.metadata import file_name_of
from monai_consema.errors import CaseError, SettingsError, error_context
from monai_consema.formats.dicom.references import patient_of
from monai_consema.messages import Message
from monai_consema.options.declarations import fold_name

#: How spreadsheets, R and pandas write a missing value.
_MISSING = re.compile(
    r"[#<]?(n[/.]?a\.?|nan|nat|null|none|nil|unknown|missing)[!>]?|[-.?\s]*|#\w+[!?]", re.IGNORECASE
)


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text.strip()))


def key_text(name: str, value: Any) -> str:
    """A subject or a group as text, whatever a data loader has made of it."""
    text = str(value.item() if hasattr(value, "item") else value)
    if is_missing(text):
        raise SettingsError(f"a {name} is missing ({value!r}). If that is its name, rename it")
    return text


def doubt_value(value: Any) -> float:
    """A doubt as a number, from a cell with a decimal point or comma, or from a data loader."""
    text = str(value.item() if hasattr(value, "item") else value).strip()
    with suppress(ValueError):
        if not math.isnan(number := float(text.replace(",", "."))):
            return number
    raise SettingsError(f"a doubt must be a number, not {value!r}")


def files_of(side: Any) -> list[Path]:
    """Those that a side is read from, or that it was loaded from."""
    return paths_of(side) or paths_of(file_name_of(unwrapped(side)))


def make_row(
    name: str,
    pred: Any = None,
    truth: Any = None,
    *,
    file: str | None = None,
    subject: str | None = None,
    group: str | None = None,
    fold: str | None = None,
    **more: Any,
) -> ManifestRow:
    """``file`` stands for a prediction that knows none. ``more`` holds other fields of the row."""
    sides = [files_of(pred) or paths_of(file), files_of(truth)]
    firsts = [Path(os.path.abspath(side[0])) for side in sides if side]
    who = CaseId(
        name,
        source=os.path.abspath(sides[0][0]) if sides[0] else None,
        subject=subject,
        group=group,
        fold=None if fold is None or (fold := fold_name("fold", fold)) == ALL_FOLDS else fold,
        patient=patient_of([*paths_of(truth), *paths_of(pred)]) if sides[1] else None,
        files=tuple(os.path.realpath(p) for side in sides for p in side) if all(sides) else (),
    )
    row = ManifestRow(who, pred, truth, **more)
    if firsts and row.file_names != "ignore":
        split = any(isinstance(side, StructureFiles) for side in (pred, truth))
        structures = [] if split else [*filter(None, map(structure_of, firsts[::-1]))]
        who = replace(
            who,
            telling_paths=tuple(tuple(map(str, side)) for side in sides) if not subject else (),
            named_subject=next(filter(None, map(subject_of, firsts)), None),
            named_structure=" ".join(sorted(structure_key(structures[0]))) if structures else None,
            listed=row.file_names == "warn",
            unlike_names=" and ".join(map(str, firsts))
            if structures and are_unlike(structures)
            else None,
        )
    return with_members(replace(row, id=who), ())


def with_members(row: ManifestRow, more: Sequence[Any]) -> ManifestRow:
    """A mask that is given twice adds nothing, and hides how much the networks disagree."""
    members = (*row.members, *more)
    if not members:
        return row
    _refuse_twice(map(paths_of, members))
    truths = {os.path.realpath(path) for path in files_of(row.truth)}
    for member in members:
        if unwrapped(member) is unwrapped(row.truth):
            raise CaseError("the truth cannot be a member too")
        # Networks' outputs carry the name of the image's file.
        own = paths_of(member) or [p for p in files_of(member) if p not in files_of(row.pred)]
        for path in own:
            if os.path.realpath(path) in truths:
                raise CaseError(Message(path, "is the truth, and cannot be a member too"))
    return replace(row, members=members)


def check_not_a_member(row: ManifestRow) -> None:
    """Where the members are all the folds, the prediction may be one of them. Elsewhere, not."""
    if row.is_own_member:
        raise CaseError("a member is the prediction itself: name only the other networks' masks")
    _refuse_twice([files_of(row.pred), *map(paths_of, row.members)])


def _refuse_twice(sides: Iterable[Sequence[Path]]) -> None:
    files = [os.path.abspath(paths[0]) for paths in sides if paths]
    if twice := [file for file, count in Counter(files).items() if count > 1]:
        raise CaseError(
            Message(twice[0], "is given twice, but each member is another network's mask")
        )


def refuse_near_twins(rows: Sequence[ManifestRow]) -> None:
    """One patient spelled in two ways would count as two."""
    for role in ("subject", "group"):
        seen: dict[str, str] = {}
        for name in sorted({getattr(row.id, role) for row in rows} - {None}):
            if (first := seen.setdefault(spreadsheet_key(name), name)) != name:
                raise CaseError(f"are {first!r} and {name!r} one {role}? Spell them alike")


def parse_stated_values(values: Mapping[str, Any], keys: Mapping[str, Hashable]) -> dict[str, Any]:
    """A subject, a group and a doubt, as far as they are given."""
    stated: dict[str, Any] = {}
    for role, value in values.items():
        source = f" (the key {keys[role]!r})" if role in keys else ""
        if role == "doubt":
            with error_context(f"doubt{source}"):
                stated[role] = doubt_value(value)
        else:
            stated[role] = key_text(f"{role}{source}", value)
    return stated
