"""A pair of patterns that is offered to the user, and the words that say what it would mean."""

from __future__ import annotations

import os
import shlex
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

from monai_consema.dataset.grouping import group_by_subject, subjects_counted_twice
from monai_consema.dataset.manifest import Manifest, StructureFiles, paths_of
from monai_consema.dataset.names.name_structure import MANY_VALUES, Template
from monai_consema.dataset.pairing.candidate_sides import Sides
from monai_consema.dataset.pairing.pooling import Pool, pool_in
from monai_consema.text import abbreviate, pluralize, printable


@dataclass(frozen=True)
class Offer:
    """Patterns that have passed their trial, and the manifest that they gave."""

    patterns: Sequence[str]
    manifest: Manifest
    #: It is the offer before it, with the prediction and the ground truth exchanged.
    is_swapped: bool = False
    #: One side has a file for each structure, and the other a label map that names none.
    needs_values: bool = False

    @property
    def unpaired(self) -> int:
        """The number of masks without a partner."""
        return len(self.manifest.rows) - len(self.manifest.cases)

    @cached_property
    def units(self) -> frozenset[frozenset[Hashable]]:
        """The pairs of masks, in the groups that count as independent."""
        groups = group_by_subject(self.manifest.cases, lambda row: row.id)
        return frozenset(frozenset((row.pred, row.truth) for row in rows) for rows in groups)

    @cached_property
    def pairs(self) -> frozenset[frozenset[Hashable]]:
        """The pairs of masks, without regard to which is the prediction."""
        return frozenset(frozenset((row.pred, row.truth)) for row in self.manifest.cases)

    @cached_property
    def pool(self) -> Pool | None:
        """The masks that share their partners, if any do."""
        return pool_in(self.manifest)

    @cached_property
    def is_plausible(self) -> bool:
        """Whether it has several subjects, and splits none that the names show."""
        ids = [row.id for row in self.manifest.cases]
        return len(self.units) > 1 and not subjects_counted_twice(ids)


def files_in(manifest: Manifest) -> set[str]:
    """Return the absolute paths of all rows' masks, paired or not."""
    files: set[str] = set()
    for row in manifest.rows:
        files.update(map(os.path.abspath, (*paths_of(row.pred), *paths_of(row.truth))))
    return files


def _heading(sides: Sides) -> str:
    """Return the sentence above the offers. It warns if the sides' names have different words."""
    arguments = "PRED and TRUTH" if len(sides) > 1 else "PRED"
    how = f"it in a table (--cases), or with the right patterns as {arguments}:"
    pred_words, truth_words = (Template.of(paths).shared_words for paths in (sides[0], sides[-1]))
    only_preds, only_truths = sorted(pred_words - truth_words), sorted(truth_words - pred_words)
    if only_preds and only_truths:
        return (
            f"The sides' names differ ({' '.join(only_preds)} against {' '.join(only_truths)}). "
            f"Only if they are of one scan and one structure, state {how}"
        )
    return f"State {how}"


def text_of(offers: Sequence[Offer], masks: Sides) -> str:
    """Return a heading, and two lines for each offer: what to type, and what it would mean."""
    lines = [_heading(masks)]
    for offer in offers:
        if offer.is_swapped:
            meaning = "the same, with the sides swapped"
        else:
            meaning = _meaning(offer.manifest) + _cautions(offer)
            meaning += _other_files(offer.manifest, masks)
        lines += [f"  {printable(quoted(offer.patterns))}", f"      {printable(meaning)}"]
    return "\n".join(lines)


def quoted(patterns: Sequence[str]) -> str:
    """Return the patterns as they are typed. Windows' cmd knows only double quotes."""
    if os.name == "nt":
        return " ".join(f'"{pattern}"' for pattern in patterns)
    return shlex.join(patterns)


def _cautions(offer: Offer) -> str:
    """Say what an offer pools, and which flags it needs."""
    text = ""
    if offer.pool:
        text += f"; {offer.pool.meaning}"
    if offer.needs_values:
        text += "; add --labels NAME=VALUE, with each structure's value in the label maps"
    if len(offer.units) < MANY_VALUES <= len(offer.manifest.cases):
        text += "; too few patients for the default --alpha"
    return text


def _other_files(manifest: Manifest, masks: Sides) -> str:
    """Say which masks in question the manifest leaves out, and how many others it takes in."""
    listed = {os.path.abspath(path): path for paths in masks for path in paths}
    matched = files_in(manifest)
    text = ""
    if unused := listed.keys() - matched:
        text += (
            f"; leaves out {pluralize(len(unused), 'mask')}, such as {listed[min(unused)]}, "
            "which is sound only if they are not this model's cases"
        )
    if added := matched - listed.keys():
        text += f"; takes in {pluralize(len(added), 'further file')}"
    return text


def _meaning(manifest: Manifest) -> str:
    """Describe a manifest in a line, such as "2 patients (1, 2), 3 cases each; 1 unpaired"."""
    case_counts = Counter(row.id.subject for row in manifest.cases)
    if None in case_counts:
        text = pluralize(len(manifest.cases), "independent case")
    else:
        low, high = min(case_counts.values()), max(case_counts.values())
        each = pluralize(high, "case") if low == high else f"{low} to {high} cases"
        patients = pluralize(len(case_counts), "patient")
        text = f"{patients} ({abbreviate(case_counts, 2)}), {each} each"
    structures: set[str] = set()
    for row in manifest.cases:
        for mask in (row.pred, row.truth):
            if isinstance(mask, StructureFiles):
                structures.update(str(name) for name, _ in mask.files)
    if structures:
        text += f", with a margin for each structure ({abbreviate(sorted(structures), 3)})"
    if unpaired := len(manifest.rows) - len(manifest.cases):
        text += f"; {unpaired} unpaired"
    return text
