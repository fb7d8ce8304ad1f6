"""Trying a pairing out on the user's files, before a message offers it."""

from __future__ import annotations

import filecmp
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Literal

from monai_consema.data.file_structures import names_of
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.voxel_interpretation import interpret
from monai_consema.dataset.discovery.mask_files import size_of, values_in
from monai_consema.dataset.manifest import Manifest, ManifestRow, StructureFiles, paths_of
from monai_consema.dataset.manifest_rows import file_on_both_sides
from monai_consema.dataset.names.file_kinds import FileKinds
from monai_consema.dataset.names.patterns import is_pattern
from monai_consema.dataset.pairing.by_pattern import manifest_of_patterns
from monai_consema.errors import ConsemaError, ScanError, collecting_warnings
from monai_consema.formats import read_file
from monai_consema.formats.nnunet import with_declared_names
from monai_consema.morphology.cropped_mask import CroppedMask

#: These bound the work, however many cases there are.
_MOST_KINDS_READ = 16
_PAIRS_COMPARED_BY_BYTES = 12
_PAIRS_COMPARED_BY_VOXELS = 3

#: A grey picture, or a scan that is scaled from 0 to 1, passes for probabilities.
_Content = Literal["mask", "probabilities", "scan"]


class Trial:
    """The test that all advice on pairing must pass: it pairs distinct masks, and no scans.

    All names are paired, but few files are read. The largest of each kind stands for that kind,
    since scans compress worse than masks.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        self._kind_of = cache(FileKinds(files).kind_of)
        self._values_in = cache(values_in)
        self._content_of = cache(_content_of)
        self._foreground = cache(_foreground)
        self._names_in = cache(_names_in)
        by_kind = defaultdict(list)
        for path in sorted(files, key=size_of, reverse=True):
            by_kind[self._kind_of(path)].append(path)
        self._known_kinds = set(by_kind)
        #: The file that stands for each kind. Those of the kinds with the largest files come first.
        self._examples: dict[Hashable, Path] = {}
        for kind in list(by_kind)[:_MOST_KINDS_READ]:
            self._examples[kind] = by_kind[kind][0]

    def _example_like(self, path: Path) -> Path | None:
        """Return the file that stands for this one, or None if its kind is not to be read."""
        kind = self._kind_of(path)
        # A pattern may match files that the listing of its folder had passed over.
        if kind not in self._known_kinds and len(self._examples) < 2 * _MOST_KINDS_READ:
            self._examples.setdefault(kind, path)
        return self._examples.get(kind)

    def _values_like(self, path: Path) -> tuple[int, ...] | None:
        """Stand in for ``values_in``: return None if a file's kind is of scans."""
        example = self._example_like(path)
        if example and self._values_in(example) is None:
            return None
        return (1,)

    def masks_among(self, paths: Sequence[Path], *, soft: bool = False) -> list[Path]:
        """Return the paths without the scans. With ``soft``, probabilities count as masks."""
        return [path for path in paths if self._is_a_mask(self._example_like(path), soft)]

    def any_holds_probabilities(self, paths: Sequence[Path]) -> bool:
        """Return whether some of the files would be masks only with a threshold."""
        return self.masks_among(paths, soft=True) != self.masks_among(paths)

    def _is_a_mask(self, path: Path | None, soft: bool) -> bool:
        content = self._content_of(path) if path else "mask"
        return content == "mask" or (soft and content == "probabilities")

    def manifest_of(self, patterns: Sequence[str], *, soft: bool = False) -> Manifest | None:
        """Return the manifest that these patterns give, or None if they are not to be offered."""
        if not all(is_pattern(pattern) for pattern in patterns):
            return None
        try:
            with collecting_warnings() as warnings:
                manifest = manifest_of_patterns(patterns, read_values=self._values_like)
        except ConsemaError:
            return None
        return manifest if not warnings and self.accepts(manifest, soft=soft) else None

    def accepts(self, manifest: Manifest, *, soft: bool = False) -> bool:
        """Return whether most cases are usable, and each is a pair of distinct masks.

        With ``soft``, the predictions may be probabilities.
        """
        cases = manifest.cases
        if len(cases) <= len(manifest.problems):
            return False
        if any(file_on_both_sides(row) for row in cases):
            return False
        preds = [path for row in cases for path in paths_of(row.pred)]
        truths = [path for row in cases for path in paths_of(row.truth)]
        if not (self._are_all_masks(preds, soft) and self._are_all_masks(truths, soft=False)):
            return False
        if not self._can_match_structures(cases):
            return False
        sample = cases[:_PAIRS_COMPARED_BY_BYTES]
        return 3 * sum(self._is_a_copy(row) for row in sample) < len(sample)

    def _can_match_structures(self, cases: Sequence[ManifestRow]) -> bool:
        """Return whether structures that are files on one side only can be found on the other.

        The other side must name some of them, or be a label map against binary masks. So c1_unet
        and c1_swin are no structures of a binary c1.
        """
        structures, label_map = _structures_against_one_file(cases)
        if label_map is None:
            return True
        if names := self._names_in(label_map):
            return not names.isdisjoint(structures)
        are_binary = all(self._value_count(path) <= 1 for path in structures.values())
        return are_binary and self._value_count(label_map) > 1

    def _value_count(self, path: Path) -> int:
        """Count the values other than 0 in the file that stands for this one, if that is read."""
        example = self._example_like(path)
        if example is None:
            return 0
        return len(set(self._values_in(example) or ()) - {0})

    def needs_values(self, manifest: Manifest) -> bool:
        """Return whether only ``--labels`` can say which values of a label map the files are."""
        _, label_map = _structures_against_one_file(manifest.cases)
        return label_map is not None and not self._names_in(label_map)

    def _are_all_masks(self, paths: Sequence[Path], soft: bool) -> bool:
        """Check the kind of each file, and the largest file too, whose kind may be unread."""
        largest = max(paths, key=size_of, default=None)
        all_kinds_pass = len(self.masks_among(paths, soft=soft)) == len(paths)
        return all_kinds_pass and self._is_a_mask(largest, soft)

    def _is_a_copy(self, row: ManifestRow) -> bool:
        """Return whether a prediction is a copy of its ground truth. Empty masks may be equal."""
        if row.truth is None:
            return False
        pred, truth = paths_of(row.pred)[0], paths_of(row.truth)[0]
        try:
            return filecmp.cmp(pred, truth, shallow=False) and bool(self._values_in(pred))
        except OSError:
            return False

    def overlap(self, manifest: Manifest) -> float:
        """Return the mean Dice of a few pairs as they are stored, by which to order the offers."""
        dices = []
        for row in manifest.cases[:_PAIRS_COMPARED_BY_VOXELS]:
            pred, truth = (self._foreground(paths_of(mask)[0]) for mask in (row.pred, row.truth))
            if pred and truth and pred.shape == truth.shape and pred.count + truth.count:
                dices.append(2 * pred.overlap_count(truth) / (pred.count + truth.count))
        return mean(dices) if dices else 0


def _structures_against_one_file(
    cases: Sequence[ManifestRow],
) -> tuple[dict[str, Path], Path | None]:
    """Return a file of each structure, by its ``name_key``, and the largest file that is whole.

    They come from the cases in which only one side has a file for each structure.
    """
    structures: dict[str, Path] = {}
    whole_files: list[Path] = []
    for row in cases:
        for mask, other in ((row.pred, row.truth), (row.truth, row.pred)):
            if isinstance(mask, StructureFiles) and not isinstance(other, StructureFiles):
                structures.update((name_key(name or ""), path) for name, path in mask.files)
                whole_files += paths_of(other)
    return structures, max(whole_files, key=size_of, default=None)


def _names_in(path: Path) -> set[str]:
    """Return the ``name_key`` of each structure that a file names."""
    with suppress(ConsemaError), collecting_warnings():
        header = with_declared_names(read_file(path, voxels=False), path)
        return {name_key(name) for name in names_of(header) or ()}
    return set()


def _foreground(path: Path) -> CroppedMask | None:
    """Read the voxels of a file that are not 0, or return None if it cannot be read."""
    with suppress(ConsemaError), collecting_warnings():
        return CroppedMask.of(spatial(read_file(path).data)[0] != 0)
    return None


def _content_of(path: Path) -> _Content:
    """Read a file, and return what it holds.

    One that cannot be read passes for a mask, since a flag or its scan may be all that it lacks.
    """
    try:
        with collecting_warnings():
            image = read_file(path)
    except ConsemaError as error:
        return "scan" if isinstance(error, ScanError) else "mask"
    error_as_mask = _error_in(image, ReadOptions(), is_truth=True)
    if error_as_mask is None:
        return "mask"
    if _error_in(image, ReadOptions(threshold=0.5), is_truth=False) is None:
        return "probabilities"
    return "scan" if isinstance(error_as_mask, ScanError) else "mask"


def _error_in(image: RawImage, options: ReadOptions, *, is_truth: bool) -> ConsemaError | None:
    """Return what keeps an image's first channel from being read as a mask, if anything."""
    try:
        with collecting_warnings():
            interpret(spatial(image.data)[:1], ReadPlan(options), image.encoding, is_truth=is_truth)
    except ConsemaError as error:
        return error
    return None
