"""How the labels of one side of a case overlap all the structures of the other side.

It shows whether a label would fit better under another number or name. The table only ever
informs a message: choosing the best fit for the user would bias the scores.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from monai_consema.data.case import Case
from monai_consema.data.grid_transform import AlignedSegmentation
from monai_consema.data.labels import Label
from monai_consema.data.segmentation import LabelMap, Segmentation
from monai_consema.morphology.cropped_mask import CroppedMask

#: A structure's value, or its name where its file gives one.
Structure = int | str


class OverlapRow(NamedTuple):
    """One label's mask in one case, against the structures of the other side. All are in voxels."""

    size: int
    #: Only the structures that it touches.
    shared: Mapping[Structure, int]
    #: All the structures. The rows of one side share this.
    sizes: Mapping[Structure, int]
    #: No two structures meet within the mask, so their counts add up to that of their union.
    disjoint: bool

    def dice(self, structures: Collection[Structure]) -> float:
        """Return the Dice of the label's mask with these structures, taken not to overlap."""
        total = self.size + sum(self.sizes.get(structure, 0) for structure in structures)
        shared = sum(self.shared.get(structure, 0) for structure in structures)
        return 2 * shared / total if total else 0.0


@dataclass(frozen=True, slots=True)
class OverlapTable:
    """The overlaps of one case's two sides."""

    #: By label name: its prediction against the ground truth's structures, and the other way round.
    of_prediction: dict[str, OverlapRow]
    of_truth: dict[str, OverlapRow]
    #: Each structure of a predicted label map against the ground truth's.
    of_predicted_structures: dict[Structure, OverlapRow]

    @classmethod
    def of(cls, case: Case, labels: Sequence[Label]) -> OverlapTable:
        """Count the overlaps of a case that has a ground truth."""
        assert case.truth is not None
        pred, truth = case.pred, case.truth
        names = [label.name for label in labels]
        of_truth = overlap_rows([truth.mask(label) for label in labels], pred)
        structures = dict(pred.structures()) if isinstance(pred, LabelMap) else {}
        masks = [*(pred.mask(label) for label in labels), *structures.values()]
        rows = overlap_rows(masks, truth)
        return cls(
            dict(zip(names, rows[: len(names)], strict=True)),
            dict(zip(names, of_truth, strict=True)),
            dict(zip(structures, rows[len(names) :], strict=True)),
        )


def overlap_rows(
    masks: Sequence[CroppedMask], other_side: Segmentation | AlignedSegmentation
) -> list[OverlapRow]:
    """Return a row for each of the masks. The other side's structures are taken one at a time."""
    shared: list[dict[Structure, int]] = [{} for _ in masks]
    sizes: dict[Structure, int] = {}
    # Most pairs lie far apart, so their boxes are compared first, all at once.
    starts = np.array([[span.start for span in mask.box] for mask in masks])
    stops = np.array([[span.stop for span in mask.box] for mask in masks])
    for structure, other in other_side.structures():
        sizes[structure] = other.count
        before_its_end = starts < [span.stop for span in other.box]
        after_its_start = stops > [span.start for span in other.box]
        for index in np.flatnonzero((before_its_end & after_its_start).all(axis=1)).tolist():
            if count := other.overlap_count(masks[index]):
                shared[index][structure] = count
    foreground = other_side.foreground()
    rows = []
    for mask, counts in zip(masks, shared, strict=True):
        disjoint = len(counts) < 2 or sum(counts.values()) <= mask.overlap_count(foreground)
        rows.append(OverlapRow(mask.count, counts, sizes, disjoint))
    return rows


def counterparts(tables: Iterable[OverlapTable]) -> dict[Structure, Structure]:
    """Return, for each structure of the ground truths, the predicted one that fits it best."""
    summed_dice: dict[Structure, dict[Structure, float]] = defaultdict(lambda: defaultdict(float))
    for table in tables:
        for predicted, row in table.of_predicted_structures.items():
            for structure in row.shared:
                summed_dice[structure][predicted] += row.dice([structure])
    return {
        structure: max(dices, key=dices.__getitem__) for structure, dices in summed_dice.items()
    }


def paired_with_themselves(tables: Iterable[OverlapTable], least_dice: float) -> set[Structure]:
    """Return the structures whose mean Dice with their namesake on the other side is this high."""
    dices = defaultdict(list)
    for table in tables:
        for structure, row in table.of_predicted_structures.items():
            dices[structure].append(row.dice([structure]))
    return {structure for structure in dices if fmean(dices[structure]) >= least_dice}


class Fit(NamedTuple):
    """Structures of the other side, and the mean Dice of a label with their union."""

    structures: tuple[Structure, ...]
    dice: float


def best_fit(rows: Sequence[OverlapRow], taken: Collection[Structure] = ()) -> Fit:
    """Return the structure or the union that fits one label best, over its rows of many cases.

    For example, a prediction of both kidneys gets the ground truths' values of the left and the
    right one. Structures in ``taken`` are left out. The fit is empty if no other is touched.
    """
    shared: Counter[Structure] = Counter()
    for row in rows:
        shared.update(row.shared)
    if not shared:
        return Fit((), 0.0)
    sizes = {structure: sum(row.sizes.get(structure, 0) for row in rows) for structure in shared}
    mask_size = sum(row.size for row in rows)

    def pooled_dice(structures: Sequence[Structure]) -> float:
        overlap = sum(shared[structure] for structure in structures)
        return 2 * overlap / (mask_size + sum(sizes[structure] for structure in structures))

    # A structure that is the label's very mask is a copy of it, and no counterpart.
    copies = [structure for structure in shared if pooled_dice([structure]) == 1]
    left_out = {*copies, *taken}
    candidates = [structure for structure in shared if structure not in left_out]
    # The union of the highest Dice is made of the structures that lie most within the mask.
    candidates.sort(key=lambda structure: shared[structure] / sizes[structure], reverse=True)
    choices = [[structure] for structure in candidates]
    mixes_names_and_values = len({type(structure) for structure in candidates}) > 1
    if all(row.disjoint for row in rows) and not mixes_names_and_values:
        choices += [candidates[:count] for count in range(2, len(candidates) + 1)]
    best = max(choices, key=pooled_dice, default=[])
    return Fit(tuple(sorted(best)), fmean(row.dice(best) for row in rows))
