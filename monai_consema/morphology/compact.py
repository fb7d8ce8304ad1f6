"""A mask that is kept for later, at one bit a voxel."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.patch import Patch, box_shape, memory_order


class Compact:
    """A hundred structures take less memory this way than one of their files."""

    def __init__(self, mask: Patch) -> None:
        self.shape, self.box, self._order = mask.shape, mask.box, memory_order(mask.data)
        self._bits = np.packbits(mask.data.transpose(self._order), axis=-1)

    def unpack(self) -> Patch:
        count = box_shape(self.box)[self._order[-1]]
        data = np.unpackbits(self._bits, axis=-1, count=count).view(bool)
        return Patch(self.shape, self.box, data.transpose(np.argsort(self._order)))
