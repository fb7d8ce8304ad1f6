"""Checks of a scan that a margin is to follow: that it is one, and that its axes are known."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.dataset.manifest import ChannelFirst, ManifestRow, paths_of, unwrapped
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.errors import (
    CaseError,
    GridError,
    MaskError,
    warn,
)
from monai_consema.files.links import file_identity
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, slabs

#: A channel of many voxels, but no more than this many values, may be a mask.
_MANY_VOXELS, _FEW_VALUES = 1000, 16


def check_order_is_known(row: ManifestRow, scan: RawImage, frame: RawImage) -> None:
    """Refuse a bare array that fits the other image with its axes in either order.

    ``frame`` is the prediction's image.
    """
    shape = spatial(frame.data).shape[1:]
    if shape == shape[::-1] and _axes_may_be_reversed(row, scan, frame):
        raise GridError(
            f"of the prediction and its scan ({scan.name}), one is a bare array, and their shape "
            f"{shape} fits with its axes in either order. Give both in one form: as files of one "
            "format, as MetaTensors, or as plain arrays"
        )


def _axes_may_be_reversed(row: ManifestRow, scan: RawImage, frame: RawImage) -> bool:
    """Return whether one image is a bare array, whose axes may run opposite to the other's.

    Libraries load a volume as (x, y, z) or as (z, y, x). MONAI loads a picture with its columns
    first, and all others with its rows first. Two arrays in memory otherwise lie on each other.
    """
    if {scan.kind, frame.kind} == {"array", "volume"}:
        return not (scan.in_memory and frame.in_memory)
    if scan.kind == "array" and frame.kind == "picture":
        return frame.in_memory
    if scan.kind == "picture" and frame.kind == "array":
        # A prediction that has lost its metadata still lies on its pipeline's image.
        return isinstance(row.pred, ChannelFirst) and not scan.in_memory
    return False


def warn_if_like_a_mask(channels: Array, name: str) -> None:
    """Warn of a channel with as few values as a mask has, such as a copy of the ground truth."""
    if channels[0].size >= _MANY_VOXELS and any(map(_has_few_values, channels)):
        warn(
            Message(
                name,
                "is given as a scan, but has as few values as a mask. If it is one, the guarantee "
                "is void: pass only the images that the model segmented",
            )
        )


def _has_few_values(channel: Array) -> bool:
    values: set[float] = set()
    # Nearly every scan has enough values in its first slabs.
    for slab in slabs(channel):
        values.update(np.unique(channel[slab])[: _FEW_VALUES + 1].tolist())
        if len(values) > _FEW_VALUES:
            return False
    return True


def check_scans_are_no_masks(row: ManifestRow, scans: Sequence[Any]) -> None:
    """Refuse a scan that is one of the case's masks. A set must never see the ground truth."""
    masks = [row.pred, row.truth, *row.members]
    # A predicted tensor carries the name of the scan's file, so only a ground truth's name tells.
    mask_files = [*files_of(row.truth), *(path for mask in masks for path in paths_of(mask))]
    identities = set(map(file_identity, mask_files))
    for scan in scans:
        is_same_array = any(unwrapped(mask) is unwrapped(scan) for mask in masks)
        files = files_of(scan)
        if is_same_array or identities.intersection(map(file_identity, files)):
            raise CaseError(
                Message(
                    files[0] if files else "scan",
                    "is given as the scan, but is one of its case's masks. Pass only the images "
                    "that the model segmented",
                )
            )


def check_values(channels: Array) -> None:
    """Refuse a scan that holds anything but finite, real numbers."""
    if channels.dtype.kind not in "buif":
        raise MaskError(f"holds values of type {channels.dtype}, not real numbers")
    if not all(np.isfinite(channels[slab]).all() for slab in slabs(channels)):
        raise MaskError(
            "holds NaN or infinite values, which no margin can follow. Replace them in every scan "
            "in the same way, such as by 0"
        )
