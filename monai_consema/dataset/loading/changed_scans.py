"""Telling whether a pipeline has changed a scan, by comparing its tensor with its file."""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Array, strided_sample

#: Two scans are compared on about this many voxels.
_SAMPLE_VOXELS = 1 << 20
#: They differ only by a shift and a scale if no more than this share of the variance is left over.
_UNEXPLAINED = 1e-6


def differs_from_file(tensor: Array, stored: Array) -> bool:
    """Return whether a scan differs from its file by more than a shift and one scale.

    MONAI keeps no record of clipping, so the values have to show it. Both are channel-first, on one
    grid. A tensor of several files knows only the first. If that one has been scaled, the others
    may each have a scale of their own, which would change the sets.
    """
    now, before = _centred_sample(tensor[: len(stored)]), _centred_sample(stored[: len(tensor)])
    if len(tensor) > len(stored):
        return bool(np.sum((now - before) ** 2) > _UNEXPLAINED * (before @ before))
    return bool((now @ before) ** 2 < (1 - _UNEXPLAINED) * (now @ now) * (before @ before))


def _centred_sample(channels: Array) -> Array:
    """Return evenly spread voxels of all channels in one row, each channel with a mean of 0."""
    rows = strided_sample(channels, _SAMPLE_VOXELS).reshape(len(channels), -1).astype(float)
    return np.asarray(rows - rows.mean(axis=1, keepdims=True)).ravel()
