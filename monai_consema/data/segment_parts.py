"""A side that is stored in parts, under other names or as probabilities."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Encoding, Part, RawImage, check_size
from monai_consema.data.read_options import ReadPlan


def names_to_tell_apart(preds: Sequence[RawImage], truths: Sequence[RawImage]) -> set[str]:
    """The keys of the full names behind any name that one file gives to different structures.

    A name that some truth leaves without its side stays one structure.
    """
    by_file: dict[tuple[int, str], set[str]] = defaultdict(set)
    for index, side in enumerate([*preds, *truths]):
        for part in side.parts:
            for name in part.names if part.full_name else ():
                by_file[index, name_key(name)].add(name_key(part.full_name or ""))
    shared = {name for (_, name), full in by_file.items() if len(full) > 1}
    for side in truths:
        plain = [name for part in side.parts if not part.full_name for name in part.names]
        shared -= set(map(name_key, [*plain, *(side.names or ())]))
    return {key for (_, name), full in by_file.items() if name in shared for key in full}


def with_full_names(stored: RawImage, wanted: Collection[str]) -> RawImage:
    """A part goes by its full name where that is among the ``wanted`` keys."""

    def renamed(part: Part) -> Part:
        if part.full_name is None or name_key(part.full_name) not in wanted:
            return part
        kept = {name: value for name, value in part.names.items() if name_key(name) in wanted}
        return replace(part, names={**kept, part.full_name: None})

    return replace(stored, parts=tuple(map(renamed, stored.parts)))


def as_probabilities(stored: RawImage, plan: ReadPlan) -> RawImage:
    """If its parts hold such: with a channel for each name in the labels, or for its only name."""
    parts = with_full_names(stored, plan.structures).parts
    held = {name_key(name): name for part in parts for name in part.names}
    wanted = {name_key(name): name for label in plan.labels or () for name in label.segments}
    by_name = not plan.options.by_value and wanted and all(x.segments for x in plan.labels or ())
    if not (by_name or len(held) == 1) or not all(part.read_soft for part in parts):
        return stored
    names = wanted if by_name else held
    check_size((len(names), *stored.shape), 4)
    data = np.zeros((len(names), *stored.shape), np.float32)
    for (key, channel), part in itertools.product(zip(names, data, strict=True), parts):
        if part.read_soft and key in map(name_key, part.names):
            np.maximum(channel, part.read_soft()[0], out=channel)
    channels = {name: (number,) for number, name in enumerate(names.values(), start=1)}
    encoding = Encoding(layout="no_background")
    return replace(stored, data=data, parts=(), names=channels, encoding=encoding)
