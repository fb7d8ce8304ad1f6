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
    segments = _in_layers(shown)
    layers = 1 + max(segment.layer for segment in segments)
    raster = Raster(in_3d(frame.shape), usable_affine(frame)).with_channels(layers)
    check_size(raster.sizes, 1)

    def slab(box: Box) -> Array:
        voxels = np.zeros((layers, *box_shape(box)), np.uint8, order="F")
        for own, segment in zip(shown, segments, strict=True):
            if own.mask.box[-1].start < box[-1].stop and box[-1].start < own.mask.box[-1].stop:
                part = own.mask.cropped(box)
                target = voxels[segment.layer][relative(part.box, box)]
                target |= part.data.view(np.uint8) * np.uint8(segment.value)
        return voxels

    pieces = in_slabs(shown[0].mask.shape, (own.mask.box for own in shown), slab, layers)
    write_nrrd(path, raster, pieces, segment_keys(segments))


def _in_layers(shown: Sequence[ViewerSegment]) -> list[Segment]:
    """Each goes to the first layer that has room for it."""
    layers: list[list[CompressedMask]] = []
    segments = []
    for own in shown:
        free = (
            index
            for index, masks in enumerate(layers)
            if len(masks) < _VALUES_IN_A_LAYER and not any(map(own.mask.meets, masks))
        )
        index = next(free, len(layers))
        if index == len(layers):
            layers.append([])
        layers[index].append(own.mask)
        value = len(layers[index])
        segments.append(
            Segment(own.name(), index, value, own.mask.box, own.colour, own.description)
        )
    return segments
