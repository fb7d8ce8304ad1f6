"""A case's identity, from what the user states and what its files' names say."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from monai_consema.conformal.case_id import CaseId
from monai_consema.errors import SettingsError
from monai_consema.io.cases.table import StructureFiles, paths_of
from monai_consema.io.finding.path_words import (
    conflict_between,
    structure_key,
    structure_of,
    subject_of,
)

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


def identify(
    name: str,
    pred: Any,
    truth: Any = None,
    *,
    subject: str | None = None,
    group: str | None = None,
) -> CaseId:
    """The sides are paths, ``StructureFiles``, or None for what came from no file."""
    sides = [paths_of(side) for side in (pred, truth)]
    single = [Path(os.path.abspath(side[0])) for side in sides if len(side) == 1]
    if any(isinstance(side, StructureFiles) for side in (pred, truth)):
        structures = []
    else:
        structures = [found for path in single[::-1] if (found := structure_of(path))]
    subjects = (subject_of(Path(os.path.abspath(side[0]))) for side in sides if side)
    conflict = conflict_between(*single) if len(single) == 2 else None
    return CaseId(
        name,
        os.path.abspath(sides[0][0]) if sides[0] else None,
        subject,
        group,
        tuple(os.path.realpath(path) for side in sides for path in side) if all(sides) else (),
        next(filter(None, subjects), None),
        " ".join(sorted(structure_key(structures[0]))) if structures else None,
        conflict and f"{pred} and {truth} {conflict}",
    )


def conflict_text(case: CaseId) -> str:
    return f"{case.names_conflict}. If they do belong together, pass --ignore-names"


def doubt_value(value: Any) -> float:
    """A doubt as a number, from a cell with a decimal point or comma, or from a data loader."""
    text = str(value.item() if hasattr(value, "item") else value).strip()
    with suppress(ValueError):
        if not math.isnan(number := float(text.replace(",", "."))):
            return number
    raise SettingsError(f"a doubt must be a number, not {value!r}")
