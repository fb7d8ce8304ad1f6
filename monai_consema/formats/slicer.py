"""The keys by which 3D Slicer names the segments of an NRRD file, and says where it was cropped."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from monai_consema.data.grid_transform import on_whole_image
from monai_consema.data.raw_image import Encoding, RawImage, check_size, no_voxels
from monai_consema.errors import MaskError
from monai_consema.formats.nrrd_segments import Segment
from monai_consema.morphology.boxes import Box, bbox_union, box_shape
from monai_consema.text import printable

_PARAMETERS = "Segmentation_ConversionParameters"


def segments_in(keys: Mapping[str, str]) -> list[Segment] | None:
    """Return the segments that Slicer's keys name, or None if Slicer saved no segmentation here.

    Before Slicer 4.11 each segment had a layer of its own, and no value.
    """
    numbers = []
    for key in keys:
        if match := re.fullmatch(r"Segment(\d+)_Name", key):
            numbers.append(int(match[1]))
    if not numbers and _PARAMETERS not in keys:
        return None
    return [
        Segment(
            keys[f"Segment{number}_Name"].strip(),
            int(keys.get(f"Segment{number}_Layer", number)),
            int(keys.get(f"Segment{number}_LabelValue", 1)),
        )
        for number in sorted(numbers)
    ]


def uncropped(mask: RawImage, keys: Mapping[str, str]) -> RawImage:
    """Return the mask on its whole image, where the keys say which that is.

    Slicer may save only the box around the segments, and note the image's own geometry. If that is
    missing or on another lattice, an offset other than 0 marks the mask as cropped.
    """
    image = _reference_image(keys.get(_PARAMETERS, ""))
    # Where nothing is drawn, it saves one empty voxel, which lies nowhere.
    if mask.data.size == 1 and not mask.data.any() and segments_in(keys) is not None:
        if image:
            empty = np.zeros(image.data.shape, np.uint8)
            return replace(image, name=mask.name, data=empty, names=mask.names, cropped=False)
        if mask.placeholder:
            raise MaskError(
                "is an empty segmentation that does not say which image it is of. Choose its "
                "source volume in 3D Slicer, and save it again"
            )
    if image and (box := _box_on_lattice(image, mask)):
        return on_whole_image(mask, box)
    offset = keys.get("Segmentation_ReferenceImageExtentOffset", "")
    return replace(mask, cropped=True if re.search("[1-9]", offset) else None)


def _box_on_lattice(image: RawImage, mask: RawImage) -> Box | None:
    """Return the image's box in the mask's indices, or None if their voxels do not coincide."""
    move = np.linalg.pinv(np.asarray(mask.affine)) @ np.asarray(image.affine)
    start = np.rint(move[:3, 3])
    same_steps = np.allclose(move[:3, :3], np.eye(3), atol=1e-4) and len(mask.shape) == 3
    if not (same_steps and np.allclose(move[:3, 3], start, rtol=0, atol=0.1)):
        return None
    return tuple(
        slice(int(first), int(first) + length)
        for first, length in zip(start, image.shape, strict=True)
    )


def _reference_image(parameters: str) -> RawImage | None:
    """Return the grid in Slicer's conversion parameters, or None if they state no valid one.

    It is 22 numbers: a 4 x 4 affine, then the first and the last index of each axis.
    """
    text = parameters.partition("Reference image geometry|")[2].partition("|")[0]
    try:
        numbers = np.array(text.rstrip(";").split(";"), float).reshape(22)
        affine = numbers[:16].reshape(4, 4)
        low, high = numbers[16:].reshape(3, 2).T.astype(int)
        affine[:, 3] = affine @ [*low, 1]
        shape = (1, *(high - low + 1).tolist())
        check_size(shape, 1)
    except ValueError:
        return None
    return RawImage("its reference image", no_voxels(shape), "volume", affine, Encoding())


def _layer_extent(segments: Sequence[Segment], layer: int) -> str:
    """Return the first and the last index, along three axes, of all the segments in a layer.

    Slicer gives each segment the extent of its whole layer, and may crop the layer to it.
    """
    boxes = [segment.box for segment in segments if segment.layer == layer]
    boxes = [box for box in boxes if 0 not in box_shape(box)]
    if not boxes:
        return "0 -1 0 -1 0 -1"
    box_in_3d = [*bbox_union(*boxes), slice(0, 1)][:3]
    return " ".join(f"{span.start} {span.stop - 1}" for span in box_in_3d)


def segment_keys(segments: Sequence[Segment]) -> dict[str, str]:
    """Return the NRRD keys that make 3D Slicer open a file as these segments."""
    keys = {
        "Segmentation_ContainedRepresentationNames": "Binary labelmap|",
        "Segmentation_MasterRepresentation": "Binary labelmap",
        "Segmentation_ReferenceImageExtentOffset": "0 0 0",
    }
    for number, segment in enumerate(segments):
        properties = {
            "ID": f"Segment_{number + 1}",
            "Name": printable(segment.name),
            "NameAutoGenerated": "0",
            "Color": " ".join(f"{share:.3f}" for share in segment.colour),
            "ColorAutoGenerated": "0",
            "Layer": str(segment.layer),
            "LabelValue": str(segment.value),
            "Extent": _layer_extent(segments, segment.layer),
        }
        if segment.note:
            properties["Tags"] = f"Description:{printable(segment.note).replace('|', '/')}|"
        keys |= {f"Segment{number}_{key}": value for key, value in properties.items()}
    return keys
