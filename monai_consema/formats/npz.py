"""nnU-Net's saved probabilities. The .pkl beside them can run code, and is never opened."""

from __future__ import annotations

import zipfile
from pathlib import Path

import numpy as np

from monai_consema.data.raw_image import Encoding, RawImage, check_size, no_voxels
from monai_consema.errors import MaskError
from monai_consema.formats import npy
from monai_consema.formats.format import Format

_MEMBER = "probabilities.npy"


def read(path: Path, voxels: bool) -> RawImage:
    """Read the array "probabilities", and turn its axes from (channels, z, y, x) to x first."""
    with zipfile.ZipFile(path) as archive:
        if _MEMBER not in archive.namelist():
            raise MaskError(
                "holds no array named 'probabilities', as nnU-Net 2 saves them. (Version 1's "
                "'softmax' is cropped, and only its pickle says where.)"
            )
        with archive.open(_MEMBER) as member:
            major, _ = np.lib.format.read_magic(member)
            read_header = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
            shape, _, dtype = read_header(member)
            check_size(shape, dtype.itemsize)
            if len(shape) != 4:
                raise MaskError(f"has the shape {shape}, not (channels, z, y, x)")
            member.seek(0)
            data = np.lib.format.read_array(member) if voxels else no_voxels(shape)
    return RawImage(str(path), data.transpose(0, 3, 2, 1), "array", np.eye(4), Encoding())


FORMAT = Format({".npz": ".npy"}, read, npy.FORMAT.write)
