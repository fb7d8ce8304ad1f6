"""A prediction or a ground truth, from which each label's mask is taken."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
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
    #: The values of each structure, where its file names them.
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
    def foreground(self) -> CroppedMask:
        """Return the mask of all that is not background."""

    @abstractmethod
    def _mask(self, label: Label) -> CroppedMask:
        """Return the mask of a label whose values are those of this segmentation."""

    def _probability(self, label: Label) -> Array | None:
        """Return any probabilities of a label whose values are those of this segmentation."""
        return None

    def structures(self) -> Iterator[tuple[int | str, CroppedMask]]:
        """Yield each structure that is present, by its name or else its value, with its mask.

        Names are used only if each value has one of its own, as they cannot be mixed with values.
        """
        names = {values: name for name, values in (self.names or {}).items()}
        all_are_named = all((value,) in names for value in self.values)
        has_regions = any(len(values) != 1 for values in names)
        for value in self.values:
            mask = self._mask(Label.of(value))
            if all_are_named and not has_regions:
                yield names[(value,)], mask
            else:
                yield value, mask

    @property
    def has_probabilities(self) -> bool:
        """Whether its masks come from thresholding probabilities."""
        return self.threshold is not None

    @property
    def is_soft(self) -> bool:
        """Whether it holds probabilities other than 0 and 1."""
        return False

    @property
    def is_blank(self) -> bool:
        """Whether its box is empty, so that it holds nothing at all."""
        return 0 in box_shape(self.box)

    def mask(self, label: Label) -> CroppedMask:
        """Return the label's mask, which is empty if the label is absent."""
        resolved = self._resolve(label)
        if resolved.values or self.layout == "per_label":
            return self._mask(resolved)
        return CroppedMask.empty(self.shape)

    def probability(self, label: Label) -> Array | None:
        """Return the label's probabilities inside ``box``, or None if there are none."""
        resolved = self._resolve(label)
        if resolved.values or self.layout == "per_label":
            return self._probability(resolved)
        return None

    def _resolve(self, label: Label) -> Label:
        """Return the label with the values that it has here. Names come before numbers."""
        if self.sole_label is not None:
            return replace(label, values=self.values if label.name == self.sole_label else ())
        wanted = set(map(name_key, label.structure_names))
        names = self.names or {}
        matches = [name for name in names if name_key(name) in wanted]
        if self.names is not None and (label.segments or matches):
            values = {value for name in matches for value in names[name]}
            return Label(label.name, tuple(sorted(values)), tuple(wanted))
        if label.values or self.is_blank or self.layout == "per_label":
            return label
        raise MaskError(
            f"does not name its structures, so it is not known which value is {label.name!r}. "
            f"Give each label its value when calibrating, as in --labels {label.name}=VALUE"
        )


class LabelMap(Segmentation):
    """A segmentation with one whole number for each voxel.

    ``data`` covers ``box``, and ``top`` is its greatest value. In it, 0 and ``background`` are
    swapped, so that the background is always 0.
    """

    def __init__(self, shape: Shape, box: Box, data: Array, top: int, background: int = 0) -> None:
        super().__init__(shape, box)
        self.data, self.top, self.background = data, top, background

    def binarised(self) -> LabelMap:
        """Return the label map with 1 for all that is not background."""
        if self.top <= 1 and not self.background:
            return self
        result = LabelMap(self.shape, self.box, (self.data != 0).view(np.uint8), min(self.top, 1))
        if self.names is not None:
            present = set(self.values)
            names = {name: (1,) for name, values in self.names.items() if present & set(values)}
            result.names = names or self.names
        result.sole_label = self.sole_label
        return result

    @cached_property
    def _boxes(self) -> dict[int, Box]:
        """The bounding box in ``data`` of each value that it holds, other than 0."""
        top = self.top
        if top <= 1:
            return {1: whole_box(self.data.shape)} if top else {}
        if top > WHITE[-1]:
            values = np.unique(self.data).tolist()
            return {value: bounding_box(self.data == value) for value in values if value}
        from scipy.ndimage import find_objects

        order = memory_order(self.data)
        boxes = {}
        for value, box in enumerate(find_objects(self.data.transpose(order), top), start=1):
            if box is not None:
                boxes[value] = tuple(box[order.index(axis)] for axis in range(len(order)))
        return boxes

    @property
    def values(self) -> tuple[int, ...]:
        return tuple(sorted(0 if value == self.background else value for value in self._boxes))

    def foreground(self) -> CroppedMask:
        binary = self.data.itemsize == 1 and self.top <= 1
        return CroppedMask(self.shape, self.box, self.data.view(bool) if binary else self.data != 0)

    def _mask(self, label: Label) -> CroppedMask:
        present = []
        for value in label.values:
            value_in_data = self.background if value == 0 else value
            if value != self.background and value_in_data in self._boxes:
                present.append(value_in_data)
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
        #: The channel of the value 1.
        self._first = 1 if layout == "background_first" else 0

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
        present = []
        for value, channel in enumerate(channels, start=1):
            if self._mask_of(channel).any():
                present.append(value)
        return tuple(present)

    @cached_property
    def is_soft(self) -> bool:
        return self.has_probabilities and bool(((self.data > 0) & (self.data < 1)).any())

    def _channels(self, label: Label) -> list[int]:
        """Return the indices of the channels that make up the label."""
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
        is_softmax = self.layout == "background_first"
        combined = chosen.sum(axis=0) if is_softmax else chosen.max(axis=0)
        return np.asarray(combined).clip(0, 1)


def white_as_one(
    segmentations: Sequence[Segmentation], labels: Sequence[Label] | None, literal: Sequence[bool]
) -> list[Segmentation]:
    """Read 0/255 masks as 0/1, if all are binary and no other value is asked for.

    ``literal`` marks those whose values are classes, which stay as they are.
    """
    binary = [(), (0,), (1,), *((white,) for white in WHITE)]
    if any(label.values not in ((), (1,)) for label in labels or ()):
        return list(segmentations)
    if any(segmentation.values not in binary for segmentation in segmentations):
        return list(segmentations)
    result: list[Segmentation] = []
    for segmentation, is_literal in zip(segmentations, literal, strict=True):
        if isinstance(segmentation, LabelMap) and not is_literal:
            result.append(segmentation.binarised())
        else:
            result.append(segmentation)
    return result


class Segments(Segmentation):
    """A segmentation with a separate mask for each structure. The masks may overlap.

    Each comes with its name. A mask without a name is the value 1.
    """

    def __init__(self, shape: Shape, masks: Iterable[tuple[str | None, CroppedMask]]) -> None:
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

    def structures(self) -> Iterator[tuple[int | str, CroppedMask]]:
        if not self.names:
            yield from super().structures()
            return
        for name, numbers in self.names.items():
            if any(number in self._masks for number in numbers):
                yield name, self._union(numbers)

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
        """Return the union of the masks with these numbers, unpacking one at a time."""
        masks = [self._masks[number] for number in numbers if number in self._masks]
        if len(masks) < 2:
            return masks[0].unpack() if masks else CroppedMask.empty(self.shape)
        box = bbox_union(*(mask.box for mask in masks))
        data = masks[0].unpack().within(box)
        for mask in masks[1:]:
            data[relative(mask.box, box)] |= mask.unpack().data
        return CroppedMask(self.shape, box, data)
