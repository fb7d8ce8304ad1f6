"""Writing overlapping segments as the layers of one file for 3D Slicer, a slab at a time."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import in_3d
from monai_consema.data.raw_image import RawImage, check_size
from monai_consema.formats.compressed_writing import in_slabs
from monai_consema.formats.format import ViewerSegment
from monai_consema.formats.nrrd import write_nrrd
from monai_consema.formats.nrrd_segments import Segment
from monai_consema.formats.slicer import segment_keys
from monai_consema.formats.text_header_images import Raster
from monai_consema.morphology.boxes import Array, Box, box_shape, relative
from monai_consema.morphology.compressed_mask import CompressedMask

_VALUES_IN_A_LAYER = 255


def write_segments(path: Path, shown: Sequence[ViewerSegment], frame: RawImage) -> None:
    """Write the segments as one .seg.nrrd file on the grid of ``frame``."""
    segments = _in_layers(shown)
    layers = 1 + max(segment.layer for segment in segments)
    raster = Raster(in_3d(frame.shape), usable_affine(frame)).with_channels(layers)
    check_size(raster.sizes, 1)

    def slab(box: Box) -> Array:
        """Return the values of all layers within a box."""
        voxels = np.zeros((layers, *box_shape(box)), np.uint8, order="F")
        for viewed, segment in zip(shown, segments, strict=True):
            slices = viewed.mask.box[-1]
            if slices.start < box[-1].stop and box[-1].start < slices.stop:
                part = viewed.mask.cropped(box)
                target = voxels[segment.layer][relative(part.box, box)]
                target |= part.data.view(np.uint8) * np.uint8(segment.value)
        return voxels

    pieces = in_slabs(shown[0].mask.shape, (viewed.mask.box for viewed in shown), slab, layers)
    write_nrrd(path, raster, pieces, segment_keys(segments))


def _in_layers(shown: Sequence[ViewerSegment]) -> list[Segment]:
    """Give each segment a layer and a value in it, by first-fit packing."""
    layers: list[list[CompressedMask]] = []
    segments = []
    for viewed in shown:
        index = _first_free_layer(layers, viewed.mask)
        if index == len(layers):
            layers.append([])
        layers[index].append(viewed.mask)
        value = len(layers[index])
        segments.append(
            Segment(viewed.name(), index, value, viewed.mask.box, viewed.colour, viewed.description)
        )
    return segments


def _first_free_layer(layers: list[list[CompressedMask]], mask: CompressedMask) -> int:
    """Return the first layer with a spare value and no overlap with ``mask``, or the next index."""
    for index, masks in enumerate(layers):
        if len(masks) < _VALUES_IN_A_LAYER and not any(mask.meets(other) for other in masks):
            return index
    return len(layers)
