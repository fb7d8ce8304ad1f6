"""NumPy's .npy files. They have no spacing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from monai_consema.data.raw_image import Encoding, RawImage, channels_first, check_size, no_voxels
from monai_consema.errors import MaskError
from monai_consema.formats.format import Format, stored_type
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.cropped_mask import CroppedMask


def read(path: Path, voxels: bool) -> RawImage:
    """Read an .npy file as an array without geometry."""
    # Mapping takes no memory, and fails if the header claims more than the file holds.
    mapped = np.lib.format.open_memmap(path, mode="r")
    check_size(mapped.shape, mapped.itemsize)
    data = np.array(mapped, mapped.dtype.newbyteorder("=")) if voxels else no_voxels(mapped.shape)
    return as_image(path, data)


def as_image(path: Path, data: Array) -> RawImage:
    """Return a file's array as an image without geometry."""
    return RawImage(str(path), _channels_first(data), "array", np.eye(4), Encoding())


def _channels_first(data: Array) -> Array:
    """Return the array with its channels first.

    Of four axes, the channels are the end axis that is shorter than all others: (3, 64, 64, 40) and
    (64, 64, 40, 3) both give (3, 64, 64, 40).
    """
    if data.ndim == 4 and data.shape[-1] > 1:
        first, *middle, last = data.shape
        if first < min(*middle, last):
            return data
        if last >= min(first, *middle):
            raise MaskError(f"has the shape {data.shape}, in which no end axis is clearly channels")
    return channels_first(data)


def _write(_like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    np.save(path, mask.dense().view(stored_type(mask)))


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    """Read a box of an array, with all of its channels, and return a function that saves it."""
    data = np.load(path, mmap_mode="r")
    has_channels_first = _channels_first(data) is data
    if has_channels_first:
        box = (slice(None), *box)
    return partial(np.save, arr=np.array(data[box]))


FORMAT = Format({".npy": ".npy"}, read, _write, crop=_crop)
