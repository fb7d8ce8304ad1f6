"""What was written for each label of a case, and the rows of ``apply --table``."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_intervals import as_columns
from monai_consema.conformal.quantities.quantity import Interval
from monai_consema.data.grid import volume_unit
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.morphology.boxes import Box, Shape, box_shape


class LabelRow(msgspec.Struct, omit_defaults=True):
    """The sizes of one label's prediction and sets, in one case."""

    label: str
    predicted: int
    #: In voxels, by side; empty for a label in review.
    sizes: dict[str, int]
    #: In mL or mm^2.
    voxel_size: float | None
    doubt: float | None
    in_review: bool
    #: Of each calibrated quantity, by name.
    intervals: dict[str, Interval] = {}


class CropRow(msgspec.Struct):
    """A crop's box, in the indices of the scan's file. The end lies just outside."""

    start: list[int]
    end: list[int]
    kept_share: float

    @classmethod
    def of(cls, box: Box, shape: Shape) -> CropRow:
        kept = math.prod(box_shape(box)) / math.prod(shape)
        return cls([int(side.start) for side in box], [int(side.stop) for side in box], kept)

    @property
    def cells(self) -> dict[str, float]:
        """Its columns in the table of ``--table``."""
        corners = {"start": self.start, "end": self.end}
        return {
            f"{name}_{axis}": index
            for name, corner in corners.items()
            for axis, index in enumerate(corner)
        } | {"kept_share": self.kept_share}


class SetTally:
    """Notes the sizes of a case's sets as they pass to a writer, so that none has to be kept."""

    def __init__(self, voxel_size: float | None) -> None:
        self._voxel_size = voxel_size
        self._rows: dict[str, LabelRow] = {}
        #: The names of the sets that are empty for lack of a prediction.
        self.flagged: list[str] = []

    @property
    def rows(self) -> list[LabelRow]:
        """A row for each label that has passed."""
        return list(self._rows.values())

    def counting(self, sets: Iterable[ConformalSet]) -> Iterator[ConformalSet]:
        """Yield the sets, and note each."""
        for conformal in sets:
            name = conformal.label.name
            if name not in self._rows:
                self._rows[name] = LabelRow(
                    label=name,
                    predicted=conformal.source.count,
                    sizes={},
                    voxel_size=self._voxel_size,
                    doubt=conformal.doubt,
                    in_review=conformal.in_review,
                    intervals=dict(conformal.intervals),
                )
            if not conformal.in_review:
                self._rows[name].sizes[conformal.side] = conformal.mask.count
            if conformal.flagged:
                self.flagged.append(conformal.name)
            yield conformal


def table_row(case: str, row: LabelRow, calibration: Calibration) -> dict[str, Any]:
    """Return one label of one case as a row of ``--table``."""
    counts: dict[str, int | None] = {"predicted": row.predicted}
    for side in calibration.terms.loss.sides:
        counts["grown" if side == "outer" else "core"] = row.sizes.get(side)

    cells: dict[str, Any] = {"case": case, "label": row.label}
    cells |= {f"{name}_voxels": count for name, count in counts.items()}
    for name, count in counts.items():
        if count is None or row.voxel_size is None:
            cells[f"{name}_volume"] = None
        else:
            cells[f"{name}_volume"] = count * row.voxel_size
    cells["volume_unit"] = volume_unit(calibration.ndim) if row.voxel_size else None
    for column, value in as_columns(row.intervals).items():
        # Without a spacing, the predicted volume and its unit stay empty, as in any table.
        cells.setdefault(column, value)
    if calibration.final_masks and "volume" in row.intervals:
        # The other sizes are of what the set grew from, which may be thresholded probabilities.
        cells["final_mask_volume"] = row.intervals["volume"].predicted
    return cells | {"doubt": row.doubt, "empty": row.predicted == 0, "review": row.in_review}
