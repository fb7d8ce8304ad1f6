"""What the guarantee counts: a case, or all the cases of one subject."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

ALL_FOLDS = "all"


def natural_key(name: str) -> tuple[list[str | int], str]:
    """So that case_2 comes before case_10."""
    parts = re.split(r"([0-9]{1,100})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def in_natural_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=natural_key)


@dataclass(frozen=True)
class CaseId:
    """Which case this is. Only the names of its group and fold enter a calibration file."""

    name: str
    #: Equal for two sightings of one case; None where that cannot be told.
    source: str | None = None
    subject: str | None = field(default=None, compare=False)
    group: str | None = None
    #: Of the cross-validation: the one whose model predicted it.
    fold: str | None = field(default=None, compare=False)
    #: The files that its sides are read from, behind any links.
    files: tuple[str, ...] = field(default=(), compare=False)
    #: Each side's paths, where it is left to their names to say whether it is independent.
    telling_paths: tuple[tuple[str, ...], ...] = field(default=(), compare=False)
    #: As its files' headers state it.
    patient: str | None = field(default=None, compare=False)
    #: What its files' names say.
    named_subject: str | None = field(default=None, compare=False)
    named_structure: str | None = field(default=None, compare=False)
    #: The user has listed it in a table, so its files' names give cause only for warnings.
    listed: bool = field(default=False, compare=False)
    #: The names of its sides, where each has a word that the other lacks.
    unlike_names: str | None = field(default=None, compare=False)
