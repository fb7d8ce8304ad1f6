"""Making and checking a manifest's rows, from what the user states and what file names say."""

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
from monai_consema.dataset.manifest import (
    CaseId,
    ManifestRow,
    NameHints,
    StructureFiles,
    paths_of,
    unwrapped,
)
from monai_consema.dataset.names.path_words import (
    are_unlike,
    structure_key,
    structure_of,
    subject_of,
)
from monai_consema.dataset.tensors.metadata import file_name_of
from monai_consema.errors import CaseError, SettingsError, error_context
from monai_consema.files.links import file_identity, place_of
from monai_consema.formats.dicom.references import patient_of
from monai_consema.messages import Message
from monai_consema.options.declarations import fold_name

#: How spreadsheets, R and pandas write a missing value.
_MISSING = re.compile(
    r"[#<]?(n[/.]?a\.?|nan|nat|null|none|nil|unknown|missing)[!>]?|[-.?\s]*|#\w+[!?]", re.IGNORECASE
)


def is_missing(text: str) -> bool:
    """Return whether a cell is empty or spells a missing value, such as "NA" or "#REF!"."""
    return bool(_MISSING.fullmatch(text.strip()))


def key_text(name: str, value: Any) -> str:
    """Return a subject or a group as text, whatever a data loader has made of it.

    ``name`` says which it is, in the error for a missing value.
    """
    text = str(value.item() if hasattr(value, "item") else value)
    if is_missing(text):
        raise SettingsError(f"a {name} is missing ({value!r}). If that is its name, rename it")
    return text


def parse_uncertainty(value: Any) -> float:
    """Return an uncertainty score as a number, from a table's cell or from a data loader.

    A decimal comma is read as a point.
    """
    text = str(value.item() if hasattr(value, "item") else value).strip()
    with suppress(ValueError):
        if not math.isnan(number := float(text.replace(",", "."))):
            return number
    raise SettingsError(f"a doubt must be a number, not {value!r}")


def files_of(mask: Any) -> list[Path]:
    """Return the files that a mask is to be read from, or that a MetaTensor was loaded from."""
    return paths_of(mask) or paths_of(file_name_of(unwrapped(mask)))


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
    """Return the row of a case, with what its files' names and headers say of it.

    ``file`` stands in for the file of a prediction that knows none. ``more`` holds other fields of
    the row.
    """
    pred_files = files_of(pred) or paths_of(file)
    truth_files = files_of(truth)
    if fold is not None:
        fold = fold_name("fold", fold)
    real_paths: tuple[str, ...] = ()
    if pred_files and truth_files:
        real_paths = tuple(os.path.realpath(path) for path in (*pred_files, *truth_files))
    case = CaseId(
        name,
        source=os.path.abspath(pred_files[0]) if pred_files else None,
        subject=subject,
        group=group,
        fold=None if fold == ALL_FOLDS else fold,
        patient=patient_of([*paths_of(truth), *paths_of(pred)]) if truth_files else None,
        files=real_paths,
    )
    row = ManifestRow(case, pred, truth, **more)
    if pred_files or truth_files:
        hints = _name_hints(row, pred_files, truth_files)
        row = replace(row, id=replace(case, hints=hints))

    return with_members(row, ())


def file_on_both_sides(row: ManifestRow) -> Path | None:
    """Return a file of the prediction that is also one of its ground truth, or a link to it.

    A tensor's file does not count, as a network's output takes it over from its input.
    """
    truth_files = {file_identity(path) for path in paths_of(row.truth)}
    if not truth_files:
        return None
    return next((path for path in paths_of(row.pred) if file_identity(path) in truth_files), None)


def _name_hints(
    row: ManifestRow, pred_files: Sequence[Path], truth_files: Sequence[Path]
) -> NameHints:
    """Return what the names of a row's files suggest."""
    first_files = [Path(os.path.abspath(files[0])) for files in (pred_files, truth_files) if files]
    subjects = [name for path in first_files if (name := subject_of(path))]
    subject = subjects[0] if subjects else None
    paths = tuple(map(str, pred_files)), tuple(map(str, truth_files))
    if row.file_names == "ignore":
        return NameHints(subject=subject, paths=paths, from_pattern=True)
    structures = []
    if not (isinstance(row.pred, StructureFiles) or isinstance(row.truth, StructureFiles)):
        # The ground truth's comes first.
        structures = [name for path in reversed(first_files) if (name := structure_of(path))]
    structure = unlike_names = None
    if structures:
        structure = " ".join(sorted(structure_key(structures[0])))
        if are_unlike(structures):
            unlike_names = " and ".join(map(str, first_files))
    return NameHints(
        subject=subject,
        structure=structure,
        unlike_names=unlike_names,
        paths=() if row.id.subject else paths,
        only_warn=row.file_names == "warn",
    )


def with_members(row: ManifestRow, more: Sequence[Any]) -> ManifestRow:
    """Return the row with more members, and check that none is a repeat or the ground truth.

    A mask that is given twice adds nothing, and hides how much the networks disagree.
    """
    members = (*row.members, *more)
    if not members:
        return row
    _refuse_twice(map(paths_of, members))
    truth_files = {os.path.realpath(path) for path in files_of(row.truth)}
    for member in members:
        if unwrapped(member) is unwrapped(row.truth):
            raise CaseError("the truth cannot be a member too")
        member_files = paths_of(member)
        if not member_files:
            # Networks' outputs carry the name of the image's file.
            member_files = [path for path in files_of(member) if path not in files_of(row.pred)]
        for path in member_files:
            if os.path.realpath(path) in truth_files:
                raise CaseError(Message(path, "is the truth, and cannot be a member too"))
    return replace(row, members=members)


def check_not_a_member(row: ManifestRow) -> None:
    """Check that the prediction is not among its own members.

    It may be only where the members are all the folds, and then this is not called.
    """
    if row.is_own_member:
        raise CaseError("a member is the prediction itself: name only the other networks' masks")
    _refuse_twice([files_of(row.pred), *map(paths_of, row.members)])


def _refuse_twice(masks: Iterable[Sequence[Path]]) -> None:
    """Check that no two masks, each given as its files, begin with the same file."""
    files = [place_of(paths[0]) for paths in masks if paths]
    if twice := [file for file, count in Counter(files).items() if count > 1]:
        raise CaseError(
            Message(twice[0], "is given twice, but each member is another network's mask")
        )


def check_one_spelling(rows: Sequence[ManifestRow]) -> None:
    """Check that no subject or group is spelled in two ways, such as "007" and "7".

    One patient would then count as two.
    """
    for role in ("subject", "group"):
        names = {getattr(row.id, role) for row in rows} - {None}
        first_spellings: dict[str, str] = {}
        for name in sorted(names):
            first = first_spellings.setdefault(spreadsheet_key(name), name)
            if first != name:
                raise CaseError(f"are {first!r} and {name!r} one {role}? Spell them alike")


def parse_stated_values(values: Mapping[str, Any], keys: Mapping[str, Hashable]) -> dict[str, Any]:
    """Parse a case's subject, group, fold and uncertainty score, as far as ``values`` has them.

    ``keys`` gives the sample's key that each came from, for an error to name.
    """
    stated: dict[str, Any] = {}
    for role, value in values.items():
        source = f" (the key {keys[role]!r})" if role in keys else ""
        if role == "doubt":
            with error_context(f"doubt{source}"):
                stated[role] = parse_uncertainty(value)
        else:
            stated[role] = key_text(f"{role}{source}", value)
    return stated
