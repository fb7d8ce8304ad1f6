"""A side that is made of parts, whose structures have names and may overlap."""

from __future__ import annotations

from collections.abc import Iterable

from monai_consema.data.labels import Label
from monai_consema.data.segmentation import Segmentation
from monai_consema.errors import MaskError, some
from monai_consema.morphology.compressed_mask import Compact
from monai_consema.morphology.cropped_mask import Patch, Shape, hull, relative


class Segments(Segmentation):
    def __init__(self, shape: Shape, masks: Iterable[tuple[str | None, Patch]]) -> None:
        """A mask without a name is the value 1."""
        names: dict[str, tuple[int, ...]] = {}
        self._masks: dict[int, Compact] = {}
        for number, (name, mask) in enumerate(masks, start=1):
            if name is not None:
                names[name] = (*names.get(name, ()), number)
            if not mask.is_empty:
                self._masks[number] = Compact(mask.tight())
        boxes = [mask.box for mask in self._masks.values()]
        super().__init__(shape, hull(*boxes) if boxes else Patch.empty(shape).box)
        self.names = names or None

    @property
    def values(self) -> tuple[int, ...]:
        return (1,) if self._masks and len(self.names or ()) <= 1 else ()

    def foreground(self) -> Patch:
        return self._union(self._masks)

    def _mask(self, label: Label) -> Patch:
        if self.names is not None and label.segments:
            return self._union(label.values)
        if self.names and len(self.names) > 1:
            raise MaskError(
                f"names its structures ({some(self.names)}), but the label {label.name} has only a "
                "number, so it is not known which one that is. Calibrate with the structure's "
                "name, as in --labels NAME=1"
            )
        return self.foreground() if 1 in label.values else Patch.empty(self.shape)

    def _union(self, numbers: Iterable[int]) -> Patch:
        masks = [self._masks[number] for number in numbers if number in self._masks]
        if len(masks) < 2:
            return masks[0].unpack() if masks else Patch.empty(self.shape)
        box = hull(*(mask.box for mask in masks))
        data = masks[0].unpack().within(box)
        for mask in masks[1:]:
            data[relative(mask.box, box)] |= mask.unpack().data
        return Patch(self.shape, box, data)
