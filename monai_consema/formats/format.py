"""What every file format declares."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.raw_image import RawImage
from monai_consema.errors import ConsemaError, MaskError
from monai_consema.morphology.boxes import Box
from monai_consema.morphology.compressed_mask import CompressedMask
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import printable

#: Takes the mask or label map, its path, and the name of what it shows.
MaskWriter = Callable[[CroppedMask, Path, str], None]


@dataclass(frozen=True, eq=False)
class Format:
    """A file format: its suffixes, and the functions that read, write and crop its files."""

    #: Each suffix that it reads, and the suffix under which a mask is written back. That is
    #: always lossless, and a single file, so that writing it is atomic.
    suffixes: Mapping[str, str]
    #: Reads a file. Given False, it may leave the voxels out, and give only what the header says.
    read: Callable[[Path, bool], RawImage]
    #: Writes a mask or a label map on the grid of an image. If that has no ``header``, its affine
    #: is used.
    write: Callable[[RawImage, CroppedMask, Path, str], None]
    #: For files that do not state their whole grid: reads the file onto another image's grid.
    read_onto: Callable[[Path, bool, RawImage], RawImage] | None = None
    #: Reads a scan's intensities, where ``read`` would take its colours for labels.
    read_scan: Callable[[Path], RawImage] | None = None
    #: Reads a box of a scan, and returns a function that writes it in the scan's type and at its
    #: true place.
    crop: Callable[[Path, Box], Callable[[Path], None]] | None = None


@dataclass(frozen=True)
class ViewerSegment:
    """A segment, as a viewer is to show it."""

    structure: str
    role: str
    description: str
    colour: tuple[float, float, float]
    mask: CompressedMask

    def name(self, most_bytes: int | None = None) -> str:
        """Return "<structure> <role>", within ``most_bytes`` of UTF-8.

        Where it is too long, the structure's name is cut short, and never the role.
        """
        structure = printable(self.structure).encode()
        if most_bytes:
            structure = structure[: most_bytes - len(self.role) - 1]
        return f"{structure.decode(errors='ignore')} {self.role}"


def stored_type(mask: CroppedMask) -> np.dtype[Any]:
    """Return the type to write: uint8 for a mask, and its own type for a label map."""
    return np.promote_types(mask.data.dtype, np.uint8)


@contextmanager
def decoding() -> Iterator[None]:
    """Turn any foreign error into a MaskError, since decoders raise all sorts on a damaged file."""
    try:
        yield
    except ConsemaError:
        raise
    except Exception as error:
        lines = str(error).strip().splitlines() or [type(error).__name__]
        raise MaskError(f"cannot be read (damaged, truncated or too large): {lines[-1]}") from error
