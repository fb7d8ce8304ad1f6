"""The manifest of plain folders, whose masks are paired by name and never by order."""

from __future__ import annotations

import operator
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from monai_consema.data.labels import casefolded
from monai_consema.dataset.discovery.folder_layouts import Layout, MaskEntry, list_sources
from monai_consema.dataset.discovery.mask_files import list_masks
from monai_consema.dataset.discovery.name_matching import (
    Group,
    Pair,
    Pairing,
    groups_by,
    index_by,
    leave_tie,
    unmatched_rows,
)
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.manifest_rows import make_row
from monai_consema.dataset.names.path_words import Key, visits_in, words_in
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.errors import CaseError, ConsemaError, message_of, warn
from monai_consema.files.links import file_identity
from monai_consema.formats.dicom.frame_geometry import is_dicom_mask
from monai_consema.formats.dicom.references import reference_of
from monai_consema.messages import Message, extended
from monai_consema.text import abbreviate, pluralize

_TWO_FOLDERS = (
    "Give the model's masks as PRED and the ground truths as TRUTH, or list them in the columns "
    "pred and truth of a table (--cases)."
)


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
        raise CaseError(extended(message_of(error), f". {pattern_advice(masks)}")) from None
    if len(roots) > 1:
        rows = _paired_rows(entries[0], entries[1], *roots)
        if not Manifest(rows).cases:
            _check_folders_apart(roots, masks)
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
        # As first listed: advice needs the masks that a layout passes over by their names too.
        folders=masks,
        notes=[note for listing in listings for note in listing.notes],
    )


def _check_folders_apart(roots: Sequence[Path], masks: Sequence[Sequence[Path]]) -> None:
    """Check that one side's masks are not mostly the other side's too, as in a single folder."""
    preds, truths = ({file_identity(path) for path in paths} for paths in masks)
    shared = len(preds & truths)
    if 2 * shared <= min(len(preds), len(truths)):
        return
    if roots[0] == roots[1]:
        finding = "is given as both PRED and TRUTH"
    else:
        finding = f"shares {pluralize(shared, 'file')} with {roots[1]}, directly or through links"
    advice = pattern_advice(masks, otherwise=_TWO_FOLDERS)
    reason = "A mask that is paired with itself scores 0, whatever the model does"
    raise CaseError(Message(roots[0], f"{finding}. {reason}. {advice}"))


def _row(pred: MaskEntry | None, truth: MaskEntry | None = None, **more: Any) -> ManifestRow:
    """Return the row of one or two entries, named after the first."""
    first = pred or truth
    assert first is not None
    return make_row(
        first.name, pred.source if pred else None, truth.source if truth else None, **more
    )


def _ambiguous_row(entries: Sequence[MaskEntry]) -> ManifestRow:
    """Return one row, with a problem, for entries that cannot be told apart."""
    problem = Message(entries[0].name, f"is ambiguous: {list_sources(entries)}")
    return _row(entries[0], problem=problem)


def _prediction_rows(preds: Sequence[MaskEntry]) -> list[ManifestRow]:
    """Return a row for each prediction. Those that share a name make one row with a problem."""
    rows = []
    for namesakes in index_by(preds, lambda entry: casefolded(entry.name)).values():
        rows.append(_row(namesakes[0]) if len(namesakes) == 1 else _ambiguous_row(namesakes))
    return rows


def _paired_rows(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], pred_root: Path, truth_root: Path
) -> list[ManifestRow]:
    """Return the rows of two folders: the ambiguous masks, the pairs, and the unmatched masks."""
    if pred_root.is_file() and truth_root.is_file():
        return [_row(preds[0], truths[0])]

    pairing = _pair(preds, truths)
    unlabelled, unpredicted = pairing.unmatched(preds), pairing.unmatched(truths)
    rows = [_ambiguous_row(group.entries) for group in pairing.ambiguous]
    for pred, truth in pairing.pairs:
        problem = None
        if rest := _other_parts(truth, unpredicted):
            problem = Message(pred.name, f"its truth may go on in {list_sources(rest)}")
        rows.append(_row(pred, truth, problem=problem))
    return rows + unmatched_rows(unlabelled, unpredicted, (pred_root, truth_root), _row)


def _pair(preds: Sequence[MaskEntry], truths: Sequence[MaskEntry]) -> Pairing:
    """Pair the masks of two folders, in steps from the strictest key to the loosest."""
    # Folders on one side only (site/case against case) say nothing about the pairing.
    depth = slice(-1, None) if _is_flat(preds) or _is_flat(truths) else slice(None)
    pairing = Pairing()

    def any_dicom_is_unmatched() -> bool:
        return any(is_dicom_mask(entry.path) for entry in pairing.unmatched([*preds, *truths]))

    exact_groups = groups_by(preds, truths, lambda entry: entry.key.exact[depth])
    pairing.add_step(exact_groups, on_tie=_pair_literal_names)
    pairing.add_step(_rough_groups(preds, truths, depth))
    # DICOM files are often named by their UIDs, which say nothing of their case.
    if any_dicom_is_unmatched():
        pairing.add_step(_groups_with_a_key(preds, truths, _series_of))
    if any_dicom_is_unmatched():
        pairing.add_step(_groups_with_a_key(preds, truths, _folder_of), on_tie=leave_tie)
    if not pairing.pairs and not pairing.ambiguous:
        pairing.add_step(_groups_without_added_words(preds, truths, depth), on_tie=leave_tie)
    return pairing


def _is_flat(entries: Sequence[MaskEntry]) -> bool:
    """Return whether one name tells each entry's case, without any folders above it."""
    return all(len(entry.key.exact) == 1 for entry in entries)


def _pair_literal_names(group: Group) -> list[Pair] | None:
    """Break a tie between different cases whose names are spelled alike in both folders.

    case_7 and Case_7 share a key, but pair with their namesakes. case_7_seg and case_7_gt are
    surely one case, and stay ambiguous. So do labels/case_7 and labels_case_7, which have one name.
    """
    preds, truths = group
    pred_names = sorted(pred.literal_name for pred in preds)
    truth_names = sorted(truth.literal_name for truth in truths)
    are_different_cases = len({pred.parts for pred in preds}) == len(preds)
    have_different_names = len(set(pred_names)) == len(preds)
    if pred_names != truth_names or not (are_different_cases and have_different_names):
        return None
    truth_by_name = {truth.literal_name: truth for truth in truths}
    return [(pred, truth_by_name[pred.literal_name]) for pred in preds]


def _rough_groups(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], depth: slice
) -> list[Group]:
    """Group two masks where one name leaves details out, and each can only mean the other.

    sub-01_T1w goes with sub-01_ses-1_T1w, unless there is a sub-01_ses-2_T1w too, paired or not.
    """
    groups = []
    for group in groups_by(preds, truths, lambda entry: entry.key.rough[depth]):
        pred_details, truth_details = _Details(group.left), _Details(group.right)
        for pred in group.left:
            truth = truth_details.only_match(pred)
            if truth and pred_details.only_match(truth) is pred:
                groups.append(Group([pred], [truth]))
    return groups


def _groups_with_a_key(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], key: Callable[[MaskEntry], Key]
) -> list[Group]:
    """Group masks by a key that some may lack. Those whose key is () are in no group."""
    keys = {entry: key(entry) for entry in (*preds, *truths)}
    groups = groups_by(preds, truths, lambda entry: keys[entry])
    return [group for group in groups if keys[group.left[0]]]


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
        self._by_kinds = index_by(entries, _kinds_of)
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


def _groups_without_added_words(
    preds: Sequence[MaskEntry], truths: Sequence[MaskEntry], depth: slice
) -> list[Group]:
    """Group masks by their names, without the words that one folder adds to every name.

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
    return groups_by(preds, truths, lambda entry: tuple(words[entry]))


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
