"""Volumes whose header leaves a length out. The 1 that stands in for it is no statement."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.data.raw_image import RawImage
from monai_consema.errors import warn
from monai_consema.messages import Message

SPACING_ADVICE = "Save it in mm, or give its spacing with --spacing (spacing=)"


def with_unstated_lengths(image: RawImage, axes: Sequence[int]) -> RawImage:
    """Return a volume as one without a spacing, if these axes of it have no stated length.

    An axis of one voxel needs none. Steps that are all 1 mm count as a library's default. Any
    others, such as 0.8, 0.8 and an unstated third, are dropped with a warning.
    """
    lacking = [axis for axis, size in enumerate(image.shape) if axis in axes and size > 1]
    if not lacking:
        return image
    if has_unit_steps(image):
        return replace(image, placeholder=True)
    names = " and ".join("xyz"[axis] for axis in lacking)
    cause = f"states no length of its voxels along {names}, so it has no spacing"
    warn(Message(image.name, f"{cause}. {SPACING_ADVICE}"))
    return as_bare_array(image)


def has_unit_steps(image: RawImage) -> bool:
    """Return whether each of the image's axes has the step 1."""
    assert image.affine is not None
    return bool(np.allclose(np.linalg.norm(image.affine[:3, :3], axis=0), 1))


def as_bare_array(image: RawImage) -> RawImage:
    """Return a volume as an array that has its axes' directions, but no spacing and no origin."""
    assert image.affine is not None
    axes = (LPS_TO_RAS @ image.affine)[:3, :3]
    affine = np.eye(4)
    affine[:3, :3] = axes / np.linalg.norm(axes, axis=0)
    return replace(image, kind="array", affine=affine, placeholder=False)
