"""Lists of labels that make a batch even where their lengths differ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch.utils.data._utils.collate import default_collate, default_collate_fn_map


class LabelsInReview(list[str]):
    """A sample's labels that need a person."""


class _PerSample(list[str]):
    """As text, since ``decollate_batch`` transposes nested lists. Newer ones ask for ``item``."""

    ndim = 0

    def __init__(self, lists: list[list[str]]) -> None:
        super().__init__(map(", ".join, lists))
        self._lists = lists

    def item(self) -> list[list[str]]:
        return self._lists


def _collate(batch: Sequence[LabelsInReview], **_: Any) -> Any:
    lists = [list(labels) for labels in batch]
    return default_collate(lists) if len(set(map(len, lists))) == 1 else _PerSample(lists)


default_collate_fn_map[LabelsInReview] = _collate
