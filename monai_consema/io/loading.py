"""The one way in: from files, tensors or arrays to a case."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.conformal.case import Case, CaseId
from monai_consema.conformal.fit import CHANNELS_TRAIT
from monai_consema.conformal.interpret import Reading, interpret
from monai_consema.conformal.segmentation import Segmentation, white_as_one
from monai_consema.errors import blaming
from monai_consema.io.formats import read_file
from monai_consema.io.geometry import aligned, grid_of, spatial
from monai_consema.io.stored import Stored
from monai_consema.io.tensors import from_memory, is_meta_tensor


def open_mask(source: Any, name: str) -> Stored:
    """A path, a channel-first MetaTensor, or a plain array. ``name`` is for those in memory."""
    if isinstance(source, Stored):
        return source
    if isinstance(source, str | os.PathLike):
        return read_file(Path(source))
    return from_memory(source, name, channel_first=is_meta_tensor(source))


def load_case(case_id: CaseId, pred: Any, truth: Any, reading: Reading) -> Case:
    """Read a case. ``truth`` is None where there is none."""
    stored = open_mask(pred, "prediction")
    with blaming(stored.name):
        grid = grid_of(stored, reading.spacing)
    read = [_interpret(stored, reading, is_truth=False)]
    traits: dict[str, object] = {}
    if read[0].layout:
        traits[CHANNELS_TRAIT] = (len(stored.data), read[0].layout)
    if stored.colour:
        traits["prediction's colour"] = stored.colour

    if truth is not None:
        as_stored = open_mask(truth, "truth")
        target = aligned(as_stored, stored, trust_grid=reading.trust_grid)
        if len(stored.data) not in (1, len(target.data)):
            reading = replace(reading, channels=None)
        read.append(_interpret(target, replace(reading, calibrated_channels=None), is_truth=True))
        if target.colour:
            traits["truth's colour"] = target.colour
        if grid.spacing is None and (known := grid_of(as_stored)).spacing:
            swapped = as_stored.shape[:2] != target.shape[:2]
            grid = replace(grid, spacing=known.spacing[:: -1 if swapped else 1], shear=known.shear)

    sides = white_as_one(read, reading.labels)
    whites = [old.values[0] for old, new in zip(read, sides, strict=True) if old is not new]
    return Case(
        case_id,
        grid,
        sides[0],
        None if truth is None else sides[1],
        max(whites, default=None),
        traits,
    )


def _interpret(stored: Stored, reading: Reading, *, is_truth: bool) -> Segmentation:
    with blaming(stored.name):
        return interpret(spatial(stored.data), reading, stored.storage, is_truth=is_truth)
