"""What the dataset.json of nnU-Net or the Decathlon declares about the label maps beside it."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from monai_consema.errors import warn
from monai_consema.masks.labels import folded


@dataclass(frozen=True)
class Declaration:
    file: Path
    #: A region has several values.
    names: dict[str, tuple[int, ...]]
    ignore: tuple[int, ...]
    background: int | None

    @property
    def has_regions(self) -> bool:
        return any(len(values) > 1 for values in self.names.values())


def declaration_for(mask: Path) -> Declaration | None:
    folder = Path(os.path.abspath(mask)).parent
    # nnU-Net keeps a fold's predictions in fold_N/validation, under the model's dataset.json.
    for above in [folder, *folder.parents][: 3 if folder.name == "validation" else 2]:
        with suppress(OSError):
            status = (above / "dataset.json").stat()
            found = _read(above / "dataset.json", status.st_mtime_ns, status.st_size)
            if isinstance(found, str):
                warn(found)
            return None if isinstance(found, str) else found
    return None


@lru_cache(maxsize=16)
def _read(file: Path, *_version: int) -> Declaration | str | None:
    """The declaration, or why it cannot be used."""
    try:
        document = json.loads(file.read_bytes())
        labels = document.get("labels") if isinstance(document, dict) else None
        if not isinstance(labels, dict):
            return None
        by_value = all(re.fullmatch(r"-?\d+", key) for key in labels)
        pairs = (
            [(str(name), value) for value, name in labels.items()] if by_value else labels.items()
        )
        names = {
            name.strip(): tuple(sorted(int(v) for v in np.ravel(values))) for name, values in pairs
        }
    except (ValueError, OverflowError, TypeError, RecursionError) as error:
        return f"{file}: cannot be read, so any names or ignore label in it are not used: {error}"
    special = {
        key: names.pop(name)
        for name in list(names)
        if (key := folded(name)) in ("background", "ignore")
    }
    background = special.get("background", (0,))[0]
    return Declaration(file, names, special.get("ignore", ()), background or None)
