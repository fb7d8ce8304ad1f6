"""FreeSurfer's .mgz and .mgh."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage, header_dtype

from monai_consema.data.grid_transform import in_3d, shifted
from monai_consema.data.orientation import is_placeholder
from monai_consema.data.raw_image import Encoding, RawImage, channels_first, check_size, no_voxels
from monai_consema.errors import MaskError
from monai_consema.formats.compressed_writing import write_gzipped
from monai_consema.formats.format import Format
from monai_consema.formats.voxel_streams import open_stream, read_voxels
from monai_consema.morphology.boxes import Box, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask


def read(path: Path, voxels: bool) -> RawImage:
    """Read an MGH file, compressed or not. nibabel parses the header; the voxels are streamed."""
    with open_stream(path) as stream:
        block = stream.read(header_dtype.itemsize)
        if len(block) < header_dtype.itemsize or int.from_bytes(block[:4], "big") != 1:
            raise MaskError("is not an MGH file")
        header: Any = MGHHeader(block)
        shape = tuple(map(int, header.get_data_shape()))
        check_size(shape, header.get_data_dtype().itemsize)
        data, filled = no_voxels(shape), whole_box(shape)
        if voxels:
            stream.skip_to(DATA_OFFSET)
            data, filled = read_voxels(stream, shape, header.get_data_dtype())
            stream.finish()
    affine = np.asarray(header.get_affine(), float)
    # The last two bytes before the geometry say whether it is set.
    unset = not int.from_bytes(block[28:30], "big")
    return RawImage(
        str(path),
        channels_first(data),
        "volume",
        affine,
        Encoding(filled=filled[:3]),
        placeholder=unset or is_placeholder(affine),
    )


def _write(like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    """Write a mask or a label map as .mgz, with the affine of ``like``."""
    assert like.affine is not None
    header: Any = MGHImage(no_voxels(in_3d(mask.shape)), like.affine).header
    if mask.data.itemsize > 1:
        # The format is big-endian, and its 16-bit integers are signed.
        mask = CroppedMask(mask.shape, mask.box, mask.data.astype(">i4"))
        header.set_data_dtype(np.int32)
    block = header.binaryblock
    start, footer = block[: header_dtype.itemsize], block[header_dtype.itemsize :]
    write_gzipped(path, start.ljust(DATA_OFFSET, b"\0"), mask, footer)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    """Read a box of a scan, and return a function that saves it with the shifted affine."""
    # nibabel stops reading before the checksum.
    read(path, True)
    source: Any = MGHImage.from_filename(path)
    data = np.asarray(source.dataobj)[box]
    return MGHImage(data, shifted(source.affine, box), source.header).to_filename


FORMAT = Format({".mgz": ".mgz", ".mgh": ".mgz"}, read, _write, crop=_crop)
