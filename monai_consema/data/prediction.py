"""One label of one prediction, with what set families work out about it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.data.scan import NO_SCAN, Intensities
from monai_consema.data.segmentation import Segmentation
from monai_consema.errors import SettingsError
from monai_consema.morphology.boxes import Array, box_shape
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing

T = TypeVar("T")


class Prediction:
    """What a set family sees of a case: one label's mask, probabilities and scan.

    It holds no ground truth, so a set cannot depend on that.
    """

    def __init__(
        self,
        segmentation: Segmentation,
        label: Label,
        spacing: Spacing,
        read_scan: Callable[[], Intensities] | None = None,
    ) -> None:
        self.segmentation, self.label, self.spacing = segmentation, label, spacing
        self._read_scan = read_scan
        self.mask = segmentation.mask(label)
        #: With other networks' masks: what any of them predicts, and what all of them do.
        self.union = self.common = self.mask
        self.has_members = False
        #: The members are the folds of a cross-validation, and one of them has found nothing.
        self.has_empty_fold = False
        #: For a hard mask: reads this label again, from any probabilities beside it.
        self.read_soft: Callable[[], Prediction] | None = None
        self._known: dict[Hashable, Any] = {}

    @cached_property
    def probability(self) -> Array:
        """The label's probabilities inside the segmentation's box. They are 0 elsewhere."""
        values = self.segmentation.probability(self.label)
        return np.zeros(box_shape(self.segmentation.box)) if values is None else values

    @property
    def scan(self) -> Array:
        """The scan, channel-first and on the mask's grid, for a family that ``needs_scan``."""
        if self._read_scan is None:
            raise SettingsError(NO_SCAN)
        return self._read_scan().data

    @cached_property
    def lengths(self) -> Array:
        """The union's length along each axis, from its second moments; one voxel if it is empty.

        They are the sides of a box with the same variances: n voxels in a row have (n^2 - 1) / 12.
        """
        axes = range(len(self.spacing))
        variances = np.zeros(len(axes))
        if self.union.count:
            for axis in axes:
                counts = self.union.data.sum(axis=tuple(other for other in axes if other != axis))
                places = np.arange(len(counts))
                centred = places - np.average(places, weights=counts)
                variances[axis] = np.average(centred**2, weights=counts)
        return np.asarray(np.sqrt(12 * variances + 1) * self.spacing)

    def where(self, selected: Array) -> CroppedMask:
        """Return the mask of the voxels that are selected, in an array like ``probability``."""
        return CroppedMask(self.mask.shape, self.segmentation.box, selected).tight()

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, which is called only once for each key.

        Families that differ only in scale share their distances through this.
        """
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]  # type: ignore[no-any-return]
