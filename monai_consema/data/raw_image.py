"""A mask as its file or tensor holds it, before its numbers are given a meaning."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.cropped_mask import CroppedMask

#: Channels included. A whole-body CT has about 0.5 billion.
MAX_VOXELS = 4_000_000_000
MAX_BYTES = 16_000_000_000

#: What to do about a mask that does not stay within an evenly spaced run of its series.
GAP_ADVICE = "Add any missing slices, or resample the series and its masks to one slice spacing"

#: Where an affine leads: for a volume to RAS mm, for a picture to its file's x, y (and page), and
#: for an array to the indices of its file.
Kind = Literal["volume", "picture", "array"]
#: The values that each named structure has in the data.
Names = Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Encoding:
    """What a file's format says about its numbers. Arrays in memory have none."""

    #: White, for 8- and 16-bit pictures.
    full_scale: int | None = None
    lossy: bool = False
    #: The gap between the values that scaled integers can hold.
    step: float = 0.0
    #: A box, over x, y and perhaps z, outside which every value is 0.
    filled: Box | None = None
    #: Whether the header gives the axis of the channels a unit of time.
    timed: bool = False
    #: Its palette gives classes their colours, so 255 is a class like any other, and not white.
    classes: bool = False
    #: What the channels stand for, where the format settles that.
    layout: str | None = None
    #: It is shown with 0 as white, so some tools invert its numbers.
    white_is_zero: bool = False


@dataclass(frozen=True)
class Part:
    """One of several files or layers that make one segmentation. It is read when it is needed."""

    #: The structures in it, and the value of each; None for all that is not background. A part
    #: without names adds to the one structure of an unnamed segmentation.
    names: Mapping[str, int | None]
    read: Callable[[], RawImage]
    #: For one structure that others may share its name with: that name with "left", or the like.
    full_name: str | None = None
    #: Reads it as probabilities, where its file states that it holds such.
    read_soft: Callable[[], Array] | None = None
    #: It is read only if a label asks for it.
    on_request: bool = False


@dataclass(frozen=True)
class RawImage:
    """The numbers of a file or tensor, with all that it states about their grid and meaning."""

    name: str
    #: Channel-first, with 2 or 3 spatial axes. Where there are ``parts``, it gives only the shape.
    data: Array
    kind: Kind
    #: 4 x 4, from voxel indices. None for an array that came from no file.
    affine: Array | None = None
    encoding: Encoding | None = None
    #: What its format needs to write a mask on the same grid.
    header: Any = None
    #: The one colour of a colour mask.
    colour: str | None = None
    #: The affine is a library's default, so its 1 mm is no statement.
    placeholder: bool = False
    #: Why the affine may not describe these voxels.
    caveat: str | None = None
    #: In mm along x, y and z, where a picture's file states it.
    pixel_size: tuple[float, ...] | None = None
    names: Names | None = None
    #: The structure that its file is named after, and the label of that name, if there is one.
    structure: tuple[str, str | None] | None = None
    parts: tuple[Part, ...] = ()
    #: For a part whose format leaves nothing to interpret: its one structure. ``data`` then gives
    #: only the shape.
    mask: CroppedMask | None = None
    #: Whether the file holds only a part of its image; None where that is unknown.
    cropped: bool | None = None
    #: The UID of the DICOM series whose slices it has.
    series: str | None = None
    #: Where it has only one evenly spaced run of that series: those of its first and last slice
    #: beyond which the scan goes on, at another spacing.
    gaps: tuple[int, ...] = ()
    #: Structures that its file names, but that enclose nothing: points and open contours.
    unfilled: tuple[str, ...] = ()
    #: For a tensor: the transform that has resampled it since it was loaded, if any.
    resampled_by: str | None = None
    #: For a tensor: its file's spacing, which a transform may have changed.
    file_spacing: tuple[float, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape, without the channels."""
        return tuple(self.data.shape[1:])

    def without_voxels(self) -> RawImage:
        """Return the image with its shape and geometry only, to free its memory."""
        return replace(self, data=no_voxels(self.data.shape), parts=(), mask=None)

    def holding(self, mask: CroppedMask) -> RawImage:
        """Return a part of a segmentation that is this mask, on the image's grid."""
        return replace(self, data=no_voxels((1, *self.shape)), parts=(), mask=mask)

    @property
    def in_memory(self) -> bool:
        """Whether it was passed as an array or a tensor, and not read from a file by us."""
        return self.encoding is None


def no_voxels(shape: Sequence[int]) -> Array:
    """Return a stand-in for data that was not read: zeros that take no memory."""
    return np.broadcast_to(np.uint8(0), tuple(shape))


def rows_first(ndim: int) -> Array:
    """Return the affine of a picture whose axes are (pages,) rows, columns."""
    return np.eye(4)[:, [*reversed(range(ndim)), *range(ndim, 4)]]


def check_size(shape: Sequence[int], itemsize: int) -> None:
    """Refuse a shape that is impossible or too large. Call this before reading any voxel."""
    if not shape or min(shape) < 1:
        raise MaskError(f"its header gives the impossible shape {tuple(shape)}")
    voxels = math.prod(map(int, shape))
    if voxels > MAX_VOXELS or voxels * itemsize > MAX_BYTES:
        raise MaskError(
            f"its header claims the shape {tuple(shape)}, which is too large: the limit is "
            f"{MAX_VOXELS:,} voxels and {MAX_BYTES:,} bytes"
        )


def channels_first(data: Array) -> Array:
    """Return a file's array with its channels first.

    Its axes are x, y[, z], followed by at most one axis of channels, and any axes of length 1.
    """
    if data.ndim < 2 or sum(length > 1 for length in data.shape[3:]) > 1:
        raise MaskError(
            f"has the shape {data.shape}, but a mask is 2D or 3D, with at most one axis of channels"
        )
    data = data.squeeze(tuple(axis for axis in range(3, data.ndim) if data.shape[axis] == 1))
    return np.moveaxis(data, 3, 0) if data.ndim == 4 else data[None]


def spatial(data: Array) -> Array:
    """Return channel-first data, as 2D if it is a volume of one slice."""
    return data[..., 0] if data.ndim == 4 and data.shape[3] == 1 else data
