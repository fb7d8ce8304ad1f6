"""The one way in: from files, tensors or arrays to a case."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from monai_consema.io.formats import read_file
from monai_consema.io.tensors import from_memory, is_meta_tensor
from monai_consema.masks.case import Case, make_case
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Stored


def open_mask(source: Any, name: str) -> Stored:
    """A path, a channel-first MetaTensor, or a plain array. ``name`` is for those in memory."""
    if isinstance(source, Stored):
        return source
    if isinstance(source, str | os.PathLike):
        return read_file(Path(source))
    return from_memory(source, name, channel_first=is_meta_tensor(source))


def load_case(pred: Any, truth: Any, reading: Reading) -> Case:
    """Read a case. ``truth`` is None where there is none."""
    stored = open_mask(pred, "prediction")
    return make_case(stored, None if truth is None else open_mask(truth, "truth"), reading)
