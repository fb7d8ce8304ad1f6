"""The structures that files name, and the values that they give them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Names, RawImage

#: What editors call a structure that nobody has named.
DEFAULT_NAME = re.compile(r"(segment|label|class|roi|structure)? ?\d*")
COLOUR = re.compile(r"#[0-9a-f]{6}")
BY_VALUE = "pass --by-value (by_value=True)"


@dataclass(frozen=True)
class FileStructures:
    """The structures that one prediction or ground truth names, with any values that they have."""

    file: str
    names: Names | None


class NamedStructure(NamedTuple):
    """What a number of files say about one name."""

    #: As the first of them spells it.
    name: str
    #: The values that it has in each file. () stands for a file that gives it none.
    numberings: set[tuple[int, ...]]

    @property
    def values(self) -> tuple[int, ...]:
        """Its values, where all the files agree on them."""
        return min(self.numberings)


#: By ``name_key``.
NamedStructures = dict[str, NamedStructure]


def stated_names(names: Names | None) -> Names | None:
    """Return the names, or None if all are an editor's defaults, such as "Segment_1"."""
    if names and all(DEFAULT_NAME.fullmatch(name_key(name)) for name in names):
        return None
    return names


def name_keys(names: Iterable[str]) -> set[str]:
    """Return the ``name_key`` of each name."""
    return {name_key(name) for name in names}


def collect_structures(masks: Sequence[FileStructures]) -> NamedStructures:
    """Return the structures that these files name. A colour's value does not count as one."""
    structures: NamedStructures = {}
    for mask in masks:
        for name, values in (mask.names or {}).items():
            structure = structures.setdefault(name_key(name), NamedStructure(name, set()))
            structure.numberings.add(() if COLOUR.fullmatch(name) else values)
    return structures


def names_of(image: RawImage) -> Names | None:
    """Return the structures that an image names. Those in parts of their own have no values."""
    return {name: () for part in image.parts for name in part.names} or image.names
