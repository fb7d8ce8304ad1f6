"""Cases whose sides have been found and paired, but not yet read."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from monai_consema.conformal.case import CaseId


@dataclass(frozen=True)
class CaseFiles:
    """A case that is yet to be read. From Python, the two sides may also be in memory."""

    id: CaseId
    pred: Any
    truth: Any = None

    @property
    def origin(self) -> str:
        """What an error about the prediction should name."""
        return str(self.pred) if isinstance(self.pred, str | os.PathLike) else self.id.name


@dataclass
class CaseList:
    cases: list[CaseFiles] = field(default_factory=list)
    #: One line for each file that could not be made a case.
    problems: list[str] = field(default_factory=list)
    #: Every file that was seen, so that none is written over.
    inputs: list[Path] = field(default_factory=list)
