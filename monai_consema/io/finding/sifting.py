"""The mask files in a folder, without the scans and by-products that lie among them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from monai_consema.errors import CaseError, ConsemaError, ScanError, collecting_warnings
from monai_consema.io.finding.path_words import key_of, role_of
from monai_consema.io.finding.vocabulary import BY_PRODUCTS
from monai_consema.io.formats import ENDINGS, ending_of, format_of, npz, read_file, stem_of
from monai_consema.io.formats.dicom.planes import is_image
from monai_consema.masks.interpretation import interpret
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import spatial


@dataclass
class Sifted:
    root: Path
    #: Relative to the root.
    masks: list[Path]
    passed_over: dict[str, list[Path]] = field(default_factory=dict)

    def pass_over(self, reason: str, paths: Iterable[Path]) -> None:
        if dropped := set(paths):
            self.passed_over.setdefault(reason, []).extend(self.root / p for p in sorted(dropped))
            self.masks = [path for path in self.masks if path not in dropped]


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise CaseError(f"{folder}: cannot be listed: {error.strerror}") from None
    above |= {folder.resolve()}
    for entry in entries:
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        if entry.is_dir():
            if entry.resolve() not in above:
                yield from _walk(entry, above)
        elif ending_of(entry.name) not in (None, ".dcm") or _is_dicom_mask(entry, entries):
            yield entry


def _is_dicom_mask(path: Path, beside: Sequence[Path]) -> bool:
    """Not a slice of a scan, nor the DICOM copy of a mask that lies beside it."""
    if ending_of(path.name) != ".dcm" or is_image(path):
        return False
    return not any(
        stem_of(other.name) == stem_of(path.name) and ending_of(other.name) not in (None, ".dcm")
        for other in beside
    )


def all_files(root: Path) -> Sifted:
    if not root.is_dir():
        raise CaseError(f"{root}: does not exist")
    sifted = Sifted(root, [path.relative_to(root) for path in _walk(root)])
    if not sifted.masks:
        raise CaseError(f"{root}: holds no mask files ({', '.join(ENDINGS)})")
    return sifted


def sift(root: Path) -> Sifted:
    sifted = all_files(root)
    beside = [path for path in sifted.masks if format_of(path.name) is npz.FORMAT]
    if len(beside) < len(sifted.masks):
        sifted.pass_over("probabilities, which are read with their masks where needed", beside)
    extra = [path for path in sifted.masks if BY_PRODUCTS.fullmatch(stem_of(path.name))]
    if len(extra) < len(sifted.masks):
        sifted.pass_over("single annotations", extra)
    sifted.pass_over("scans", _scans(sifted))
    return sifted


def _scans(sifted: Sifted) -> list[Path]:
    """A name is only a hint, as predictions are named after their scans. The voxels decide."""
    by_role = defaultdict(list)
    for path in sifted.masks:
        by_role[role_of(path)].append(path)
    if len(by_role) == 1:
        return []
    scans = []
    for (role, _), paths in by_role.items():
        if role == "scan" and _is_scan(sifted.root / paths[0]):
            scans += paths
    marked = {
        key_of(path).key for (role, _), paths in by_role.items() if role == "mask" for path in paths
    }
    unmarked = by_role.get((None, ""), [])
    rival = next((path for path in unmarked if key_of(path).key in marked), None)
    if rival and _is_scan(sifted.root / rival):
        scans += [path for path in unmarked if _is_scan(sifted.root / path)]
    return scans if len(scans) < len(sifted.masks) else []


def _is_scan(path: Path) -> bool:
    try:
        with collecting_warnings():
            stored = read_file(path)
            interpret(spatial(stored.data)[:1], Reading(), stored.encoding)
    except ConsemaError as error:
        return isinstance(error, ScanError)
    return False
