"""A mask as its file or tensor holds it, before its numbers are given a meaning."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from monai_consema.conformal.interpret import Storage
from monai_consema.errors import MaskError
from monai_consema.morphology.patch import Array, Patch

#: Channels included. A whole-body CT has about 0.5 billion.
MAX_VOXELS = 4_000_000_000
MAX_BYTES = 16_000_000_000

#: "picture" has rows first; "loaded picture" is one that MONAI has turned to x first.
Kind = Literal["volume", "picture", "loaded picture", "array"]
Writer = Callable[[Patch, Path], None]


@dataclass(frozen=True)
class Stored:
    name: str
    #: Channel-first, with 2 or 3 spatial axes.
    data: Array
    kind: Kind
    #: 4 x 4, from voxel indices to RAS mm (to the file's pixels for a loaded picture).
    affine: Array | None = None
    storage: Storage | None = None
    #: Writes a 0/1 mask to a path, on this grid and in this format.
    write: Writer | None = None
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
