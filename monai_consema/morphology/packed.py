"""Masks with 64 voxels to a word, on which a dilation is a few shifts and ORs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from monai_consema.morphology.patch import Array, Box, Patch, box_shape, memory_order, relative

WORD = 64
#: A slab of this many words stays in the processor's cache while it is worked on.
CACHED_WORDS = 40_000


def _slide(step: int, length: int) -> tuple[slice, slice]:
    """Where a shift by ``step`` writes and where it reads, along one axis."""
    kept = max(length - abs(step), 0)
    ahead, behind = slice(length - kept, length), slice(0, kept)
    return (ahead, behind) if step >= 0 else (behind, ahead)


def _count_bits(words: Array) -> int:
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
    """Take a mask that is dilated by ``have`` along ``axis`` to ``want``, doubling each time."""
    while have < want:
        step = min(have + 1, want - have)
        source = words.copy()
        for signed in (step, -step):
            or_shifted(words, source, [signed * (a == axis) for a in range(words.ndim)])
        have += step


class PackedMask:
    """The part of a mask inside a box, packed along the axis that is contiguous in memory.

    ``words`` has the packed axis first, so that carries between words are whole-array
    operations. ``axes`` gives the image axis of each of its axes.
    """

    def __init__(self, patch: Patch, box: Box) -> None:
        """``box`` must contain the patch's own box."""
        self.shape, self.box = patch.shape, box
        self._order = memory_order(patch.data)
        *slow, fast = self._order
        self.axes = (fast, *slow)
        inner, sides = relative(patch.box, box), box_shape(box)
        # Unused leading bits put the patch on a byte boundary, so it packs without a copy.
        self._lead = -inner[fast].start % 8
        self._length = sides[fast]
        word_count = -(-(self._lead + self._length) // WORD)
        packed = np.packbits(patch.data.transpose(self._order), axis=-1, bitorder="little")
        octets = np.zeros([*(sides[axis] for axis in slow), word_count * 8], np.uint8)
        first = (self._lead + inner[fast].start) // 8
        self.filled = tuple(inner[axis] for axis in slow)
        octets[(*self.filled, slice(first, first + packed.shape[-1]))] = packed
        self.words: Array = np.ascontiguousarray(np.moveaxis(octets.view("<u8"), -1, 0))
        used = np.zeros(word_count * WORD, bool)
        used[self._lead : self._lead + self._length] = True
        self._used = np.packbits(used, bitorder="little").view("<u8").reshape(-1, *[1] * len(slow))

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

    def _clip(self) -> None:
        for end in (0, -1):
            self.words[end] &= self._used[end]

    def count(self) -> int:
        self._clip()
        return _count_bits(self.words)

    def locate(self, voxels: Array) -> tuple[Array, Array]:
        """For image indices inside the box: their word in ``words.ravel()``, and their bit."""
        along, *others = (voxels[axis] - self.box[axis].start for axis in self.axes)
        word, bit = np.divmod(along + self._lead, WORD)
        index = np.ravel_multi_index((word, *others), self.words.shape)
        return index, np.uint64(1) << bit.astype(np.uint64)

    def contains(self, voxels: Array) -> Array:
        """Whether each of these image indices, inside the box or not, is in the mask."""
        starts, stops = np.array([(side.start, side.stop) for side in self.box]).T[..., None]
        inside = ((voxels >= starts) & (voxels < stops)).all(axis=0)
        index, bit = self.locate(voxels.compress(inside, axis=1))
        inside[inside] = self.words.ravel()[index] & bit != 0
        return np.asarray(inside)

    def unpack(self) -> Patch:
        octets = np.ascontiguousarray(np.moveaxis(self.words, 0, -1)).view(np.uint8)
        bits = np.unpackbits(octets, axis=-1, count=self._lead + self._length, bitorder="little")
        data = bits[..., self._lead :].view(bool).transpose(np.argsort(self._order))
        return Patch(self.shape, self.box, data)
