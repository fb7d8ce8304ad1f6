"""How one grid's voxels lie on another grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from monai_consema.masks.labels import Label
from monai_consema.masks.segmentation import Segmentation
from monai_consema.morphology.patch import Array, Patch, Shape


@dataclass(frozen=True)
class Placement:
    """From a source grid to a target of ``shape``. A 2D grid counts as a volume of one slice."""

    shape: Shape
    #: The source's axis for each of the target's.
    axes: tuple[int, ...] = (0, 1, 2)
    #: The source's axes that run the other way.
    flipped: tuple[int, ...] = ()

    def turned_shape(self, source: Shape) -> Shape:
        return tuple(in_3d(source)[axis] for axis in self.axes)

    def array(self, data: Array) -> Array:
        turned = np.flip(np.atleast_3d(data), self.flipped).transpose(self.axes)
        return turned if len(self.shape) == 3 else turned[..., 0]

    def patch(self, mask: Patch) -> Patch:
        if not mask.data.size:
            return Patch.empty(self.shape)
        box = [*mask.box, slice(0, 1)][:3]
        for axis in self.flipped:
            length = in_3d(mask.shape)[axis]
            box[axis] = slice(length - box[axis].stop, length - box[axis].start)
        turned = tuple(box[axis] for axis in self.axes)
        return Patch(self.shape, turned[: len(self.shape)], self.array(mask.data))


def in_3d(shape: Shape) -> Shape:
    return (*shape, 1)[:3]


class Placed:
    """A segmentation's masks, on another grid."""

    def __init__(self, source: Segmentation, placement: Placement) -> None:
        self.source, self.placement = source, placement

    @property
    def values(self) -> tuple[int, ...]:
        return self.source.values

    def mask(self, label: Label) -> Patch:
        return self.placement.patch(self.source.mask(label))

    def foreground(self) -> Patch:
        return self.placement.patch(self.source.foreground())
