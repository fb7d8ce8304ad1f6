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
_FRAMES_ADVICE = (
    "If that axis is time, save each frame as a file of its own, such as patient1_frame01: a "
    "patient's frames then count as one subject"
)
_BATCH_ADVICE = (
    "If the first axis is a batch of label maps, decollate it (decollate_batch); if it is a "
    "spatial axis, add the channel axis (EnsureChannelFirstd); if it is time, pass frame by frame"
)


def interpret(
    data: Array, plan: ReadPlan, encoding: Encoding | None = None, *, is_truth: bool = False
) -> Segmentation:
    """Read channel-first ``data`` as a label map, as 0/1 channels or as probabilities.

    For example, one channel of 0, 1 and 2 is a label map, and one of fractions is probabilities
    if the plan has a threshold. Intensities and logits are refused. ``encoding`` is None for an
    array that was not read from a file.
    """
    if data.dtype.kind not in "buif":
        raise MaskError(f"holds values of type {data.dtype}, not real numbers")
    if not data.size:
        raise MaskError(f"has no voxels: its shape is {data.shape[1:]}")
    check_no_axis_holds_channels(data)
    data, background = _with_zero_background(data, plan, encoding)

    shape = data.shape[1:]
    filled = whole_box(shape)
    if encoding and encoding.filled and not background:
        filled = encoding.filled[: len(shape)]
    box = _box_of_all_channels(data, filled)
    crop = data[(slice(None), *box)]
    low, high = value_range(crop)

    # ``labels`` stays None for values that can only be probabilities.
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
        picture_threshold = _picture_threshold(crop[0], high, encoding, plan, is_truth)
        if picture_threshold is not None:
            labels, threshold = None, picture_threshold
            crop, high = crop / encoding.full_scale, high / encoding.full_scale

    if labels is None:
        _check_probabilities(low, high, threshold, wants_soft, from_file=encoding is not None)
    else:
        _check_labels(labels, high, from_file=encoding is not None)
    if wants_soft and high > 0 and not ((crop > 0) & (crop < 1)).any():
        raise MaskError(
            "is a hard mask, but this family needs probabilities. Take the values after the "
            "sigmoid or softmax and before AsDiscreted"
        )

    if labels is not None and not wants_soft and len(data) == 1:
        return LabelMap(shape, box, labels[0], round(high), background)
    if background:
        raise MaskError("holds probabilities or channels, to which --background does not apply")
    layout = plan.layout_for(len(data)) or (encoding.layout if encoding else None)
    if encoding and encoding.timed and layout is None:
        _check_not_frames(crop)
    if labels is None or wants_soft:
        channels = crop.astype(np.promote_types(crop.dtype, np.float32))
    else:
        channels, threshold = np.asarray(labels), None
    return Channels(
        shape,
        box,
        channels,
        layout=channel_layout(data, layout, plan.labels),
        labels=plan.labels,
        threshold=threshold,
    )


def _with_zero_background(
    data: Array, plan: ReadPlan, encoding: Encoding | None
) -> tuple[Array, int]:
    """Return the data with 0 as its background, and the value that was swapped with 0, or 0.

    A shaded picture on a white background is inverted instead, which keeps its shades in order.
    """
    if encoding and encoding.white_is_zero and len(data) == 1 and data.dtype.kind == "u":
        data = _in_stated_polarity(data, plan.background)
    background = plan.background
    if not background:
        return data, 0
    if encoding and background == encoding.full_scale and _is_shaded(data, encoding):
        return background - data, 0
    return _background_as_zero(data, background), background


def _picture_threshold(
    pixels: Array, high: float, encoding: Encoding, plan: ReadPlan, is_truth: bool
) -> float | None:
    """Return the share of white at which to cut a picture, or None if its values are labels.

    For example, a JPEG of a binary mask is cut at 0.5, and a PNG ground truth of 0, 1 and 2 is not
    cut, whatever the plan's threshold.
    """
    assert encoding.full_scale
    threshold = plan.threshold
    graded = is_graded(pixels, high, picture=True)

    # A binary mask with ringing is cut halfway. The model's threshold never moves a ground truth.
    may_cut_halfway = is_truth
    if threshold is None:
        may_cut_halfway = encoding.lossy or (is_truth and graded)
    if may_cut_halfway and is_black_and_white(pixels, encoding.full_scale):
        threshold = 0.5

    if encoding.lossy or graded:
        if threshold is None:
            raise ScanError(
                f"has many shades of grey (up to {high:g}), so it is a soft map or an "
                "intensity image, not a mask. For a soft map, pass --threshold (threshold=), "
                "such as 0.5"
            )
        return threshold

    # A threshold meant for the case's other mask must not wipe out a plain label map.
    if is_truth:
        is_label_map = high <= encoding.full_scale / 2
    else:
        is_label_map = high <= 1 and not plan.needs_probabilities
    return None if is_label_map else threshold


def _check_labels(labels: Array, high: float, *, from_file: bool) -> None:
    """Refuse whole numbers that are intensities, or several label maps in place of channels."""
    if len(labels) == 1 and is_graded(labels[0], high, picture=False):
        raise ScanError(
            f"looks like an intensity image, not a mask: its values (up to {high:g}) change "
            "from voxel to voxel. Pass the segmentation instead"
        )
    if len(labels) > 1 and labels.max(initial=0) > 1:
        advice = _FRAMES_ADVICE if from_file else _BATCH_ADVICE
        raise MaskError(
            f"has {len(labels)} channels with values up to {high:g}, but channels must hold 0 and "
            f"1. {advice}"
        )


def _check_not_frames(channels: Array) -> None:
    """Refuse masks along an axis of time if they overlap, as the frames of a film do."""
    if (channels >= 0.5).sum(axis=0).max(initial=0) > 1:
        raise MaskError(
            f"has {len(channels)} overlapping masks along an axis that its header gives a unit of "
            f"time. {_FRAMES_ADVICE}. If they are labels, say so with --channels"
        )


def _box_of_all_channels(data: Array, filled: Box) -> Box:
    """Return the spatial box around all that is not 0, looking only inside ``filled``."""
    part = data[(slice(None), *filled)]
    return absolute(bounding_box(part)[1:], filled) if part.size else whole_box((0,) * len(filled))


def _in_stated_polarity(data: Array, background: int | None) -> Array:
    """Return a picture that is stored with white as 0, inverted if the background calls for it.

    The numbers count as they are stored, unless the user's background is that of the shades. For
    example, with the background 255, a picture whose edge is stored as 0 is inverted.
    """
    edge, top = edge_voxels(data), np.iinfo(data.dtype).max
    if background is None and (edge == top).mean() > FILLS_EDGE:
        raise MaskError(
            f"is stored with white as 0, and its edge is black, or {top}. If that is the "
            f"background, pass --background {top}. If it is a structure, pass --background 0"
        )
    return ~data if background == top and (edge == 0).mean() > FILLS_EDGE else data


def _is_shaded(data: Array, encoding: Encoding) -> bool:
    """Return whether a picture on a white background holds shades of grey, and not labels."""
    return encoding.lossy or is_graded(data[0].max() - data[0], float(data.max()), picture=True)


def _background_as_zero(data: Array, background: int) -> Array:
    """Return a copy with 0 and ``background`` swapped, so that it can be cropped like any other."""
    swapped = data.astype(np.promote_types(data.dtype, np.min_scalar_type(background)))
    swapped[data == background] = 0
    swapped[data == 0] = background
    return swapped


def split_ignored(data: Array, plan: ReadPlan) -> tuple[Array, CroppedMask]:
    """Return a ground truth with its ignored voxels as background, and the mask of those voxels."""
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
    low: float, high: float, threshold: float | None, wants_soft: bool, *, from_file: bool
) -> None:
    """Refuse values that are not labels, unless they lie from 0 to 1 and there is a threshold."""
    if low < -_ROUNDING or high > 1 + _ROUNDING:
        finding = f"holds values from {low:.4g} to {high:.4g}"
        if wants_soft or threshold is not None:
            raise MaskError(
                f"{finding}, which are not probabilities. Logits need a sigmoid or softmax "
                "(Activationsd). If Invertd came before, it has also undone NormalizeIntensityd "
                "on the prediction: invert the spatial transforms only. Or is this an intensity "
                "image?"
            )
        if from_file:
            advice = "Pass a mask of whole numbers from 0 up; a truth's void value needs --ignore"
        else:
            advice = "For a network's output, add AsDiscreted first (argmax=True, or a threshold)"
        raise ScanError(
            f"{finding} that are not labels: this looks like an intensity image, logits, or labels "
            f"that were resampled with interpolation. {advice}"
        )
    if threshold is None:
        if from_file:
            advice = "Pass --threshold (threshold=), such as 0.5"
        else:
            advice = (
                "Add AsDiscreted first (argmax=True, or threshold=0.5), or threshold it. A "
                "mask gets fractions from resampling, in lazy mode even by nearest neighbour"
            )
        raise MaskError(
            "holds fractions between 0 and 1, so it is a soft map of probabilities, not a mask. "
            + advice
        )
