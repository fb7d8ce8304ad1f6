"""What was written for each label of a case: the rows of the table, and of the review list."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import msgspec

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.grid import volume_unit
from monai_consema.errors import OutputError, warn
from monai_consema.files.atomic import checksum_of
from monai_consema.files.csv_writing import cell_text, write_csv
from monai_consema.files.locks import locked
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Box, Shape, box_shape

REVIEW_LIST = "review.csv"
_LOCK, _WAIT_SECONDS = ".monai-consema-review-lock", 60


class LabelRow(msgspec.Struct):
    label: str
    predicted: int
    #: In voxels, by side; empty for a label in review.
    sizes: dict[str, int]
    #: In mL or mm^2.
    voxel_size: float | None
    doubt: float | None
    in_review: bool


class CropRow(msgspec.Struct):
    """In the indices of the scan's file. The end lies just outside."""

    start: list[int]
    end: list[int]
    kept_share: float

    @classmethod
    def of(cls, box: Box, shape: Shape) -> CropRow:
        kept = math.prod(box_shape(box)) / math.prod(shape)
        return cls([int(side.start) for side in box], [int(side.stop) for side in box], kept)

    @property
    def cells(self) -> dict[str, float]:
        corners = {"start": self.start, "end": self.end}
        return {
            f"{name}_{axis}": index
            for name, corner in corners.items()
            for axis, index in enumerate(corner)
        } | {"kept_share": self.kept_share}


def tallied(
    sets: Iterable[ConformalSet],
    rows: dict[str, LabelRow],
    voxel_size: float | None,
    flagged: list[str],
) -> Iterator[ConformalSet]:
    """Passes the sets on, and enters each in ``rows``, and in ``flagged`` if it is."""
    for conformal in sets:
        name = conformal.label.name
        row = rows.setdefault(
            name,
            LabelRow(
                name, conformal.source.count, {}, voxel_size, conformal.doubt, conformal.in_review
            ),
        )
        if not conformal.in_review:
            row.sizes[conformal.side] = conformal.mask.count
        flagged += [conformal.name] * conformal.flagged
        yield conformal


def table_row(case: str, row: LabelRow, calibration: Calibration) -> dict[str, Any]:
    columns = {"outer": "grown", "inner": "core"}
    counts = {"predicted": row.predicted} | {
        columns[side]: row.sizes.get(side) for side in calibration.terms.loss.sides
    }
    return {
        "case": case,
        "label": row.label,
        **{f"{name}_voxels": count for name, count in counts.items()},
        **{
            f"{name}_volume": None
            if count is None or row.voxel_size is None
            else count * row.voxel_size
            for name, count in counts.items()
        },
        "volume_unit": volume_unit(calibration.ndim) if row.voxel_size else None,
        "doubt": row.doubt,
        "empty": row.predicted == 0,
        "review": row.in_review,
    }


def update_review_list(
    folder: Path, cases: Mapping[str, Sequence[LabelRow]], *, keep_others: bool
) -> None:
    """Other cases' lines stay, since nothing else says why their masks are missing."""
    path = folder / REVIEW_LIST
    lines = [
        {"case": case, "label": row.label, "doubt": row.doubt}
        for case, rows in cases.items()
        for row in rows
        if row.in_review
    ]
    with locked(folder / _LOCK, _WAIT_SECONDS, f"another process keeps {REVIEW_LIST} locked"):
        if keep_others and path.exists():
            anew = set(map(cell_text, cases))
            lines += [line for line in _lines_in(path) if line["case"] not in anew]
        lines.sort(key=lambda line: (-cast(float, line["doubt"]), line["case"]))
        write_csv(path, lines, ["case", "label", "doubt"])


def _lines_in(path: Path) -> list[dict[str, Any]]:
    try:
        lines = list(csv.DictReader(path.read_text("utf-8").splitlines(), strict=True))
        if all(list(line) == ["case", "label", "doubt"] for line in lines):
            return [line | {"doubt": float(line["doubt"])} for line in lines]
    except OSError as error:
        raise OutputError(Message(path, f"cannot be read: {error.strerror}")) from None
    except (ValueError, TypeError, csv.Error):
        pass
    # A reviewer may have written notes in it.
    kept = path.with_name(f"review-edited-{checksum_of(path):08x}.csv")
    path.replace(kept)
    warn(Message(path, f"has been edited, and is begun anew. It is kept as {kept.name}"))
    return []
