"""Which way a grid's axes point. Affines here lead to RAS: right, anterior, superior."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Array

#: Also its own inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def axis_codes(columns: Array) -> str:
    """Return the direction that each column of an affine's linear part follows most, as "RAS"."""
    codes = ""
    for axis, world_axis in enumerate(np.abs(columns).argmax(axis=0)):
        is_positive = columns[world_axis, axis] > 0
        codes += "RAS"[world_axis] if is_positive else "LPI"[world_axis]
    return codes


def is_placeholder(affine: Array) -> bool:
    """Return whether this is what nibabel, MONAI or ITK give to an array without geometry."""
    return any(abs(affine - default).max() < 1e-6 for default in (np.eye(4), LPS_TO_RAS))
