"""A mask as its file or tensor holds it, before its numbers are given a meaning."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from monai_consema.errors import MaskError
from monai_consema.morphology.patch import Array

#: Channels included. A whole-body CT has about 0.5 billion.
MAX_VOXELS = 4_000_000_000
MAX_BYTES = 16_000_000_000

#: "picture" has rows first; "loaded picture" is one that MONAI has turned to x first.
Kind = Literal["volume", "picture", "loaded picture", "array"]


@dataclass(frozen=True)
class Storage:
    """What a file's format says about its numbers. Arrays in memory have none."""

    #: White, for 8- and 16-bit pictures.
    full_scale: int | None = None
    lossy: bool = False
    #: The gap between the values that scaled integers can hold.
    step: float = 0.0


@dataclass(frozen=True)
class Stored:
    name: str
    #: Channel-first, with 2 or 3 spatial axes.
    data: Array
    kind: Kind
    #: 4 x 4, from voxel indices to RAS mm (to the file's pixels for a loaded picture).
    affine: Array | None = None
    storage: Storage | None = None
    #: What its format needs to write a mask on the same grid.
    header: Any = None
    #: The one colour of a colour mask.
    colour: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[1:])


def check_size(shape: Sequence[int], itemsize: int) -> None:
    """Call before reading any voxel."""
    if not shape or min(shape) < 1:
        raise MaskError(f"its header gives the impossible shape {tuple(shape)}")
    voxels = math.prod(map(int, shape))
    if voxels > MAX_VOXELS or voxels * itemsize > MAX_BYTES:
        raise MaskError(
            f"its header claims the shape {tuple(shape)}, which is too large: the limit is "
            f"{MAX_VOXELS:,} voxels and {MAX_BYTES:,} bytes"
        )


def channels_first(data: Array) -> Array:
    """From x, y[, z] followed by at most one axis of channels, and any axes of length 1."""
    extra = [length for length in data.shape[3:] if length > 1]
    if data.ndim < 2 or len(extra) > 1:
        raise MaskError(
            f"has the shape {data.shape}, but a mask is 2D or 3D, with at most one axis of channels"
        )
    if data.ndim <= 3:
        return data[None]
    return data.reshape((*data.shape[:3], -1), order="A").transpose(3, 0, 1, 2)


def spatial(data: Array) -> Array:
    """Channel-first data in which a volume of one slice is 2D."""
    return data[..., 0] if data.ndim == 4 and data.shape[3] == 1 else data
