"""A case in memory: its stored sides, interpreted and then aligned on one grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from monai_consema.errors import blaming
from monai_consema.masks.alignment import placement_on
from monai_consema.masks.grid import Grid, grid_of
from monai_consema.masks.interpretation import interpret
from monai_consema.masks.labels import Label
from monai_consema.masks.placement import Placed
from monai_consema.masks.prediction import Prediction
from monai_consema.masks.reading import Reading
from monai_consema.masks.segmentation import Segmentation, white_as_one
from monai_consema.masks.stored import Stored, spatial

CHANNELS_TRAIT = "prediction's channels"


@dataclass(frozen=True)
class Case:
    grid: Grid
    pred: Segmentation
    truth: Placed | None = None
    #: The value (255 or 65535) that was read as 1, if any.
    white: int | None = None
    #: Ways of reading that must be the same in all cases, by their description.
    traits: dict[str, object] = field(default_factory=dict)

    def prediction(self, label: Label) -> Prediction:
        return Prediction(self.pred, label, self.grid.spacing or (1.0,) * self.grid.ndim)


def make_case(pred: Stored, truth: Stored | None, reading: Reading) -> Case:
    with blaming(pred.name):
        grid = grid_of(pred, reading.spacing)
    read = [_interpret(pred, reading, is_truth=False)]
    traits: dict[str, object] = {}
    if read[0].layout:
        traits[CHANNELS_TRAIT] = (len(pred.data), read[0].layout)
    if pred.colour:
        traits["prediction's colour"] = pred.colour
    if truth is not None:
        if len(pred.data) not in (1, len(truth.data)):
            reading = replace(reading, channels=None)
        read.append(_interpret(truth, replace(reading, calibrated_channels=None), is_truth=True))
        if truth.colour:
            traits["truth's colour"] = truth.colour
    sides = white_as_one(read, reading.labels)
    whites = [old.values[0] for old, new in zip(read, sides, strict=True) if old is not new]

    placed = None
    if truth is not None:
        placement = placement_on(pred, truth, trust_grid=reading.trust_grid)
        placed = Placed(sides[1], placement)
        if grid.spacing is None and (known := grid_of(truth)).spacing:
            spacing = tuple(known.spacing[axis] for axis in placement.axes[: grid.ndim])
            grid = replace(grid, spacing=spacing, shear=known.shear)
    return Case(grid, sides[0], placed, max(whites, default=None), traits)


def _interpret(stored: Stored, reading: Reading, *, is_truth: bool) -> Segmentation:
    with blaming(stored.name):
        return interpret(spatial(stored.data), reading, stored.storage, is_truth=is_truth)
