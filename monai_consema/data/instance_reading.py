"""From the numbers in an image to an instance map, or to an error that says what is wrong."""

from __future__ import annotations

import numpy as np

from monai_consema.data.channel_layout import FILLS_EDGE, edge_voxels
from monai_consema.data.instance_map import InstanceMap
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.data.value_kinds import is_graded, value_range, whole_numbers
from monai_consema.errors import MaskError, ScanError, error_context, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask

_NEEDED = "but an instance map is one image of whole numbers, with an ID for each instance"
#: This many IDs are looked at, to see whether each is one object.
_SAMPLED_IDS = 5
#: An axis this short may hold channels, and has no inside to tell from its edge.
_SHORT_AXIS = 3


def read_instances(image: RawImage) -> InstanceMap:
    """Take an image's values for IDs, and refuse or warn of one that seems to be anything else."""
    with error_context(image.name):
        ids = _ids_of(image)
        _check_background_is_zero(ids)
        if _are_shades(ids.data):
            raise ScanError(f"has many shades, as probabilities and intensities do, {_NEEDED}")
    if _ids_are_scattered(ids):
        warn(
            Message(
                image.name,
                "has IDs that each lie in several separate parts, and those count as one instance. "
                "If it is a binary mask or a map of classes, give each instance its own value",
            )
        )
    if image.kind == "array" and len(ids.shape) == 3 and ids.shape[-1] <= _SHORT_AXIS:
        warn(
            Message(
                image.name,
                f"has the shape {ids.shape}, and is read as a volume. If its last axis holds "
                "channels, such as IDs and types, keep only that of the IDs",
            )
        )
    return InstanceMap(ids)


def _ids_of(image: RawImage) -> CroppedMask:
    """Return an image's values as unsigned integers."""
    if image.parts or len(image.data) > 1:
        raise MaskError(f"has several channels, colours or segments, {_NEEDED}")
    if image.encoding and image.encoding.lossy:
        raise MaskError("is compressed with loss, which changes IDs. Save it as PNG or TIFF")
    values = CroppedMask.of(spatial(image.data)[0])
    low, high = value_range(values.data)
    numbers = whole_numbers(values.data, high, image.encoding.step if image.encoding else None)
    if numbers is None:
        raise MaskError(
            f"holds fractions, {_NEEDED}. If it was resampled, do that by nearest neighbour"
        )
    if low < 0 or high >= 2**63:
        raise MaskError(f"holds values from {low:g} to {high:g}. Number its instances from 1")
    # As wide as it came, so that a folder of 16-bit maps gives no 8-bit ones.
    narrowest = np.uint8 if numbers.itemsize == 1 else np.uint16
    dtype = np.promote_types(narrowest, np.min_scalar_type(round(high)))
    return CroppedMask(values.shape, values.box, numbers.astype(dtype, copy=False))


def _check_background_is_zero(ids: CroppedMask) -> None:
    """Refuse an ID that fills the image's edge. Nothing could grow into such a background."""
    if ids.data.shape != ids.shape or min(ids.shape) <= _SHORT_AXIS:
        return
    values, counts = np.unique(edge_voxels(ids.data[None]), return_counts=True)
    if counts.max() > FILLS_EDGE * counts.sum() and (value := values[counts.argmax()]):
        raise MaskError(
            f"has the value {value} round its edge, as a background would, but that of an instance "
            "map must be 0. Set it to 0"
        )


def _are_shades(values: Array) -> bool:
    """Return whether values vary like brightness. Tiny instances do too, but they seldom touch."""
    high = float(values.max(initial=0))
    if not is_graded(values, high, picture=True):
        return False
    here, next_to_it = values[:-1], values[1:]
    changes = np.count_nonzero((here != next_to_it) & (here != 0) & (next_to_it != 0))
    return bool(changes > len(np.unique(values)))


def _ids_are_scattered(ids: CroppedMask) -> bool:
    """Return whether most IDs have no connected part that holds half of their voxels.

    That is so for a binary mask of five cells, and not for a vertebra with some specks.
    """
    values = np.unique(ids.data[ids.data != 0])
    sampled = np.array_split(values, _SAMPLED_IDS)
    scattered = []
    for value in (part[0] for part in sampled if len(part)):
        sizes = Components(CroppedMask.of(ids.data == value)).sizes
        scattered.append(2 * sizes.max() < sizes.sum())
    return 2 * sum(scattered) > len(scattered)
