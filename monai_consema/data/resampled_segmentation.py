"""A prediction on another grid: masks by nearest neighbour, and probabilities linearly."""

from __future__ import annotations

from collections.abc import Sequence

from monai_consema.data.labels import Label
from monai_consema.data.raw_image import check_size
from monai_consema.data.resampling import Resampler
from monai_consema.data.segmentation import Channels, LabelMap, Segmentation
from monai_consema.morphology.boxes import (
    absolute,
    bounding_box,
    box_shape,
    x_fastest,
    zeros_in_order,
)
from monai_consema.morphology.compressed_mask import CompressedMask
from monai_consema.morphology.cropped_mask import CroppedMask


def resampled(
    source: Segmentation, resampler: Resampler, labels: Sequence[Label] | None
) -> Segmentation:
    """Return a segmentation on the resampler's target. It was read for these ``labels``."""
    result: Segmentation
    if isinstance(source, LabelMap):
        result = _resampled_label_map(source, resampler)
    elif isinstance(source, Channels) and source.has_probabilities:
        result = _resampled_probabilities(source, resampler, labels)
    else:
        result = _ResampledMasks(source, resampler)
    result.names, result.sole_label = source.names, source.sole_label
    return result


def _resampled_label_map(source: LabelMap, resampler: Resampler) -> LabelMap:
    """Resample all values in one pass."""
    values = resampler.nearest(CroppedMask(source.shape, source.box, source.data))
    top = int(values.data.max(initial=0))
    return LabelMap(values.shape, values.box, values.data, top, source.background)


def _resampled_probabilities(
    source: Channels, resampler: Resampler, labels: Sequence[Label] | None
) -> Channels:
    """Interpolate each channel, so that the threshold comes afterwards.

    A channel for the background fills the image and belongs to no label, so it is left at 0.
    """
    first = 1 if source.layout == "background_first" else 0
    filled = bounding_box(source.data[first:])[1:] if source.data.size else source.box
    source_box = absolute(filled, source.box)
    box = resampler.box_of(source_box)
    shape = (len(source.data), *box_shape(box))
    if 0 not in shape:
        check_size(shape, source.data.itemsize)
    channels_slowest = (0, *(axis + 1 for axis in x_fastest(resampler.shape)))
    data = zeros_in_order(shape, channels_slowest, source.data.dtype)
    for channel in range(first, len(data)):
        resampler.linear(source.data[channel][filled], source_box, out=data[channel])
    return Channels(
        resampler.shape, box, data, layout=source.layout, labels=labels, threshold=source.threshold
    )


class _ResampledMasks(Segmentation):
    """Masks that may overlap. Each is resampled in its own box, when it is first asked for."""

    def __init__(self, source: Segmentation, resampler: Resampler) -> None:
        super().__init__(resampler.shape, resampler.box_of(source.box))
        self.layout = source.layout
        self._source, self._resampler = source, resampler
        self._known: dict[Label, CompressedMask] = {}

    @property
    def values(self) -> tuple[int, ...]:
        return self._source.values

    def foreground(self) -> CroppedMask:
        return self._resampler.nearest(self._source.foreground())

    def _mask(self, label: Label) -> CroppedMask:
        return self._resampler.nearest(self._source._mask(label))

    def mask(self, label: Label) -> CroppedMask:
        if label not in self._known:
            self._known[label] = CompressedMask(super().mask(label))
        return self._known[label].unpack()
