"""Pairing by name: the one routine behind folders, patterns and look-ups.

Pairing goes in steps, from the strictest reading of the names to the loosest. Each step groups the
entries whose names fit, and ``Pairing.add_step`` decides each group:

- With an entry on only one side, or with one that an earlier step has settled, it is passed over.
- With one entry on each side, it is a pair.
- With more, it is a tie. That is ambiguous, unless the step has its own ``TieRule``.

An entry that no step settles is unmatched. The callers differ only in their steps:

- Two folders (``pairing.by_name``): the exact key, the rough key, a DICOM mask's series, its
  folder, and the name without added words.
- Patterns (``pairing.by_pattern``): the shared fields' values, or a look-up of each plain name.
- One file in an index (``lookup``): several keys of that file, through ``look_up``.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeVar

from monai_consema.dataset.discovery.folder_layouts import MaskEntry, list_sources
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.errors import CaseError
from monai_consema.files.links import second_names
from monai_consema.messages import Message

_Key = TypeVar("_Key", bound=Hashable)
Pair = tuple[MaskEntry, MaskEntry]


class Group(NamedTuple):
    """Entries whose names fit each other."""

    #: Predictions, or the one file that is being looked up.
    left: Sequence[MaskEntry]
    #: Ground truths, or the entries of an index.
    right: Sequence[MaskEntry]

    @property
    def entries(self) -> list[MaskEntry]:
        """The entries of both sides."""
        return [*self.left, *self.right]


#: Returns the pairs to make of a tie, None if it is ambiguous, or [] to leave it unsettled.
TieRule = Callable[[Group], list[Pair] | None]


def refuse_tie(group: Group) -> None:
    """Call a tie ambiguous."""
    return None


def leave_tie(group: Group) -> list[Pair]:
    """Leave a tie unsettled, where a step's key is too weak to show that names are ambiguous."""
    return []


def pair_all(group: Group) -> list[Pair]:
    """Pair each entry of a tie with every one on the other side."""
    return list(itertools.product(group.left, group.right))


@dataclass
class Pairing:
    """What the steps so far have settled: the pairs, and the ambiguous groups."""

    pairs: list[Pair] = field(default_factory=list)
    ambiguous: list[Group] = field(default_factory=list)
    _settled: set[MaskEntry] = field(default_factory=set)

    def add_step(self, groups: Iterable[Group], on_tie: TieRule = refuse_tie) -> None:
        """Decide the groups of one step. An entry may be in several, and then in several pairs."""
        open_groups = [
            group
            for group in groups
            if group.left and group.right and self._settled.isdisjoint(group.entries)
        ]
        for group in open_groups:
            is_tie = len(group.entries) > 2
            pairs = on_tie(group) if is_tie else [(group.left[0], group.right[0])]
            if pairs is None:
                self.ambiguous.append(group)
                self._settled.update(group.entries)
            elif pairs:
                self.pairs += pairs
                self._settled.update(group.entries)

    def unmatched(self, entries: Iterable[MaskEntry]) -> list[MaskEntry]:
        """Return those of the entries that no step has settled."""
        return [entry for entry in entries if entry not in self._settled]


def index_by(
    entries: Iterable[MaskEntry], key: Callable[[MaskEntry], _Key]
) -> dict[_Key, list[MaskEntry]]:
    """Return the entries under their keys, in the order in which they come."""
    index: dict[_Key, list[MaskEntry]] = {}
    for entry in entries:
        index.setdefault(key(entry), []).append(entry)
    return index


def groups_by(
    left: Iterable[MaskEntry], right: Iterable[MaskEntry], key: Callable[[MaskEntry], Hashable]
) -> list[Group]:
    """Return a group for each key that both sides have, in the order of ``left``."""
    left_index, right_index = index_by(left, key), index_by(right, key)
    return [
        Group(entries, right_index[shared])
        for shared, entries in left_index.items()
        if shared in right_index
    ]


def look_up(
    file: str | Path, steps: Iterable[Sequence[MaskEntry]], on_tie: TieRule
) -> list[MaskEntry]:
    """Pair one file, and return its partners, or [] if it is unmatched.

    ``steps`` gives the entries that fit the file in each step. It is read only as far as needed.

    Raises:
        CaseError: If the first step that finds anything is ambiguous.
    """
    wanted, pairing = MaskEntry(Path(file), ""), Pairing()
    for candidates in steps:
        if len(candidates) > 1:
            repeats = second_names(entry.path for entry in candidates)
            candidates = [entry for entry in candidates if entry.path not in repeats]
        pairing.add_step([Group([wanted], candidates)], on_tie)
        if pairing.ambiguous:
            raise CaseError(Message(file, f"is ambiguous: it matches {list_sources(candidates)}"))
        if pairing.pairs:
            break
    return [partner for _, partner in pairing.pairs]


def unmatched_rows(
    preds: Sequence[MaskEntry],
    truths: Sequence[MaskEntry],
    roots: Sequence[str | os.PathLike[str]],
    row_of: Callable[..., ManifestRow],
) -> list[ManifestRow]:
    """Return the rows of unmatched masks: a prediction is unlabelled, a ground truth a problem.

    Where the user has named one file as a root, the other root's further masks are not wanted, and
    get no rows. ``row_of`` takes a prediction's entry, a ground truth's, and fields of the row.
    """
    pred_root, truth_root = roots
    rows = []
    if not os.path.isfile(truth_root):
        rows += [row_of(pred, None, unlabelled=True) for pred in preds]
    if not os.path.isfile(pred_root):
        cause = f"is unmatched: no prediction in {pred_root}"
        rows += [row_of(None, truth, problem=Message(truth.source, cause)) for truth in truths]
    return rows
