"""A mask whose values are IDs: each is one cell, vertebra or tooth."""

from __future__ import annotations

from monai_consema.data.labels import Label
from monai_consema.data.segmentation import Segmentation
from monai_consema.morphology.cropped_mask import CroppedMask

#: The one label of a calibration for instances. Its mask is the foreground.
INSTANCES = Label("instances", (1,))


class InstanceMap(Segmentation):
    """A segmentation with an ID for each instance. As a label map, all instances are one label."""

    def __init__(self, ids: CroppedMask) -> None:
        super().__init__(ids.shape, ids.box)
        #: Unsigned integers, with 0 for the background.
        self.ids = ids

    @property
    def values(self) -> tuple[int, ...]:
        return INSTANCES.values if self.ids.count else ()

    def foreground(self) -> CroppedMask:
        return CroppedMask(self.shape, self.box, self.ids.data != 0)

    def _mask(self, label: Label) -> CroppedMask:
        return self.foreground()
