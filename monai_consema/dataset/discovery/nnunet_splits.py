"""Reading nnU-Net's file of splits: JSON in version 2, and a pickle in version 1."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from monai_consema.errors import CaseError, warn
from monai_consema.files.pickle_scanning import Call, scan_pickle
from monai_consema.messages import Message

SPLITS = "splits_final.json"
PICKLED_SPLITS = "splits_final.pkl"
_UNREADABLE_PICKLE = (
    "cannot be read as a list of splits, so nothing checks that each fold was kept from training "
    f'on its validation cases. Save them beside it as {SPLITS}: [{{"train": [NAME, ...], "val": '
    "[NAME, ...]}, ...]"
)


class Split(NamedTuple):
    """The names of the cases that one fold's model was trained on, and validated on."""

    train: set[str]
    val: set[str]


def read_splits(file: Path) -> dict[str, Split]:
    """Return the split of each fold. A pickle that cannot be read gives none, with a warning."""
    try:
        if file.name == PICKLED_SPLITS:
            splits = [_pickled_split(split) for split in scan_pickle(file.read_bytes())]
        else:
            splits = [_json_split(split) for split in json.loads(file.read_bytes())]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if file.name == PICKLED_SPLITS:
            warn(Message(file, _UNREADABLE_PICKLE))
            return {}
        raise CaseError(
            Message(file, "cannot be read as a list of splits, each with its val")
        ) from None
    return {str(fold): split for fold, split in enumerate(splits)}


def _json_split(split: Any) -> Split:
    return Split(set(map(str, split.get("train") or ())), set(map(str, split["val"])))


def _pickled_split(split: Any) -> Split:
    """Return the split that a scanned OrderedDict or dict holds."""
    if isinstance(split, Call) and split.arguments:
        # Python 2 passes an OrderedDict its pairs.
        lists = dict(split.arguments[0])
    else:
        items = split.items if isinstance(split, Call) else split
        lists = dict(zip(items[::2], items[1::2], strict=True))
    return Split(_names_in(lists["train"]), _names_in(lists["val"]))


def _names_in(names: Any) -> set[str]:
    """Return the names in a scanned NumPy array, or in a list of Python's or NumPy's strings."""
    if isinstance(names, Call):
        if len(names.arguments) == 1 and isinstance(names.arguments[0], list):
            return _names_in(names.arguments[0])  # a set, before protocol 4
        if names.items:
            _version, _shape, dtype, _is_fortran, content = names.items[0]
        else:  # from protocol 5 on
            content, dtype, *_ = names.arguments
        if isinstance(content, list):
            return _names_in(content)
        return _numpy_strings(dtype, content)
    found = set()
    for name in names:
        found |= {name} if isinstance(name, str) else _numpy_strings(*name.arguments)
    return found


def _numpy_strings(dtype: Call, content: bytes | str) -> set[str]:
    """Decode the bytes of NumPy's strings, whose type is such as "U6" or "S6"."""
    if not content:
        return set()
    if isinstance(content, str):  # Python 2's bytes
        content = content.encode("latin-1")
    code, byte_order = dtype.arguments[0], dtype.items[0][1]
    if not code.startswith(("U", "S")):
        raise ValueError(f"{code} is no type of strings")
    return set(np.frombuffer(content, byte_order + code).astype(str).tolist())
