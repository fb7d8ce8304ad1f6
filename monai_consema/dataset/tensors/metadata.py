"""What a MetaTensor says of itself, read without importing torch."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from monai_consema.data.to_numpy import as_array
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array

#: In the metadata of probabilities: the key of their sample that holds the pipeline's own mask.
FINAL_MASK_KEY = "conformal_final_mask_key"
#: Set in the metadata of a tensor that we have grown.
GROWN = "conformal_grown"


def is_meta_tensor(data: Any) -> bool:
    """Return whether something has a MetaTensor's metadata and affine."""
    return hasattr(data, "meta") and hasattr(data, "affine")


def is_grown(data: Any) -> bool:
    """Return whether something is a MetaTensor that one of our transforms has grown."""
    return is_meta_tensor(data) and GROWN in data.meta


def file_name_of(data: Any) -> str | None:
    """Return the file that a MetaTensor was loaded from, the first of several, or None."""
    name = data.meta.get("filename_or_obj") if is_meta_tensor(data) else None
    if isinstance(name, list | tuple) and name:
        name = name[0]
    return os.fspath(name) if isinstance(name, str | os.PathLike) else None


def file_shape_of(data: Any) -> tuple[int, ...]:
    """Return the shape of the file that a MetaTensor was loaded from, or () if that is unknown."""
    if not is_meta_tensor(data):
        return ()
    return tuple(np.ravel(data.meta.get("spatial_shape", ())).tolist())


def as_4x4(affine: Any) -> Array:
    """Return a 2D or 3D affine as a 4 x 4 array. A 2D one leaves the third axis as it is."""
    matrix = np.asarray(as_array(affine), dtype=float)
    if matrix.shape not in ((3, 3), (4, 4)):
        raise MaskError(f"has an affine of shape {matrix.shape}. Is it still a batch?")
    ndim = len(matrix) - 1
    result = np.eye(4)
    result[:ndim, :ndim], result[:ndim, 3] = matrix[:ndim, :ndim], matrix[:ndim, ndim]
    return result


def spatial_steps(data: Any) -> list[Mapping[str, Any]]:
    """Return the records of a MetaTensor's transforms, without those that move no voxel."""
    moves_nothing = re.compile(r"Intensity|Lambda|^(EnsureType|To[A-Z]|Cast)")
    steps = [step for step in data.applied_operations if isinstance(step, Mapping)]
    return [step for step in steps if not moves_nothing.search(str(step.get("class")))]


def numbers_in(value: Any) -> list[int]:
    """Return the whole numbers in a nested list, which collation may have made tensors of."""
    if value is None or isinstance(value, str):
        return []
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers_in(item)]
    return [int(number) for number in np.ravel(value)]
