"""What the transforms share: where their margins come from, and how a tensor becomes a case."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from monai.data import MetaTensor
from monai.transforms.lazy.functional import apply_pending

from monai_consema.calibration.new_cases import reading_for, require_spacing
from monai_consema.calibration.sets import ConformalSet, calibrated_sets, grow_case, set_names
from monai_consema.conformal.case_id import CaseId
from monai_consema.conformal.families.family import Family
from monai_consema.errors import MaskError, SettingsError, blaming, warn
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.loading import open_members
from monai_consema.io.cases.table import paths_of
from monai_consema.io.cases.tensor_metadata import as_4x4, file_name_of
from monai_consema.io.cases.tensors import from_memory
from monai_consema.masks.case import Case, make_case
from monai_consema.masks.grid import Grid
from monai_consema.masks.labels import Label
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Stored
from monai_consema.transforms.companions import Companions

CalibrationLike = Calibration | str | os.PathLike[str]


def settled(data: Any) -> Any:
    """The data with its pending lazy operations done, which leaves the original as it was."""
    if isinstance(data, MetaTensor) and data.pending_operations:
        # Left to itself, MONAI would interpolate linearly, whatever mode the operations had.
        return apply_pending(data.clone(), overrides={"mode": "nearest"})[0]
    return data


class LazyCalibration:
    """A calibration, or a path that is read on first use, so a config parses without the file."""

    def __init__(self, source: CalibrationLike) -> None:
        if not isinstance(source, Calibration | str | os.PathLike):
            raise SettingsError(
                f"calibration must be a path or a Calibration, not {source!r}. For a fixed margin, "
                "pass margin="
            )
        self.source = source

    @cached_property
    def value(self) -> Calibration:
        return (
            self.source if isinstance(self.source, Calibration) else Calibration.load(self.source)
        )


@dataclass(frozen=True)
class Grown:
    stored: Stored
    names: list[str]
    sets: Iterator[ConformalSet]
    grid: Grid


def _read(data: Any, reading: Reading, allow_unit: bool) -> tuple[Stored, Case]:
    name = file_name_of(data) or "prediction"
    stored = from_memory(data, name, channel_first=True)
    case = make_case(stored, None, reading)
    if (
        allow_unit
        and case.grid.spacing is None
        and isinstance(data, MetaTensor)
        and not (file_name_of(data) or stored.caveat)
    ):
        warn(
            "the MetaTensor began with an identity affine and comes from no file, so it may have "
            "lost its spacing. Taking it for 1 mm; pass spacing= to be sure"
        )
        lengths = np.linalg.norm(as_4x4(data.affine)[:3, : case.grid.ndim], axis=0)
        case = replace(case, grid=replace(case.grid, spacing=tuple(lengths.tolist())))
    return stored, case


def opened(member: Any, **options: Any) -> Any:
    """A member that is in memory as a stored mask; files are left for later."""
    if paths_of(member):
        return member
    return from_memory(settled(member), "member", channel_first=True, **options)


def _with_companions(case: Case, companions: Companions, reading: Reading) -> Case:
    members = open_members(map(opened, companions.members), case.frame, reading)
    return replace(case, doubt=companions.doubt).with_members(members, reading)


class CalibratedMargins:
    def __init__(self, calibration: CalibrationLike, **reading: Any) -> None:
        self.calibration, self.reading = LazyCalibration(calibration), reading

    def __call__(self, data: Any, companions: Companions) -> Grown:
        calibration = self.calibration.value
        seen = calibration.spacing_range
        # An identity affine is believable only if every calibration case had 1 mm voxels too.
        at_one_mm = calibration.family.uses_spacing and seen is not None and np.allclose(seen, 1)
        reading = reading_for(calibration, **self.reading)
        stored, case = _read(data, reading, at_one_mm)
        with blaming(stored.name):
            case = _with_companions(case, companions, reading)
            sets = calibrated_sets(calibration, CaseId(stored.name, group=companions.group), case)
        return Grown(stored, set_names(calibration), sets, case.grid)


class FixedMargin:
    def __init__(self, family: Family, margin: float, reading: Reading) -> None:
        self.family, self.margin, self.reading = family, family.check_margin(margin), reading

    def __call__(self, data: Any, companions: Companions) -> Grown:
        if companions.doubt is not None:
            raise SettingsError(
                "a doubt is held against a calibrated limit, but the margin is fixed"
            )
        if companions.group is not None:
            raise SettingsError("a group chooses among calibrated margins, but the margin is fixed")
        stored, case = _read(data, self.reading, self.family.uses_spacing)
        with blaming(stored.name):
            if self.family.uses_spacing and stored.kind != "picture":
                require_spacing(case.grid, stored.name)
            labels = self.reading.labels or _own_labels(case, len(stored.data))
            case = _with_companions(case, companions, replace(self.reading, labels=tuple(labels)))
        sets = grow_case(case, self.family, [(label, self.margin) for label in labels])
        return Grown(stored, [label.name for label in labels], sets, case.grid)


def _own_labels(case: Case, channels: int) -> list[Label]:
    """Channel i always stands for the value i + 1."""
    present = case.pred.values
    if case.pred.layout:
        count = channels - (case.pred.layout == "background_first")
    elif present == tuple(range(1, len(present) + 1)):
        count = max(len(present), 1)
    else:
        raise MaskError(
            f"holds the values {list(present)}, so it is not certain which channels to return. "
            "Pass labels, such as labels=[1, 2]"
        )
    return [Label.of(value) for value in range(1, count + 1)]
