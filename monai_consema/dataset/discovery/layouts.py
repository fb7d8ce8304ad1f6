"""From the mask files of one folder to its cases: a file each, or a file for each structure."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from monai_consema.data.labels import casefolded, name_key
from monai_consema.dataset.discovery.mask_files import MaskFiles, list_masks, values_in
from monai_consema.dataset.manifest import FileNames, StructureFiles, paths_of
from monai_consema.dataset.names.path_words import (
    Key,
    PairingKey,
    case_name_of,
    case_parts,
    is_anatomy,
    is_only_a_role,
    numbered_stems,
    pairing_key,
    split_structure,
    structure_of,
    visits_in,
    without_roles,
)
from monai_consema.dataset.names.vocabulary import MASK_FOLDERS, MASK_ROLES
from monai_consema.errors import CaseError, warn
from monai_consema.formats import stem_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate, pluralize

_SECOND_MASK = re.compile(rf"(.*[_\-](?:{MASK_ROLES}))[_\-]\d+", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class MaskEntry:
    """One side of one case."""

    source: Path | StructureFiles
    name: str
    key: PairingKey = field(default_factory=PairingKey)
    #: The path inside the folder, without its ending.
    literal_name: str = ""
    #: What the name is made from; two files with the same parts are surely of one case.
    parts: Key = ()
    #: Of the pattern that found it.
    fields: Mapping[str, str] = field(default_factory=dict)

    @property
    def file_names(self) -> FileNames:
        return "ignore" if self.fields else "refuse"

    @property
    def path(self) -> Path:
        return paths_of(self.source)[0]


def list_sources(entries: Sequence[MaskEntry]) -> str:
    return abbreviate(entry.source for entry in entries)


class Layout:
    def __init__(self, sifted: MaskFiles, labels: Collection[str] = ()) -> None:
        """``labels``: the ``name_key`` of each structure that the user has named."""
        self.root, self.sifted = sifted.root, sifted
        #: For each file that names a structure: that name, and the path without it.
        self._structures = {} if sifted.alone else _structures(self.root, sifted.masks, labels)
        sizes = Counter(_key_of_rest(rest).exact for _, rest in self._structures.values())
        #: Whether some case has a file for each of several structures.
        self.is_split = max(sizes.values(), default=0) > 1
        names = sorted({name for name, _ in self._structures.values()}) if self.is_split else []
        known = any(is_anatomy(name) or name_key(name) in labels for name in names)
        #: Structures that are taken for such only because they stand in each case's folder.
        self.presumed_structures = [] if known else names

    def entries(self, *, by_structure: bool = False) -> list[MaskEntry]:
        """``by_structure``: the other side is split, so even a lone file's name is its label."""
        if self.sifted.alone:
            (path,) = self.sifted.paths
            key = pairing_key(Path(f"{case_name_of(os.path.abspath(path))}.nii"))
            return [MaskEntry(path, case_name_of(path.name), key, literal_name=stem_of(path.name))]
        split = self._split_cases() if self.is_split or by_structure else []
        taken = {entry.key.exact for entry in split}
        paths = [path for path in self.sifted.masks if not (split and path in self._structures)]
        merged = {path for path in paths if pairing_key(path).exact in taken}
        self.sifted.pass_over("label maps beside a file for each structure", merged)
        return [*split, *self._whole_cases([path for path in paths if path not in merged])]

    def _split_cases(self) -> list[MaskEntry]:
        files = defaultdict(list)
        self._structures |= _named_alike(self.sifted, self._structures)
        for path, (name, rest) in sorted(self._structures.items()):
            files[_key_of_rest(rest)].append((name, path, rest))
        found = []
        for key, listed in files.items():
            rest = listed[0][2]
            folders = [part for part in rest.parent.parts if not MASK_FOLDERS.fullmatch(part)]
            parts = case_parts(Path(*folders, rest.name), by_folder=rest.name == _IN_FOLDER)
            name = parts[-1] if rest.name.startswith("sub-") else "_".join(parts)
            if name == stem_of(_IN_FOLDER):
                own = Path(os.path.abspath(self.root))
                name = (own.parent if MASK_FOLDERS.fullmatch(own.name) else own).name
            names = [name_key(structure) for structure, *_ in listed]
            if twins := [self.root / path for s, path, _ in listed if names.count(name_key(s)) > 1]:
                raise CaseError(
                    Message(
                        name,
                        f"is ambiguous: it has two files for one structure: {abbreviate(twins)}",
                    )
                )
            source = StructureFiles(tuple((s, self.root / path) for s, path, _ in listed))
            found.append(MaskEntry(source, name, key, literal_name=name, parts=parts))
        return found

    def _whole_cases(self, paths: Sequence[Path]) -> list[MaskEntry]:
        more, numbered = _second_masks(self.root, paths), numbered_stems(paths)
        seconds = {path for listed in more.values() for path in listed}
        paths = [path for path in paths if path not in seconds]
        one_base_name = len(paths) > 1 and len({stem_of(path.name) for path in paths}) == 1
        found = []
        for path in paths:
            parts = case_parts(path, by_folder=one_base_name, numbered=numbered)
            literal = "_".join((*path.parent.parts, stem_of(path.name)))
            source: Path | StructureFiles = self.root / path
            if path in more:
                source = StructureFiles(tuple((None, self.root / p) for p in (path, *more[path])))
            key = pairing_key(path, by_folder=one_base_name)
            found.append(MaskEntry(source, "_".join(parts), key, literal_name=literal, parts=parts))
        uses = Counter(casefolded(entry.name) for entry in found)
        return [
            replace(e, name=e.literal_name) if uses[casefolded(e.name)] > 1 else e for e in found
        ]


#: Stands for the file of a case that only its folder names.
_IN_FOLDER = "mask.nii"
_Structures = dict[Path, tuple[str, Path]]


def _key_of_rest(rest: Path) -> PairingKey:
    return pairing_key(rest, by_folder=rest.name == _IN_FOLDER)


def _structures(root: Path, paths: Sequence[Path], labels: Collection[str]) -> _Structures:
    in_folder = defaultdict(list)
    for path in paths:
        if not is_only_a_role(stem_of(path.name)):
            in_folder[path.parent].append(path)
    crowded = {folder: files for folder, files in in_folder.items() if len(files) > 1}
    shared = Counter(p.name for folder, files in crowded.items() if folder != Path() for p in files)
    repeated = sorted(name for name, count in shared.items() if count > 1)
    by_anatomy = Counter(p.name for p in paths if any(map(is_anatomy, p.parent.parts[-1:])))
    if max(by_anatomy.values(), default=0) > 1 and all(
        re.search(r"\d", name) for name in by_anatomy
    ):
        return {
            p: (p.parent.name, p.parent.parent / p.name) for p in paths if is_anatomy(p.parent.name)
        }

    found = {}
    for folder, files in in_folder.items():
        stems = {path: stem_of(path.name) for path in files}
        wordy = [s for s in stems.values() if is_anatomy(s) or not re.search(r"\d", s)]
        like_the_others = len(repeated) > 1 and any(path.name in repeated for path in files)
        if (
            like_the_others
            and not all(map(visits_in, stems.values()))
            and 2 * len(wordy) <= len(files)
            and not any(name_key(without_roles(stem_of(name))) in labels for name in repeated)
        ):
            raise CaseError(
                Message(
                    root,
                    f"is ambiguous: its folders each hold several files of the same names "
                    f"({abbreviate(repeated, 3)}), which may be cases, slices or structures. A "
                    "pattern can say which",
                )
            )
        all_structures = like_the_others or 2 * sum(map(is_anatomy, stems.values())) > max(
            len(files), 2
        )
        for path, stem in stems.items():
            name = structure_of(path)
            if all_structures and not name and not visits_in(stem):
                name = without_roles(stem)
            if name:
                rest = split_structure(stem)[0] if split_structure(stem)[1] == name else ""
                found[path] = name, folder / (f"{rest}.nii" if rest else _IN_FOLDER)
    return found


def _named_alike(sifted: MaskFiles, known: _Structures) -> _Structures:
    """Binary masks whose names have another word just where their neighbours have a structure."""
    frames: dict[Path, dict[tuple[str, str], Path]] = defaultdict(dict)
    for path, (name, rest) in known.items():
        before, found, after = path.name.rpartition(name)
        if found and before:
            frames[path.parent][before, after] = rest
    alike, is_binary = {}, {}
    for path in (path for path in sifted.masks if path not in known):
        for (before, after), rest in frames[path.parent].items():
            word = re.fullmatch(f"{re.escape(before)}(.+){re.escape(after)}", path.name)
            if word and not (is_only_a_role(word[1]) or visits_in(word[1])):
                if word[1] not in is_binary:
                    values = values_in(sifted.root / path)
                    is_binary[word[1]] = values is not None and len(values) < 2
                if is_binary[word[1]]:
                    alike[path] = word[1], rest
    return alike


def _second_masks(root: Path, paths: Sequence[Path]) -> dict[Path, list[Path]]:
    """Beside NAME_mask, NAME_mask_1 holds another lesion of the same image."""
    by_stem = {path.parent / stem_of(path.name): path for path in paths}
    more = defaultdict(list)
    for path in paths:
        numbered = _SECOND_MASK.fullmatch(stem_of(path.name))
        if numbered and (first := by_stem.get(path.parent / numbered[1])):
            more[first].append(path)
    if more:
        example = next(iter(more.values()))[0]
        warn(
            Message(
                root,
                f"{pluralize(len(more), 'case')} with further masks, such as {example}: each "
                "case's masks are joined. If they are other raters' masks, list the ones to use "
                "with --cases",
            )
        )
    return more


def structures_in(folder: Path) -> Path | StructureFiles:
    """The side that a folder holds for one case, as a table's cell may name it."""
    try:
        paths = list_masks(folder).masks
    except CaseError:
        return folder
    named = [path for path in paths if not is_only_a_role(stem_of(path.name))]
    if len(paths) == 1 or not named:
        return folder / paths[0] if len(paths) == 1 else folder
    if any(re.fullmatch(r"[\d_-]+", stem_of(p.name)) or visits_in(p.name) for p in named):
        return folder
    names = (structure_of(path) or without_roles(stem_of(path.name)) for path in named)
    return StructureFiles(tuple((n, folder / path) for n, path in zip(names, named, strict=True)))
