"""A mask that is kept for later, at one bit a voxel."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Box, bbox_intersection, box_shape, memory_order, relative
from monai_consema.morphology.cropped_mask import CroppedMask

_SLAB_VOXELS = 1 << 18


class CompressedMask:
    """A ``CroppedMask`` with eight voxels to a byte.

    A hundred structures take less memory this way than one of their files. ``order`` is that of
    the axes in memory once it is unpacked; by default, as it was.
    """

    def __init__(self, mask: CroppedMask, order: tuple[int, ...] | None = None) -> None:
        self.shape, self.box = mask.shape, mask.box
        self._order = order or memory_order(mask.data)
        rows = mask.data.transpose(self._order)
        self._bits = np.empty((*rows.shape[:-1], -(-rows.shape[-1] // 8)), np.uint8)
        # NumPy packs contiguous rows many times as fast as others.
        step = _SLAB_VOXELS * len(rows) // max(rows.size, 1) + 1
        for first in range(0, len(rows), step):
            slab = np.ascontiguousarray(rows[first : first + step])
            self._bits[first : first + step] = np.packbits(slab, axis=-1)

    def unpack(self) -> CroppedMask:
        """Return the whole mask, as a new array."""
        return self._unpacked(self.box)

    def cropped(self, box: Box) -> CroppedMask:
        """Return the part of the mask inside ``box``, and unpack no more than that."""
        shared = bbox_intersection(self.box, box)
        return CroppedMask.empty(self.shape) if 0 in box_shape(shared) else self._unpacked(shared)

    def _unpacked(self, box: Box) -> CroppedMask:
        """Return the part inside ``box``, which lies within the mask's box."""
        inner = relative(box, self.box)
        *slow, fast = (inner[axis] for axis in self._order)
        octets = self._bits[(*slow, slice(fast.start // 8, -(-fast.stop // 8)))]
        bits = np.unpackbits(octets, axis=-1, count=fast.stop - fast.start // 8 * 8)
        data = bits[..., fast.start % 8 :].view(bool)
        return CroppedMask(self.shape, box, data.transpose(np.argsort(self._order)))

    def meets(self, other: CompressedMask) -> bool:
        """Return whether the two masks share a voxel.

        It unpacks a few slices at a time, so that large masks answer early and in little memory.
        """
        shared = bbox_intersection(self.box, other.box)
        if 0 in box_shape(shared):
            return False
        axis = self._order[0]
        for start in range(shared[axis].start, shared[axis].stop, 8):
            slab = *shared[:axis], slice(start, start + 8), *shared[axis + 1 :]
            if self.cropped(slab).overlap_count(other.cropped(slab)):
                return True
        return False
