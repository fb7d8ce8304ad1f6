"""Segmentations that are stored in parts: telling their names apart, and reading probabilities."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Encoding, Part, RawImage, check_size
from monai_consema.data.read_options import ReadPlan


def names_to_tell_apart(preds: Sequence[RawImage], truths: Sequence[RawImage]) -> set[str]:
    """Return the keys of the full names behind any name that one file gives to several structures.

    For example, a file's left and right "Kidney" go by their full names. But a name that some
    ground truth gives without a full name stays one structure.
    """
    full_keys_by_file: dict[tuple[int, str], set[str]] = defaultdict(set)
    for index, image in enumerate([*preds, *truths]):
        for part in image.parts:
            if part.full_name:
                for name in part.names:
                    full_keys_by_file[index, name_key(name)].add(name_key(part.full_name))

    ambiguous = {key for (_, key), full_keys in full_keys_by_file.items() if len(full_keys) > 1}
    for truth in truths:
        ambiguous -= {name_key(name) for name in truth.names or ()}
        for part in truth.parts:
            if not part.full_name:
                ambiguous -= {name_key(name) for name in part.names}

    result: set[str] = set()
    for (_, key), full_keys in full_keys_by_file.items():
        if key in ambiguous:
            result |= full_keys
    return result


def with_full_names(image: RawImage, wanted: Collection[str]) -> RawImage:
    """Return the image with each part under its full name, if that is among the ``wanted`` keys."""

    def renamed(part: Part) -> Part:
        if part.full_name is None or name_key(part.full_name) not in wanted:
            return part
        kept = {name: value for name, value in part.names.items() if name_key(name) in wanted}
        return replace(part, names={**kept, part.full_name: None})

    return replace(image, parts=tuple(map(renamed, image.parts)))


def as_probabilities(image: RawImage, plan: ReadPlan) -> RawImage:
    """Return an image's parts as channels of probabilities, if they all hold probabilities.

    There is a channel for each name in the labels, or for the image's only name. Any other image
    comes back as it is.
    """
    parts = with_full_names(image, plan.structures).parts
    if not all(part.read_soft for part in parts):
        return image
    labels = plan.labels or ()
    if labels and all(label.segments for label in labels) and not plan.options.by_value:
        names = {name_key(name): name for label in labels for name in label.segments}
    else:
        names = {name_key(name): name for part in parts for name in part.names}
        if len(names) != 1:
            return image

    check_size((len(names), *image.shape), 4)
    data = np.zeros((len(names), *image.shape), np.float32)
    for key, channel in zip(names, data, strict=True):
        for part in parts:
            if part.read_soft and key in map(name_key, part.names):
                np.maximum(channel, part.read_soft()[0], out=channel)
    channels = {name: (number,) for number, name in enumerate(names.values(), start=1)}
    encoding = Encoding(layout="no_background")
    return replace(image, data=data, parts=(), names=channels, encoding=encoding)
