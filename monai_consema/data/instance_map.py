"""A mask whose values are IDs: each is one cell, vertebra or tooth."""

from __future__ import annotations

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.data.segmentation import LabelMap, Segmentation
from monai_consema.errors import MaskError, warn
from monai_consema.messages import Message
from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask

#: The one label of a calibration for instances. Its mask is the foreground.
INSTANCES = Label("instances", (1,))
#: One ID in this many separate parts suggests a binary mask.
_MANY_PARTS = 3


class InstanceMap(Segmentation):
    """A segmentation of instances. To all that knows only labels, it is their foreground."""

    def __init__(self, ids: CroppedMask) -> None:
        super().__init__(ids.shape, ids.box)
        #: Unsigned integers, with 0 for the background.
        self.ids = ids

    @classmethod
    def of(cls, segmentation: Segmentation, name: str) -> InstanceMap:
        """Take the values of a label map for IDs, and refuse any other kind of mask."""
        if not isinstance(segmentation, LabelMap):
            raise MaskError(
                "has channels, colours, segments or probabilities, but --instances (instances=) "
                "needs one image of whole numbers, with an ID for each instance"
            )
        # As wide as it came, so that a folder of 16-bit maps gives no 8-bit ones.
        narrowest = np.uint8 if segmentation.data.itemsize == 1 else np.uint16
        dtype = np.promote_types(narrowest, np.min_scalar_type(segmentation.top))
        data = segmentation.data.astype(dtype, copy=False)
        instances = cls(CroppedMask(segmentation.shape, segmentation.box, data))
        instances._warn_if_binary(segmentation.top, name)
        return instances

    def _warn_if_binary(self, top: int, name: str) -> None:
        if not top or np.count_nonzero(self.ids.data == top) < self.ids.count:
            return
        if len(Components(self.foreground()).sizes) >= _MANY_PARTS:
            warn(
                Message(
                    name,
                    "has one ID for several separate parts, which count as one instance. If it is "
                    "a binary mask, give each instance its own value first",
                )
            )

    @property
    def values(self) -> tuple[int, ...]:
        return INSTANCES.values if self.ids.count else ()

    def foreground(self) -> CroppedMask:
        return CroppedMask(self.shape, self.box, self.ids.data != 0)

    def _mask(self, label: Label) -> CroppedMask:
        return self.foreground()
