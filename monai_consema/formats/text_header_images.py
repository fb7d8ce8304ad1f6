"""What NRRD and MetaImage share: a header of text that gives sizes, a type and a place in LPS."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.grid_transform import in_3d, shifted
from monai_consema.data.orientation import LPS_TO_RAS, is_placeholder
from monai_consema.data.raw_image import Encoding, RawImage, channels_first, check_size, no_voxels
from monai_consema.errors import MaskError, warn
from monai_consema.formats.compressed_writing import Piece
from monai_consema.formats.format import stored_type
from monai_consema.formats.length_units import is_length, mm_per
from monai_consema.formats.unstated_spacing import (
    SPACING_ADVICE,
    as_bare_array,
    has_unit_steps,
    with_unstated_lengths,
)
from monai_consema.formats.voxel_payloads import Payload
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box, Shape, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask


@dataclass(frozen=True, eq=False)
class Raster:
    """The layout of an image as a text header states it: sizes, type, channels and place."""

    #: The sizes of the axes of space, and of any of time. The first is the fastest.
    shape: Shape
    #: From voxel indices to RAS: in mm, or in ``unit`` if that is no length.
    affine: Array
    #: The unit in which the file gives its lengths; none means mm.
    unit: str = ""
    dtype: np.dtype[Any] = np.dtype(np.uint8)  # noqa: RUF009
    #: How many values each voxel has, and where their axis is among the file's, if it has one.
    channels: int = 1
    channel_axis: int | None = None
    timed: bool = False
    #: The axes of space whose length the header leaves out. ``affine`` has a stand-in for each.
    unstated_axes: tuple[int, ...] = ()

    @property
    def sizes(self) -> Shape:
        """The sizes of all of the file's axes, with that of the channels."""
        axis = self.channel_axis
        if axis is None:
            return self.shape
        return (*self.shape[:axis], self.channels, *self.shape[axis:])

    def in_lps(self) -> tuple[Array, Array]:
        """Return the step of each axis, as a row, and the origin, in LPS and the file's unit."""
        # Adding 0 turns -0.0 into 0.0.
        lps = LPS_TO_RAS @ self.affine / (mm_per(self.unit) or 1) + 0
        ndim = len(self.shape)
        return lps[:ndim, :ndim].T, lps[:ndim, 3]

    def with_channels(self, channels: int) -> Raster:
        """Return a copy with this many channels. Several become the fastest axis."""
        return replace(self, channels=channels, channel_axis=0 if channels > 1 else None)


#: Takes the path, what the header is to say, and the voxels.
RasterWriter = Callable[[Path, Raster, Iterable[Piece]], None]


def affine_from_lps(steps: Array, origin: Array, unit: str) -> Array:
    """Return the affine to RAS mm for steps and an origin in LPS.

    ``steps`` has a row for each axis. Axes beyond the third have no place.
    """
    space, affine = min(len(steps), 3), np.eye(4)
    affine[:space, :space], affine[:space, 3] = steps[:space, :space].T, origin[:space]
    affine[:space] *= mm_per(unit) or 1
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise MaskError(f"its spacing, directions or origin are not valid: {affine[:3].tolist()}")
    return np.asarray(LPS_TO_RAS @ affine)


def read_raster(path: Path, raster: Raster, payload: Payload, voxels: bool) -> RawImage:
    """Return the image that a header describes, channel-first, with its voxels if asked for."""
    check_size(raster.sizes, raster.dtype.itemsize)
    data, filled = no_voxels(raster.sizes), whole_box(raster.sizes)
    if voxels:
        data, filled = payload.read(raster.sizes, raster.dtype)
    if raster.channel_axis is None:
        data = channels_first(data)
    else:
        filled = filled[: raster.channel_axis] + filled[raster.channel_axis + 1 :]
        data = np.moveaxis(data, raster.channel_axis, -1)
        data = np.moveaxis(data, -1, 0) if len(raster.shape) == 2 else channels_first(data)
    encoding = Encoding(filled=filled[:3], timed=raster.timed)
    placeholder = is_placeholder(raster.affine)
    image = RawImage(
        str(path), data, "volume", raster.affine, encoding, raster, placeholder=placeholder
    )
    if is_length(raster.unit):
        return with_unstated_lengths(image, raster.unstated_axes)
    # A unit such as Fiji's "pixel" states no spacing. Only steps other than 1 are a loss.
    if not has_unit_steps(image):
        cause = f"its spacing is in {raster.unit!r}, which is no known length, and is not used"
        warn(Message(path, f"{cause}. {SPACING_ADVICE}"))
    return as_bare_array(image)


def _affine_and_unit(image: RawImage) -> tuple[Array, str]:
    """Return the geometry to write for an image. One without a spacing must not gain one."""
    assert image.affine is not None
    raster = image.header
    if not isinstance(raster, Raster):
        return image.affine, ""
    if image.kind != "array":
        return image.affine, raster.unit
    if not is_length(raster.unit):
        return raster.affine, raster.unit
    in_file_units = raster.affine.copy()
    in_file_units[: len(raster.shape)] /= mm_per(raster.unit) or 1
    return in_file_units, "unknown"


def raster_like(like: RawImage, mask: CroppedMask) -> Raster:
    """Return what the header must say for a mask or a label map on the grid of ``like``."""
    affine, unit = _affine_and_unit(like)
    return Raster(in_3d(mask.shape)[: len(like.shape)], affine, unit, stored_type(mask))


def crop_writer(scan: RawImage, box: Box, write: RasterWriter) -> Callable[[Path], None]:
    """Return a function that writes a box of a scan, in the scan's own type and unit."""
    dtype = scan.header.dtype.newbyteorder("<")
    data = np.ascontiguousarray(scan.data[(slice(None), *box)].T, dtype)
    affine, unit = _affine_and_unit(scan)
    raster = Raster(data.shape[-2::-1], shifted(affine, box), unit, dtype)
    return lambda path: write(path, raster.with_channels(len(scan.data)), [data])
