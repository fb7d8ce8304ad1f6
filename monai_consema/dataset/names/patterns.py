"""Paths with fields, such as ``truth/{subject}/{view}_*.nii.gz``, and the files that they match."""

from __future__ import annotations

import difflib
import itertools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from monai_consema.errors import CaseError, SettingsError, warn
from monai_consema.files.folders import list_folder
from monai_consema.files.links import walk_files
from monai_consema.formats import stem_of, suffix_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate

#: The value of each field in one path.
Fields = dict[str, str]

#: A field in braces, or stars.
_WILD = re.compile(r"(\{[^\W\d]\w*\}|\*+)")
#: How many files are looked at for the names nearest to a pattern that matches none.
_MOST_COMPARED = 4000


def is_pattern(text: str | os.PathLike[str]) -> bool:
    """Return whether text has braces or stars, and is not the name of a real file or folder."""
    return bool(re.search(r"[{}*]", os.fspath(text))) and not os.path.exists(text)


class Pattern:
    """A path in which each ``{field}`` and ``*`` stands for a part of one name.

    Example:
        >>> pattern = Pattern("truth/{subject}_{view}.nii.gz")
        >>> pattern.fields, pattern.readings(Path("truth/p7_axial.nii.gz"))
        (['subject', 'view'], [{'subject': 'p7', 'view': 'axial'}])
    """

    def __init__(self, text: str | os.PathLike[str]) -> None:
        self.text = os.fspath(text)
        path = Path(os.path.expanduser(text))
        #: The deepest folder that is spelled out.
        self.root = next(above for above in path.parents if not is_pattern(above))
        self._parts = [_nfc(part) for part in path.relative_to(self.root).parts]
        if re.search("[{}]", _WILD.sub("", "".join(self._parts))):
            raise SettingsError(
                Message(
                    self,
                    "does not exist. In a pattern, a field is one word in braces: {subject}",
                )
            )
        file_name = self._parts[-1].removesuffix(".*")
        #: None where any format will do.
        self._suffix = suffix_of(file_name)
        self._parts[-1] = _without_suffix(file_name, self._suffix)
        #: Fixed text, fields and stars, in their order.
        self._pieces = [piece for piece in _WILD.split("/".join(self._parts)) if piece]
        self.fields: list[str] = []
        for piece in self._pieces:
            name = _field_of(piece)
            if name and name not in self.fields:
                self.fields.append(name)

    def __str__(self) -> str:
        return self.text

    def word_before(self, field: str) -> str:
        """Return the word in front of a field, as "case" in case_{subject}, or else ""."""
        match = re.search(rf"([^\W\d_]+)[-_. ]?\{{{field}\}}", "/".join(self._parts), re.IGNORECASE)
        return match[1] if match else ""

    def readings(self, path: Path) -> list[Fields]:
        """Return every way in which a path fits, those with the shortest fields first."""
        suffix = suffix_of(path.name)
        if self._suffix not in (None, suffix) or not path.is_relative_to(self.root):
            return []
        text = _without_suffix(_nfc(path.relative_to(self.root).as_posix()), suffix)
        # A star can take several lengths for the same values of the fields.
        distinct = dict.fromkeys(tuple(fields.items()) for fields in _fits(self._pieces, text, {}))
        return [dict(items) for items in distinct]

    def _candidates(self, folder: Path, parts: list[str]) -> Iterator[Path]:
        """Yield what lies at the pattern's depth, where each name on the way could fit."""
        fixed_texts = _WILD.split(parts[0])[::2]
        wanted = re.compile(".*".join(map(re.escape, fixed_texts)), re.DOTALL)
        for entry in list_folder(folder):
            name = _nfc(entry.name)
            if len(parts) == 1:
                # Only its start must fit, as a suffix may follow.
                if wanted.match(name):
                    yield entry
            elif wanted.fullmatch(name) and entry.is_dir():
                yield from self._candidates(entry, parts[1:])

    @cached_property
    def _ways_by_path(self) -> dict[Path, list[Fields]]:
        """The paths that fit, each with the ways in which it does."""
        ways_by_path = {}
        for path in self._candidates(self.root, self._parts):
            if ways := self.readings(path):
                ways_by_path[path] = ways
        case_fields = [name for name in self.fields if name != "structure"]
        if "subject" in case_fields:
            return _lengthened(ways_by_path, "subject")
        if len(case_fields) == 1:
            return _lengthened(ways_by_path, case_fields[0])
        return ways_by_path

    def leave_to(self, other: Pattern) -> None:
        """Stop matching the other pattern's files, if this one matches them all, and more.

        Beside out/{case}_gt, the pattern out/{case} then matches p1 and no longer p1_gt.
        """
        paths = {os.path.abspath(path): path for path in self._ways_by_path}
        other_paths = {os.path.abspath(path) for path in other._ways_by_path}
        if other_paths < paths.keys():
            for path in other_paths:
                del self._ways_by_path[paths[path]]

    @property
    def certain_values(self) -> set[tuple[str, str]]:
        """Fields and their values, from the names that fit in only one way."""
        values: set[tuple[str, str]] = set()
        for ways in self._ways_by_path.values():
            if len(ways) == 1:
                values.update(ways[0].items())
        return values

    def matches(self, known: Collection[tuple[str, str]] = ()) -> dict[Path, Fields]:
        """Return the files and folders that fit, each with the values of its fields.

        A name that fits in several ways is read in the one with the most certain values. ``known``
        adds those of another pattern. Under {subject}_{view}, "a_b_c" has the subject "a_b" if
        another name has shown the view "c". A tie gets a warning, unless the pattern has a star.
        """
        certain = self.certain_values.union(known)
        has_star = "*" in "".join(self._pieces)
        chosen, unclear = {}, []
        for path, ways in self._ways_by_path.items():
            support = [len(certain.intersection(fields.items())) for fields in ways]
            chosen[path] = ways[support.index(max(support))]
            if support.count(max(support)) > 1 and not has_star:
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
        """Return the error for a pattern that matches nothing. It shows the most similar paths."""
        files = []
        with suppress(CaseError):  # a folder that cannot be listed is not the error here
            for path in itertools.islice(walk_files(self.root), _MOST_COMPARED):
                if suffix_of(path.name):
                    files.append(str(path))
        wanted = _WILD.sub("", stem_of(self.text))
        nearest = sorted(difflib.get_close_matches(wanted, files, n=3, cutoff=0))
        shown = f"The nearest are {abbreviate(nearest)}" if files else f"{self.root} holds no masks"
        return CaseError(Message(self, f"matches no file. {shown}"))


def _lengthened(ways_by_path: dict[Path, list[Fields]], field: str) -> dict[Path, list[Fields]]:
    """Drop the shortest values of a field for as long as they are the same in every name.

    Text that every name shares is not all of what tells a case. Under {subject}_*, the subjects of
    case_01_a and case_02_a are "case_01" and "case_02", and not "case".
    """
    while len(ways_by_path) > 1:
        shortest_values = {ways[0][field] for ways in ways_by_path.values()}
        if len(shortest_values) > 1:
            break
        longer = {}
        for path, ways in ways_by_path.items():
            longer[path] = [fields for fields in ways if fields[field] not in shortest_values]
        if not all(longer.values()):
            break
        ways_by_path = longer
    return ways_by_path


def _without_suffix(text: str, suffix: str | None) -> str:
    """Cut a suffix off by its length, since the text may have it in capitals."""
    return text[: -len(suffix)] if suffix else text


def _field_of(piece: str) -> str | None:
    """Return the name of the field that a piece is, or None for fixed text and stars."""
    return piece[1:-1].casefold() if piece[0] == "{" else None


def _fits(pieces: Sequence[str], text: str, fields: Fields) -> Iterator[Fields]:
    """Yield every way in which the pieces spell the text, by backtracking.

    ``fields`` holds the values so far. A field takes at least one character, and a star may take
    none. Neither takes a slash.
    """
    if not pieces:
        if not text:
            yield fields
        return
    piece, rest = pieces[0], pieces[1:]
    name = _field_of(piece)
    longest = len(text.partition("/")[0])
    if name is None and piece.startswith("*"):
        for end in range(longest + 1):
            yield from _fits(rest, text[end:], fields)
    elif name is None or name in fields:
        # A field that comes again must have the same value again.
        fixed = piece if name is None else fields[name]
        if text.startswith(fixed):
            yield from _fits(rest, text[len(fixed) :], fields)
    else:
        field_follows = bool(rest) and _field_of(rest[0]) is not None
        for end in range(1, longest + 1):
            # Two fields with nothing between them part where letters meet digits.
            if field_follows and text[end - 1].isdigit() == text[end : end + 1].isdigit():
                continue
            yield from _fits(rest, text[end:], fields | {name: text[:end]})


def _nfc(text: str) -> str:
    """Return text with its accents composed, since file systems differ in how they store them."""
    return unicodedata.normalize("NFC", text)
