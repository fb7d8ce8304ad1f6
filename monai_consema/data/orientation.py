"""Which way a grid's axes point. Affines here lead to RAS: right, anterior, superior."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Array

#: Also its own inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def axis_codes(columns: Array) -> str:
    """For each column of an affine's linear part, the direction that it follows most."""
    strongest = np.abs(columns).argmax(axis=0)
    return "".join(
        ("LR", "PA", "IS")[world][int(columns[world, axis] > 0)]
        for axis, world in enumerate(strongest)
    )


def is_placeholder(affine: Array) -> bool:
    """Whether this is what nibabel, MONAI or ITK give to an array that has no geometry."""
    return any(abs(affine - default).max() < 1e-6 for default in (np.eye(4), LPS_TO_RAS))
