"""Masks with 64 voxels to a word, on which a dilation is a few shifts and ORs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from monai_consema.morphology.boxes import Array, Box, box_shape, memory_order, relative
from monai_consema.morphology.cropped_mask import CroppedMask

WORD = 64
#: A slab of this many words stays in the processor's cache while it is worked on.
CACHED_WORDS = 40_000


def _slide(step: int, length: int) -> tuple[slice, slice]:
    """Return where a shift by ``step`` writes and where it reads, along one axis."""
    kept = max(length - abs(step), 0)
    ahead, behind = slice(length - kept, length), slice(0, kept)
    return (ahead, behind) if step >= 0 else (behind, ahead)


def _count_bits(words: Array) -> int:
    """Return the number of bits that are set in all the words."""
    if hasattr(np, "bitwise_count"):
        return int(np.bitwise_count(words).sum())
    # NumPy 1 has no popcount. Slabs keep the unpacked bits in the cache.
    octets, step = words.reshape(-1).view(np.uint8), CACHED_WORDS
    slabs = (octets[start : start + step] for start in range(0, octets.size, step))
    return sum(int(np.count_nonzero(np.unpackbits(slab))) for slab in slabs)


def or_shifted(target: Array, source: Array, offset: Sequence[int]) -> None:
    """OR ``source``, moved by ``offset`` voxels, into ``target``. Axis 0 is the packed one."""
    words, bits = divmod(offset[0], WORD)
    into, out_of = zip(*map(_slide, offset[1:], source.shape[1:]), strict=True)
    write, read = _slide(words, len(source))
    moved = source[(read, *out_of)]
    target[(write, *into)] |= moved << np.uint64(bits) if bits else moved
    if bits:
        write, read = _slide(words + 1, len(source))
        target[(write, *into)] |= source[(read, *out_of)] >> np.uint64(WORD - bits)


def widen(words: Array, axis: int, have: int, want: int) -> None:
    """Take a mask that is dilated by ``have`` along ``axis`` to ``want``, in place.

    The steps double each time, so their number grows only with the logarithm of ``want``.
    """
    while have < want:
        step = min(have + 1, want - have)
        source = words.copy()
        offset = [0] * words.ndim
        for signed_step in (step, -step):
            offset[axis] = signed_step
            or_shifted(words, source, offset)
        have += step


class PackedMask:
    """The part of a mask inside a box, packed along the axis that is contiguous in memory.

    ``words`` has the packed axis first, so that carries between words are whole-array
    operations. ``axes`` gives the image axis of each of its axes.
    """

    def __init__(self, mask: CroppedMask, box: Box) -> None:
        """Pack ``mask`` with room to grow: ``box`` must contain the mask's box."""
        self.shape, self.box = mask.shape, box
        self._order = memory_order(mask.data)
        *slow, fast = self._order
        self.axes = (fast, *slow)
        inner, lengths = relative(mask.box, box), box_shape(box)
        self._length = lengths[fast]
        word_count = -(-self._length // WORD)
        #: Where the mask's box lies along the axes that are not packed.
        self.filled = tuple(inner[axis] for axis in slow)
        self.words: Array = np.zeros([word_count, *(lengths[axis] for axis in slow)], np.uint64)
        data = mask.data.transpose(self._order)
        target = self.words[(slice(None), *self.filled)]
        # Packing whole slabs is several times faster than packing row by row.
        thickness = max(CACHED_WORDS // max(target[:, :1].size * 8, 1), 1)
        rows = np.zeros((min(thickness, len(data)), *data.shape[1:-1], word_count * WORD), bool)
        for first in range(0, len(data), thickness):
            slab = rows[: len(data) - first]
            slab[..., inner[fast]] = data[first : first + thickness]
            words = np.packbits(slab, bitorder="little").view("<u8")
            target[:, first : first + thickness] = np.moveaxis(
                words.reshape(*slab.shape[:-1], -1), -1, 0
            )
        bits_in_last_word = (self._length - 1) % WORD + 1
        self._last_word_mask = np.uint64((1 << bits_in_last_word) - 1)

    def dilate(self, offsets: Iterable[Sequence[int]]) -> None:
        """Add the mask moved by each offset, given in image axes."""
        source, depth = self.words.copy(), self.words.shape[1]
        moves = [[offset[axis] for axis in self.axes] for offset in offsets]
        thickness = max(CACHED_WORDS * depth // source.size, 1)
        for first in range(0, depth, thickness):
            for along, across, *rest in moves:
                low, high = max(first, across), min(first + thickness, depth, depth + across)
                if low < high:
                    slab = source[:, low - across : high - across]
                    or_shifted(self.words[:, low:high], slab, [along, 0, *rest])
        self._clip()

    def dilate_by_cross(self, stride: int) -> None:
        """Add the mask moved by ``stride`` both ways along each axis.

        It gives what ``dilate`` would, in few and long operations.
        """
        if stride >= WORD:
            moves = np.eye(self.words.ndim, dtype=int) * stride
            self.dilate(np.vstack([moves, -moves]).tolist())
            return
        words, source = self.words, self.words.copy()
        near, far = np.uint64(stride), np.uint64(WORD - stride)
        spare = np.empty_like(source[0])
        for index, (into, plane) in enumerate(zip(words, source, strict=True)):
            # Along the packed axis: within each word, then the carries from its two neighbours.
            into |= np.left_shift(plane, near, out=spare)
            into |= np.right_shift(plane, near, out=spare)
            if index:
                into |= np.right_shift(source[index - 1], far, out=spare)
            if index + 1 < len(source):
                into |= np.left_shift(source[index + 1], far, out=spare)
            # Along the other axes.
            into[stride:] |= plane[:-stride]
            into[:-stride] |= plane[stride:]
            if plane.ndim == 2 and stride < plane.shape[1]:
                # Flat, with the ends of the rows blanked, so that nothing wraps into the next.
                flat, moved = into.reshape(-1), spare.reshape(-1)
                moved[stride:] = plane.reshape(-1)[:-stride]
                spare[:, :stride] = 0
                flat |= moved
                moved[:-stride] = plane.reshape(-1)[stride:]
                spare[:, -stride:] = 0
                flat |= moved
        self._clip()

    def _clip(self) -> None:
        """Clear the bits that have been shifted beyond the end of the box."""
        self.words[-1] &= self._last_word_mask

    def count(self) -> int:
        """Return the number of voxels in the mask."""
        self._clip()
        return _count_bits(self.words)

    def locate(self, voxels: Array) -> tuple[Array, Array]:
        """Return the word in ``words.ravel()``, and the bit, of each image index inside the box."""
        along, *others = (voxels[axis] - self.box[axis].start for axis in self.axes)
        word, bit = np.divmod(along, WORD)
        index = np.ravel_multi_index((word, *others), self.words.shape)
        return index, np.uint64(1) << bit.astype(np.uint64)

    def contains(self, voxels: Array) -> Array:
        """Return whether each of these image indices, inside the box or not, is in the mask."""
        starts, stops = np.array([(span.start, span.stop) for span in self.box]).T[..., None]
        inside = ((voxels >= starts) & (voxels < stops)).all(axis=0)
        index, bit = self.locate(voxels.compress(inside, axis=1))
        inside[inside] = self.words.ravel()[index] & bit != 0
        return np.asarray(inside)

    def unpack(self) -> CroppedMask:
        """Return the mask as booleans over the whole box, in its first memory order."""
        octets = np.ascontiguousarray(np.moveaxis(self.words, 0, -1)).view(np.uint8)
        bits = np.unpackbits(octets, bitorder="little").reshape(*octets.shape[:-1], -1)
        data = bits[..., : self._length].view(bool).transpose(np.argsort(self._order))
        return CroppedMask(self.shape, self.box, data)
