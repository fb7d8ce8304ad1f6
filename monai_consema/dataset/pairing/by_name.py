"""The manifest of plain folders, whose masks are paired by name and never by order."""

from __future__ import annotations

import operator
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

#: Predictions and ground truths that share a key.
_Group = tuple[list[MaskEntry], list[MaskEntry]]
_Pairs = list[tuple[MaskEntry, MaskEntry]]


def manifest_of_folders(roots: Sequence[Path], labels: Collection[str] = ()) -> Manifest:
    """Return the manifest of a folder of predictions and, if there is one, of ground truths.

    Either root may be one file. ``labels`` holds the ``name_key`` of each structure that the user
    has named.
    """
    listings = [list_masks(root) for root in roots]
    masks = [listing.paths for listing in listings]
    try:
        layouts = [Layout(listing, labels) for listing in listings]
        any_is_split = any(layout.is_split for layout in layouts)
        entries = [layout.entries(by_structure=any_is_split) for layout in layouts]
    except CaseError as error:
        raise CaseError(extended(error.message, f". {pattern_advice(masks)}")) from None
    if len(roots) > 1:
        rows = _paired_rows(entries[0], entries[1], *roots)
    else:
        rows = _prediction_rows(entries[0])
    presumed = max(layout.presumed_structures for layout in layouts)
    if presumed and any(row.pred and row.truth for row in rows):
        warn(
            f"{abbreviate(presumed, 3)} are taken for structures, each with a margin of its own, "
            f"but may be scans of one patient. {pattern_advice(masks)}"
        )
    return Manifest(
        rows,
        inputs=[file for listing in listings for file in listing.files],
        folders=[listing.paths for listing in listings],
        notes=[note for listing in listings for note in listing.notes],
    )


def _ambiguous(entries: Sequence[MaskEntry]) -> ManifestRow:
    """Return one row, with a problem, for entries that cannot be told apart."""
    name = entries[0].name
    return make_row(
        name, entries[0].source, problem=Message(name, f"is ambiguous: {list_sources(entries)}")
    )


def _prediction_rows(preds: Sequence[MaskEntry]) -> list[ManifestRow]:
    """Return a row for each prediction. Those that share a name make one row with a problem."""
    rows = []
    for namesakes, _ in _grouped(preds, [], lambda entry: casefolded(entry.name)):
        if len(namesakes) == 1:
            rows.append(make_row(namesakes[0].name, namesakes[0].source))
        else:
            rows.append(_ambiguous(namesakes))
    return rows


def _paired_rows(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], pred_root: Path, truth_root: Path
) -> list[ManifestRow]:
    """Return the rows of two folders: the ambiguous masks, the pairs, and those left over."""
    if pred_root.samefile(truth_root):
        warn(f"{pred_root} is given as both prediction and truth, so every score is 0")
    if pred_root.is_file() and truth_root.is_file():
        return [make_row(preds[0].name, preds[0].source, truths[0].source)]

    pairs: _Pairs = []
    rows, free = [], set[MaskEntry]()
    # Folders on one side only (site/case against case) say nothing about the pairing.
    depth = slice(-1, None) if _is_flat(preds) or _is_flat(truths) else slice(None)
    for group_preds, group_truths in _grouped(preds, truths, lambda entry: entry.key.exact[depth]):
        literals = [
            sorted(entry.literal_name for entry in side) for side in (group_preds, group_truths)
        ]
        if len(group_preds) == len(group_truths) == 1:
            pairs.append((group_preds[0], group_truths[0]))
        elif literals[0] == literals[1] and len({entry.parts for entry in group_preds}) == len(
            group_preds
        ):
            partner = {entry.literal_name: entry for entry in group_truths}
            pairs += [(entry, partner[entry.literal_name]) for entry in group_preds]
        elif group_preds and group_truths:
            rows.append(_ambiguous([*group_preds, *group_truths]))
        else:
            free.update(group_preds, group_truths)
    pairs += _rough_pairs(preds, truths, free, depth)
    for key in (_series_of, _folder_of):
        left = free - {entry for pair in pairs for entry in pair}
        for group_preds, group_truths in _dicom_groups(preds, truths, left, key):
            if len(group_preds) == len(group_truths) == 1:
                pairs.append((group_preds[0], group_truths[0]))
            elif key is _series_of:
                rows.append(_ambiguous([*group_preds, *group_truths]))
                free -= {*group_preds, *group_truths}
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
    if pred_root.is_dir():
        for entry in unpredicted:
            problem = Message(entry.source, lacking)
            rows.append(make_row(entry.name, None, entry.source, problem=problem))
    return rows


def _is_flat(entries: Sequence[MaskEntry]) -> bool:
    """Return whether one name tells each entry's case, without any folders above it."""
    return all(len(entry.key.exact) == 1 for entry in entries)


def _grouped(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], by: Callable[[MaskEntry], Hashable]
) -> Iterable[_Group]:
    """Group predictions and ground truths by a key."""
    groups: dict[Hashable, _Group] = defaultdict(lambda: ([], []))
    for side, entries in enumerate((preds, truths)):
        for entry in entries:
            groups[by(entry)][side].append(entry)
    return groups.values()


def _rough_pairs(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], free: set[MaskEntry], depth: slice
) -> _Pairs:
    """Pair by the rough keys, where one name leaves details out and only one file can be meant.

    sub-01_T1w pairs with sub-01_ses-1_T1w, unless there is a sub-01_ses-2_T1w too.
    """
    pairs = []
    for group in _grouped(preds, truths, lambda entry: entry.key.rough[depth]):
        pred_details, truth_details = map(_Details, group)
        for pred in (entry for entry in group[0] if entry in free):
            truth = truth_details.only_match(pred)
            if truth and truth in free and pred_details.only_match(truth) is pred:
                pairs.append((pred, truth))
    return pairs


def _dicom_groups(
    preds: Sequence[MaskEntry],
    truths: Sequence[MaskEntry],
    free: set[MaskEntry],
    key: Callable[[MaskEntry], Any],
) -> list[_Group]:
    """Return the groups of free masks that share a key, if any free mask is DICOM.

    DICOM files are often named by their UIDs, which say nothing of their case.
    """
    if not any(is_dicom_mask(entry.path) for entry in free):
        return []
    keys = {entry: key(entry) for entry in (*preds, *truths)}
    groups = _grouped(preds, truths, keys.__getitem__)
    return [(a, b) for a, b in groups if a and b and keys[a[0]] and {*a, *b} <= free]


def _series_of(entry: MaskEntry) -> tuple[str, ...]:
    """Return the UIDs of the series that a DICOM mask was drawn on, or () if it names none."""
    with suppress(ConsemaError):
        return reference_of(entry.path).series if is_dicom_mask(entry.path) else ()
    return ()


def _folder_of(entry: MaskEntry) -> tuple[str, ...]:
    """Return the name of a DICOM mask's folder, and the own name of any other mask.

    So case_7/1.2.840.dcm pairs with case_7.nii.
    """
    return entry.key.exact[-2:-1] if is_dicom_mask(entry.path) else entry.key.exact[-1:]


class _Details:
    """Entries, indexed by their details, so that a subject's many files take no pairwise look."""

    def __init__(self, entries: Sequence[MaskEntry]) -> None:
        self._by_kinds = defaultdict(list)
        for entry in entries:
            self._by_kinds[_kinds_of(entry)].append(entry)
        self._indexes: dict[Hashable, dict[Hashable, list[MaskEntry]]] = {}

    def only_match(self, other: MaskEntry) -> MaskEntry | None:
        """Return the entry that agrees with ``other`` in all shared details, if just one does."""
        matches = []
        for kinds, entries in self._by_kinds.items():
            shared = kinds & _kinds_of(other)
            if (kinds, shared) not in self._indexes:
                index = self._indexes[kinds, shared] = defaultdict(list)
                for entry in entries:
                    index[entry.key.details_of(shared)].append(entry)
            # Two are enough to show that there are several.
            matches += self._indexes[kinds, shared][other.key.details_of(shared)][:2]
        return matches[0] if len(matches) == 1 else None


def _kinds_of(entry: MaskEntry) -> frozenset[str]:
    """Return the kinds of details that an entry's name states, such as "ses" and "frame"."""
    return frozenset(kind for kind, _ in entry.key.details)


def _undecorated_pairs(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], depth: slice
) -> _Pairs:
    """Pair names without the words that one folder adds to every name.

    unet_case_1 and unet_case_2 pair with case_1 and case_2. If each folder has words of its own,
    they may tell two organs or two cohorts apart, and nothing is paired.
    """
    words = {entry: words_in("_".join(entry.key.exact[depth])) for entry in (*preds, *truths)}
    in_all_preds = reduce(operator.and_, (Counter(words[entry]) for entry in preds))
    in_all_truths = reduce(operator.and_, (Counter(words[entry]) for entry in truths))
    added_to_preds, added_to_truths = in_all_preds - in_all_truths, in_all_truths - in_all_preds
    if (added_to_preds and added_to_truths) or min(len(preds), len(truths)) < 2:
        return []
    for entries, added in ((preds, added_to_preds), (truths, added_to_truths)):
        for entry in entries:
            for word in added.elements():
                words[entry].remove(word)
    groups = _grouped(preds, truths, lambda entry: tuple(words[entry]))
    return [(pred[0], truth[0]) for pred, truth in groups if len(pred) == len(truth) == 1]


def _other_parts(truth: MaskEntry, unpredicted: Sequence[MaskEntry]) -> list[MaskEntry]:
    """Return the left-over ground truths that may hold the rest of this one.

    They lie beside it, and add something other than a visit to its name. For case_7, that is
    case_7_b or case_7_lesion2, but not case_7_frame2.
    """
    name = truth.key.exact[-1]
    parts = []
    for entry in unpredicted:
        if not entry.key.exact[-1].startswith(name) or entry.path.parent != truth.path.parent:
            continue
        added = entry.key.exact[-1].removeprefix(name)
        if re.match(r"[_\-. ]", added) and visits_in(added).keys() <= {"lesion"}:
            parts.append(entry)
    return parts
