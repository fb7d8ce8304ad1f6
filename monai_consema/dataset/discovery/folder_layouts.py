"""From the mask files of one folder to its cases: a file each, or a file for each structure."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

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
#: Stands for the file of a case that only its folder names.
_IN_FOLDER = "mask.nii"


class _StructureFile(NamedTuple):
    """What the path of a file that holds one structure says."""

    structure: str
    #: The path without the structure: case_7.nii for case_7_liver.nii.
    case_path: Path


_Structures = dict[Path, _StructureFile]


@dataclass(frozen=True, eq=False)
class MaskEntry:
    """One mask of one case, as found in a folder or by a pattern. It may have several files."""

    source: Path | StructureFiles
    name: str
    key: PairingKey = field(default_factory=PairingKey)
    #: The path inside the folder, without its suffix.
    literal_name: str = ""
    #: What the name is made from; two files with the same parts are surely of one case.
    parts: Key = ()
    #: The values of the fields of the pattern that found it.
    fields: Mapping[str, str] = field(default_factory=dict)

    @property
    def file_names(self) -> FileNames:
        """What becomes of objections to its name. A pattern's fields overrule them."""
        return "ignore" if self.fields else "refuse"

    @property
    def path(self) -> Path:
        """Its first file."""
        return paths_of(self.source)[0]


def list_sources(entries: Sequence[MaskEntry]) -> str:
    """List the paths of the first few entries, for a message."""
    return abbreviate(entry.source for entry in entries)


class Layout:
    """How a folder's masks make cases: with a file each, or with a file for each structure.

    case_1/liver.nii and case_1/spleen.nii are one case with two structures. case_1.nii and
    case_2.nii are two cases.
    """

    def __init__(self, listing: MaskFiles, labels: Collection[str] = ()) -> None:
        """``labels`` holds the ``name_key`` of each structure that the user has named."""
        self.root, self._listing = listing.root, listing
        self._structures: _Structures = {}
        if not listing.alone:
            self._structures = _find_structures(self.root, listing.masks, labels)
        files = self._structures.values()
        files_per_case = Counter(_key_of_case(file.case_path).exact for file in files)
        #: Whether some case has a file for each of several structures.
        self.is_split = max(files_per_case.values(), default=0) > 1
        names = sorted({file.structure for file in files}) if self.is_split else []
        any_is_known = any(is_anatomy(name) or name_key(name) in labels for name in names)
        #: Structures that are taken for such only because they stand in each case's folder.
        self.presumed_structures = [] if any_is_known else names

    def entries(self, *, by_structure: bool = False) -> list[MaskEntry]:
        """Return an entry for each case.

        ``by_structure`` says that the folder to pair with has a file for each structure. Then even
        a lone file's name is its label.
        """
        if self._listing.alone:
            (path,) = self._listing.paths
            key = pairing_key(Path(f"{case_name_of(os.path.abspath(path))}.nii"))
            return [MaskEntry(path, case_name_of(path.name), key, literal_name=stem_of(path.name))]
        split = self._split_cases() if self.is_split or by_structure else []
        paths = self._listing.masks
        if split:
            paths = [path for path in paths if path not in self._structures]
        split_keys = {entry.key.exact for entry in split}
        label_maps = {path for path in paths if pairing_key(path).exact in split_keys}
        self._listing.pass_over("label maps beside a file for each structure", label_maps)
        return [*split, *self._whole_cases([path for path in paths if path not in label_maps])]

    def _split_cases(self) -> list[MaskEntry]:
        """Return an entry for each case whose files are named after structures."""
        self._structures |= _named_alike(self._listing, self._structures)
        paths_by_case = defaultdict(list)
        for path in sorted(self._structures):
            paths_by_case[_key_of_case(self._structures[path].case_path)].append(path)
        return [self._split_case(key, paths) for key, paths in paths_by_case.items()]

    def _split_case(self, key: PairingKey, paths: Sequence[Path]) -> MaskEntry:
        """Return the entry of one case, and check that it has each structure only once."""
        case_path = self._structures[paths[0]].case_path
        folders = [part for part in case_path.parent.parts if not MASK_FOLDERS.fullmatch(part)]
        parts = case_parts(Path(*folders, case_path.name), by_folder=case_path.name == _IN_FOLDER)
        name = parts[-1] if case_path.name.startswith("sub-") else "_".join(parts)
        if name == stem_of(_IN_FOLDER):
            # The root itself is the folder of the one case.
            root = Path(os.path.abspath(self.root))
            name = root.parent.name if MASK_FOLDERS.fullmatch(root.name) else root.name
        files = tuple((self._structures[path].structure, self.root / path) for path in paths)
        counts = Counter(name_key(structure) for structure, _ in files)
        twins = [path for structure, path in files if counts[name_key(structure)] > 1]
        if twins:
            raise CaseError(
                Message(
                    name, f"is ambiguous: it has two files for one structure: {abbreviate(twins)}"
                )
            )
        return MaskEntry(StructureFiles(files), name, key, literal_name=name, parts=parts)

    def _whole_cases(self, paths: Sequence[Path]) -> list[MaskEntry]:
        """Return an entry for each file, with any further masks of its image joined to it.

        Entries that would share a name, as case_1_seg and case_1_gt would, keep their literal ones.
        """
        further_masks = _second_masks(self.root, paths)
        numbered = numbered_stems(paths)
        joined = {path for masks in further_masks.values() for path in masks}
        paths = [path for path in paths if path not in joined]
        all_one_stem = len(paths) > 1 and len({stem_of(path.name) for path in paths}) == 1
        entries = []
        for path in paths:
            parts = case_parts(path, by_folder=all_one_stem, numbered=numbered)
            literal = "_".join((*path.parent.parts, stem_of(path.name)))
            source: Path | StructureFiles = self.root / path
            if path in further_masks:
                masks = (path, *further_masks[path])
                source = StructureFiles(tuple((None, self.root / mask) for mask in masks))
            key = pairing_key(path, by_folder=all_one_stem)
            entries.append(MaskEntry(source, "_".join(parts), key, literal, parts))
        name_counts = Counter(casefolded(entry.name) for entry in entries)
        for place, entry in enumerate(entries):
            if name_counts[casefolded(entry.name)] > 1:
                entries[place] = replace(entry, name=entry.literal_name)
        return entries


def _key_of_case(case_path: Path) -> PairingKey:
    """Return the pairing key of a ``_StructureFile``'s case."""
    return pairing_key(case_path, by_folder=case_path.name == _IN_FOLDER)


def _find_structures(root: Path, paths: Sequence[Path], labels: Collection[str]) -> _Structures:
    """Return the files that hold one structure each, going by their paths.

    The liver of case_1 may be liver/case_1.nii, case_1/liver.nii or case_1_liver.nii. An unknown
    word counts as a structure where folders repeat it, or where most files beside it name anatomy.
    """
    if _has_a_folder_per_structure(paths):
        return {
            path: _StructureFile(path.parent.name, path.parent.parent / path.name)
            for path in paths
            if is_anatomy(path.parent.name)
        }
    by_folder = defaultdict(list)
    for path in paths:
        if not is_only_a_role(stem_of(path.name)):
            by_folder[path.parent].append(path)
    repeated = _repeated_names(by_folder)

    structures = {}
    for folder, files in by_folder.items():
        stems = [stem_of(path.name) for path in files]
        like_the_others = len(repeated) > 1 and any(path.name in repeated for path in files)
        if like_the_others:
            _check_repeats_are_clear(root, stems, repeated, labels)
        anatomy_count = sum(is_anatomy(stem) for stem in stems)
        mostly_anatomy = anatomy_count > 1 and 2 * anatomy_count > len(files)
        for path, stem in zip(files, stems, strict=True):
            name = structure_of(path)
            if not name and (like_the_others or mostly_anatomy) and not visits_in(stem):
                name = without_roles(stem)
            if name:
                case, structure = split_structure(stem)
                case_file = f"{case}.nii" if case and structure == name else _IN_FOLDER
                structures[path] = _StructureFile(name, folder / case_file)
    return structures


def _has_a_folder_per_structure(paths: Sequence[Path]) -> bool:
    """Return whether numbered names recur in folders named after anatomy: liver/1 and spleen/1."""
    counts = Counter(path.name for path in paths if is_anatomy(path.parent.name))
    return max(counts.values(), default=0) > 1 and all(re.search(r"\d", name) for name in counts)


def _repeated_names(by_folder: Mapping[Path, Sequence[Path]]) -> list[str]:
    """Return the file names that recur among the subfolders that hold several files."""
    counts: Counter[str] = Counter()
    for folder, files in by_folder.items():
        if folder != Path() and len(files) > 1:
            counts.update(path.name for path in files)
    return sorted(name for name, count in counts.items() if count > 1)


def _check_repeats_are_clear(
    root: Path, stems: Sequence[str], repeated: Sequence[str], labels: Collection[str]
) -> None:
    """Check that a folder's names, which other folders repeat, are visits or structures.

    They pass if all are visits, if most are words, or if one is a label. 001 and 002 do not.
    """
    if all(visits_in(stem) for stem in stems):
        return
    words = [stem for stem in stems if is_anatomy(stem) or not re.search(r"\d", stem)]
    if 2 * len(words) > len(stems):
        return
    if any(name_key(without_roles(stem_of(name))) in labels for name in repeated):
        return
    raise CaseError(
        Message(
            root,
            f"is ambiguous: its folders each hold several files of the same names "
            f"({abbreviate(repeated, 3)}), which may be cases, slices or structures. A "
            "pattern can say which",
        )
    )


def _named_alike(listing: MaskFiles, known: _Structures) -> _Structures:
    """Return the binary masks that have another word just where a neighbour has its structure.

    Beside case_1_liver.nii, case_1_stent.nii holds the structure "stent". One file is read for each
    such word.
    """
    # For each folder: the text before and after a structure's name, and the case that it tells.
    surroundings: dict[Path, dict[tuple[str, str], Path]] = defaultdict(dict)
    for path, file in known.items():
        before, structure, after = path.name.rpartition(file.structure)
        if structure and before:
            surroundings[path.parent][before, after] = file.case_path
    alike = {}
    is_binary: dict[str, bool] = {}
    for path in listing.masks:
        if path in known:
            continue
        for (before, after), case_path in surroundings[path.parent].items():
            match = re.fullmatch(f"{re.escape(before)}(.+){re.escape(after)}", path.name)
            if not match or is_only_a_role(match[1]) or visits_in(match[1]):
                continue
            word = match[1]
            if word not in is_binary:
                values = values_in(listing.root / path)
                is_binary[word] = values is not None and len(values) < 2
            if is_binary[word]:
                alike[path] = _StructureFile(word, case_path)
    return alike


def _second_masks(root: Path, paths: Sequence[Path]) -> dict[Path, list[Path]]:
    """Return the further masks of each image by its first one, and warn that they are joined.

    Beside NAME_mask, NAME_mask_1 holds another lesion of the same image.
    """
    by_stem = {path.parent / stem_of(path.name): path for path in paths}
    further = defaultdict(list)
    for path in paths:
        numbered = _SECOND_MASK.fullmatch(stem_of(path.name))
        if numbered and (first := by_stem.get(path.parent / numbered[1])):
            further[first].append(path)
    if further:
        example = next(iter(further.values()))[0]
        warn(
            Message(
                root,
                f"{pluralize(len(further), 'case')} with further masks, such as {example}: each "
                "case's masks are joined. If they are other raters' masks, list the ones to use "
                "with --cases",
            )
        )
    return further


def structures_in(folder: Path) -> Path | StructureFiles:
    """Return the mask that one case's folder holds, where a table's cell names that folder.

    That is its only file, or a file for each structure, such as liver.nii and spleen.nii. Anything
    else, such as numbered slices or visits, gives the folder back.
    """
    try:
        paths = list_masks(folder).masks
    except CaseError:
        return folder
    if len(paths) == 1:
        return folder / paths[0]
    files = []
    for path in paths:
        stem = stem_of(path.name)
        if is_only_a_role(stem):
            continue
        if re.fullmatch(r"[\d_-]+", stem) or visits_in(path.name):
            return folder
        files.append((structure_of(path) or without_roles(stem), folder / path))
    return StructureFiles(tuple(files)) if files else folder
