"""Cases whose sides have been found and paired, but not yet read."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from monai_consema.conformal.case_id import CaseId
from monai_consema.io.formats.dicom.series import Series


@dataclass(frozen=True)
class StructureFiles:
    """A side with a file for each structure. Files without a name add up to one mask."""

    files: tuple[tuple[str | None, Path], ...]

    def __str__(self) -> str:
        return os.path.commonpath([path for _, path in self.files])


def paths_of(source: Any) -> list[Path]:
    if isinstance(source, StructureFiles):
        return [path for _, path in source.files]
    return [Path(source)] if isinstance(source, str | os.PathLike) else []


@dataclass(frozen=True)
class CaseRow:
    """A case that is yet to be read. From Python, the two sides may also be in memory."""

    id: CaseId
    pred: Any
    truth: Any = None
    #: Its scan, where the whole grid or the series is needed.
    image: Path | Series | None = None
    #: Other networks' masks of it.
    members: tuple[Any, ...] = ()
    doubt: float | None = None

    @property
    def origin(self) -> str:
        """What an error about the prediction should name."""
        return str(self.pred) if paths_of(self.pred) else self.id.name


@dataclass
class CaseTable:
    cases: list[CaseRow] = field(default_factory=list)
    #: One line for each file that could not be made a case.
    problems: list[str] = field(default_factory=list)
    #: Every file that was seen, so that none is written over.
    inputs: list[Path] = field(default_factory=list)
    #: Predictions without a truth.
    unlabelled: list[Path] = field(default_factory=list)
    #: Files that are no case's side, by the reason.
    passed_over: dict[str, list[Path]] = field(default_factory=dict)
