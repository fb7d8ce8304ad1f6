"""Finding the masks that a pair of patterns pools: several on one side, for one on the other."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from monai_consema.dataset.manifest import Manifest, paths_of
from monai_consema.text import abbreviate, in_natural_order

PREDICTIONS, TRUTHS = 0, 1


class Pool(NamedTuple):
    """The masks of one side that share their partners, by the part of the name that differs."""

    #: ``PREDICTIONS`` or ``TRUTHS``.
    place: int
    files_by_value: dict[str, list[Path]]

    @property
    def meaning(self) -> str:
        """What is pooled, in plain words."""
        values = abbreviate(in_natural_order(self.files_by_value), 4)
        if self.place == PREDICTIONS:
            finding = f"pools the predictions {values}, as if one model had made them all"
        else:
            finding = f"pools the ground truths {values}, as if raters had drawn one structure"
        return f"{finding}, and counts the worst"


def pool_in(manifest: Manifest) -> Pool | None:
    """Return what a manifest of patterns pools, or None if no mask is in several pairs.

    c{subject}_{field_1} against c{subject} pools the predictions c1_unet and c1_swin, whose values
    are "unet" and "swin".
    """
    for place, other_place in ((PREDICTIONS, TRUTHS), (TRUTHS, PREDICTIONS)):
        rows_by_partner = defaultdict(list)
        for row in manifest.cases:
            if partner := (row.pred, row.truth)[other_place]:
                rows_by_partner[partner].append(row)
        varying: set[str] = set()
        for first, *others in rows_by_partner.values():
            for row in others:
                varying.update(name for name, _ in row.fields.items() - first.fields.items())
        if not varying:
            continue
        files_by_value: dict[str, list[Path]] = defaultdict(list)
        for row in manifest.cases:
            value = "_".join(value for name, value in row.fields.items() if name in varying)
            files_by_value[value] += paths_of((row.pred, row.truth)[place])
        return Pool(place, dict(files_by_value))
    return None
