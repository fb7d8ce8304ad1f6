"""Named segments in the layers of an NRRD file, as 3D Slicer and MITK both keep them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from monai_consema.errors import MaskError
from monai_consema.masks.label_matching import stated_names
from monai_consema.masks.stored import Names, Part, Stored
from monai_consema.morphology.patch import Array, Box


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
    stored: Stored,
    segments: Sequence[Segment] | None,
    channels: Callable[[bool], Array],
    voxels: bool,
) -> Stored:
    """``channels(True)`` reads the voxels. ``segments`` is None if the file is no segmentation."""
    if not segments or len(stored.data) == 1:
        data = channels(voxels)
        # An editor's file without any segment says that every structure is absent.
        is_void = segments == [] and not (voxels and data.any())
        return replace(stored, data=data, names={} if is_void else names_of_segments(segments))
    if max(segment.layer for segment in segments) >= len(stored.data):
        raise MaskError("names a segment in a layer that it does not have")

    def layer(index: int) -> Stored:
        return replace(stored, data=channels(True)[index : index + 1], cropped=True)

    parts = [Part({s.name: s.value}, partial(layer, s.layer)) for s in segments]
    return replace(stored, data=stored.data[:1], parts=tuple(parts))
