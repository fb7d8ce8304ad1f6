"""The mask files in a folder, without the scans and by-products that lie among them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from monai_consema.data.raw_image import spatial
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.voxel_interpretation import interpret
from monai_consema.dataset.discovery.nnunet_folds import POSTPROCESSED, is_pooled
from monai_consema.dataset.names.path_words import pairing_key, role_of, words_in
from monai_consema.dataset.names.vocabulary import BY_PRODUCTS
from monai_consema.errors import CaseError, ConsemaError, ScanError, collecting_warnings, warn
from monai_consema.files.folders import list_folder
from monai_consema.formats import SUFFIXES, read_file, stem_of, suffix_of
from monai_consema.formats.dicom.frame_geometry import holds_a_mask, is_image
from monai_consema.messages import Message
from monai_consema.text import abbreviate, pluralize

#: Where a format does not compress, a case's scans are no larger than its masks.
_MOST_TIES = 6


@dataclass
class MaskFiles:
    root: Path
    #: Relative to the root.
    masks: list[Path]
    passed_over: dict[str, list[Path]] = field(default_factory=dict)
    #: The user named this one file, and not its folder.
    alone: bool = False

    @property
    def paths(self) -> list[Path]:
        return [self.root / path for path in self.masks]

    @property
    def files(self) -> list[Path]:
        return [*self.paths, *(self.root / p for paths in self.passed_over.values() for p in paths)]

    @property
    def notes(self) -> list[str]:
        return [
            f"Passed over {pluralize(len(paths), 'file')} as {reason}: "
            f"{abbreviate((path.name for path in paths), 3)}."
            for reason, paths in self.passed_over.items()
        ]

    def pass_over(self, reason: str, paths: Iterable[Path]) -> None:
        """Unless nothing would be left."""
        if 0 < len(dropped := set(paths)) < len(self.masks):
            self.passed_over.setdefault(reason, []).extend(sorted(dropped))
            self.masks = [path for path in self.masks if path not in dropped]

    def pass_over_companions(self) -> None:
        beside = (path for path in self.masks if suffix_of(path.name) == ".npz")
        self.pass_over("probabilities, which are read with their masks where needed", beside)

    def pass_over_scans(self) -> None:
        """By their voxels alone, where most cases have one beside their mask."""
        owners, by_suffix = _owners(self.masks), defaultdict(list)
        files = Counter(owners.values())
        for path in (path for path in self.masks if files[owners[path]] > 1):
            by_suffix[suffix_of(path.name)].append(path)
        values: dict[Path, tuple[int, ...] | None] = {}
        for paths in by_suffix.values():
            sizes = {path: _size_of(self.root / path) for path in paths}
            top = max(sizes.values())
            largest = [path for path in paths if sizes[path] == top][:_MOST_TIES]
            if any(values_in(self.root / path) is None for path in largest):
                values |= {path: values_in(self.root / path) for path in paths}
        scans = [path for path, own in values.items() if own is None]
        # A soft map looks like a scan too, but has no mask beside it, unless an empty one.
        with_mask = {owners[path] for path in self.masks if values.get(path, (1,))}
        if 2 * len(with_mask & {owners[path] for path in scans}) > len(files):
            self.pass_over("scans", scans)


def _owners(paths: Sequence[Path]) -> dict[Path, object]:
    """What tells each file's case: a folder of the case's own, or else its rarest word."""
    words = {path: words_in(str(path.parent / stem_of(path.name))) for path in paths}
    uses = Counter(word for own in words.values() for word in set(own))
    names = Counter(path.name for path in paths)
    own_folders = {
        path.parent
        for path in paths
        if path.parent.name and (names[path.name] > 1 or path.parent.name in path.name)
    }
    if len(own_folders) < 2:
        own_folders = set()
    return {
        path: path.parent if path.parent in own_folders else min(own or [""], key=uses.__getitem__)
        for path, own in words.items()
    }


def _size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def values_in(path: Path) -> tuple[int, ...] | None:
    """A mask's label values, or None for a scan. What cannot be read passes for a binary mask."""
    try:
        with collecting_warnings():
            stored = read_file(path)
            values = interpret(spatial(stored.data)[:1], ReadPlan(), stored.encoding).values
    except ConsemaError as error:
        return None if isinstance(error, ScanError) else (1,)
    return (1,) if stored.parts else values


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    entries, above = list_folder(folder), above | {folder.resolve()}
    for entry in entries:
        if entry.is_dir():
            if entry.resolve() not in above:
                yield from _walk(entry, above)
        elif suffix_of(entry.name) not in (None, ".dcm") or _is_dicom_mask(entry, entries):
            yield entry
        elif not suffix_of(entry.name) and entry.is_file() and holds_a_mask(entry):
            warn(
                Message(
                    entry, "is a DICOM mask, but is passed over. To use it, end its name in .dcm"
                )
            )


def _is_dicom_mask(path: Path, beside: Sequence[Path]) -> bool:
    """Not a slice of a scan, nor the DICOM copy of a mask that lies beside it."""
    if suffix_of(path.name) != ".dcm" or is_image(path):
        return False
    return not any(
        stem_of(other.name) == stem_of(path.name) and suffix_of(other.name) not in (None, ".dcm")
        for other in beside
    )


def all_files(root: Path) -> MaskFiles:
    sifted = MaskFiles(root, [path.relative_to(root) for path in _walk(root)])
    if not sifted.masks:
        raise CaseError(Message(root, f"holds no mask files ({', '.join(SUFFIXES)})"))
    return sifted


def _is_archive(path: Path) -> bool:
    # Imported late, since every command would pay for them.
    import tarfile
    import zipfile

    return zipfile.is_zipfile(path) or tarfile.is_tarfile(path)


def list_masks(root: Path) -> MaskFiles:
    if root.is_file():
        unknown = not suffix_of(root.name) and ".img" not in root.name.lower()
        if unknown and _is_archive(root):
            raise CaseError(Message(root, "is an archive: unpack it, and pass the folder"))
        return MaskFiles(root.parent, [Path(root.name)], alone=True)
    sifted = all_files(root)
    sifted.pass_over_companions()
    copies = [path for path in sifted.masks if path.parts[0] == POSTPROCESSED]
    if copies and is_pooled(root):
        sifted.pass_over("nnU-Net's postprocessed copies", copies)
    extra = (path for path in sifted.masks if BY_PRODUCTS.fullmatch(stem_of(path.name)))
    sifted.pass_over("single annotations", extra)
    sifted.pass_over("scans", _named_scans(sifted))
    sifted.pass_over_scans()
    return sifted


def _named_scans(sifted: MaskFiles) -> list[Path]:
    """A name is only a hint, as predictions are named after their scans. The voxels decide."""
    by_role = defaultdict(list)
    for path in sifted.masks:
        by_role[role_of(path)].append(path)
    if len(by_role) == 1:
        return []
    scans, marked = [], set[tuple[str, ...]]()
    for (role, _), paths in by_role.items():
        if role == "scan" and values_in(sifted.root / paths[0]) is None:
            scans += paths
        if role == "mask":
            marked.update(pairing_key(path).exact for path in paths)
    unmarked = by_role.get((None, ""), [])
    rival = next((path for path in unmarked if pairing_key(path).exact in marked), None)
    if rival and values_in(sifted.root / rival) is None:
        scans += [path for path in unmarked if values_in(sifted.root / path) is None]
    return scans
