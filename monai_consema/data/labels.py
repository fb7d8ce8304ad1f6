"""Labels: a name for values of a label map, or for structures that files name themselves."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from monai_consema.errors import SettingsError
from monai_consema.text import printable

_UNSAFE = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*\ud800-\udfff]|^[. ]|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_PLUS = re.compile(r"(?<!\\)\+")
_LONGEST_NAME = 120
SYNTAX = "write labels as 1, liver=6 or whole=1+2, or by a name that the files give"


@dataclass(frozen=True)
class Label:
    name: str
    values: tuple[int, ...]
    #: Its structures, in files that name theirs. There, these come before ``values``.
    segments: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """For people: what the files call it, where its name is only a number."""
        return self.segments[0] if self.segments and self.name.isdecimal() else self.name

    @property
    def text(self) -> str:
        return self.name if self.title == self.name else f"{self.name} ({printable(self.title)})"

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


def casefolded(name: str) -> str:
    """What is left of a name on a file system that ignores case and accent encoding."""
    return unicodedata.normalize("NFC", name).casefold()


def spreadsheet_key(name: str) -> str:
    """Equal for 007 and 7, which a spreadsheet makes of it."""
    return re.sub(r"^0*([0-9]+)(\.0*)?$", r"\1", " ".join(casefolded(name).split()))


def name_key(name: str) -> str:
    """Equal for "Left tumour" and "left_tumor"."""
    american = re.sub(
        r"\bo(?=esophag|edema)", "", casefolded(name).replace("_", " ").replace("tumour", "tumor")
    )
    return " ".join(re.split(r"[\s-]+", american.strip()))


def file_safe(name: str) -> str:
    """A structure's name, made fit for a label's and so for a file's."""
    safe = _UNSAFE.sub("_", name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()) or "_"
    return f"_{safe}" if _DEVICES.fullmatch(safe) else safe


def parse_labels(spec: Any) -> tuple[Label, ...] | None:
    """Labels from ``[1, 2]``, ``{"whole": [1, 2]}`` or ``["1", "whole=1+2", "liver"]``."""
    if spec is None:
        return None
    if isinstance(spec, Mapping):
        labels = [_label(str(name), values) for name, values in spec.items()]
    else:
        labels = [_from_item(item) for item in _as_list(spec)]
    if not labels:
        raise SettingsError("labels is empty: name at least one, or leave it out to take all")
    names = [casefolded(label.name) for label in labels]
    for label in labels:
        if names.count(casefolded(label.name)) > 1:
            raise SettingsError(f"two labels are named {label.name!r} (letter case aside)")
    return tuple(labels)


def _as_list(spec: Any) -> list[Any]:
    return list(spec) if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]


def _from_item(item: Any) -> Label:
    if isinstance(item, Label):
        return _label(item.name, [*item.values], item.segments)
    if isinstance(item, str):
        name, _, values = item.rpartition("=")
        return _label(
            name.strip() if "=" in item else None, [*map(_unescaped, _PLUS.split(values))]
        )
    return _label(None, item)


def _unescaped(name: str) -> str:
    return name.replace("\\+", "+")


def _label(name: str | None, items: Any, segments: Sequence[str] = ()) -> Label:
    numbers, named = set(), list(segments)
    for item in _as_list(items):
        if isinstance(item, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", item):
            item = int(item)
        if isinstance(item, str) and re.search(r"[^\W\d_]|#", item):
            named.append(item.strip())
        elif isinstance(item, Integral) and not isinstance(item, bool) and int(item) >= 0:
            numbers.add(int(item))
        else:
            raise SettingsError(f"a label's values must be whole numbers, not {item!r}: {SYNTAX}")
    if not numbers and not named:
        raise SettingsError(f"the label {name!r} has no values")
    ordered = tuple(sorted(numbers))
    if name is None:
        name = file_safe("+".join(named)) if named else "+".join(map(str, ordered))
    check_file_name("label", name)
    return Label(name, ordered, tuple(named))
