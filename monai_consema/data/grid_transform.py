"""How one grid's voxels lie on another grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from monai_consema.data.labels import Label
from monai_consema.data.raw_image import GAP_ADVICE, RawImage, check_size, no_voxels
from monai_consema.data.segmentation import Segmentation
from monai_consema.errors import GridError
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
    """Flips, swaps and a shift by whole voxels, from a source grid to a target of ``shape``.

    A 2D grid counts as a volume of one slice.
    """

    shape: Shape
    #: The source's axis for each of the target's.
    axes: tuple[int, ...] = (0, 1, 2)
    #: The source's axes that run the other way.
    flipped: tuple[int, ...] = ()
    #: Where the source starts on the target, once it is turned.
    start: tuple[int, ...] = (0, 0, 0)

    def turned_shape(self, source: Shape) -> Shape:
        """Return the source's shape after the swaps, always with three axes."""
        return tuple(in_3d(source)[axis] for axis in self.axes)

    def box_of(self, source: Shape) -> Box:
        """Return the box that a source of this shape takes on the target. It may reach outside."""
        extents = zip(self.start, self.turned_shape(source), strict=True)
        box = tuple(slice(start, start + length) for start, length in extents)
        return box[: len(self.shape)]

    def reaches_outside(self, source: Shape) -> bool:
        """Return whether a source of this shape reaches beyond the target."""
        target = whole_box(self.shape)
        return bbox_union(target, self.box_of(source)) != target

    def turned(self, data: Array) -> Array:
        """Return a view of the array with the flips and swaps, but without the shift."""
        turned = np.flip(np.atleast_3d(data), self.flipped).transpose(self.axes)
        return turned if len(self.shape) == 3 else turned[..., 0]

    def apply_to_array(self, data: Array) -> Array:
        """Return the array on the target grid, with 0 where the source does not reach."""
        box, turned = self.box_of(data.shape), self.turned(data)
        if box == whole_box(self.shape):
            return turned
        result = np.zeros(self.shape, data.dtype)
        shared = bbox_intersection(box, whole_box(self.shape))
        result[shared] = turned[relative(shared, box)]
        return result

    def apply_to_mask(self, mask: CroppedMask) -> CroppedMask:
        """Return the mask on the target grid, without a copy. Its box may reach outside."""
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
    """Return the transform for a source whose axes run in the opposite order."""
    return GridTransform(shape, (2, 1, 0) if len(shape) == 3 else (1, 0, 2))


def in_3d(shape: Shape) -> Shape:
    """Return the shape with three axes: a 2D image is one slice."""
    return (*shape, 1)[:3]


class AlignedSegmentation:
    """A segmentation's masks, on another grid.

    ``in_source`` gives what a label is in the source. The mask ``without`` lies on the source's
    grid, and is taken out of every label.
    """

    def __init__(
        self,
        source: Segmentation,
        grid_transform: GridTransform,
        in_source: Callable[[Label], Label],
        without: CroppedMask | None = None,
    ) -> None:
        self.in_source = in_source
        self.source = source
        self.grid_transform = grid_transform
        self._without = without

    @property
    def values(self) -> tuple[int, ...]:
        """The label values that are present."""
        return self.source.values

    def mask(self, label: Label) -> CroppedMask:
        """Return the label's mask on the target grid."""
        return self._on_target(self.source.mask(self.in_source(label)))

    def structures(self) -> Iterator[tuple[int | str, CroppedMask]]:
        """Yield each structure's name or value, with its mask on the target grid."""
        for key, mask in self.source.structures():
            yield key, self._on_target(mask)

    def _on_target(self, mask: CroppedMask) -> CroppedMask:
        if self._without is not None:
            mask = mask.without(self._without)
        return self.grid_transform.apply_to_mask(mask)

    def foreground(self) -> CroppedMask:
        """Return all that is not background on the target grid, ``without`` included."""
        return self.grid_transform.apply_to_mask(self.source.foreground())


def on_whole_image(mask: RawImage, image: Box) -> RawImage:
    """Return a cropped mask enlarged to its whole image, which is a box in the mask's indices."""
    mask_box = whole_box(mask.shape[: len(image)])
    both = bbox_union(mask_box, image)
    if both != mask_box:
        mask = enlarged(mask, both)
    return replace(mask, cropped=bool(mask.gaps))


def shifted(affine: Array, box: Box) -> Array:
    """Return the affine of an image that starts where ``box`` does."""
    move = np.eye(4)
    move[: len(box), 3] = box_start(box)
    return np.asarray(affine @ move)


def enlarged(image: RawImage, box: Box) -> RawImage:
    """Return the image padded with 0 to ``box``, which is in its indices and contains all of it."""
    assert image.affine is not None
    if image.gaps and box[2] != slice(0, image.shape[2]):
        raise GridError(
            "lies on an evenly spaced run of its series' slices, but another file of its case "
            f"reaches beyond that run. {GAP_ADVICE}"
        )
    shape = (len(image.data), *box_shape(box), *image.shape[len(box) :])
    data = no_voxels(shape)
    check_size(shape, image.data.itemsize)
    if not image.parts:
        data = zeros_in_order(shape, memory_order(image.data), image.data.dtype)
        data[(slice(None), *relative(whole_box(image.shape[: len(box)]), box))] = image.data
    encoding = image.encoding
    if encoding is not None:
        encoding = replace(encoding, filled=None)
    return replace(
        image, data=data, affine=shifted(image.affine, box), encoding=encoding, header=None
    )
