"""Reading the intensities of a case's scan, on the grid of its prediction."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from monai_consema.data.alignment import align
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.scan import Intensities, ScanKind
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.discovery.scan_lookup import scan_at, scans_named_by
from monai_consema.dataset.manifest import ChannelFirst, ManifestRow, Scan, paths_of, unwrapped
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.dataset.tensors.conversion import from_memory
from monai_consema.dataset.tensors.metadata import file_name_of, is_meta_tensor
from monai_consema.errors import (
    CaseError,
    ConsemaError,
    GridError,
    MaskError,
    collecting_warnings,
    error_context,
)
from monai_consema.files.links import file_identity
from monai_consema.formats import read_scan_file
from monai_consema.formats.dicom.series import Series
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Shape, bbox_intersection, slabs, whole_box

#: Two scans are compared on about this many voxels.
_SAMPLE_VOXELS = 1 << 20
#: They differ only by a shift and a scale if no more than this share of the variance is left over.
_UNEXPLAINED = 1e-6


def read_backdrop(scan: Scan, frame: RawImage, plan: ReadPlan) -> Array:
    """Return a picture's brightness, or a scan's first channel, to draw a case over."""
    image = _read(scan, frame)
    channels = spatial(image.data)
    is_in_colour = image.kind == "picture" and len(channels) == 3
    grey = channels.mean(axis=0) if is_in_colour else channels[0]
    return align(frame, image, plan.options, "image").grid_transform.apply_to_array(grey)


def read_intensities(row: ManifestRow, frame: RawImage) -> Intensities:
    """Return all channels of all of a row's scans, on the grid of its prediction, ``frame``."""
    given = row.given_scan
    scans = row.scans if given is None else scans_named_by(unwrapped(given))
    _check_scans_are_no_masks(row, scans or [given])
    if scans:
        parts = [_on_grid(_read(scan, frame), frame) for scan in scans]
        data = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return Intensities(data, ScanKind(len(data), is_processed=False))
    data = _on_grid(_from_memory(given, frame), frame)
    return Intensities(data, ScanKind(len(data), _is_processed(given, data, frame)))


def intensities_of_array(array: Array, shape: Shape) -> Intensities:
    """Return a plain array as the scan of a mask of this shape."""
    with error_context("image"):
        data = _with_channels_first(array, shape)
        _check_values(data)
    return Intensities(data, ScanKind(len(data), is_processed=None))


def _read(scan: Scan, frame: RawImage) -> RawImage:
    if isinstance(scan, Series):
        return scan.run_under(frame).intensities()
    return read_scan_file(scan)


def _check_scans_are_no_masks(row: ManifestRow, scans: Sequence[Any]) -> None:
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


def _from_memory(source: Any, frame: RawImage) -> RawImage:
    """Return an array or a tensor as an image. A picture's alpha channel is left out."""
    scan = unwrapped(source)
    name = file_name_of(scan) or "scan"
    if not is_meta_tensor(scan):
        with error_context(name):
            return RawImage(name, _with_channels_first(as_array(scan), frame.shape), "array")
    reversing = source.reversing if isinstance(source, ChannelFirst) else ()
    image = from_memory(scan, name, channel_first=True, reversing=reversing)
    has_alpha = (scan.meta.get("mode"), len(image.data)) in (("RGBA", 4), ("LA", 2))
    return replace(image, data=image.data[:-1]) if has_alpha else image


def _with_channels_first(array: Array, shape: Shape) -> Array:
    """Return a plain array channel-first. Any channels may come before ``shape`` or after it."""
    if array.shape == shape:
        return array[None]
    if array.shape[1:] == shape:
        return array
    if array.shape[:-1] == shape:
        return np.moveaxis(array, -1, 0)
    raise GridError(
        f"has the shape {array.shape}, but the prediction has {shape}. A scan needs the same, with "
        "or without an axis of channels"
    )


def _on_grid(scan: RawImage, frame: RawImage) -> Array:
    """Return a scan's channels on the prediction's grid, all of which it has to cover.

    No option overrules its grid, since ``apply`` could not do the same.
    """
    grid_transform = align(frame, scan, ReadOptions(), "image").grid_transform
    channels, grid = spatial(scan.data), whole_box(grid_transform.shape)
    with error_context(scan.name):
        if bbox_intersection(grid_transform.box_of(channels.shape[1:]), grid) != grid:
            raise GridError("covers only a part of the grid of its masks")
        _check_values(channels)
    turned = [grid_transform.apply_to_array(channel) for channel in channels]
    return turned[0][None] if len(turned) == 1 else np.stack(turned)


def _check_values(channels: Array) -> None:
    """Refuse a scan that holds anything but finite, real numbers."""
    if channels.dtype.kind not in "buif":
        raise MaskError(f"holds values of type {channels.dtype}, not real numbers")
    if not all(np.isfinite(channels[slab]).all() for slab in slabs(channels)):
        raise MaskError(
            "holds NaN or infinite values, which no margin can follow. Replace them in every scan "
            "in the same way, such as by 0"
        )


def _is_processed(source: Any, data: Array, frame: RawImage) -> bool | None:
    """Return whether a tensor differs from its file by more than a shift and a scale.

    MONAI keeps no record of clipping, so the values are compared. Return None if there is no file
    to compare with. A tensor of several files knows only the first.
    """
    files = files_of(source)
    if not files:
        return None
    try:
        with collecting_warnings():
            file = _read(scan_at(files[0]), frame)
    except ConsemaError:
        return None
    try:
        stored = _on_grid(file, frame)
    except ConsemaError:
        return True
    now, before = _centred_sample(data[: len(stored)]), _centred_sample(stored[: len(data)])
    return bool((now @ before) ** 2 < (1 - _UNEXPLAINED) * (now @ now) * (before @ before))


def _centred_sample(channels: Array) -> Array:
    """Return evenly spread voxels of all channels in one row, each channel with a mean of 0."""
    ndim = channels.ndim - 1
    step = math.ceil((channels.size / _SAMPLE_VOXELS) ** (1 / ndim))
    sample = channels[(slice(None), *[slice(None, None, step)] * ndim)]
    rows = sample.reshape(len(channels), -1).astype(float)
    return np.asarray(rows - rows.mean(axis=1, keepdims=True)).ravel()
