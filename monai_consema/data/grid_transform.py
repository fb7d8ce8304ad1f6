"""How one grid's voxels lie on another grid."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.data.raw_image import RawImage, check_size, no_voxels
from monai_consema.data.segmentation import Segmentation
from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    absolute,
    bbox_intersection,
    bbox_union,
    box_shape,
    box_start,
    memory_order,
    relative,
    whole_box,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask


@dataclass(frozen=True)
class GridTransform:
    """From a source grid to a target of ``shape``. A 2D grid counts as a volume of one slice."""

    shape: Shape
    #: The source's axis for each of the target's.
    axes: tuple[int, ...] = (0, 1, 2)
    #: The source's axes that run the other way.
    flipped: tuple[int, ...] = ()
    #: Where the source starts on the target, once it is turned.
    start: tuple[int, ...] = (0, 0, 0)

    def turned_shape(self, source: Shape) -> Shape:
        return tuple(in_3d(source)[axis] for axis in self.axes)

    def box_of(self, source: Shape) -> Box:
        """In the target's indices, which it may exceed."""
        sides = zip(self.start, self.turned_shape(source), strict=True)
        return tuple(slice(start, start + length) for start, length in sides)[: len(self.shape)]

    def turned(self, data: Array) -> Array:
        turned = np.flip(np.atleast_3d(data), self.flipped).transpose(self.axes)
        return turned if len(self.shape) == 3 else turned[..., 0]

    def array(self, data: Array) -> Array:
        """On the target, with 0 where the source does not reach."""
        box, turned = self.box_of(data.shape), self.turned(data)
        if box == whole_box(self.shape):
            return turned
        result, shared = (
            np.zeros(self.shape, data.dtype),
            bbox_intersection(box, whole_box(self.shape)),
        )
        result[shared] = turned[relative(shared, box)]
        return result

    def patch(self, mask: CroppedMask) -> CroppedMask:
        if not mask.data.size:
            return CroppedMask.empty(self.shape, mask.data.dtype)
        box = [*mask.box, slice(0, 1)][:3]
        for axis in self.flipped:
            length = in_3d(mask.shape)[axis]
            box[axis] = slice(length - box[axis].stop, length - box[axis].start)
        turned = tuple(box[axis] for axis in self.axes)[: len(self.shape)]
        return CroppedMask(
            self.shape, absolute(turned, self.box_of(mask.shape)), self.turned(mask.data)
        )


def reversing(shape: Shape) -> GridTransform:
    """For a side whose axes run in the opposite order."""
    return GridTransform(shape, (2, 1, 0) if len(shape) == 3 else (1, 0, 2))


def in_3d(shape: Shape) -> Shape:
    return (*shape, 1)[:3]


class AlignedSegmentation:
    """A segmentation's masks, on another grid."""

    def __init__(
        self,
        source: Segmentation,
        grid_transform: GridTransform,
        without: CroppedMask | None = None,
    ) -> None:
        """``without`` lies on the source's grid, and is taken out of every label."""
        self.source, self.grid_transform, self._without = source, grid_transform, without

    @property
    def values(self) -> tuple[int, ...]:
        return self.source.values

    def mask(self, label: Label) -> CroppedMask:
        mask = self.source.mask(label)
        return self.grid_transform.patch(
            mask if self._without is None else mask.without(self._without)
        )

    def foreground(self) -> CroppedMask:
        return self.grid_transform.patch(self.source.foreground())


def on_whole_image(stored: RawImage, image: Box) -> RawImage:
    """A cropped mask, with room for all of its image, which takes that box on its lattice."""
    own = whole_box(stored.shape[: len(image)])
    reach = bbox_union(own, image)
    return replace(stored if reach == own else enlarged(stored, reach), cropped=False)


def shifted(affine: Array, box: Box) -> Array:
    """The affine of an image that starts where ``box`` does."""
    move = np.eye(4)
    move[: len(box), 3] = box_start(box)
    return np.asarray(affine @ move)


def enlarged(stored: RawImage, box: Box) -> RawImage:
    """On the grid that ``box``, which contains the whole of its own, takes on its lattice."""
    assert stored.affine is not None
    shape = (len(stored.data), *box_shape(box), *stored.shape[len(box) :])
    data = no_voxels(shape)
    check_size(shape, stored.data.itemsize)
    if not stored.parts:
        data = zeros_in_order(shape, memory_order(stored.data), stored.data.dtype)
        data[(slice(None), *relative(whole_box(stored.shape[: len(box)]), box))] = stored.data
    encoding = stored.encoding and replace(stored.encoding, filled=None)
    return replace(
        stored, data=data, affine=shifted(stored.affine, box), encoding=encoding, header=None
    )
