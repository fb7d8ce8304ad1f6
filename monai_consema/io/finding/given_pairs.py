"""Giving an identity to the (prediction, truth) pairs that a Python caller passes."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

from monai_consema.conformal.case import CaseId
from monai_consema.errors import CaseError, SettingsError
from monai_consema.io.finding.names import case_name_of
from monai_consema.io.pairing import CaseFiles
from monai_consema.io.tensors import file_name_of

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
        path = os.fspath(pred) if isinstance(pred, str | os.PathLike) else file_name_of(pred)
        who = {name: key_text(name, cell) for name, cell in zip(given, cells, strict=True)}
        case_id = CaseId(
            case_name_of(path) if path else f"pair {index}", path and os.path.abspath(path), **who
        )
        yield CaseFiles(case_id, pred, truth)


def key_text(name: str, value: Any) -> str:
    """A subject or a group as text, whatever a data loader has made of it."""
    value = value.item() if hasattr(value, "item") else value
    is_nan = value != value
    if value is None or is_nan or value == "":
        raise SettingsError(f"a {name} is missing ({value!r})")
    return str(value)


def _two(pair: Any, index: int) -> tuple[Any, Any]:
    sides = tuple(pair) if isinstance(pair, list | tuple) else ()
    if len(sides) != 2 or any(side is None for side in sides):
        raise CaseError(
            f"pair {index} is not a (prediction, truth) pair: pass zip(predictions, truths)"
        )
    return sides
