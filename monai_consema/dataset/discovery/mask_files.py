"""The mask files in a folder, without the scans and by-products that lie among them."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from monai_consema.data.raw_image import spatial
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.voxel_interpretation import interpret
from monai_consema.dataset.discovery.nnunet_folds import POSTPROCESSED, is_pooled
from monai_consema.dataset.names.path_words import is_anatomy, pairing_key, role_of, words_in
from monai_consema.dataset.names.vocabulary import BY_PRODUCTS
from monai_consema.errors import CaseError, ConsemaError, ScanError, collecting_warnings, warn
from monai_consema.files.links import second_names, walk_files
from monai_consema.formats import SUFFIXES, read_file, stem_of, suffix_of
from monai_consema.formats.dicom.frame_geometry import holds_a_mask, is_image
from monai_consema.messages import Message
from monai_consema.text import abbreviate, pluralize

#: How many equally large files are read in the search for a scan. Where a format does not
#: compress, a case's scans are no larger than its masks.
_MOST_TIES = 6

#: Returns a file's label values, or None for a scan: ``values_in``, or an estimate of it.
ValueReader = Callable[[Path], tuple[int, ...] | None]


@dataclass
class MaskFiles:
    """The masks below one folder, and the files that were passed over as something else."""

    root: Path
    #: Relative to the root.
    masks: list[Path]
    #: By the reason, as a note words it. These are relative to the root too.
    passed_over: dict[str, list[Path]] = field(default_factory=dict)
    #: The user named this one file, and not its folder.
    alone: bool = False

    @property
    def paths(self) -> list[Path]:
        """The masks, with the root in front."""
        return [self.root / path for path in self.masks]

    @property
    def files(self) -> list[Path]:
        """The masks and the files that were passed over, with the root in front."""
        files = self.paths
        for paths in self.passed_over.values():
            files += [self.root / path for path in paths]
        return files

    @property
    def notes(self) -> list[str]:
        """A sentence for each reason that files were passed over for."""
        return [passed_over_note(reason, paths) for reason, paths in self.passed_over.items()]

    def pass_over(self, reason: str, paths: Iterable[Path]) -> None:
        """Stop counting these paths as masks, unless none would be left."""
        dropped = set(paths)
        if 0 < len(dropped) < len(self.masks):
            self.passed_over.setdefault(reason, []).extend(sorted(dropped))
            self.masks = [path for path in self.masks if path not in dropped]

    def pass_over_companions(self) -> None:
        """Pass over the .npz files, which hold the probabilities of the masks beside them."""
        beside = (path for path in self.masks if suffix_of(path.name) == ".npz")
        self.pass_over("probabilities, which are read with their masks where needed", beside)

    def pass_over_scans(self, read_values: ValueReader) -> None:
        """Pass over the files whose voxels are a scan's, if most cases have one beside a mask.

        Of p1_a, p1_b, p2_a and p2_b, the two _a go if they hold intensities and the two _b labels.
        """
        case_of = _guess_cases(self.masks)
        file_counts = Counter(case_of.values())
        suspects = [path for path in self.masks if file_counts[case_of[path]] > 1]
        values = read_if_any_scan(self.root, suspects, read_values)
        scans = [path for path, labels in values.items() if labels is None]
        cases_with_scan = {case_of[path] for path in scans}
        # A soft map looks like a scan too, but has no mask beside it, unless an empty one.
        cases_with_mask = {
            case_of[path] for path in self.masks if path not in values or values[path]
        }
        if 2 * len(cases_with_mask & cases_with_scan) > len(file_counts):
            self.pass_over("scans", scans)


def passed_over_note(reason: str, paths: Sequence[Path]) -> str:
    """Return the sentence that says which files were passed over, and as what."""
    names = abbreviate((path.name for path in paths), 3)
    return f"Passed over {pluralize(len(paths), 'file')} as {reason}: {names}."


def read_if_any_scan(
    root: Path, paths: Sequence[Path], read_values: ValueReader
) -> dict[Path, tuple[int, ...] | None]:
    """Return the values in the files of each format whose largest file is a scan.

    Scans compress worse than masks, so the files of other formats need not be read.
    """
    by_suffix = defaultdict(list)
    for path in paths:
        by_suffix[suffix_of(path.name)].append(path)
    values = {}
    for same_format in by_suffix.values():
        sizes = {path: size_of(root / path) for path in same_format}
        largest_size = max(sizes.values())
        largest = [path for path in same_format if sizes[path] == largest_size]
        if any(read_values(root / path) is None for path in largest[:_MOST_TIES]):
            for path in same_format:
                values[path] = read_values(root / path)
    return values


def _guess_cases(paths: Sequence[Path]) -> dict[Path, Path | str]:
    """Return what tells each file's case: a folder of the case's own, or else its rarest word.

    Among ct_1, ct_2, ct_3, seg_1, seg_2 and seg_3, the files ct_1 and seg_1 both get "1".
    """
    words_by_path = {path: words_in(str(path.parent / stem_of(path.name))) for path in paths}
    word_counts = Counter(word for words in words_by_path.values() for word in set(words))
    name_counts = Counter(path.name for path in paths)
    case_folders = set()
    for path in paths:
        if path.parent.name and (name_counts[path.name] > 1 or path.parent.name in path.name):
            case_folders.add(path.parent)
    cases: dict[Path, Path | str] = {}
    for path, words in words_by_path.items():
        if len(case_folders) > 1 and path.parent in case_folders:
            cases[path] = path.parent
        else:
            cases[path] = min(words, key=lambda word: word_counts[word], default="")
    return cases


def size_of(path: Path) -> int:
    """Return a file's size in bytes, or 0 for a broken link."""
    return path.stat().st_size if path.exists() else 0


def values_in(path: Path) -> tuple[int, ...] | None:
    """Read a file, and return its label values, or None if it is a scan.

    A file that cannot be read, or that is made of parts, passes for a binary mask.
    """
    try:
        with collecting_warnings():
            image = read_file(path)
            values = interpret(spatial(image.data)[:1], ReadPlan(), image.encoding).values
    except ScanError:
        return None
    except ConsemaError:
        return (1,)
    return (1,) if image.parts else values


def _is_scan(path: Path) -> bool:
    """Return whether a file's voxels are a scan's, and no mask's."""
    return values_in(path) is None


def _possible_masks(root: Path) -> Iterator[Path]:
    """Yield the files below a folder that may be masks, by their suffix."""
    by_folder = defaultdict(list)
    for path in walk_files(root):
        by_folder[path.parent].append(path)
    for files in by_folder.values():
        for path in files:
            if suffix_of(path.name) not in (None, ".dcm") or _is_dicom_mask(path, files):
                yield path
            elif not suffix_of(path.name) and path.is_file() and holds_a_mask(path):
                cause = "is a DICOM mask, but is passed over. To use it, end its name in .dcm"
                warn(Message(path, cause))


def _is_dicom_mask(path: Path, beside: Sequence[Path]) -> bool:
    """Return whether a file is DICOM, and neither a scan's slice nor a copy of a mask beside it."""
    if suffix_of(path.name) != ".dcm" or is_image(path):
        return False
    return not any(
        stem_of(other.name) == stem_of(path.name) and suffix_of(other.name) not in (None, ".dcm")
        for other in beside
    )


def all_files(root: Path) -> MaskFiles:
    """Return the files below a folder that may be masks, with none passed over yet."""
    listing = MaskFiles(root, [path.relative_to(root) for path in sorted(_possible_masks(root))])
    if not listing.masks:
        raise CaseError(Message(root, f"holds no mask files ({', '.join(SUFFIXES)})"))
    return listing


def _is_archive(path: Path) -> bool:
    """Return whether a file is a ZIP or tar archive."""
    # Imported late, since every command would pay for them.
    import tarfile
    import zipfile

    return zipfile.is_zipfile(path) or tarfile.is_tarfile(path)


def list_masks(root: Path) -> MaskFiles:
    """List the masks below a folder, or the one file that ``root`` is.

    Probabilities, copies, by-products and scans are passed over, each with a note.
    """
    if root.is_file():
        is_of_no_format = not suffix_of(root.name) and ".img" not in root.name.lower()
        if is_of_no_format and _is_archive(root):
            raise CaseError(Message(root, "is an archive: unpack it, and pass the folder"))
        return MaskFiles(root.parent, [Path(root.name)], alone=True)
    listing = all_files(root)
    listing.pass_over("second names, through linked folders", _linked_again(listing))
    listing.pass_over_companions()
    copies = [path for path in listing.masks if path.parts[0] == POSTPROCESSED]
    if copies and is_pooled(root):
        listing.pass_over("nnU-Net's postprocessed copies", copies)
    by_products = (path for path in listing.masks if BY_PRODUCTS.fullmatch(stem_of(path.name)))
    listing.pass_over("single annotations", by_products)
    listing.pass_over("scans", _named_scans(listing))
    listing.pass_over_scans(values_in)
    return listing


def _linked_again(listing: MaskFiles) -> list[Path]:
    """Return the second names of masks, in the folders where each file's name numbers its case.

    Where the folder tells the case, as in case_7/liver.nii, it may pair by a link's name.
    """
    repeats = second_names(listing.paths)
    case_folders = set()
    for path in repeats:
        stem = stem_of(path.name)
        if is_anatomy(stem) or not re.search(r"\d", stem):
            case_folders.add(path.parent)
    return [path.relative_to(listing.root) for path in repeats if path.parent not in case_folders]


def _named_scans(listing: MaskFiles) -> list[Path]:
    """Return the files that their names set apart from the masks, and that are scans.

    These are case_1_ct beside case_1_seg, or a plain case_1 beside it. A name is only a hint, as
    predictions are named after their scans. So the voxels of one file of each kind decide.
    """
    by_role = defaultdict(list)
    for path in listing.masks:
        by_role[role_of(path)].append(path)
    if len(by_role) == 1:
        return []
    scans = []
    cases_with_mask: set[tuple[str, ...]] = set()
    for (role, _), paths in by_role.items():
        if role == "scan" and _is_scan(listing.root / paths[0]):
            scans += paths
        if role == "mask":
            cases_with_mask.update(pairing_key(path).exact for path in paths)
    without_role = by_role.get((None, ""), [])
    beside_a_mask = (path for path in without_role if pairing_key(path).exact in cases_with_mask)
    example = next(beside_a_mask, None)
    if example and _is_scan(listing.root / example):
        scans += [path for path in without_role if _is_scan(listing.root / path)]
    return scans
