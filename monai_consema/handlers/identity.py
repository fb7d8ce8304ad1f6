"""Which case each sample of an epoch is, and which label file belongs to it."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ignite.engine import Engine
from torch.utils.data import DistributedSampler

from monai_consema.conformal.case_id import CaseId
from monai_consema.errors import CaseError, blaming
from monai_consema.handlers.samples import column
from monai_consema.io.cases.table import StructureFiles
from monai_consema.io.cases.tensor_metadata import file_name_of
from monai_consema.io.finding.case_table import CaseColumns
from monai_consema.io.finding.folder_index import FolderIndex
from monai_consema.io.finding.identity import doubt_value, identify, key_text
from monai_consema.io.finding.path_words import case_name_of


class Identifier:
    """Made anew for each epoch."""

    def __init__(
        self,
        engine: Engine,
        truth: Path | None,
        table: Path | None,
        keys: dict[str, Hashable],
    ) -> None:
        self.engine, self.keys = engine, keys
        self.truth_folder = None if truth is None else FolderIndex(truth)
        self._table = CaseColumns(table, map(str, keys.values())) if table else None
        self._seen = 0

    @cached_property
    def _dataset_indices(self) -> list[int]:
        """What tells a sampler's padding from new cases, where tensors have no file names."""
        sampler = getattr(self.engine.state.dataloader, "sampler", None)
        return list(sampler) if isinstance(sampler, DistributedSampler) else []

    def file_of(self, position: int, pred: Any, truth: Any) -> str | None:
        """Called once for each sample."""
        self._seen += 1
        name = file_name_of(pred) or file_name_of(truth)
        images = None if name else column(self.engine.state.batch, "image")
        return name or (file_name_of(images[position]) if images else None)

    def identify(self, position: int, file: str | None, truth: Any) -> CaseId:
        """``position`` is the sample's place in the current batch, and ``truth`` its files."""
        index = self._seen - 1
        if file:
            name, source = case_name_of(file), os.path.abspath(file)
        elif index < len(self._dataset_indices):
            name = source = f"sample {self._dataset_indices[index]}"
        else:
            name, source = f"sample {index}", ""
        who = {
            role: key_text(f"{role} (the batch's key {key!r})", self._look_up(key, name, position))
            for role, key in self.keys.items()
            if role != "doubt"
        }
        return replace(identify(name, file, truth, **who), source=source or None)

    def doubt_of(self, case: CaseId, position: int) -> float | None:
        if "doubt" not in self.keys:
            return None
        with blaming(f"the key {self.keys['doubt']!r}"):
            return doubt_value(self._look_up(self.keys["doubt"], case.name, position))

    def in_sample(self, position: int, key: Hashable) -> Any:
        """From the engine's output, or else its batch; None if neither has the key."""
        values = column(self.engine.state.output, key) or column(self.engine.state.batch, key)
        return values[position] if values else None

    def _look_up(self, key: Hashable, name: str, position: int) -> Any:
        return self._table.cell(name, str(key)) if self._table else self.in_sample(position, key)

    def truth_file(self, file: str | None) -> Path | StructureFiles:
        assert self.truth_folder is not None
        if file is None:
            raise CaseError(
                "has no file name by which to find its label file. Load images with LoadImaged, "
                "and keep them as MetaTensors"
            )
        return self.truth_folder.match(file).source
