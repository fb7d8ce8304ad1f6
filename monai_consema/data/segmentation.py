"""One side of a case, as a label map or as channels, from which each label's mask is taken."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import Names
from monai_consema.errors import MaskError
from monai_consema.morphology.boxes import (
    Array,
    Box,
    Shape,
    absolute,
    bbox_union,
    bounding_box,
    box_shape,
    memory_order,
    relative,
    whole_box,
)
from monai_consema.morphology.compressed_mask import CompressedMask
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate

#: What a binary mask's foreground is in 8- and 16-bit pictures.
WHITE = (255, 65535)


class Segmentation(ABC):
    """The structures of an image of ``shape``. All of them lie in ``box``."""

    #: How the channels were read, or None for a single channel.
    layout: str | None = None
    #: From which its probabilities count as a mask; None where it has none.
    threshold: float | None = None
    #: Where the side names its structures.
    names: Names | None = None
    #: Where its file is named after one label: all that it holds is that one.
    sole_label: str | None = None

    def __init__(self, shape: Shape, box: Box) -> None:
        self.shape, self.box = shape, box

    @property
    @abstractmethod
    def values(self) -> tuple[int, ...]:
        """The label values that are present."""

    @abstractmethod
    def foreground(self) -> CroppedMask: ...

    @abstractmethod
    def _mask(self, label: Label) -> CroppedMask:
        """By the label's values, which are this side's own."""

    def _probability(self, label: Label) -> Array | None:
        return None

    @property
    def has_probabilities(self) -> bool:
        return self.threshold is not None

    @property
    def is_soft(self) -> bool:
        """Whether it holds probabilities other than 0 and 1."""
        return False

    @property
    def is_blank(self) -> bool:
        return 0 in box_shape(self.box)

    def mask(self, label: Label) -> CroppedMask:
        own = self._in_own_values(label)
        return (
            self._mask(own)
            if own.values or self.layout == "per_label"
            else CroppedMask.empty(self.shape)
        )

    def probability(self, label: Label) -> Array | None:
        """The label's probabilities inside ``box``, where there are any."""
        own = self._in_own_values(label)
        return self._probability(own) if own.values or self.layout == "per_label" else None

    def _in_own_values(self, label: Label) -> Label:
        if self.sole_label is not None:
            return replace(label, values=self.values if label.name == self.sole_label else ())
        wanted = set(map(name_key, label.segments or [label.name]))
        if self.names is not None and (label.segments or wanted & set(map(name_key, self.names))):
            found = [values for name, values in self.names.items() if name_key(name) in wanted]
            values = tuple(sorted({value for values in found for value in values}))
            return Label(label.name, values, tuple(wanted))
        if label.values or self.is_blank or self.layout == "per_label":
            return label
        raise MaskError(
            f"does not name its structures, so it is not known which value is {label.name!r}. "
            f"Give each label its value when calibrating, as in --labels {label.name}=1"
        )


class LabelMap(Segmentation):
    def __init__(self, shape: Shape, box: Box, data: Array, top: int, background: int = 0) -> None:
        """``top`` is the greatest value in ``data``, in which 0 and ``background`` are swapped."""
        super().__init__(shape, box)
        self.data, self.top, self.background = data, top, background

    def binarised(self) -> LabelMap:
        if self.top <= 1 and not self.background:
            return self
        result = LabelMap(self.shape, self.box, (self.data != 0).view(np.uint8), min(self.top, 1))
        if self.names is not None:
            held = {name: (1,) for name, own in self.names.items() if set(self.values) & set(own)}
            result.names = held or self.names
        result.sole_label = self.sole_label
        return result

    @cached_property
    def _boxes(self) -> dict[int, Box]:
        top = self.top
        if top <= 1:
            return {1: whole_box(self.data.shape)} if top else {}
        if top > WHITE[-1]:
            values = np.unique(self.data).tolist()
            return {value: bounding_box(self.data == value) for value in values if value}
        from scipy.ndimage import find_objects

        order = memory_order(self.data)
        found = find_objects(self.data.transpose(order), top)
        return {
            value: tuple(box[order.index(axis)] for axis in range(len(order)))
            for value, box in enumerate(found, start=1)
            if box is not None
        }

    @property
    def values(self) -> tuple[int, ...]:
        return tuple(sorted(0 if value == self.background else value for value in self._boxes))

    def foreground(self) -> CroppedMask:
        binary = self.data.itemsize == 1 and self.top <= 1
        return CroppedMask(self.shape, self.box, self.data.view(bool) if binary else self.data != 0)

    def _mask(self, label: Label) -> CroppedMask:
        swapped = (value or self.background for value in label.values if value != self.background)
        present = [value for value in swapped if value in self._boxes]
        if not present:
            return CroppedMask.empty(self.shape)
        if len(present) == len(self._boxes):
            return self.foreground()
        box = bbox_union(*(self._boxes[value] for value in present))
        data = self.data[box] == present[0]
        for value in present[1:]:
            data |= self.data[box] == value
        return CroppedMask(self.shape, absolute(box, self.box), data)


class Channels(Segmentation):
    """Channel-first 0/1 masks, or probabilities that count as a mask from ``threshold`` up."""

    def __init__(
        self,
        shape: Shape,
        box: Box,
        data: Array,
        *,
        layout: str | None,
        labels: Sequence[Label] | None,
        threshold: float | None,
    ) -> None:
        super().__init__(shape, box)
        self.data, self.layout = data, layout
        self.threshold = threshold
        self._names = [label.name for label in labels or ()]
        self._first = int(layout == "background_first")

    def _mask_of(self, channel: int) -> Array:
        """Return one channel as a new boolean array.

        The arrays are not cached, so that many channels take no more memory than one.
        """
        data = self.data[channel]
        return np.asarray(data != 0 if self.threshold is None else data >= self.threshold)

    @cached_property
    def values(self) -> tuple[int, ...]:
        if self.layout == "per_label":
            return ()
        channels = range(self._first, len(self.data))
        return tuple(value for value, at in enumerate(channels, 1) if self._mask_of(at).any())

    @cached_property
    def is_soft(self) -> bool:
        return self.has_probabilities and bool(((self.data > 0) & (self.data < 1)).any())

    def _channels(self, label: Label) -> list[int]:
        if self.layout == "per_label":
            return [self._names.index(label.name)]
        if len(self.data) == 1 and 1 in label.values:
            # As in a binary label map, which also serves for any union that holds 1.
            return [0]
        top = len(self.data) - self._first
        if label.values[-1] > top:
            raise MaskError(
                f"label {label.name!r} needs the value {label.values[-1]}, but the channels stand "
                f"for values up to {top} only. If there is one channel for each of the labels, "
                "in their order, set channels='per_label' (--channels per_label)"
            )
        return [value - 1 + self._first for value in label.values]

    def _union(self, channels: Sequence[int]) -> CroppedMask:
        data = self._mask_of(channels[0])
        for channel in channels[1:]:
            data |= self._mask_of(channel)
        return CroppedMask(self.shape, self.box, data).tight()

    def foreground(self) -> CroppedMask:
        return self._union(range(self._first, len(self.data)))

    def _mask(self, label: Label) -> CroppedMask:
        return self._union(self._channels(label))

    def _probability(self, label: Label) -> Array | None:
        if not self.has_probabilities:
            return None
        chosen = self.data[self._channels(label)]
        # Softmax classes exclude each other, so they add up; sigmoid channels may overlap.
        return np.asarray(chosen.sum(axis=0) if self._first else chosen.max(axis=0)).clip(0, 1)


def white_as_one(
    sides: Sequence[Segmentation], labels: Sequence[Label] | None, literal: Sequence[bool]
) -> list[Segmentation]:
    """Read 0/255 masks as 0/1, where all sides are binary and no other value is asked for."""
    binary = [(), (0,), (1,), *((white,) for white in WHITE)]
    if any(label.values not in ((), (1,)) for label in labels or ()):
        return list(sides)
    if any(side.values not in binary for side in sides):
        return list(sides)
    return [
        side.binarised() if isinstance(side, LabelMap) and not as_it_is else side
        for side, as_it_is in zip(sides, literal, strict=True)
    ]


class Segments(Segmentation):
    def __init__(self, shape: Shape, masks: Iterable[tuple[str | None, CroppedMask]]) -> None:
        """A mask without a name is the value 1."""
        names: dict[str, tuple[int, ...]] = {}
        self._masks: dict[int, CompressedMask] = {}
        for number, (name, mask) in enumerate(masks, start=1):
            if name is not None:
                names[name] = (*names.get(name, ()), number)
            if not mask.is_empty:
                self._masks[number] = CompressedMask(mask.tight())
        boxes = [mask.box for mask in self._masks.values()]
        super().__init__(shape, bbox_union(*boxes) if boxes else CroppedMask.empty(shape).box)
        self.names = names or None

    @property
    def values(self) -> tuple[int, ...]:
        return (1,) if self._masks and len(self.names or ()) <= 1 else ()

    def foreground(self) -> CroppedMask:
        return self._union(self._masks)

    def _mask(self, label: Label) -> CroppedMask:
        if self.names is not None and label.segments:
            return self._union(label.values)
        if self.names and len(self.names) > 1:
            raise MaskError(
                f"names its structures ({abbreviate(self.names)}), but the label {label.name} has "
                "only a number, so it is not known which one that is. Calibrate with the "
                "structure's name, as in --labels NAME=1"
            )
        return self.foreground() if 1 in label.values else CroppedMask.empty(self.shape)

    def _union(self, numbers: Iterable[int]) -> CroppedMask:
        masks = [self._masks[number] for number in numbers if number in self._masks]
        if len(masks) < 2:
            return masks[0].unpack() if masks else CroppedMask.empty(self.shape)
        box = bbox_union(*(mask.box for mask in masks))
        data = masks[0].unpack().within(box)
        for mask in masks[1:]:
            data[relative(mask.box, box)] |= mask.unpack().data
        return CroppedMask(self.shape, box, data)
