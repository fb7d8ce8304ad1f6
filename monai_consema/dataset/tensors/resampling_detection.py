"""Whether a MetaTensor's record of transforms shows that it was resampled or cropped."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from monai_consema.dataset.tensors.metadata import as_4x4, numbers_in, spatial_steps

#: The record that one transform has left in a MetaTensor.
Step = Mapping[str, Any]


def resampled_by(data: Any) -> str | None:
    """Return the name of a transform that resampled the tensor, or None.

    ``Spacingd`` to 2 mm on a 1 mm scan gives "SpatialResample". To 1 mm it gives None, as do
    flips, crops and pads: every voxel is still one of the file's.
    """
    steps = spatial_steps(data)
    shapes = [numbers_in(step.get("orig_size")) for step in steps] + [list(data.shape[1:])]
    interpolating = [place for place, step in enumerate(steps) if _interpolates(step)]
    if not interpolating:
        return None
    for place in interpolating:
        before, after = shapes[place : place + 2]
        if before and after and sorted(before) != sorted(after):
            return str(steps[place].get("class"))
    if _moved_by_whole_voxels(data, steps):
        return None
    return str(steps[interpolating[0]].get("class"))


def was_cropped(data: Any) -> bool:
    """Return whether any transform, or one that it wraps, has cropped voxels away."""
    return any(_records_a_crop(step) for step in spatial_steps(data))


def _records_a_crop(record: Any) -> bool:
    """Return whether a record, or any record inside it, counts cropped voxels."""
    if not isinstance(record, Mapping):
        return False
    if any(numbers_in(record.get("cropped"))):
        return True
    return any(_records_a_crop(inner) for inner in record.values())


def _interpolates(step: Step) -> bool:
    """Return whether a recorded transform interpolated the voxels.

    Each one that does records ``align_corners``. A random transform holds the record of the one
    that it ran.
    """
    extra = step.get("extra_info")
    if not isinstance(extra, Mapping) or not step.get("do_transforms", True):
        return False
    return "align_corners" in extra or _interpolates(extra)


def _moved_by_whole_voxels(data: Any, steps: Sequence[Step]) -> bool:
    """Return whether the tensor's voxel centres are still those of every grid that it was on.

    ``ResampleToMatch`` replaces ``original_affine``, so the steps' own affines are compared too.
    """
    noted = [(step.get("extra_info") or {}).get("src_affine") for step in steps]
    earlier = [*noted, data.meta.get("original_affine")]
    known = [affine for affine in earlier if affine is not None and not isinstance(affine, str)]
    ndim, now = data.ndim - 1, as_4x4(data.affine)
    for affine in known or [np.eye(4)]:
        move = (np.linalg.pinv(as_4x4(affine)) @ now)[:3, [*range(ndim), 3]]
        is_whole = np.allclose(move, np.rint(move), atol=1e-3)
        if not (is_whole and np.allclose(np.linalg.norm(move[:, :ndim], axis=0), 1, atol=1e-3)):
            return False
    return True
