"""Telling label values from probabilities and intensities."""

from __future__ import annotations

import math

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array, memory_order, slabs

_FLOAT_NOISE = 1e-5
_SCALING_NOISE = 0.03
_SAMPLE_VOXELS = 1 << 18


def value_range(data: Array) -> tuple[float, float]:
    """Return the least and the greatest value, with 0 counted in. Refuse NaN and infinity."""
    if data.dtype == bool:
        return 0, float(data.size > 0)
    low = 0.0 if data.dtype.kind == "u" else float(data.min(initial=0))
    high = float(data.max(initial=0))
    if not (math.isfinite(low) and math.isfinite(high)):
        raise MaskError("holds NaN or infinite values, which are neither labels nor probabilities")
    return low, high


def whole_numbers(data: Array, high: float, encoding_step: float | None) -> Array | None:
    """Return the array as integer labels, or None if its values are not whole.

    Files (``encoding_step`` is not None) may hold labels that scaling has moved a little, such
    as 2.02. Unlike probabilities, each such label is moved to just one value.
    """
    if data.dtype.kind != "f":
        return data.view(np.uint8) if data.dtype == bool else data
    if high >= 2**53:
        return None
    labels = np.empty_like(data, np.min_scalar_type(round(high)))
    error = 0.0
    for slab in slabs(data):
        rounded = np.rint(data[slab])
        error = max(error, float(np.abs(data[slab] - rounded).max(initial=0)))
        labels[slab] = rounded
    if error > _FLOAT_NOISE * min(max(high, 1), 100):
        if encoding_step is None or error > 0.25:
            return None
        distinct = np.unique(data)
        nearest = np.rint(distinct)
        allowed = np.maximum(_SCALING_NOISE * nearest, 0.51 * encoding_step)
        if len(np.unique(nearest)) < len(distinct) or (np.abs(distinct - nearest) > allowed).any():
            return None
    return labels


def is_zero_or_one(data: Array) -> bool:
    """Return whether every value is exactly 0 or 1, without a temporary array of their size."""
    return all(((data[slab] == 0) | (data[slab] == 1)).all() for slab in slabs(data))


def is_graded(data: Array, high: float, picture: bool) -> bool:
    """Return whether whole numbers vary like brightness, where labels would form regions.

    A ramp 0, 1, ..., 255 along each row is graded, and 255 organs of many voxels each are not.
    ``high`` is the greatest value. A large volume is judged by a sample of its planes.
    """
    fewest = 4 if picture and high > 127 else 16
    if high < fewest:
        return False
    planes = data.transpose(memory_order(data))
    if planes.ndim == 2:
        planes = planes[None]
    planes = planes[:: math.ceil(planes.size / _SAMPLE_VOXELS)]
    here, right, below = planes[:, :-1, :-1], planes[:, :-1, 1:], planes[:, 1:, :-1]
    inside = here != 0
    here, right, below = here[inside], right[inside], below[inside]
    values, index, counts = np.unique(here, return_inverse=True, return_counts=True)
    if len(values) < fewest:
        return False
    # For each value, the share of its voxels that equal both neighbours.
    in_a_region = np.bincount(index, (here == right) & (here == below)) / counts
    if np.median(in_a_region) > 0.2:
        return False
    if picture or len(values) > 140:
        return True
    # A poor model's speckle jumps between any two labels; brightness moves in small steps.
    steps = np.abs(here.astype(float) - right)[here != right]
    return bool(steps.size and steps.mean() < 0.6 * here.std())


def is_black_and_white(data: Array, full_scale: int) -> bool:
    """Return whether a lossy picture is a binary mask with ringing: some white, and no grey area.

    A JPEG of a white disc is one. A picture with a square of 5 x 5 mid-grey pixels is not.
    """
    from scipy.ndimage import minimum_filter

    grey = (data > full_scale / 8) & (data < full_scale * 7 / 8)
    has_grey_area = minimum_filter(grey, size=5, mode="constant").any()
    return not data.size or bool(data.max() > full_scale / 2 and not has_grey_area)
