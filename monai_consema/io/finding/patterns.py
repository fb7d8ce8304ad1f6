"""Paths with fields, such as ``truth/{subject}/{view}_*.nii.gz``, and the files that they match."""

from __future__ import annotations

import difflib
import itertools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path

from monai_consema.errors import CaseError, SettingsError, some, warn
from monai_consema.io.finding.sifting import entries_of
from monai_consema.io.formats import ending_of, stem_of

Fields = dict[str, str]

_WILD = re.compile(r"(\{\w+\}|\*+)")
#: Two fields with nothing between them part where letters meet digits.
_LETTERS_MEET_DIGITS = r"(?:(?<=\d)(?=\D)|(?<=\D)(?=\d))"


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
                f"{self}: does not exist. In a pattern, a field is one word in braces: {{subject}}"
            )
        self._parts[-1] = self._parts[-1].removesuffix(".*")
        self._ending = ending_of(self._parts[-1])
        self._parts[-1] = self._parts[-1][: -len(self._ending or "") or None]
        self._shortest, self._longest = self._regex(greedy=False), self._regex(greedy=True)
        self.fields = list(self._shortest.groupindex)

    def __str__(self) -> str:
        return self.text

    def _regex(self, *, greedy: bool) -> re.Pattern[str]:
        source = ""
        for part in self._parts:
            pieces = [piece for piece in _WILD.split(part) if piece]
            for before, piece in itertools.pairwise(["", *pieces]):
                name = piece[1:-1].casefold()
                if piece[0] != "{":
                    source += "[^/]*" if piece[0] == "*" else re.escape(piece)
                elif not name.isidentifier():
                    raise SettingsError(f"{self}: the name of {piece} must begin with a letter")
                elif f"(?P<{name}>" in source:
                    source += f"(?P={name})"
                else:
                    source += _LETTERS_MEET_DIGITS if before.startswith("{") else ""
                    source += f"(?P<{name}>[^/]+{'' if greedy and '*' not in part else '?'})"
            source += "/"
        return re.compile(source[:-1])

    def readings(self, path: Path) -> list[Fields]:
        """With each field as short as it can be and, if that differs, as long."""
        ending = ending_of(path.name)
        if self._ending not in (None, ending) or not path.is_relative_to(self.root):
            return []
        whole = _nfc(path.relative_to(self.root).as_posix())
        text = whole[: -len(ending or "") or None]
        found = [regex.fullmatch(text) for regex in (self._shortest, self._longest)]
        values = dict.fromkeys(match.groups() for match in found if match)
        return [dict(zip(self.fields, own, strict=True)) for own in values]

    def _candidates(self, folder: Path, parts: list[str]) -> Iterator[Path]:
        wanted = re.compile(".*".join(map(re.escape, _WILD.split(parts[0])[::2])))
        for entry in entries_of(folder):
            if len(parts) == 1:
                yield entry
            elif entry.is_dir() and wanted.fullmatch(_nfc(entry.name)):
                yield from self._candidates(entry, parts[1:])

    @cached_property
    def _found(self) -> dict[Path, list[Fields]]:
        paths = self._candidates(self.root, self._parts)
        return {path: readings for path in paths if (readings := self.readings(path))}

    @property
    def certain_values(self) -> set[tuple[str, str]]:
        """Fields and their values, from the names that fit in only one way."""
        return {item for own in self._found.values() if len(own) == 1 for item in own[0].items()}

    def matches(self, known: Collection[tuple[str, str]] = ()) -> dict[Path, Fields]:
        """Files and folders. ``known``: the other side's certain values."""
        found, sure = self._found, self.certain_values.union(known)
        # Text that every name shares is no field's whole value.
        constant = set.intersection(*[{*own[0].items()} for own in found.values()] or [set()])
        chosen, unclear = {}, []
        for path, own in found.items():
            support = [(len(sure & {*f.items()}), -len(constant & {*f.items()})) for f in own]
            chosen[path] = own[support.index(max(support))]
            if support.count(max(support)) > 1:
                unclear.append(path)
        if unclear:
            read = some(f"{name} = {value}" for name, value in chosen[unclear[0]].items())
            warn(
                f"{unclear[0]}: fits {self} in more than one way, and is read as {read}. If that "
                "is wrong, spell more of the name out, or give each of its parts a field"
            )
        return chosen

    def no_match(self) -> CaseError:
        files = [
            str(Path(folder, name))
            for folder, _, names in itertools.islice(os.walk(self.root), 200)
            for name in sorted(names)[:20]
            if ending_of(name) and not name.startswith(".")
        ]
        wanted = _WILD.sub("", stem_of(self.text))
        nearest = sorted(difflib.get_close_matches(wanted, files, 3, 0))
        shown = f"The nearest are {some(nearest)}" if files else f"{self.root} holds no masks"
        return CaseError(f"{self}: matches no file. {shown}")


def _nfc(text: str) -> str:
    return unicodedata.normalize("NFC", text)
