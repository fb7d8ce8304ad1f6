"""Lists of the labels in review that make a batch even where their lengths differ.

torch's ``default_collate`` refuses lists of different lengths, so importing this module tells it
what to do with ours. It treats every other list as before.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.utils.data._utils.collate import collate, default_collate, default_collate_fn_map


class _Name(str):
    """The name of a label in review.

    ``PersistentDataset`` caches any list as a plain one, but keeps the type of each item.
    """


class LabelsInReview(list[str]):
    """The names of a sample's labels that are sent to review."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        super().__init__(map(_Name, names))


class _PerSample(list[str]):
    """A batch of label lists of different lengths, with each list joined into one text.

    They are text because ``decollate_batch`` transposes nested lists. Its newer versions ask for
    ``item``, which gives the lists back.
    """

    ndim = 0

    def __init__(self, lists: list[list[str]]) -> None:
        super().__init__(map(", ".join, lists))
        self._lists = lists

    def item(self) -> list[list[str]]:
        return self._lists


def _collate_labels(batch: Sequence[Iterable[str]], **_: Any) -> Any:
    """Collate lists of labels: as torch does if their lengths agree, and else by sample."""
    lists = []
    for labels in batch:
        lists.append([str(name) for name in labels])
    lengths = {len(names) for names in lists}
    return default_collate(lists) if len(lengths) == 1 else _PerSample(lists)


def _collate_lists(batch: Sequence[Any], *, collate_fn_map: dict[Any, Any]) -> Any:
    """Collate lists of labels that come from a cache, and pass any others on to torch."""
    if any(isinstance(items, list) and items and type(items[0]) is _Name for items in batch):
        return _collate_labels(batch)
    others = {kind: function for kind, function in collate_fn_map.items() if kind is not list}
    return collate(batch, collate_fn_map=others)


default_collate_fn_map[LabelsInReview] = _collate_labels
default_collate_fn_map.setdefault(list, _collate_lists)
# The cache is read with weights_only=True, which takes only the types that it is told of.
torch.serialization.add_safe_globals([_Name])
