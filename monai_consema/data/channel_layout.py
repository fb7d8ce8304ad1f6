"""What the channels of a multi-channel mask stand for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Array, bounding_box

#: A label that takes more than this of the image's edge is likely to be the background.
FILLS_EDGE = 0.75
_FEW_CHANNELS = 6
#: The shortest side that is checked for channels. Smaller planes may add up to 1 by chance.
_SMALLEST_PICTURE = 8
_CHANNELS_ADVICE = (
    "Set channels (--channels) to 'background_first' (channel i is the value i), 'no_background' "
    "(channel i is the value i + 1) or 'per_label' (one channel for each label, in their order)"
)


def channel_layout(data: Array, given: str | None, labels: Sequence[Label] | None) -> str | None:
    """Return the layout of channel-first ``data``: as given, or inferred where that is certain.

    For example, channels that never overlap, and whose first fills the image's edge, are
    "background_first". A single channel has the layout None, unless "per_label" is given.
    """
    if given == "per_label" and len(data) != len(labels or ()):
        raise MaskError(
            f"has {len(data)} channels, but channels='per_label' needs one for each of the "
            f"{len(labels or ())} named labels"
        )
    if len(data) == 1:
        return given if given == "per_label" else None
    if given is not None:
        return given

    edge = edge_voxels(data) >= 0.5
    edge_is_first = edge[0].mean() > 0.5
    edge_is_empty = edge.any(axis=0).mean() < 0.5
    label_values = [label.values for label in labels or ()]
    top_value = max((max(values) for values in label_values if values), default=None)
    could_be_per_label = len(label_values) == len(data)
    in_channel_order = label_values == [(value,) for value in range(1, len(data) + 1)]
    if edge_is_first and not in_channel_order and _are_exclusive(data):
        return "background_first"
    if could_be_per_label and not in_channel_order:
        raise MaskError(
            f"has as many channels as there are labels, which is ambiguous. {_CHANNELS_ADVICE}"
        )
    if data.ndim == 3 and len(data) > max(_FEW_CHANNELS, top_value or 0):
        raise MaskError(
            f"has the shape {data.shape}: is that a volume without its channel axis "
            f"(EnsureChannelFirstd)? If these are {len(data)} channels in 2D: {_CHANNELS_ADVICE}"
        )
    if in_channel_order and not (edge_is_first and _are_exclusive(data)):
        return "no_background"
    if edge_is_empty and not _may_be_padded(data, top_value):
        return "no_background"
    raise MaskError(
        f"has {len(data)} channels, and it is not certain whether the first is background. "
        f"{_CHANNELS_ADVICE}. If the first axis is a batch, decollate it first"
    )


def check_no_axis_holds_channels(data: Array) -> None:
    """Refuse channel-first data in which a spatial axis really holds one-hot or softmax channels.

    For example, in a (1, 2, 40, 36) array whose first plane is the second's complement, the
    background would count as a structure that lies one voxel from everything.
    """
    if len(data) > 1:
        if _are_channels(np.moveaxis(data, -1, 0)):
            raise MaskError(
                f"has the shape {data.shape}, and adds up to 1 along its last axis, so its "
                "channels come last. Put them first (EnsureChannelFirstd, with channel_dim=-1)"
            )
    elif data.ndim == 4 and (_are_channels(data[0]) or _are_channels(np.moveaxis(data[0], -1, 0))):
        raise MaskError(
            f"has the shape {data.shape[1:]}, and its planes add up to 1 in every pixel, so they "
            "are the channels of a 2D image, not the slices of a volume. Pass its label map (the "
            "argmax) or one label's channel; to calibrate on all channels, pass a channel-first "
            "MetaTensor"
        )


def _are_channels(planes: Array) -> bool:
    """Return whether a few planes add up to 1 everywhere, with a background as the first."""
    count, *lengths = planes.shape
    if count < 2 or min(lengths[:2]) < max(count + 1, _SMALLEST_PICTURE):
        return False
    # A real mask almost always fails at its first row, so this costs it nothing.
    if not all(np.allclose(part.sum(axis=0), 1, atol=0.01) for part in (planes[:, :1], planes)):
        return False
    return bool((edge_voxels(planes[:1]) >= 0.5).mean() > 0.5)


def may_be_2d_channels(volume: Array, labels: Sequence[Label] | None) -> bool:
    """Return whether a 3D array has the values and the few planes of 2D channels."""
    most = max(_FEW_CHANNELS, len(labels or ()) + 1)
    return volume.ndim == 3 and 1 < len(volume) <= most and volume.max(initial=0) <= 1


def _may_be_padded(data: Array, top_value: int | None) -> bool:
    """Return whether the first channel may be a background that padding has hidden.

    Inverting a crop pads every channel with 0, so the background no longer fills the edge. For
    example, 3 channels for labels up to the value 2 may have one, and 2 channels cannot.
    """
    if top_value is not None and len(data) <= top_value + 1:
        return len(data) == top_value + 1
    crop = data[(slice(None), *bounding_box(data)[1:])] >= 0.5
    return bool(
        crop[1:].any() and crop.any(axis=0).mean() > 0.99 and edge_voxels(crop)[0].mean() > 0.5
    )


def edge_voxels(data: Array) -> Array:
    """Return the voxels on the image's faces, a row for each channel.

    The background is what fills most of them.
    """
    axes = [axis for axis in range(1, data.ndim) if data.shape[axis] > 2] or [1]
    faces = [data[(slice(None),) * axis + (end,)] for axis in axes for end in (0, -1)]
    return np.concatenate([face.reshape(len(data), -1) for face in faces], axis=1)


def _are_exclusive(data: Array) -> bool:
    """Return whether the channels add up to at most 1 in each voxel, as one-hot and softmax do."""
    return bool(data.sum(axis=0, dtype=np.float32).max() <= 1.01)
