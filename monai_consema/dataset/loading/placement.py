"""Telling an affine that a file states from one that a reader has made up round its spacing."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel

from monai_consema.data.raw_image import RawImage
from monai_consema.dataset.manifest import unwrapped
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.dataset.tensors.geometry import is_squeezed_slice
from monai_consema.dataset.tensors.metadata import is_meta_tensor
from monai_consema.errors import ConsemaError, collecting_warnings
from monai_consema.formats import format_of, header_file_of, metaimage, nifti, nrrd, read_file
from monai_consema.formats.voxel_payloads import header_lines

#: The fields of NRRD and of MetaImage that give an origin or the axes' directions.
_PLACE_FIELD = re.compile(
    r"\s*(space ?(directions|origin)|(Image)?Position|(Element)?Origin|Offset|TransformMatrix"
    r"|Rotation|Orientation|ElementDirection)\s*[:=]",
    re.IGNORECASE,
)


def with_affine_caveat(source: Any, image: RawImage) -> RawImage:
    """Return the image of a mask or a scan, with a caveat if its affine is partly made up.

    That does no harm on one grid, but resampling goes by the whole affine.
    """
    tensor = unwrapped(source)
    if is_meta_tensor(tensor) and is_squeezed_slice(tensor):
        return replace(image, caveat="SqueezeDim has dropped a part of it")
    if any(map(_states_only_spacing, files_of(source))):
        return replace(image, caveat="its header gives no origin and no directions")
    return image


def _states_only_spacing(path: Path) -> bool:
    """Return whether a file's header leaves out where it lies, as Analyze always does.

    Libraries differ on such a file: nibabel puts the origin at its centre, and ITK at its corner.
    """
    file_format = format_of(header_file_of(path).name)
    # A tensor's file may be gone. Any other has been read by now.
    with suppress(ConsemaError, OSError), collecting_warnings():
        if file_format is nifti.FORMAT:
            header = read_file(path, voxels=False).header.header
            is_analyze = not isinstance(header, nibabel.Nifti1Header)
            return is_analyze or not (header["qform_code"] or header["sform_code"])
        if file_format in (nrrd.FORMAT, metaimage.FORMAT):
            return not _has_place_field(path)
    return False


def _has_place_field(path: Path) -> bool:
    """Return whether the text header of an NRRD or MetaImage file has an origin or directions."""
    last_line = "" if format_of(path.name) is nrrd.FORMAT else "ElementDataFile"
    with path.open("rb") as file:
        for line in header_lines(file):
            if _PLACE_FIELD.match(line):
                return True
            if line.partition("=")[0].strip() == last_line:
                break
    return False
