"""Named segments in the layers of an NRRD file, as 3D Slicer and MITK both keep them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from monai_consema.data.label_matching import stated_names
from monai_consema.data.raw_image import Names, Part, RawImage
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import Box


class Segment(NamedTuple):
    name: str
    layer: int
    value: int
    box: Box = ()
    colour: tuple[float, float, float] = (0.56, 0.76, 0.95)
    note: str = ""


def names_of_segments(segments: Sequence[Segment] | None) -> Names | None:
    names: dict[str, tuple[int, ...]] = {}
    for segment in segments or ():
        names[segment.name] = (*names.get(segment.name, ()), segment.value)
    return stated_names(names or None)


def with_segments(
    read: Callable[[bool], RawImage], segments: Sequence[Segment] | None, voxels: bool
) -> RawImage:
    """``read(True)`` reads the voxels. ``segments`` is None if the file is no segmentation."""
    header = read(False)
    if not segments or len(header.data) == 1:
        stored = read(voxels)
        # An editor's file without any segment says that every structure is absent.
        is_void = segments == [] and not (voxels and stored.data.any())
        return replace(stored, names={} if is_void else names_of_segments(segments))
    if not all(0 <= segment.layer < len(header.data) for segment in segments):
        raise MaskError("names a segment in a layer that it does not have")

    def layer(index: int) -> RawImage:
        stored = read(True)
        return replace(stored, data=stored.data[index : index + 1], cropped=True)

    parts = [Part({s.name: s.value}, partial(layer, s.layer)) for s in segments]
    return replace(header, data=header.data[:1], parts=tuple(parts))
