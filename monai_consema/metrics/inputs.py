"""Reading a metric's two inputs as pairs of masks: each label's set, and its reference."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from monai_consema.data.case import make_case
from monai_consema.data.channel_layout import edge_voxels
from monai_consema.data.labels import Label
from monai_consema.data.raw_image import spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.segmentation import Segmentation
from monai_consema.data.value_kinds import is_zero_or_one
from monai_consema.dataset.tensors.conversion import from_memory
from monai_consema.errors import MaskError, SettingsError
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask, union
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import plan_from

_FORMS = (
    "y_pred must be what ConformalDilationd returns: 0/1 channels, or a label map of the labels "
    "that you name (labels=calibration.labels)"
)


class MaskPairs:
    """A reader that pairs each label's grown mask with the same label of a reference.

    The grown masks may be any output of ``ConformalDilationd``, and the reference a label map or
    channels, with or without a background.
    """

    def __init__(self, labels: Any, channels: str | None, include_background: bool | None) -> None:
        self.plan = plan_from(parse_options(labels=labels, channels=channels))
        if include_background not in (None, True, False):
            raise SettingsError(
                f"include_background must be True or False, not {include_background!r}"
            )
        self._include_background = include_background
        self.reset()

    def reset(self) -> None:
        """Forget what earlier cases have shown."""
        # How many labels there are, once that is known.
        self._count = len(self.plan.labels) if self.plan.labels else None

    def pairs(self, y_pred: Any, y: Any) -> Iterator[tuple[CroppedMask, CroppedMask]]:
        """Yield (grown mask, reference) for each column of one case's result."""
        grown = spatial(from_memory(y_pred, "conformal sets", channel_first=True).data)
        is_label_map = len(grown) == 1 and (len(self.plan.labels or ()) > 1 or grown.max() > 1)
        if is_label_map:
            sets = self._masks_of_label_map(grown[0])
            has_background = True
        elif is_zero_or_one(grown):
            sets = [CroppedMask.of(np.asarray(channel != 0)) for channel in grown]
            has_background = self._starts_with_background(grown, sets, len(y))
            if has_background:
                sets = sets[1:]
        else:
            raise MaskError(_FORMS)

        labels = self.plan.labels or tuple(Label.of(value) for value in range(1, len(sets) + 1))
        reference = self._reference(y, labels, len(sets))
        references = [reference.mask(label) for label in labels]
        if has_background and self._include_background:
            yield _outside(sets), _outside(references)
        yield from zip(sets, references, strict=True)

    def _masks_of_label_map(self, label_map: Array) -> list[CroppedMask]:
        """Return each named label's mask. Refuse a map that holds any other value."""
        labels = self.plan.labels or ()
        masks = [CroppedMask.of(np.isin(label_map, label.values)) for label in labels]
        if not masks or sum(mask.count for mask in masks) != np.count_nonzero(label_map):
            raise MaskError(_FORMS)
        return masks

    def _starts_with_background(
        self, channels: Array, masks: list[CroppedMask], reference_channels: int
    ) -> bool:
        """Return whether the channels are ``output="one_hot"``, rather than ``"channels"``.

        A background shares no voxel with a grown label, and the two fill the image's edge. So a
        blob and its complement are one-hot, but two blobs in the middle are not. ``masks`` holds
        the same channels, each cropped to its box.
        """
        if self.plan.labels and len(channels) == len(self.plan.labels):
            return False
        first, *others = masks
        if not others or any(first.overlap_count(other) for other in others):
            return False
        if edge_voxels(channels).any(axis=0).mean() <= 0.5:
            return False
        if first.count and any(other.count for other in others):
            return True
        # One channel is full and the rest are empty. The prediction may be empty, or one label
        # may have the whole image, as in review. Only something else can tell which.
        if self._count is not None:
            return len(channels) == self._count + 1
        if reference_channels == len(channels) + 1:
            return False
        return self._include_background is not None

    def _reference(self, y: Any, labels: tuple[Label, ...], count: int) -> Segmentation:
        """Read ``y``, and refuse it if it does not fit ``count`` grown masks."""
        image = from_memory(y, "reference", channel_first=True)
        channels = self.plan.options.channels
        if channels is None and self.plan.labels is None and len(y) == count + 1:
            # One channel more than there are sets can only be the background.
            channels = "background_first"
        plan = ReadPlan(ReadOptions(labels=labels, channels=channels))
        reference = make_case(image, None, plan).pred
        has_other_values = self.plan.labels is None and max(reference.values, default=0) > count
        if has_other_values or self._count not in (None, count):
            raise SettingsError(
                f"there are {count} conformal channels, which does not fit the labels (the "
                f"reference holds {list(reference.values)}). Pass labels=calibration.labels"
            )
        self._count = count
        return reference


def _outside(masks: list[CroppedMask]) -> CroppedMask:
    """Return the background: all that none of the masks holds."""
    return CroppedMask.of(~union(masks).dense())
