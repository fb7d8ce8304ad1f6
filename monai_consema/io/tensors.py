"""Masks in memory: arrays, tensors and MetaTensors, read without importing torch."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import MaskError, blaming
from monai_consema.io.formats import format_of, nifti, npy, pictures
from monai_consema.masks.arrays import as_array
from monai_consema.masks.orientation import LPS_TO_RAS
from monai_consema.masks.stored import Kind, Stored
from monai_consema.morphology.patch import Array


def is_meta_tensor(data: Any) -> bool:
    return hasattr(data, "meta") and hasattr(data, "affine")


def file_name_of(data: Any) -> str | None:
    """The file that a MetaTensor was loaded from; the first, if there were several."""
    name = data.meta.get("filename_or_obj") if is_meta_tensor(data) else None
    if isinstance(name, list | tuple) and name:
        name = name[0]
    return os.fspath(name) if isinstance(name, str | os.PathLike) else None


def file_shape_of(data: Any) -> tuple[int, ...]:
    """The shape of the file that a MetaTensor was loaded from, or () if that is unknown."""
    return tuple(
        np.ravel(data.meta.get("spatial_shape", ())).tolist() if is_meta_tensor(data) else ()
    )


def from_memory(data: Any, name: str, *, channel_first: bool) -> Stored:
    with blaming(name):
        array = as_array(data)
        if not channel_first and array.ndim not in (2, 3):
            raise MaskError(
                f"has the shape {array.shape}, but a plain array must be 2D or 3D, without a "
                "channel or batch axis. Pass channels as a MetaTensor"
            )
        array = array if channel_first else array[None]
        if array.ndim > 4 or getattr(data, "is_batch", False):
            raise MaskError(
                f"has the shape {array.shape}, with a batch axis. Decollate it first "
                "(decollate_batch), so that each case is (channels, x, y[, z])"
            )
        if array.ndim < 3 or _lacks_channel_axis(data):
            raise MaskError(
                f"has the shape {array.shape}, without a channel axis. Add EnsureChannelFirstd, "
                "so that it is (channels, x, y[, z])"
            )
        return Stored(name, array, *_geometry(data))


def _lacks_channel_axis(data: Any) -> bool:
    if not is_meta_tensor(data) or data.ndim != 3 or data.shape[0] == 1:
        return False
    return file_shape_of(data) == tuple(data.shape)


def as_4x4(affine: Any) -> Array:
    matrix = np.asarray(as_array(affine), dtype=float)
    if matrix.shape not in ((3, 3), (4, 4)):
        raise MaskError(f"has an affine of shape {matrix.shape}. Is it still a batch?")
    space = len(matrix) - 1
    result = np.eye(4)
    result[:space, :space], result[:space, 3] = matrix[:space, :space], matrix[:space, space]
    return result


def _geometry(data: Any) -> tuple[Kind, Array | None]:
    if not is_meta_tensor(data):
        return "array", None
    affine, file_name = as_4x4(data.affine), file_name_of(data) or ""
    found = format_of(file_name)
    if found is pictures.FORMAT:
        return "loaded picture", affine
    # MONAI gives every MetaTensor an identity affine, which says nothing about its spacing.
    if np.array_equal(affine, np.eye(4)) and (
        "original_affine" not in data.meta or found is npy.FORMAT
    ):
        return "array", None
    if str(data.meta.get("space")).upper().endswith("LPS"):
        affine = LPS_TO_RAS @ affine
    # Only MONAI's nibabel reader leaves the header's unit and conflicts to us; ITK settles both.
    if found is not nifti.FORMAT or "sizeof_hdr" not in data.meta:
        return "volume", affine
    # The tensor is already here: a file that has since gone or changed is no fault.
    with suppress(OSError, EOFError, MaskError):
        nifti.warn_of_header_conflict(Path(file_name))
    return "volume", nifti.in_mm(affine, int(data.meta.get("xyzt_units", 0)))
