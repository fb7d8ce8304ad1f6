"""Labels: a name for one value of a label map, or for a union of values."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from monai_consema.errors import SettingsError

_UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*\ud800-\udfff]|^[. ]|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_LONGEST_NAME = 120


@dataclass(frozen=True)
class Label:
    name: str
    values: tuple[int, ...]

    @classmethod
    def of(cls, value: int) -> Label:
        return cls(str(value), (value,))


def check_file_name(kind: str, name: str) -> None:
    """Names become file names, so they must stay in their folder on every system."""
    if not name or _UNSAFE.search(name) or _DEVICES.fullmatch(name):
        raise SettingsError(
            f"the {kind} name {name!r} cannot be a file name: leave out "
            '< > : " / \\ | ? *, device names, and dots or spaces at either end'
        )
    if len(name.encode()) > _LONGEST_NAME:
        raise SettingsError(f"the {kind} name {name!r} is longer than {_LONGEST_NAME} bytes")


def folded(name: str) -> str:
    """What is left of a name on a file system that ignores case and accent encoding."""
    return unicodedata.normalize("NFC", name).casefold()


def parse_labels(spec: Any) -> tuple[Label, ...] | None:
    """Labels from ``[1, 2]``, ``{"whole": [1, 2]}`` or ``["1", "whole=1+2"]``."""
    if spec is None:
        return None
    if isinstance(spec, Mapping):
        labels = [_label(str(name), values) for name, values in spec.items()]
    else:
        labels = [_from_item(item) for item in _as_list(spec)]
    if not labels:
        raise SettingsError("labels is empty: name at least one, or leave it out to take all")
    names = [folded(label.name) for label in labels]
    for label in labels:
        if names.count(folded(label.name)) > 1:
            raise SettingsError(f"two labels are named {label.name!r} (letter case aside)")
    return tuple(labels)


def _as_list(spec: Any) -> list[Any]:
    return list(spec) if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]


def _from_item(item: Any) -> Label:
    if isinstance(item, Label):
        return _label(item.name, item.values)
    if isinstance(item, str):
        name, _, values = item.rpartition("=")
        return _label(name.strip() if "=" in item else None, values.split("+"))
    return _label(None, item)


def _label(name: str | None, values: Any) -> Label:
    numbers = []
    for value in _as_list(values):
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", value):
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise SettingsError(
                f"a label's values must be whole numbers above 0, not {value!r}: "
                "write labels as 1, liver=6 or whole=1+2"
            )
        numbers.append(int(value))
    if not numbers:
        raise SettingsError(f"the label {name!r} has no values")
    ordered = tuple(sorted(set(numbers)))
    name = "+".join(map(str, ordered)) if name is None else name
    check_file_name("label", name)
    return Label(name, ordered)
