"""The pixels of a DICOM-SEG's frames."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monai_consema.formats.dicom.frame_geometry import import_library
from monai_consema.morphology.boxes import Array, bounding_box, box_shape
from monai_consema.morphology.cropped_mask import CroppedMask

_PIXEL_DATA = 0x7FE00010


class Frames:
    """The frames of one file. pydicom decodes all but plain bits, which are read as needed."""

    def __init__(self, path: Path) -> None:
        self._dataset = import_library("pydicom").dcmread(path, defer_size=1024)
        self._rows, self._columns = int(self._dataset.Rows), int(self._dataset.Columns)
        syntax = self._dataset.file_meta.TransferSyntaxUID
        #: Whether a pixel is one bit, and the frames are not compressed.
        self.are_packed = self._dataset.BitsAllocated == 1 and not syntax.is_compressed
        element = self._dataset.get_item(_PIXEL_DATA, keep_deferred=True)
        if not self.are_packed:
            self._bytes = np.zeros(0, np.uint8)
        elif element.value is None and not syntax.is_deflated:
            mapped = np.memmap(path, np.uint8, "r", element.value_tell, element.length)
            self._bytes = np.asarray(mapped)
        else:
            self._bytes = np.frombuffer(self._dataset.PixelData, np.uint8)

    def frame(self, index: int) -> Array:
        """Decode one frame, as rows by columns."""
        if self.are_packed:
            return self._unpacked(index, slice(0, self._rows))
        return np.asarray(import_library("pydicom.pixels").pixel_array(self._dataset, index=index))

    def mask(self, indices: Sequence[int]) -> CroppedMask:
        """Return these packed frames as a stack: columns, rows, frames.

        Only the rows that hold something are unpacked.
        """
        shape = (self._columns, self._rows, len(indices))
        if not indices:
            return CroppedMask.empty(shape)
        rows = self._filled_rows(indices)
        box = (slice(0, self._columns), rows, slice(0, len(indices)))
        stack = np.empty(box_shape(box), np.uint8, order="F")
        for place, index in enumerate(indices):
            stack[..., place] = self._unpacked(index, rows).T
        return CroppedMask(shape, box, stack.view(bool)).tight()

    def _filled_rows(self, indices: Sequence[int]) -> slice:
        """Return rows outside which all of these packed frames are empty."""
        size = self._rows * self._columns
        any_frame = np.zeros(size // 8 + 2, np.uint8)
        for index in indices:
            packed = self._holding(index * size, size)
            any_frame[: len(packed)] |= packed
        (filled,) = bounding_box(any_frame)
        # A frame may begin up to seven bits into its first byte.
        first_bit, stop_bit = max(8 * filled.start - 7, 0), min(8 * filled.stop, size)
        return slice(min(first_bit, stop_bit) // self._columns, -(-stop_bit // self._columns))

    def _unpacked(self, index: int, rows: slice) -> Array:
        """Return some rows of a packed frame."""
        start = (index * self._rows + rows.start) * self._columns
        count = (rows.stop - rows.start) * self._columns
        bits = np.unpackbits(self._holding(start, count), bitorder="little")
        return bits[start % 8 : start % 8 + count].reshape(-1, self._columns)

    def _holding(self, start: int, count: int) -> Array:
        """Return the bytes that hold ``count`` bits. Frames follow each other without a gap."""
        stop = (start + count + 7) // 8
        if stop > len(self._bytes):
            raise EOFError("its pixels end before its frames do")
        return self._bytes[start // 8 : stop]
