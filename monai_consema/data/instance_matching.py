"""Matching a case's true instances with its predicted ones, and when each is covered."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monai_consema.morphology.boxes import Array, bbox_union, values_at
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing
from monai_consema.morphology.nearest_instance import nearest_instance


@dataclass(frozen=True)
class InstanceCount:
    """The number of true, predicted and matched instances, in one case or many."""

    true: int
    predicted: int
    matched: int

    @classmethod
    def total(cls, counts: Iterable[InstanceCount]) -> InstanceCount:
        """Add up the counts of some cases."""
        listed = list(counts)
        return cls(
            true=sum(count.true for count in listed),
            predicted=sum(count.predicted for count in listed),
            matched=sum(count.matched for count in listed),
        )

    @property
    def unmatched_true(self) -> int:
        """The true instances that the model missed, merged or split."""
        return self.true - self.matched

    @property
    def unmatched_predicted(self) -> int:
        """The predicted instances that are no true one."""
        return self.predicted - self.matched

    @property
    def unmatched_text(self) -> str:
        """The unmatched instances of both sides, in words.

        For example: "835 of 3,468 true instances (24%) and 282 of 2,915 predicted ones (10%)".
        """
        of_truth = _of_total(self.unmatched_true, self.true, "true instances")
        of_prediction = _of_total(self.unmatched_predicted, self.predicted, "predicted ones")
        return f"{of_truth} and {of_prediction}"


def _of_total(count: int, total: int, noun: str) -> str:
    share = f" ({100 * count / total:.2g}%)" if 0 < count < 0.99 * total else ""
    return f"{count:,} of {total:,} {noun}{share}"


class InstanceMatches:
    """The true instances of a case that have a match: a predicted one with an IoU above 0.5.

    No instance can have two such matches. The work follows the number of voxels, and not that of
    the instances.
    """

    def __init__(self, predicted: CroppedMask, true: CroppedMask, spacing: Spacing) -> None:
        self._predicted, self._true, self._spacing = predicted, true, spacing
        voxels = true.coordinates()
        true_ids, true_index, true_sizes = np.unique(
            values_at(true.data, true.box, voxels), return_inverse=True, return_counts=True
        )
        ids, sizes = np.unique(predicted.data[predicted.data != 0], return_counts=True)

        ids_there = values_at(predicted.data, predicted.box, voxels)
        in_both = ids_there != 0
        pair_of_voxel = true_index[in_both] * len(ids) + np.searchsorted(ids, ids_there[in_both])
        pairs, shared = np.unique(pair_of_voxel, return_counts=True)
        of_truth, of_prediction = np.divmod(pairs, max(len(ids), 1))
        is_match = 2 * shared > true_sizes[of_truth] + sizes[of_prediction] - shared
        match_ids = np.zeros(len(true_sizes), ids.dtype)
        match_ids[of_truth[is_match]] = ids[of_prediction[is_match]]

        self.count = InstanceCount(len(true_sizes), len(ids), int(is_match.sum()))
        #: How many of the matches have one ID on both sides.
        self.same_ids = int(np.count_nonzero(match_ids == true_ids))
        has_match = match_ids[true_index] != 0
        #: The voxels of the matched true instances, one row per axis.
        self.voxels: Array = voxels[:, has_match]
        #: For each of those, the ID of its instance's match.
        self.match_ids: Array = match_ids[true_index[has_match]]

    @cached_property
    def entries(self) -> Array:
        """For each of ``voxels``: the margin from which it has its match's ID.

        That is infinite where another instance is nearer, since that one takes the voxel.
        """
        if not self.count.matched:
            return np.empty(0)
        box = bbox_union(self._predicted.box, self._true.box)
        nearest = nearest_instance(self._predicted, box, self._spacing)
        owners, distances = (values_at(image, box, self.voxels) for image in nearest)
        return np.where(owners == self.match_ids, distances, np.inf)

    @property
    def are_exact(self) -> bool:
        """Whether each true instance lies wholly in its match, without any margin."""
        return self.count.unmatched_true == 0 and not self.entries.any()

    def separated(self) -> tuple[CroppedMask, CroppedMask]:
        """Return the predicted and the true foreground, each with a gap where two instances meet.

        These tell cases apart however the instances are numbered, even if they fill the image.
        """
        return _separated(self._predicted), _separated(self._true)

    def mask_of(self, selected: Array | slice = slice(None)) -> CroppedMask:
        """Return the mask of the matched true instances, or of some of their ``voxels``."""
        box = self._true.box
        data = np.zeros_like(self._true.data, bool)
        local = (row[selected] - span.start for row, span in zip(self.voxels, box, strict=True))
        data[tuple(local)] = True
        return CroppedMask(self._true.shape, box, data).tight()


def _separated(instances: CroppedMask) -> CroppedMask:
    """Return the foreground, without each voxel whose next along some axis has another ID."""
    data = instances.data != 0
    for axis in range(data.ndim):
        ids, kept = np.moveaxis(instances.data, axis, 0), np.moveaxis(data, axis, 0)
        kept[:-1] &= (ids[:-1] == ids[1:]) | (ids[1:] == 0)
    return CroppedMask(instances.shape, instances.box, data)
