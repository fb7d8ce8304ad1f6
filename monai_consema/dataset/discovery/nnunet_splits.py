"""Reading nnU-Net's file of splits: JSON in version 2, and a pickle in version 1."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from monai_consema.errors import CaseError
from monai_consema.files.pickle_scanning import Call, scan_pickle
from monai_consema.messages import Message

SPLITS = "splits_final.json"
PICKLED_SPLITS = "splits_final.pkl"


class Split(NamedTuple):
    """The names of the cases that one fold's model was trained on, and validated on."""

    train: set[str]
    val: set[str]


def read_splits(file: Path) -> dict[str, Split]:
    """Return the split of each fold. A pickle that holds other objects than usual gives none."""
    try:
        if file.name == PICKLED_SPLITS:
            splits = [_pickled_split(split) for split in scan_pickle(file.read_bytes())]
        else:
            splits = [_json_split(split) for split in json.loads(file.read_bytes())]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        if file.name == PICKLED_SPLITS:
            return {}
        raise CaseError(
            Message(file, "cannot be read as a list of splits, each with its val")
        ) from None
    return {str(fold): split for fold, split in enumerate(splits)}


def _json_split(split: Any) -> Split:
    return Split(set(map(str, split.get("train") or ())), set(map(str, split["val"])))


def _pickled_split(split: Any) -> Split:
    """Return the split that a scanned OrderedDict or dict holds."""
    items = split.items if isinstance(split, Call) else split
    lists = dict(zip(items[::2], items[1::2], strict=True))
    return Split(_names_in(lists["train"]), _names_in(lists["val"]))


def _names_in(names: Any) -> set[str]:
    """Return the names in a scanned NumPy array, or in a list of Python's or NumPy's strings."""
    if isinstance(names, Call):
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


def _numpy_strings(dtype: Call, content: bytes) -> set[str]:
    """Decode strings of a type such as "U6": six characters of UTF-32 each, padded with zeros."""
    width = int(dtype.arguments[0].removeprefix("U"))
    text = content.decode("utf-32-le")
    return {text[start : start + width].rstrip("\0") for start in range(0, len(text), width)}
