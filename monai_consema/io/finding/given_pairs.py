"""Giving an identity to the (prediction, truth) pairs that a Python caller passes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

from monai_consema.errors import CaseError, SettingsError
from monai_consema.io.finding.identity import identify, key_text
from monai_consema.io.finding.names import case_name_of
from monai_consema.io.pairing import CaseFiles, paths_of
from monai_consema.io.tensor_metadata import file_name_of

_MISSING = object()


def identified(
    pairs: Iterable[Any], subjects: Iterable[Any] | None, groups: Iterable[Any] | None
) -> Iterator[CaseFiles]:
    columns = {"subject": subjects, "group": groups}
    given = {name: column for name, column in columns.items() if column is not None}
    rows = itertools.zip_longest(pairs, *given.values(), fillvalue=_MISSING)
    for index, (pair, *cells) in enumerate(rows):
        if any(value is _MISSING for value in (pair, *cells)):
            raise SettingsError(f"there must be one {' and one '.join(given)} for each pair")
        pred, truth = _two(pair, index)
        path, truth_path = (
            side if paths_of(side) else file_name_of(side) for side in (pred, truth)
        )
        who = {name: key_text(name, cell) for name, cell in zip(given, cells, strict=True)}
        name = case_name_of(os.fspath(path)) if path else f"pair {index}"
        case_id = identify(name, path, truth_path, **who)
        yield CaseFiles(case_id, pred, truth)


def _two(pair: Any, index: int) -> tuple[Any, Any]:
    sides = tuple(pair) if isinstance(pair, list | tuple) else ()
    if len(sides) != 2 or any(side is None for side in sides):
        raise CaseError(
            f"pair {index} is not a (prediction, truth) pair: pass zip(predictions, truths)"
        )
    return sides
