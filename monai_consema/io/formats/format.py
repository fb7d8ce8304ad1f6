"""What every file format declares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monai_consema.masks.stored import Stored
from monai_consema.morphology.patch import Patch

Writer = Callable[[Patch, Path], None]


@dataclass(frozen=True, eq=False)
class Format:
    #: Each ending that it reads, and the ending under which a mask is written back. That is
    #: always lossless, and a single file, so that writing it is atomic.
    endings: Mapping[str, str]
    read: Callable[[Path], Stored]
    #: Writes a 0/1 mask on the grid of a ``Stored.header`` from ``read``.
    write: Callable[[Any, Patch, Path], None]
