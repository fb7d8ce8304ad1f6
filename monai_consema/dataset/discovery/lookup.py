"""Looking a case up in a folder or by a pattern, given one of its files from elsewhere.

This finds a prediction's scans and members, and the ground truth of an image in a MONAI pipeline.
"""

from __future__ import annotations

import itertools
import os
import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType

from monai_consema.data.labels import casefolded, name_key
from monai_consema.dataset.discovery.folder_layouts import Layout, MaskEntry
from monai_consema.dataset.discovery.mask_files import (
    MaskFiles,
    ValueReader,
    all_files,
    list_masks,
    values_in,
)
from monai_consema.dataset.discovery.name_matching import (
    Group,
    Pair,
    index_by,
    look_up,
    pair_all,
    refuse_tie,
)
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

_NO_FIELDS: Mapping[str, str] = MappingProxyType({})


class _Index(ABC):
    """The masks or the scans of a folder or a pattern, ready to be looked up by their case."""

    @abstractmethod
    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        """Return the entries of the case that the file ``other`` is of.

        There are several only for scans, one for each modality. ``name`` and ``fields`` are the
        case's, and may be empty.

        Raises:
            UnmatchedError: If there is none.
            CaseError: If several cases fit.
        """

    def match(
        self, other: str | Path, name: str = "", fields: Mapping[str, str] = _NO_FIELDS
    ) -> MaskEntry:
        """Return the first of ``matches``, which for masks is the only one."""
        return self.matches(other, name, fields)[0]


class FolderIndex(_Index):
    """The masks or the scans of a plain folder, looked up by their names."""

    def __init__(self, root: Path, *, scans: bool = False, labels: Collection[str] = ()) -> None:
        """``scans`` says that the folder's scans are wanted, and not its masks."""
        self.root, self._scans = root, scans
        if scans and root.is_dir():
            paths = [path for path in all_files(root).masks if suffix_of(path.name) != ".dcm"]
            self.files = [root / path for path in paths]
            self.entries = _scan_entries(root, paths)
        else:
            listing = list_masks(root)
            self.files = listing.files
            self.entries = Layout(listing, labels).entries()
        self._exact = index_by(self.entries, lambda entry: entry.key.exact[-1])
        self._rough = index_by(self.entries, lambda entry: entry.key.rough[-1])

    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        on_tie = _pair_modalities if self._scans else refuse_tie
        entries = look_up(other, self._candidates(other, name), on_tie)
        if not entries:
            advice = "If it is named otherwise there, give a pattern"
            raise UnmatchedError(
                Message(other, f"is unmatched: no file of its name in {self.root}. {advice}")
            )
        return [*entries, *self._further_channels(entries[0].path, name)]

    def _candidates(self, other: str | Path, name: str) -> Iterator[list[MaskEntry]]:
        """Yield the entries that fit each key of a file, from its strictest key to its loosest.

        They go by the file's own name, then its folder's, then the case's ``name``, and last by its
        name without details. So case_7/out.nii finds out.nii, or else case_7.nii.
        """
        path = Path(*Path(os.path.abspath(other)).parts[1:])
        key = pairing_key(path)
        literal = case_key((*path.parent.parts, stem_of(path.name)))
        yield _entries_under(literal, self._exact, key)
        yield _entries_under(key.exact, self._exact, key)
        yield _entries_under(pairing_key(path, by_folder=True).exact, self._exact, key)
        if name:
            yield _entries_under(case_key([name]), self._exact, key)
        yield _entries_under(key.rough, self._rough, key)

    def _further_channels(self, first: Path, name: str) -> list[MaskEntry]:
        """Return the scans case_7_0001, case_7_0002 and so on that lie beside case_7_0000.

        nnU-Net puts a channel's number after the case's name, which may end in one itself.
        """
        stem = stem_of(first.name)
        first_channel = "_0000_0000" if name.endswith("_0000") else "_0000"
        if not (self._scans and stem.endswith(first_channel)):
            return []
        channels = []
        for number in itertools.count(1):
            path = first.with_name(first.name.replace(stem, f"{stem[:-4]}{number:04d}"))
            if not path.exists():
                break
            channels.append(MaskEntry(path, ""))
        return channels


def _pair_modalities(group: Group) -> list[Pair] | None:
    """Break a tie between scans that are all of one case, such as case_7/t1 and case_7/flair."""
    is_one_case = len({scan.key.exact for scan in group.right}) == 1
    return pair_all(group) if is_one_case else None


def _entries_under(
    parts: Key, by_last_part: Mapping[str, list[MaskEntry]], key: PairingKey
) -> list[MaskEntry]:
    """Return the entries under the last of ``parts`` whose details agree with ``key``.

    Those whose folders fit too are preferred: (data, site_a, case_7) finds site_a/case_7 alone, and
    not site_b/case_7.
    """
    same_name = [entry for entry in by_last_part.get(parts[-1], []) if entry.key.agrees_with(key)]
    same_folders = [
        entry for entry in same_name if parts[-len(entry.key.exact) :] == entry.key.exact
    ]
    return same_folders or same_name


def _scan_entries(root: Path, paths: Sequence[Path]) -> list[MaskEntry]:
    """Return an entry for each file that is not named as a mask, or for all if all are.

    A file that is named only after its modality, as case_7/t1.nii is, goes by its folder.
    """
    scans = [path for path in paths if role_of(path)[0] != "mask"] or paths
    all_one_stem = len(scans) > 1 and len({stem_of(path.name) for path in scans}) == 1
    entries = []
    for path in scans:
        key = pairing_key(path, by_folder=all_one_stem or _is_a_modality(stem_of(path.name)))
        entries.append(MaskEntry(root / path, "", key))
    return entries


def _is_a_modality(name: str) -> bool:
    return bool(re.fullmatch(MODALITIES, name, re.IGNORECASE))


class PatternIndex(_Index):
    """The masks or the scans that a pattern matches, looked up by the values of its fields.

    It has an entry for each combination of those values, ``structure`` aside.
    """

    def __init__(
        self,
        pattern: Pattern,
        *,
        scans: bool = False,
        known: Collection[tuple[str, str]] = (),
        read_values: ValueReader = values_in,
    ) -> None:
        """``scans`` says that scans are wanted. ``known`` is as in ``Pattern.matches``."""
        self.pattern, self._scans = pattern, scans
        #: The fields that tell a case.
        self.fields = [name for name in pattern.fields if name != "structure"]
        matched = pattern.matches(known)
        if not scans:
            matched = {path: fields for path, fields in matched.items() if _may_be_a_mask(path)}
        if not matched:
            raise pattern.no_match()
        self.files = list(matched)
        listing = MaskFiles(pattern.root, [path.relative_to(pattern.root) for path in matched])
        case_count = len({values_of(fields, self.fields) for fields in matched.values()})
        if not scans and case_count < len(matched):
            listing.pass_over_companions()
            listing.pass_over_scans(read_values)
        self.notes = listing.notes
        by_case = defaultdict(list)
        for path in listing.paths:
            by_case[values_of(matched[path], self.fields)].append((matched[path], path))
        self.entries = [self._entry(files) for files in by_case.values()]
        self._indexes: dict[Key, dict[Key, list[MaskEntry]]] = {}

    def _entry(self, files: Sequence[tuple[Fields, Path]]) -> MaskEntry:
        """Return the entry of one case's files. Two masks of one structure are an error."""
        first_fields, first_path = files[0]
        case_fields = {name: first_fields[name] for name in self.fields}
        name = "_".join(case_fields.values()) or Path(os.path.abspath(first_path)).parent.name
        structures = tuple((fields.get("structure"), path) for fields, path in files)
        counts = Counter(name_key(structure or "") for structure, _ in structures)
        twins = [path for structure, path in structures if counts[name_key(structure or "")] > 1]
        if twins and not self._scans:
            raise CaseError(
                Message(
                    self.pattern,
                    f"is ambiguous: {abbreviate(twins, 3)} are all the case {name!r}. "
                    "Give what tells them apart a field, such as {view} or {structure}, or spell "
                    "it out",
                )
            )
        if "structure" not in first_fields and len(files) == 1:
            return MaskEntry(first_path, name, fields=case_fields)
        return MaskEntry(StructureFiles(structures), name, fields=case_fields)

    def _by_fields(self, names: Sequence[str]) -> dict[Key, list[MaskEntry]]:
        """Return the entries under their values of these fields, in lower case."""
        if tuple(names) not in self._indexes:
            index = index_by(self.entries, lambda entry: values_of(entry.fields, names))
            self._indexes[tuple(names)] = index
        return self._indexes[tuple(names)]

    def matches(self, other: str | Path, name: str, fields: Mapping[str, str]) -> list[MaskEntry]:
        """Look a case up by the fields that both have, or else by the values in its name."""
        shared = [field for field in self.fields if field in fields]
        if shared:
            same_values = self._by_fields(shared).get(values_of(fields, shared), [])
            # Scans that differ only in fields that the case lacks are its modalities.
            entries = look_up(other, [same_values], pair_all if self._scans else refuse_tie)
        else:
            entries = look_up(other, self._candidates(other, name), refuse_tie)
        if not entries:
            raise UnmatchedError(Message(other, f"is unmatched: {self.pattern} has no file for it"))
        return entries

    def _candidates(self, other: str | Path, name: str) -> Iterator[list[MaskEntry]]:
        """Yield the entries named in the case's name, in the file's, and then in its folders' too.

        One more folder is added each time, up to as many as there are fields.
        """
        yield self._named_in(name, with_folders=False)
        file_name = case_name_of(os.fspath(other))
        if _is_a_modality(file_name):
            file_name = ""
        yield self._named_in(file_name, with_folders=False)
        folders = Path(os.path.abspath(other)).parent.parts[::-1]
        for depth in range(1, len(self.fields) + 1):
            yield self._named_in(" ".join([file_name, *folders[:depth]]), with_folders=True)

    @cached_property
    def _identifying_fields(self) -> list[str]:
        """The fields, without those that the others settle, as a subject settles its site."""
        identifying = list(self.fields)
        for field in sorted(self.fields, key=lambda name: len(self._by_fields([name]))):
            rest = [name for name in identifying if name != field]
            if rest and len(self._by_fields(rest)) == len(self.entries):
                identifying = rest
        return identifying

    @cached_property
    def _values_by_tokens(self) -> dict[Key, set[tuple[str, str]]]:
        """Each field and value of the entries, under the tokens of that value."""
        values = defaultdict(set)
        for entry in self.entries:
            for field, value in entry.fields.items():
                values[_tokens(value)].add((field, casefolded(value)))
        return dict(values)

    def _named_in(self, text: str, *, with_folders: bool) -> list[MaskEntry]:
        """Return the entries whose values stand in the text.

        Under case_{subject}, "case_7_out" names case_7, and not case_77. ``with_folders`` says that
        the text holds the names of folders too.
        """
        runs = _runs(text)
        named_values = defaultdict(set)
        for run in runs:
            for field, value in self._values_by_tokens.get(run, ()):
                named_values[field].add(value)
        choices = [sorted(named_values[field]) for field in self._identifying_fields]
        entries = []
        for values in itertools.product(*choices):
            for entry in self._by_fields(self._identifying_fields).get(values, []):
                # The text need not name the other fields, but must not contradict them.
                agrees = all(
                    casefolded(entry.fields[field]) in named
                    for field, named in named_values.items()
                )
                if agrees and self._is_no_coincidence(entry, _tokens(text), runs, with_folders):
                    entries.append(entry)
        # Of case_1 and case_2, site_1_case_2 shares more with the second.
        lengths = {entry: _longest_shared_run(runs, entry.path) for entry in entries}
        return [entry for entry in entries if lengths[entry] == max(lengths.values())]

    def _is_no_coincidence(
        self, entry: MaskEntry, tokens: Key, runs: set[Key], with_folders: bool
    ) -> bool:
        """Return whether a text, given as its tokens and runs, holds an entry's values on purpose.

        The 2 of case_2 also stands in other_2, in case_99_visit_2, and in batch_2/case_99. So a
        value must follow the word that the pattern puts before it. For a bare number, or with
        folders, the text's first number must be in the entry's path too.
        """
        entry_tokens = set(_tokens(entry.path.relative_to(self.pattern.root).as_posix()))
        if all(token in entry_tokens or is_only_a_role(token) for token in tokens):
            return True
        first_number = next((token for token in tokens if token.isdigit()), None)
        for field in self._identifying_fields:
            value = _tokens(entry.fields[field])
            word_before = self.pattern.word_before(field)
            prefix = () if is_only_a_role(word_before) else _tokens(word_before)
            if (*prefix, *value) not in runs:
                return False
            if any(token.isdigit() for token in value) and first_number not in entry_tokens:
                is_bare_number = not prefix and value[0].isdigit()
                if with_folders or is_bare_number:
                    return False
        return True


def _may_be_a_mask(path: Path) -> bool:
    """Return whether a file is of a known format, and is no DICOM file of another kind.

    A planning system exports contours, slices, plans and doses into one folder.
    """
    suffix = suffix_of(path.name)
    return suffix is not None and not (suffix == ".dcm" and is_image(path))


def values_of(fields: Mapping[str, str], names: Sequence[str]) -> Key:
    """Return the values of these fields, in lower case."""
    return tuple(casefolded(fields[name]) for name in names)


def _tokens(text: str) -> Key:
    """Split text into its words and numbers: "Case7_b" gives ("case", "7", "b")."""
    return tuple(re.findall(r"[^\W\d_]+|\d+", casefolded(text)))


def _runs(text: str) -> set[Key]:
    """Return every stretch of a text's tokens: "a_7" gives ("a",), ("7",) and ("a", "7")."""
    tokens = _tokens(text)
    return {tokens[start:stop] for stop in range(len(tokens) + 1) for start in range(stop)}


def _longest_shared_run(runs: set[Key], path: Path) -> int:
    """Return how many tokens in a row a path has in common with a text, given as its runs."""
    return max((len(run) for run in runs & _runs(path.as_posix())), default=0)


Index = FolderIndex | PatternIndex


def index_of(
    text: str | os.PathLike[str], *, scans: bool = False, labels: Collection[str] = ()
) -> Index:
    """Return the index of a pattern, or of a folder or a file."""
    if is_pattern(text):
        return PatternIndex(Pattern(text), scans=scans)
    return FolderIndex(Path(text), scans=scans, labels=labels)


def with_members_from(indexes: Sequence[Index], row: ManifestRow) -> ManifestRow:
    """Return the row with one more member from each index, found by its prediction's name."""
    if not indexes:
        return row
    if not files_of(row.pred):
        raise CaseError(
            Message(row.id.name, "has no file name by which to find its members in folders")
        )
    entries = (index.match(files_of(row.pred)[0], row.id.name, row.fields) for index in indexes)
    return with_members(row, [entry.source for entry in entries])
