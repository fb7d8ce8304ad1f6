"""Paths with fields, such as ``truth/{subject}/{view}_*.nii.gz``, and the files that they match."""

from __future__ import annotations

import difflib
import itertools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path

from monai_consema.errors import CaseError, SettingsError, warn
from monai_consema.files.folders import list_folder
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate

Fields = dict[str, str]

_WILD = re.compile(r"(\{[^\W\d]\w*\}|\*+)")


def is_pattern(text: str | os.PathLike[str]) -> bool:
    """A folder that really has braces in its name is none."""
    return bool(re.search(r"[{}*]", os.fspath(text))) and not os.path.exists(text)


class Pattern:
    def __init__(self, text: str | os.PathLike[str]) -> None:
        self.text = os.fspath(text)
        path = Path(os.path.expanduser(text))
        self.root = next(above for above in path.parents if not is_pattern(above))
        self._parts = [_nfc(part) for part in path.relative_to(self.root).parts]
        if re.search("[{}]", _WILD.sub("", "".join(self._parts))):
            raise SettingsError(
                Message(
                    self,
                    "does not exist. In a pattern, a field is one word in braces: {subject}",
                )
            )
        self._parts[-1] = self._parts[-1].removesuffix(".*")
        self._suffix = suffix_of(self._parts[-1])
        self._parts[-1] = self._parts[-1][: -len(self._suffix or "") or None]
        self._pieces = [piece for piece in _WILD.split("/".join(self._parts)) if piece]
        self.fields = list(dict.fromkeys(filter(None, map(_field_of, self._pieces))))

    def __str__(self) -> str:
        return self.text

    def word_before(self, field: str) -> str:
        """As "case" in case_{subject}; "" where none is spelled out."""
        found = re.search(rf"([^\W\d_]+)[-_. ]?\{{{field}\}}", "/".join(self._parts), re.IGNORECASE)
        return found[1] if found else ""

    def readings(self, path: Path) -> list[Fields]:
        """Every way in which it fits, those with the shortest fields first."""
        suffix = suffix_of(path.name)
        if self._suffix not in (None, suffix) or not path.is_relative_to(self.root):
            return []
        text = _nfc(path.relative_to(self.root).as_posix())
        found = _fits(self._pieces, text[: -len(suffix or "") or None], {})
        return [dict(items) for items in dict.fromkeys(tuple(own.items()) for own in found)]

    def _candidates(self, folder: Path, parts: list[str]) -> Iterator[Path]:
        wanted = re.compile(".*".join(map(re.escape, _WILD.split(parts[0])[::2])))
        for entry in list_folder(folder):
            if len(parts) == 1:
                yield entry
            elif entry.is_dir() and wanted.fullmatch(_nfc(entry.name)):
                yield from self._candidates(entry, parts[1:])

    @cached_property
    def _found(self) -> dict[Path, list[Fields]]:
        paths = self._candidates(self.root, self._parts)
        found = {path: readings for path in paths if (readings := self.readings(path))}
        # Text that every name shares, as in case_01 and case_02, is not all of what tells a case.
        telling = [name for name in self.fields if name != "structure"]
        for name in ["subject"] if "subject" in telling else telling[: len(telling) == 1]:
            while len(found) > 1 and len({own[0][name] for own in found.values()}) == 1:
                longer = {
                    p: [f for f in own if f[name] != own[0][name]] for p, own in found.items()
                }
                if not all(longer.values()):
                    break
                found = longer
        return found

    @property
    def certain_values(self) -> set[tuple[str, str]]:
        """Fields and their values, from the names that fit in only one way."""
        return {item for own in self._found.values() if len(own) == 1 for item in own[0].items()}

    def matches(self, known: Collection[tuple[str, str]] = ()) -> dict[Path, Fields]:
        """Files and folders. ``known``: the other side's certain values."""
        chosen, unclear, sure = {}, [], self.certain_values.union(known)
        for path, own in self._found.items():
            support = [len(sure.intersection(fields.items())) for fields in own]
            chosen[path] = own[support.index(max(support))]
            if support.count(max(support)) > 1 and "*" not in "".join(self._pieces):
                unclear.append(path)
        if unclear:
            read = abbreviate(f"{name} = {value}" for name, value in chosen[unclear[0]].items())
            warn(
                Message(
                    unclear[0],
                    f"fits {self} in more than one way, and is read as {read}. If that "
                    "is wrong, spell more of the name out, or give each of its parts a field",
                )
            )
        return chosen

    def no_match(self) -> CaseError:
        files = [
            str(Path(folder, name))
            for folder, _, names in itertools.islice(os.walk(self.root), 200)
            for name in sorted(names)[:20]
            if suffix_of(name) and not name.startswith(".")
        ]
        wanted = _WILD.sub("", stem_of(self.text))
        nearest = sorted(difflib.get_close_matches(wanted, files, 3, 0))
        shown = f"The nearest are {abbreviate(nearest)}" if files else f"{self.root} holds no masks"
        return CaseError(Message(self, f"matches no file. {shown}"))


def _field_of(piece: str) -> str | None:
    return piece[1:-1].casefold() if piece[0] == "{" else None


def _fits(pieces: Sequence[str], text: str, fields: Fields) -> Iterator[Fields]:
    if not pieces:
        yield from [] if text else [fields]
        return
    name, rest = _field_of(pieces[0]), pieces[1:]
    if name in fields or not (name or pieces[0][0] == "*"):
        if text.startswith(spelled := fields.get(name or "", pieces[0])):
            yield from _fits(rest, text[len(spelled) :], fields)
        return
    for end in range(bool(name), len(text.partition("/")[0]) + 1):
        # Two fields with nothing between them part where letters meet digits.
        joined = name and rest and _field_of(rest[0])
        if not joined or text[end - 1].isdigit() != text[end : end + 1].isdigit():
            yield from _fits(rest, text[end:], fields | {name: text[:end]} if name else fields)


def _nfc(text: str) -> str:
    return unicodedata.normalize("NFC", text)
