"""One label of one prediction, with what families work out about it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.data.segmentation import Segmentation
from monai_consema.morphology.boxes import Array, box_shape
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing

T = TypeVar("T")


class Prediction:
    """One label of one prediction."""

    def __init__(self, segmentation: Segmentation, label: Label, spacing: Spacing) -> None:
        self.segmentation, self.label, self.spacing = segmentation, label, spacing
        self.mask = segmentation.mask(label)
        #: With other networks' masks: what any of them predicts, and what all of them do.
        self.union = self.common = self.mask
        self.has_members = False
        #: The members are the folds of a cross-validation, and one of them has found nothing.
        self.has_empty_fold = False
        self._known: dict[Hashable, Any] = {}

    @cached_property
    def probability(self) -> Array:
        """Inside the segmentation's box; 0 elsewhere."""
        values = self.segmentation.probability(self.label)
        return np.zeros(box_shape(self.segmentation.box)) if values is None else values

    @cached_property
    def lengths(self) -> Array:
        """The sides of a box whose spread along each axis is the union's; one voxel if empty."""
        axes = range(len(self.spacing))
        variances = np.zeros(len(axes))
        for axis in axes if self.union.count else ():
            counts = self.union.data.sum(axis=tuple(other for other in axes if other != axis))
            places = np.arange(len(counts))
            centred = places - np.average(places, weights=counts)
            variances[axis] = np.average(centred**2, weights=counts)
        return np.asarray(np.sqrt(12 * variances + 1) * self.spacing)

    def where(self, selected: Array) -> CroppedMask:
        return CroppedMask(self.mask.shape, self.segmentation.box, selected).tight()

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Families that differ only in scale share their distances through this."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]  # type: ignore[no-any-return]
