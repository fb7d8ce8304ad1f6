"""Looking up, in a folder or by a pattern, the files of the case that a file elsewhere is of."""

from __future__ import annotations

import itertools
import os
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType

from monai_consema.data.labels import casefolded, name_key
from monai_consema.dataset.discovery.layouts import Layout, MaskEntry, list_sources
from monai_consema.dataset.discovery.mask_files import MaskFiles, all_files, list_masks
from monai_consema.dataset.manifest import ManifestRow, StructureFiles
from monai_consema.dataset.manifest_rows import files_of, with_members
from monai_consema.dataset.names.path_words import (
    Key,
    PairingKey,
    case_key,
    case_name_of,
    is_only_a_role,
    pairing_key,
    role_of,
)
from monai_consema.dataset.names.patterns import Fields, Pattern, is_pattern
from monai_consema.dataset.names.vocabulary import MODALITIES
from monai_consema.errors import CaseError, UnmatchedError
from monai_consema.formats import stem_of, suffix_of
from monai_consema.formats.dicom.frame_geometry import is_image
from monai_consema.messages import Message
from monai_consema.text import abbreviate

_NONE: Mapping[str, str] = MappingProxyType({})


class _Index(ABC):
    @abstractmethod
    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        """Several only for scans, one for each modality."""

    def match(
        self, other: str | Path, name: str = "", fields: Mapping[str, str] = _NONE
    ) -> MaskEntry:
        return self.matches(other, name, fields)[0]


class FolderIndex(_Index):
    def __init__(self, root: Path, *, scans: bool = False, labels: Collection[str] = ()) -> None:
        """``scans``: the folder's scans are wanted, and not its masks."""
        self.root, self._scans = root, scans
        if scans and root.is_dir():
            paths = [path for path in all_files(root).masks if suffix_of(path.name) != ".dcm"]
            self.files = [root / path for path in paths]
            wanted = [path for path in paths if role_of(path)[0] != "mask"] or paths
            by_folder = len(wanted) > 1 and len({stem_of(path.name) for path in wanted}) == 1
            self.entries = [
                MaskEntry(root / path, "", _scan_key(path, by_folder)) for path in wanted
            ]
        else:
            sifted = list_masks(root)
            self.files, self.entries = sifted.files, Layout(sifted, labels).entries()
        self._exact: dict[str, list[MaskEntry]] = defaultdict(list)
        self._rough: dict[str, list[MaskEntry]] = defaultdict(list)
        for entry in self.entries:
            self._exact[entry.key.exact[-1]].append(entry)
            self._rough[entry.key.rough[-1]].append(entry)

    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        """By the file's own name, then its folder's, then the case's ``name``."""
        relative = Path(*Path(os.path.abspath(other)).parts[1:])
        own, folder = pairing_key(relative), pairing_key(relative, by_folder=True)
        literal = case_key((*relative.parent.parts, stem_of(relative.name)))
        exact = literal, own.exact, folder.exact, case_key([name] if name else [])
        for key, known in [*((key, self._exact) for key in exact), (own.rough, self._rough)]:
            named = [e for e in known.get(key[-1], []) if e.key.agrees_with(own)] if key else []
            found = [e for e in named if key[-len(e.key.exact) :] == e.key.exact] or named
            # Any of a case's modalities shows its grid.
            if len(found) == 1 or (self._scans and len({e.key.exact for e in found}) == 1):
                return [*found, *self._further_channels(found[0].path, name)]
            if found:
                raise CaseError(Message(other, f"is ambiguous: it matches {list_sources(found)}"))
        advice = "If it is named otherwise there, give a pattern"
        raise UnmatchedError(
            Message(other, f"is unmatched: no file of its name in {self.root}. {advice}")
        )

    def _further_channels(self, first: Path, name: str) -> list[MaskEntry]:
        """nnU-Net puts a channel's number after the case's name, which may end in one itself."""
        stem = stem_of(first.name)
        if not (self._scans and stem.endswith("_0000" * (1 + name.endswith("_0000")))):
            return []
        names = (first.name.replace(stem, f"{stem[:-4]}{n:04d}") for n in itertools.count(1))
        return [
            MaskEntry(p, "") for p in itertools.takewhile(Path.exists, map(first.with_name, names))
        ]


def _scan_key(path: Path, by_folder: bool) -> PairingKey:
    modality = re.fullmatch(MODALITIES, stem_of(path.name), re.IGNORECASE)
    return pairing_key(path, by_folder=by_folder or bool(modality))


class PatternIndex(_Index):
    """An entry for each combination of the fields' values, ``structure`` aside."""

    def __init__(
        self, pattern: Pattern, *, scans: bool = False, known: Collection[tuple[str, str]] = ()
    ) -> None:
        self.pattern, self._scans = pattern, scans
        self.fields = [name for name in pattern.fields if name != "structure"]
        found = pattern.matches(known)
        found = {path: own for path, own in found.items() if scans or _may_be_a_mask(path)}
        if not found:
            raise pattern.no_match()
        self.files = list(found)
        sifted = MaskFiles(pattern.root, [path.relative_to(pattern.root) for path in found])
        if not scans and len({_values(own, self.fields) for own in found.values()}) < len(found):
            sifted.pass_over_companions()
            sifted.pass_over_scans()
        by_case = defaultdict(list)
        for path in sifted.paths:
            by_case[_values(found[path], self.fields)].append((found[path], path))
        self.entries, self.notes = [*map(self._entry, by_case.values())], sifted.notes
        self._by_values: dict[Key, dict[Key, list[MaskEntry]]] = {}

    def _entry(self, files: Sequence[tuple[Fields, Path]]) -> MaskEntry:
        (first, path), names = files[0], [name_key(own.get("structure", "")) for own, _ in files]
        fields = {name: first[name] for name in self.fields}
        name = "_".join(fields.values()) or Path(os.path.abspath(path)).parent.name
        twins = [path for (_, path), own in zip(files, names, strict=True) if names.count(own) > 1]
        if twins and not self._scans:
            raise CaseError(
                Message(
                    self.pattern,
                    f"is ambiguous: {abbreviate(twins, 3)} are all the case {name!r}. "
                    "Give what tells them apart a field, such as {view} or {structure}, or spell "
                    "it out",
                )
            )
        if "structure" not in first and len(files) == 1:
            return MaskEntry(path, name, fields=fields)
        source = StructureFiles(tuple((own.get("structure"), path) for own, path in files))
        return MaskEntry(source, name, fields=fields)

    def by_values(self, names: Sequence[str]) -> dict[Key, list[MaskEntry]]:
        if tuple(names) not in self._by_values:
            found = self._by_values[tuple(names)] = {}
            for entry in self.entries:
                found.setdefault(_values(entry.fields, names), []).append(entry)
        return self._by_values[tuple(names)]

    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        """By the fields that both have. Failing any, by the values that its name holds."""
        if shared := [field for field in self.fields if field in fields]:
            found = self.by_values(shared).get(_values(fields, shared), [])
        else:
            own = case_name_of(os.fspath(other))
            own = "" if re.fullmatch(MODALITIES, own, re.IGNORECASE) else own
            above = Path(os.path.abspath(other)).parent.parts[::-1]
            with_folders = (" ".join([own, *above[: n + 1]]) for n in range(len(self.fields)))
            tries = [(name, False), (own, False), *((text, True) for text in with_folders)]
            found = next(filter(None, itertools.starmap(self._named_in, tries)), [])
        if len(found) > 1 and not (self._scans and shared):
            raise CaseError(Message(other, f"is ambiguous: it matches {list_sources(found)}"))
        if not found:
            raise UnmatchedError(Message(other, f"is unmatched: {self.pattern} has no file for it"))
        return found

    @cached_property
    def _telling(self) -> list[str]:
        """Without the fields that the others settle, as a subject settles its site."""
        telling = list(self.fields)
        for field in sorted(self.fields, key=lambda name: len(self.by_values([name]))):
            rest = [name for name in telling if name != field]
            telling = rest if rest and len(self.by_values(rest)) == len(self.entries) else telling
        return telling

    @cached_property
    def _spellings(self) -> dict[Key, set[tuple[str, str]]]:
        found = defaultdict(set)
        for field, value in (item for entry in self.entries for item in entry.fields.items()):
            found[_spelled(value)].add((field, casefolded(value)))
        return dict(found)

    def _named_in(self, text: str, with_folders: bool) -> list[MaskEntry]:
        runs, held = _runs(text), defaultdict(set)
        for field, value in (item for run in runs for item in self._spellings.get(run, ())):
            held[field].add(value)
        found = [
            entry
            for values in itertools.product(*(sorted(held[field]) for field in self._telling))
            for entry in self.by_values(self._telling).get(values, [])
            if all(casefolded(entry.fields[field]) in own for field, own in held.items())
            and self._is_no_coincidence(entry, _spelled(text), runs, with_folders)
        ]
        # Of case_1 and case_2, site_1_case_2 shares more with the second.
        lengths = [max(map(len, runs & _runs(e.path.as_posix())), default=0) for e in found]
        return [e for e, length in zip(found, lengths, strict=True) if length == max(lengths)]

    def _is_no_coincidence(
        self, entry: MaskEntry, words: Key, runs: set[Key], with_folders: bool
    ) -> bool:
        """The 2 of case_2 also stands in other_2, in case_99_visit_2, and in batch_2/case_99."""
        own = set(_spelled(entry.path.relative_to(self.pattern.root).as_posix()))
        if all(word in own or is_only_a_role(word) for word in words):
            return True
        number_fits = next(filter(str.isdigit, words), None) in own
        for field in self._telling:
            value, before = _spelled(entry.fields[field]), self.pattern.word_before(field)
            lead = () if is_only_a_role(before) else _spelled(before)
            by_number = any(map(str.isdigit, value)) and (
                with_folders or (not lead and value[0].isdigit())
            )
            if (*lead, *value) not in runs or (by_number and not number_fits):
                return False
        return True


def _may_be_a_mask(path: Path) -> bool:
    """A planning system exports contours, slices, plans and doses into one folder."""
    suffix = suffix_of(path.name)
    return suffix is not None and not (suffix == ".dcm" and is_image(path))


def _values(fields: Mapping[str, str], names: Sequence[str]) -> Key:
    return tuple(casefolded(fields[name]) for name in names)


def _spelled(text: str) -> Key:
    return tuple(re.findall(r"[^\W\d_]+|\d+", casefolded(text)))


def _runs(text: str) -> set[Key]:
    """Every stretch of its words and numbers."""
    words = _spelled(text)
    return {words[start:stop] for stop in range(len(words) + 1) for start in range(stop)}


Index = FolderIndex | PatternIndex


def index_of(
    text: str | os.PathLike[str], *, scans: bool = False, labels: Collection[str] = ()
) -> Index:
    if is_pattern(text):
        return PatternIndex(Pattern(text), scans=scans)
    return FolderIndex(Path(text), scans=scans, labels=labels)


def with_members_from(indexes: Sequence[Index], row: ManifestRow) -> ManifestRow:
    if not indexes:
        return row
    if not files_of(row.pred):
        raise CaseError(
            Message(row.id.name, "has no file name by which to find its members in folders")
        )
    found = (index.match(files_of(row.pred)[0], row.id.name, row.fields) for index in indexes)
    return with_members(row, [entry.source for entry in found])
