"""Arrays and tensors as NumPy arrays, without importing torch."""

from __future__ import annotations

from typing import Any

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array


def as_array(data: Any) -> Array:
    """Return an array or a tensor of real numbers as a NumPy array, in native byte order.

    It is a view where that is possible.
    """
    if hasattr(data, "detach"):
        if getattr(data, "pending_operations", None):
            raise MaskError("has pending lazy operations: apply them first (ApplyPendingd)")
        if hasattr(data, "as_tensor"):
            data = data.as_tensor()
        tensor = data.detach().cpu()
        if "bfloat" in str(tensor.dtype):  # NumPy has no such type
            tensor = tensor.float()
        data = tensor.numpy()
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise MaskError(f"is not an array: {error}") from None
    if array.dtype.kind not in "buif":
        raise MaskError(
            f"must be an array of real numbers, not {type(data).__name__} ({array.dtype})"
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)
