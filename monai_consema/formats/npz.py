"""NumPy's .npz archives: nnU-Net's saved probabilities, or one mask.

The .pkl that nnU-Net saves beside them can run code, and is never opened.
"""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.raw_image import Encoding, RawImage, check_size, no_voxels
from monai_consema.errors import MaskError, error_context
from monai_consema.formats import npy
from monai_consema.formats.format import Format, decoding
from monai_consema.morphology.boxes import Array, Shape
from monai_consema.text import abbreviate

_PROBABILITIES = "probabilities"
_SAVE_IT = (
    "Save the one that you mean as .npy: numpy.save('case.npy', numpy.load('case.npz')[NAME])"
)


def read(path: Path, voxels: bool) -> RawImage:
    """Read the array "probabilities", or else the archive's only image, as from an .npy file.

    The probabilities' axes are turned from (channels, z, y, x) to x first.
    """
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if _PROBABILITIES in names:
            data = _array(archive, _PROBABILITIES, voxels)
            if data.ndim != 4:
                raise MaskError(f"has the shape {data.shape}, not (channels, z, y, x)")
            return RawImage(str(path), data.transpose(0, 3, 2, 1), "array", np.eye(4), Encoding())
        shapes = {name: _header(archive, name)[0] for name in names}
        return npy.as_image(path, _array(archive, _only_image(shapes), voxels))


def holds_probabilities(path: Path) -> bool:
    """Return whether this is an .npz file of nnU-Net's probabilities, and not one of a mask."""
    if path.suffix.lower() != ".npz":
        return False
    with error_context(path), decoding(), zipfile.ZipFile(path) as archive:
        return f"{_PROBABILITIES}.npy" in archive.namelist()


def _only_image(shapes: Mapping[str, Shape]) -> str:
    """Return the name of the one array of two or three axes. Lists, such as a spacing, are none.

    Among several, a name does not settle which is meant: one archive may hold a case's scan, its
    ground truth and a prediction, and be passed as any of them.
    """
    images = {name: shape for name, shape in shapes.items() if len(shape) > 1}
    if not images:
        raise MaskError("holds no array of two or more axes, and so no mask")
    listed = abbreviate(f"{name} {shape}" for name, shape in images.items())
    if any(len(shape) == 4 for shape in images.values()):
        raise MaskError(
            f"holds {listed}, but no array named 'probabilities', as nnU-Net 2 saves them. "
            "(Version 1's 'softmax' is cropped, and only its pickle says where.) " + _SAVE_IT
        )
    if len(images) > 1:
        raise MaskError(
            f"holds several arrays, {listed}, and does not say which is meant. {_SAVE_IT}"
        )
    return next(iter(images))


def _header(archive: zipfile.ZipFile, name: str) -> tuple[Shape, np.dtype[Any]]:
    """Return an array's shape and type."""
    with archive.open(f"{name}.npy") as member:
        major, _ = np.lib.format.read_magic(member)
        shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(member)
    return shape, dtype


def _array(archive: zipfile.ZipFile, name: str, voxels: bool) -> Array:
    """Return an array, or without ``voxels`` a stand-in of its shape."""
    shape, dtype = _header(archive, name)
    check_size(shape, dtype.itemsize)
    if not voxels:
        return no_voxels(shape)
    with archive.open(f"{name}.npy") as member:
        return np.asarray(np.lib.format.read_array(member), dtype.newbyteorder("="))


FORMAT = Format({".npz": ".npy"}, read, npy.FORMAT.write)
