"""Labels: a name for values of a label map, or for structures that files name themselves."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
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
    """A structure to calibrate: its name, and the values or named segments that make it up."""

    name: str
    values: tuple[int, ...]
    #: Its structures, in files that name theirs. There, these come before ``values``.
    segments: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The name to show: what the files call it, where its own name is only a number."""
        return self.segments[0] if self.segments and self.name.isdecimal() else self.name

    @property
    def text(self) -> str:
        """The name, with the title if that differs, as in "6 (liver)"."""
        return self.name if self.title == self.name else f"{self.name} ({printable(self.title)})"

    @property
    def structure_names(self) -> tuple[str, ...]:
        """The names by which a file's structures belong to it: its segments, or else its own."""
        return self.segments or (self.name,)

    @property
    def as_flag(self) -> str:
        """The label as ``--labels`` takes it, such as "liver", "liver=6" or "heart=Heart+Cor+1"."""
        is_namesake = self.segments == (self.name,)
        terms = union_text(self.values if is_namesake else (*self.segments, *self.values))
        if terms in ("", self.name):
            return union_text([self.name]) if is_namesake else self.name
        return f"{self.name}={terms}"

    def nameless(self) -> Label:
        """Return the label named after its values or structures, so that only those find it.

        A label "liver" of the value 6 takes a file's liver, whatever its value. This one takes 6.
        """
        return _label(None, self.values, self.segments)

    @classmethod
    def of(cls, value: int) -> Label:
        """Return the label of one value, named by its number."""
        return cls(str(value), (value,))


def check_file_name(kind: str, name: str) -> None:
    """Refuse a name that cannot be a file name on every system.

    Names become file names, so they must stay in their folder. ``kind`` says what has the name.
    """
    if not name or _UNSAFE.search(name) or _DEVICES.fullmatch(name):
        raise SettingsError(
            f"the {kind} name {name!r} cannot be a file name: leave out "
            '< > : " / \\ | ? *, device names, and dots or spaces at either end'
        )
    if len(name.encode()) > _LONGEST_NAME:
        raise SettingsError(f"the {kind} name {name!r} is longer than {_LONGEST_NAME} bytes")


def casefolded(name: str) -> str:
    """Return a name as it is on a file system that ignores letter case and accent encoding."""
    return unicodedata.normalize("NFC", name).casefold()


def spreadsheet_key(name: str) -> str:
    """Return a key that is equal for a name and for what a spreadsheet makes of it.

    For example, "007" and "7.0" both give "7".
    """
    plain = " ".join(casefolded(name).split())
    return re.sub(r"^0*([0-9]+)(\.0*)?$", r"\1", plain)


# Each label is looked up among all of a file's names, of which there may be hundreds.
@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Return a key that is equal for the usual spellings of a structure's name.

    For example, "Left tumour" and "left_tumor" both give "left tumor".
    """
    american = casefolded(name).replace("_", " ").replace("tumour", "tumor")
    american = re.sub(r"\bo(?=esophag|edema)", "", american)
    return " ".join(re.split(r"[\s-]+", american.strip()))


def file_safe(name: str) -> str:
    """Return a structure's name, made fit for a label and so for a file: "L/R" gives "L_R"."""
    shortened = name.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()
    safe = _UNSAFE.sub("_", shortened) or "_"
    return f"_{safe}" if _DEVICES.fullmatch(safe) else safe


def parse_labels(spec: Any) -> tuple[Label, ...] | None:
    """Return labels from ``[1, 2]``, ``{"whole": [1, 2]}`` or ``["1", "whole=1+2", "liver"]``."""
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


def union_text(terms: Iterable[int | str]) -> str:
    """Return values or names of structures as ``parse_labels`` reads them, such as "1+2"."""
    return "+".join(str(term).replace("+", "\\+") for term in terms)


def _as_list(spec: Any) -> list[Any]:
    """Return the items of an iterable, or else a list of this one item. A string is one item."""
    return list(spec) if isinstance(spec, Iterable) and not isinstance(spec, str) else [spec]


def _from_item(item: Any) -> Label:
    """Return the label for one item of a list: a ``Label``, text such as "a=1+2", or values."""
    if isinstance(item, Label):
        return _label(item.name, list(item.values), item.segments)
    if not isinstance(item, str):
        return _label(None, item)
    name, equals_sign, union = item.rpartition("=")
    # A plus sign after a backslash is part of a structure's name.
    terms = [term.replace("\\+", "+") for term in _PLUS.split(union)]
    return _label(name.strip() if equals_sign else None, terms)


def _label(name: str | None, items: Any, segments: Sequence[str] = ()) -> Label:
    """Return a checked label from ``items``, which are values or names of structures.

    Without a ``name``, it is named after them, as in "1+2".
    """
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
        name = file_safe("+".join(named or map(str, ordered)))
    check_file_name("label", name)
    return Label(name, ordered, tuple(named))
