"""Giving an identity to the (prediction, truth) pairs that a Python caller passes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from monai_consema.errors import CaseError, SettingsError
from monai_consema.io.cases.table import CaseRow, paths_of
from monai_consema.io.cases.tensor_metadata import file_name_of
from monai_consema.io.finding.identity import doubt_value, identify, key_text
from monai_consema.io.finding.images import ImageFolder
from monai_consema.io.finding.members import MemberFolders, check_distinct
from monai_consema.io.finding.path_words import case_name_of
from monai_consema.io.formats.dicom.planes import is_segmentation

_MISSING = object()


def identified(
    pairs: Iterable[Any],
    subjects: Iterable[Any] | None,
    groups: Iterable[Any] | None,
    members: Iterable[Any] | None = None,
    doubts: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | None = None,
) -> Iterator[CaseRow]:
    folders, scans = None, None if images is None else ImageFolder(Path(images))
    if isinstance(members, list | tuple) and members and all(map(paths_of, members)):
        folders, members = MemberFolders(members), None
    columns = {"subject": subjects, "group": groups, "list of members": members, "doubt": doubts}
    given = {name: column for name, column in columns.items() if column is not None}
    if any(
        isinstance(given.get(name), str | os.PathLike | Mapping)
        for name in ("list of members", "doubt")
    ):
        raise SettingsError(
            "members and doubt need a list with a value for each pair; members may also be a list "
            "of folders"
        )
    rows = itertools.zip_longest(pairs, *given.values(), fillvalue=_MISSING)
    for index, (pair, *cells) in enumerate(rows):
        if any(value is _MISSING for value in (pair, *cells)):
            raise SettingsError(f"there must be one {' and one '.join(given)} for each pair")
        row = dict(zip(given, cells, strict=True))
        pred, truth = _two(pair, index)
        path, truth_path = (
            side if paths_of(side) else file_name_of(side) for side in (pred, truth)
        )
        name = case_name_of(os.fspath(path)) if path else f"pair {index}"
        others = row.get("list of members", ())
        if not isinstance(others, list | tuple):
            raise SettingsError(
                f"{name}: its members must be a list of masks, not a {type(others).__name__}"
            )
        if folders and not path:
            raise CaseError(f"{name}: has no file name by which to find its members in folders")
        others = folders.of(path or "", name) if folders else tuple(others)
        check_distinct(pred, others, truth)
        who = {role: key_text(role, row[role]) for role in ("subject", "group") if role in row}
        doubt = doubt_value(row["doubt"]) if "doubt" in row else None
        image = (
            scans.match(pred, name) if scans and any(map(is_segmentation, paths_of(pred))) else None
        )
        yield CaseRow(identify(name, path, truth_path, **who), pred, truth, image, others, doubt)


def _two(pair: Any, index: int) -> tuple[Any, Any]:
    sides = tuple(pair) if isinstance(pair, list | tuple) else ()
    if len(sides) != 2 or any(side is None for side in sides):
        raise CaseError(
            f"pair {index} is not a (prediction, truth) pair: pass zip(predictions, truths)"
        )
    return sides
