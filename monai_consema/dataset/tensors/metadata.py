"""What a MetaTensor says of itself, read without importing torch."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from monai_consema.data.arrays import as_array
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array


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


def as_4x4(affine: Any) -> Array:
    matrix = np.asarray(as_array(affine), dtype=float)
    if matrix.shape not in ((3, 3), (4, 4)):
        raise MaskError(f"has an affine of shape {matrix.shape}. Is it still a batch?")
    space = len(matrix) - 1
    result = np.eye(4)
    result[:space, :space], result[:space, 3] = matrix[:space, :space], matrix[:space, space]
    return result


def spatial_steps(data: Any) -> list[Mapping[str, Any]]:
    """The transforms that a MetaTensor has been through, but for those that move no voxel."""
    still = re.compile(r"Intensity|Lambda|^(EnsureType|To[A-Z]|Cast)")
    steps = [step for step in data.applied_operations if isinstance(step, Mapping)]
    return [step for step in steps if not still.search(str(step.get("class")))]


def numbers_in(value: Any) -> list[int]:
    """The whole numbers of a list that collation may have made tensors of."""
    if isinstance(value, list | tuple):
        return [number for item in value for number in numbers_in(item)]
    return [] if value is None or isinstance(value, str) else [int(n) for n in np.ravel(value)]
