"""Named segments in the layers of an NRRD file, as 3D Slicer and MITK both keep them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from monai_consema.data.file_structures import stated_names
from monai_consema.data.raw_image import Names, Part, RawImage
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Box
from monai_consema.morphology.run_lengths import LayerRuns


class Segment(NamedTuple):
    """A named structure: the voxels of one value in one layer. The rest is only for writing."""

    name: str
    layer: int
    value: int
    box: Box = ()
    colour: tuple[float, float, float] = (0.56, 0.76, 0.95)
    note: str = ""


def names_of_segments(segments: Sequence[Segment] | None) -> Names | None:
    """Return the values of each segment name, or None if all names are an editor's defaults."""
    names: dict[str, tuple[int, ...]] = {}
    for segment in segments or ():
        names[segment.name] = (*names.get(segment.name, ()), segment.value)
    return stated_names(names or None)


def with_segments(
    read: Callable[[bool], RawImage], segments: Sequence[Segment] | None, voxels: bool
) -> RawImage:
    """Read an image with its segments' names.

    With several layers, each segment becomes a part that is read when it is needed. ``read(True)``
    reads the voxels. ``segments`` is None if the file is no segmentation.
    """
    header = read(False)
    if not segments or len(header.data) == 1:
        image = read(voxels)
        # An editor's file without any segment says that every structure is absent.
        is_void = segments == [] and not (voxels and image.data.any())
        return replace(image, names={} if is_void else names_of_segments(segments))
    if not all(0 <= segment.layer < len(header.data) for segment in segments):
        raise MaskError("names a segment in a layer that it does not have")

    @cache
    def runs() -> LayerRuns:
        layers = read(True).data
        # Whole numbers from 0 to 65,535 come as unsigned integers, whatever the file's type.
        if layers.dtype.kind != "u" and not np.array_equal(layers, np.abs(layers).round()):
            raise MaskError("has layers with fractions or negative values, which are no labels")
        return LayerRuns(layers)

    def read_segment(segment: Segment) -> RawImage:
        return replace(header, cropped=True).holding(runs().mask(segment.layer, segment.value))

    parts = [
        Part({segment.name: segment.value}, partial(read_segment, segment)) for segment in segments
    ]
    return replace(header, data=header.data[:1], parts=tuple(parts))
