"""The table of cases in folders, paired by name and never by order."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from monai_consema.data.labels import casefolded
from monai_consema.dataset.discovery.layouts import Layout, MaskEntry, list_sources
from monai_consema.dataset.discovery.mask_files import list_masks
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.names.path_words import visits_in, words_in
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import CaseError, ConsemaError, warn
from monai_consema.formats.dicom.frame_geometry import is_dicom_mask
from monai_consema.formats.dicom.references import reference_of
from monai_consema.messages import Message, extended
from monai_consema.text import abbreviate

_Group = tuple[list[MaskEntry], list[MaskEntry]]
_Pairs = list[tuple[MaskEntry, MaskEntry]]


def manifest_of_folders(roots: Sequence[Path], labels: Collection[str] = ()) -> Manifest:
    """``roots``: the predictions and, if there are any, the truths. Each may be one file."""
    sifted = [list_masks(root) for root in roots]
    masks = [side.paths for side in sifted]
    try:
        layouts = [Layout(side, labels) for side in sifted]
        split = any(layout.is_split for layout in layouts)
        entries = [layout.entries(by_structure=split) for layout in layouts]
    except CaseError as error:
        raise CaseError(extended(error.message, f". {pattern_advice(masks)}")) from None
    rows = _paired(entries[0], entries[1], *roots) if len(roots) > 1 else _listed(entries[0])
    if (presumed := max(layout.presumed_structures for layout in layouts)) and any(
        r.truth for r in rows if r.pred
    ):
        warn(
            f"{abbreviate(presumed, 3)} are taken for structures, each with a margin of its own, "
            f"but may be scans of one patient. {pattern_advice(masks)}"
        )
    return Manifest(
        rows,
        inputs=[file for side in sifted for file in side.files],
        folders=[side.paths for side in sifted],
        notes=[note for side in sifted for note in side.notes],
    )


def _ambiguous(entries: Sequence[MaskEntry]) -> ManifestRow:
    name = entries[0].name
    return make_row(
        name, entries[0].source, problem=Message(name, f"is ambiguous: {list_sources(entries)}")
    )


def _listed(preds: Sequence[MaskEntry]) -> list[ManifestRow]:
    return [
        make_row(same[0].name, same[0].source) if len(same) == 1 else _ambiguous(same)
        for same, _ in _grouped(preds, [], lambda entry: casefolded(entry.name))
    ]


def _paired(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], pred_root: Path, truth_root: Path
) -> list[ManifestRow]:
    if pred_root.samefile(truth_root):
        warn(f"{pred_root} is given as both prediction and truth, so every score is 0")
    if pred_root.is_file() and truth_root.is_file():
        return [make_row(preds[0].name, preds[0].source, truths[0].source)]

    pairs: _Pairs = []
    rows, free = [], set[MaskEntry]()
    # Folders on one side only (site/case against case) say nothing about the pairing.
    flat = any(all(len(entry.key.exact) == 1 for entry in side) for side in (preds, truths))
    depth = slice(-1 if flat else 0, None)
    for mine, theirs in _grouped(preds, truths, lambda entry: entry.key.exact[depth]):
        literals = [sorted(entry.literal_name for entry in side) for side in (mine, theirs)]
        if len(mine) == len(theirs) == 1:
            pairs.append((mine[0], theirs[0]))
        elif literals[0] == literals[1] and len({entry.parts for entry in mine}) == len(mine):
            partner = {entry.literal_name: entry for entry in theirs}
            pairs += [(entry, partner[entry.literal_name]) for entry in mine]
        elif mine and theirs:
            rows.append(_ambiguous([*mine, *theirs]))
        else:
            free.update(mine, theirs)
    pairs += _rough_pairs(preds, truths, free, depth)
    for key in (_series_of, _folder_of):
        left = free - {entry for pair in pairs for entry in pair}
        for mine, theirs in _dicom_groups(preds, truths, left, key):
            if len(mine) == len(theirs) == 1:
                pairs.append((mine[0], theirs[0]))
            elif key is _series_of:
                rows.append(_ambiguous([*mine, *theirs]))
                free -= {*mine, *theirs}
    if not pairs and not rows:
        pairs = _undecorated_pairs(preds, truths, depth)
    free -= {entry for pair in pairs for entry in pair}

    unpredicted = [entry for entry in truths if entry in free]
    for pred, truth in pairs:
        rest = _other_parts(truth, unpredicted)
        problem = (
            Message(pred.name, f"its truth may go on in {list_sources(rest)}") if rest else None
        )
        rows.append(make_row(pred.name, pred.source, truth.source, problem=problem))
    if truth_root.is_dir():
        rows += [make_row(e.name, e.source, unlabelled=True) for e in preds if e in free]
    lacking = f"is unmatched: no prediction in {pred_root}"
    for entry in unpredicted if pred_root.is_dir() else ():
        rows.append(
            make_row(entry.name, None, entry.source, problem=Message(entry.source, lacking))
        )
    return rows


def _grouped(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], by: Callable[[MaskEntry], Hashable]
) -> Iterable[_Group]:
    groups: dict[Hashable, _Group] = defaultdict(lambda: ([], []))
    for side, entries in enumerate((preds, truths)):
        for entry in entries:
            groups[by(entry)][side].append(entry)
    return groups.values()


def _rough_pairs(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], free: set[MaskEntry], depth: slice
) -> _Pairs:
    """Where one side leaves details out of its names, and only one file can be meant."""
    pairs = []
    for group in _grouped(preds, truths, lambda entry: entry.key.rough[depth]):
        mine, theirs = map(_Details, group)
        for pred in (entry for entry in group[0] if entry in free):
            truth = theirs.only_match(pred)
            if truth and truth in free and mine.only_match(truth) is pred:
                pairs.append((pred, truth))
    return pairs


def _dicom_groups(
    preds: Sequence[MaskEntry],
    truths: Sequence[MaskEntry],
    free: set[MaskEntry],
    key: Callable[[MaskEntry], Any],
) -> list[_Group]:
    """DICOM files are often named by their UIDs, which say nothing of their case."""
    if not any(is_dicom_mask(entry.path) for entry in free):
        return []
    keys = {entry: key(entry) for entry in (*preds, *truths)}
    groups = _grouped(preds, truths, keys.__getitem__)
    return [(a, b) for a, b in groups if a and b and keys[a[0]] and {*a, *b} <= free]


def _series_of(entry: MaskEntry) -> tuple[str, ...]:
    with suppress(ConsemaError):
        return reference_of(entry.path).series if is_dicom_mask(entry.path) else ()
    return ()


def _folder_of(entry: MaskEntry) -> tuple[str, ...]:
    """A DICOM file goes by its folder, and any other by its own name."""
    return entry.key.exact[-2:-1] if is_dicom_mask(entry.path) else entry.key.exact[-1:]


class _Details:
    """One side's entries by their details, so that a subject's many files take no pairwise look."""

    def __init__(self, entries: Sequence[MaskEntry]) -> None:
        self._by_kinds = defaultdict(list)
        for entry in entries:
            self._by_kinds[frozenset(dict(entry.key.details))].append(entry)
        self._known: dict[Hashable, dict[Hashable, list[MaskEntry]]] = {}

    def only_match(self, other: MaskEntry) -> MaskEntry | None:
        found = []
        for kinds, entries in self._by_kinds.items():
            shared = kinds.intersection(dict(other.key.details))
            if (kinds, shared) not in self._known:
                known = self._known[kinds, shared] = defaultdict(list)
                for entry in entries:
                    known[entry.key.details_of(shared)].append(entry)
            found += self._known[kinds, shared][other.key.details_of(shared)][:2]
        return found[0] if len(found) == 1 else None


def _undecorated_pairs(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], depth: slice
) -> _Pairs:
    """Where one side adds the same words to every name.

    If each side has words of its own, they may tell two organs or two cohorts apart.
    """
    words = {entry: words_in("_".join(entry.key.exact[depth])) for entry in (*preds, *truths)}
    mine, theirs = (
        reduce(Counter.__and__, (Counter(words[entry]) for entry in side))
        for side in (preds, truths)
    )
    if (mine - theirs and theirs - mine) or min(len(preds), len(truths)) < 2:
        return []
    for side, added in ((preds, mine - theirs), (truths, theirs - mine)):
        for entry in side:
            for word in added.elements():
                words[entry].remove(word)
    groups = _grouped(preds, truths, lambda entry: tuple(words[entry]))
    return [(own[0], other[0]) for own, other in groups if len(own) == len(other) == 1]


def _other_parts(truth: MaskEntry, unpredicted: Sequence[MaskEntry]) -> list[MaskEntry]:
    """Left-over truths that are named like this one with something added, other than a visit."""
    own = truth.key.exact[-1]
    return [
        entry
        for entry in unpredicted
        if entry.key.exact[-1].startswith(own)
        and entry.path.parent == truth.path.parent
        and re.match(r"[_\-. ]", added := entry.key.exact[-1][len(own) :])
        and not visits_in(added).keys() - {"lesion"}
    ]
