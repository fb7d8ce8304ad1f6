"""From the numbers in an array to a segmentation, or to an error that says what is wrong."""

from __future__ import annotations

import numpy as np

from monai_consema.data.channel_layout import (
    FILLS_EDGE,
    channel_layout,
    check_no_axis_holds_channels,
    edge_voxels,
)
from monai_consema.data.raw_image import Encoding
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.segmentation import Channels, LabelMap, Segmentation
from monai_consema.data.value_kinds import (
    is_black_and_white,
    is_graded,
    is_zero_or_one,
    value_range,
    whole_numbers,
)
from monai_consema.errors import MaskError, ScanError
from monai_consema.morphology.boxes import Array, Box, absolute, bounding_box, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask

_ROUNDING = 1e-4
_FRAMES = (
    "If that axis is time, save each frame as a file of its own, such as patient1_frame01: a "
    "patient's frames then count as one subject"
)
_BATCH = (
    "If the first axis is a batch of label maps, decollate it (decollate_batch); if it is a "
    "spatial axis, add the channel axis (EnsureChannelFirstd); if it is time, pass frame by frame"
)


def interpret(
    data: Array, plan: ReadPlan, encoding: Encoding | None = None, *, is_truth: bool = False
) -> Segmentation:
    """Read channel-first ``data``."""
    if data.dtype.kind not in "buif":
        raise MaskError(f"holds values of type {data.dtype}, not real numbers")
    if not data.size:
        raise MaskError(f"has no voxels: its shape is {data.shape[1:]}")
    check_no_axis_holds_channels(data)
    if encoding and encoding.white_is_zero and len(data) == 1 and data.dtype.kind == "u":
        data = _in_stated_polarity(data, plan.background)
    background = plan.background or 0
    if background and encoding and background == encoding.full_scale and _is_shaded(data, encoding):
        data, background = background - data, 0
    elif background:
        data = _background_as_zero(data, background)
    shape = data.shape[1:]
    filled = (encoding and not background and encoding.filled) or whole_box(shape)
    box = _box_of_all_channels(data, filled[: len(shape)])
    crop = data[(slice(None), *box)]
    low, high = value_range(crop)
    wants_soft = plan.needs_probabilities and not is_truth
    step = None if encoding is None or wants_soft else encoding.step
    labels: Array | None = None
    if len(data) > 1 and is_zero_or_one(crop):
        # A hundred channels are too many to convert at once, so they stay as they are.
        labels = crop
    elif low > -0.25:
        labels = whole_numbers(crop, high, step)
    threshold = plan.threshold

    if encoding and encoding.full_scale and labels is not None:
        # A binary mask with ringing is cut halfway. The model's threshold never moves a truth.
        graded = is_graded(crop[0], high, picture=True)
        at_halfway = (encoding.lossy or (is_truth and graded)) if threshold is None else is_truth
        if at_halfway and is_black_and_white(crop[0], encoding.full_scale):
            threshold = 0.5
        # A threshold meant for the other side must not wipe out a plain label map.
        faint = high <= (encoding.full_scale / 2 if is_truth else 1) and not wants_soft
        thresholded = threshold is not None and not faint
        if encoding.lossy or thresholded or graded:
            if threshold is None:
                raise ScanError(
                    f"has many shades of grey (up to {high:g}), so it is a soft map or an "
                    "intensity image, not a mask. For a soft map, pass --threshold (threshold=), "
                    "such as 0.5"
                )
            labels, crop, high = None, crop / encoding.full_scale, high / encoding.full_scale

    if labels is None:
        _check_probabilities(low, high, threshold, wants_soft, from_file=encoding is not None)
    elif len(data) == 1 and is_graded(labels[0], high, picture=False):
        raise ScanError(
            f"looks like an intensity image, not a mask: its values (up to {high:g}) change "
            "from voxel to voxel. Pass the segmentation instead"
        )
    elif len(data) > 1 and labels.max(initial=0) > 1:
        raise MaskError(
            f"has {len(data)} channels with values up to {high:g}, but channels must hold 0 and 1. "
            + (_FRAMES if encoding else _BATCH)
        )
    if wants_soft and high > 0 and not ((crop > 0) & (crop < 1)).any():
        raise MaskError(
            "is a hard mask, but this family needs probabilities. Take the values after the "
            "sigmoid or softmax and before AsDiscreted"
        )

    soft = labels is None or wants_soft
    if labels is not None and not soft and len(data) == 1:
        return LabelMap(shape, box, labels[0], round(high), background)
    if background:
        raise MaskError("holds probabilities or channels, to which --background does not apply")
    layout = plan.layout_for(len(data)) or (encoding.layout if encoding else None)
    if (
        encoding
        and encoding.timed
        and layout is None
        and (crop >= 0.5).sum(axis=0).max(initial=0) > 1
    ):
        raise MaskError(
            f"has {len(data)} overlapping masks along an axis that its header gives a unit of "
            f"time. {_FRAMES}. If they are labels, say so with --channels"
        )
    return Channels(
        shape,
        box,
        crop.astype(np.promote_types(crop.dtype, np.float32)) if soft else np.asarray(labels),
        layout=channel_layout(data, layout, plan.labels),
        labels=plan.labels,
        threshold=threshold if soft else None,
    )


def _box_of_all_channels(data: Array, filled: Box) -> Box:
    part = data[(slice(None), *filled)]
    return absolute(bounding_box(part)[1:], filled) if part.size else whole_box((0,) * len(filled))


def _in_stated_polarity(data: Array, background: int | None) -> Array:
    """The numbers count as they are stored, unless the user's background is that of the shades."""
    edge, top = edge_voxels(data), np.iinfo(data.dtype).max
    if background is None and (edge == top).mean() > FILLS_EDGE:
        raise MaskError(
            f"is stored with white as 0, and its edge is black, or {top}. If that is the "
            f"background, pass --background {top}. If it is a structure, pass --background 0"
        )
    return ~data if background == top and (edge == 0).mean() > FILLS_EDGE else data


def _is_shaded(data: Array, encoding: Encoding) -> bool:
    return encoding.lossy or is_graded(data[0].max() - data[0], float(data.max()), picture=True)


def _background_as_zero(data: Array, background: int) -> Array:
    """With the two values swapped, the background can be cropped away like any other."""
    swapped = data.astype(np.promote_types(data.dtype, np.min_scalar_type(background)))
    swapped[data == background] = 0
    swapped[data == 0] = background
    return swapped


def split_ignored(data: Array, plan: ReadPlan) -> tuple[Array, CroppedMask]:
    """A truth with its ignored voxels as background, and those voxels."""
    if len(data) > 1:
        raise MaskError("has several channels, but --ignore needs a label map")
    box = whole_box(data.shape[1:]) if 0 in plan.ignore else bounding_box(data[0])
    crop = data[0][box]
    ignored = crop == plan.ignore[0]
    for value in plan.ignore[1:]:
        ignored |= crop == value
    if ignored.any():
        data = data.copy("K")
        data[0][box][ignored] = plan.background or 0
    return data, CroppedMask(data.shape[1:], box, ignored).tight()


def _check_probabilities(
    low: float, high: float, threshold: float | None, wanted: bool, *, from_file: bool
) -> None:
    if low < -_ROUNDING or high > 1 + _ROUNDING:
        found = f"holds values from {low:.4g} to {high:.4g}"
        if wanted or threshold is not None:
            raise MaskError(
                f"{found}, which are not probabilities. Logits need a sigmoid or softmax "
                "(Activationsd). If Invertd came before, it has also undone NormalizeIntensityd "
                "on the prediction: invert the spatial transforms only. Or is this an intensity "
                "image?"
            )
        raise ScanError(
            f"{found} that are not labels: this looks like an intensity image, logits, or labels "
            "that were resampled with interpolation. "
            + (
                "Pass a mask of whole numbers from 0 up; a truth's void value needs --ignore"
                if from_file
                else "For a network's output, add AsDiscreted first (argmax=True, or a threshold)"
            )
        )
    if threshold is None:
        raise MaskError(
            "holds fractions between 0 and 1, so it is a soft map of probabilities, not a mask. "
            + (
                "Pass --threshold (threshold=), such as 0.5"
                if from_file
                else "Add AsDiscreted first (argmax=True, or threshold=0.5), or threshold it. A "
                "mask gets fractions from resampling, in lazy mode even by nearest neighbour"
            )
        )
