"""Reading the intensities of a case's scan, on the grid of its prediction."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from monai_consema.data.alignment import align
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.scan import Intensities, ScanKind
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.discovery.scan_lookup import scan_at, scans_named_by
from monai_consema.dataset.loading.changed_scans import differs_from_file
from monai_consema.dataset.loading.scan_checks import (
    check_order_is_known,
    check_scans_are_no_masks,
    check_values,
    warn_if_like_a_mask,
)
from monai_consema.dataset.manifest import ChannelFirst, ManifestRow, Scan, unwrapped
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.dataset.tensors.conversion import from_memory
from monai_consema.dataset.tensors.metadata import file_name_of, is_meta_tensor, spatial_steps
from monai_consema.errors import (
    ConsemaError,
    GridError,
    collecting_warnings,
    error_context,
)
from monai_consema.formats import read_scan_file
from monai_consema.formats.dicom.series import Series
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Shape, bbox_intersection, whole_box


def read_backdrop(scan: Scan, frame: RawImage, plan: ReadPlan) -> Array:
    """Return a picture's brightness, or a scan's first channel, to draw a case over."""
    image = _read(scan, frame)
    channels = spatial(image.data)
    is_in_colour = image.kind == "picture" and len(channels) == 3
    grey = channels.mean(axis=0) if is_in_colour else channels[0]
    return align(frame, image, plan.options, "image").grid_transform.apply_to_array(grey)


def read_intensities(row: ManifestRow, frame: RawImage, plan: ReadPlan) -> Intensities:
    """Return all channels of all of a row's scans, on the grid of its prediction, ``frame``."""
    given = row.given_scan
    scans = row.scans if given is None else scans_named_by(unwrapped(given))
    check_scans_are_no_masks(row, scans or [given])
    images = [_read(scan, frame) for scan in scans] or [_from_memory(given, frame)]
    parts = []
    for image in images:
        if not plan.resample and _have_same_grid(given, row.pred):
            # Tensors of one pipeline lie on each other, whatever their reader did to the axes.
            parts.append(spatial(image.data))
        else:
            check_order_is_known(row, image, frame)
            parts.append(_on_grid(image, frame))
        with error_context(image.name):
            check_values(parts[-1])
        warn_if_like_a_mask(parts[-1], image.name)
    data = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if scans:
        return Intensities(data, ScanKind(len(data), is_processed=False), is_from_file=True)
    return Intensities(data, ScanKind(len(data), _is_processed(given, images[0])))


def intensities_of_array(array: Any, shape: Shape) -> Intensities:
    """Return a plain array as the scan of a mask of this shape."""
    with error_context("image"):
        data = _with_channels_first(as_array(array), shape)
        check_values(data)
    return Intensities(data, ScanKind(len(data), is_processed=None))


def _read(scan: Scan, frame: RawImage) -> RawImage:
    """Read a scan's file or series. A bare array's channels are told by the shape of ``frame``."""
    if isinstance(scan, Series):
        return scan.run_under(frame).intensities()
    image = read_scan_file(scan)
    if image.kind == "array" and len(image.data) == 1 and len(image.shape) > len(frame.shape):
        with error_context(scan):
            return replace(image, data=_with_channels_first(image.data[0], frame.shape))
    return image


def _have_same_grid(scan: Any, pred: Any) -> bool:
    """Return whether two MetaTensors have one shape, one affine and one reader's metadata."""
    scan, pred = unwrapped(scan), unwrapped(pred)
    if not (is_meta_tensor(scan) and is_meta_tensor(pred)) or scan.shape[1:] != pred.shape[1:]:
        return False
    is_of_one_file = file_name_of(scan) is not None and file_name_of(scan) == file_name_of(pred)
    steps = [[step.get("class") for step in spatial_steps(each)] for each in (scan, pred)]
    return is_of_one_file and steps[0] == steps[1] and np.array_equal(scan.affine, pred.affine)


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
    if bbox_intersection(grid_transform.box_of(channels.shape[1:]), grid) != grid:
        raise GridError(Message(scan.name, "covers only a part of the grid of its masks"))
    turned = [grid_transform.apply_to_array(channel) for channel in channels]
    return turned[0][None] if len(turned) == 1 else np.stack(turned)


def _is_processed(source: Any, tensor: RawImage) -> bool | None:
    """Return whether a scan in memory has been changed, or None if it has no file to show that."""
    files = files_of(source)
    if not files:
        return None
    try:
        with collecting_warnings():
            file = _read(scan_at(files[0]), tensor)
    except ConsemaError:
        return None
    try:
        stored = _on_grid(file, tensor)
    except GridError:
        return True
    data = spatial(tensor.data)
    orders = [stored]
    if stored.shape[1:] == stored.shape[:0:-1]:
        # On a square, a reader that reverses the axes leaves no trace.
        orders.append(np.moveaxis(stored.T, -1, 0))
    return all(differs_from_file(data, each) for each in orders)
