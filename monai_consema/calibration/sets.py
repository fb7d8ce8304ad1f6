"""Growing a case by its calibrated margins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from monai_consema.calibration.new_cases import fitted_to
from monai_consema.calibration.record import CalibrationRecord
from monai_consema.conformal.case import CaseId
from monai_consema.conformal.families.dilation import Dilation
from monai_consema.conformal.families.family import Family
from monai_consema.errors import warn
from monai_consema.masks.case import Case, fills_edge
from monai_consema.masks.labels import Label
from monai_consema.masks.prediction import Prediction
from monai_consema.morphology.patch import Patch, whole


@dataclass(frozen=True)
class ConformalSet:
    name: str
    mask: Patch
    #: Nothing was predicted, so there was nothing to grow.
    flagged: bool
    #: What it shows, for a file's header; "" where there is only a number.
    title: str
    #: The prediction that it grew from.
    source: Patch


def build_set(family: Family, prediction: Prediction, margin: float, side: str) -> Patch:
    if side == "outer":
        return family.grow(prediction, margin)
    assert isinstance(family, Dilation)
    return family.core(prediction, margin)


def set_sizes(
    family: Family,
    prediction: Prediction,
    margins: Sequence[float],
    sides: Sequence[str],
    *,
    roughly: bool = False,
) -> list[tuple[int, int | None]]:
    """For each margin: the size of the first side's set, and of the core if there is one."""
    if "inner" not in sides:
        return [(size, None) for size in family.volumes(prediction, margins, roughly=roughly)]
    assert isinstance(family, Dilation)
    cores = family.core_volumes(prediction, margins)
    first = family.volumes(prediction, margins, roughly=roughly) if "outer" in sides else cores
    return list(zip(first, cores, strict=True))


def set_name(label: str, side: str, sides: Sequence[str]) -> str:
    return label if len(sides) == 1 else f"{label}_{side}"


def set_names(calibration: CalibrationRecord) -> list[str]:
    sides = calibration.promise.loss.sides
    return [set_name(label, side, sides) for side in sides for label in calibration.labels]


def grow_case(
    case: Case,
    family: Family,
    margins: Sequence[tuple[Label, float]],
    sides: Sequence[str] = ("outer",),
) -> Iterator[ConformalSet]:
    """One set at a time, so that a hundred labels need no more memory than one."""
    for side in sides:
        for label, margin in margins:
            prediction = case.prediction(label)
            mask = build_set(family, prediction, margin, side)
            flagged = not prediction.mask.count and not mask.count
            title = "" if label.title.isdecimal() else set_name(label.title, side, sides)
            yield ConformalSet(
                set_name(label.name, side, sides), mask, flagged, title, prediction.mask
            )


def calibrated_sets(
    calibration: CalibrationRecord, case_id: CaseId, case: Case
) -> Iterator[ConformalSet]:
    margins = [(e.label, e.margin) for e in calibration.for_group(case_id.group).entries]
    case = fitted_to(calibration, case, case_id.name)
    sets = grow_case(case, calibration.family, margins, calibration.promise.loss.sides)
    return (_checked(conformal, calibration, case, case_id.name) for conformal in sets)


def _checked(
    conformal: ConformalSet, calibration: CalibrationRecord, case: Case, name: str
) -> ConformalSet:
    if calibration.background != 0 and fills_edge(conformal.source):
        warn(
            f"{name}: the label {conformal.name} fills the edge of the image. If it is the "
            "background, this mask is inside out: give its value with --background (background=)"
        )
        return conformal
    # A mask that reaches every face of its file was cropped to its own extent.
    tight = (
        min(case.pred.shape) > 3
        and case.pred.box == whole(case.pred.shape)
        and not case.pred.layout
    )
    tight = tight and not case.pred.has_probabilities and calibration.background is None
    cropped = (
        case.grid.cropped
        or tight
        or (calibration.grids and calibration.grids.cropped and not case.grid.whole)
    )
    if cropped and conformal.mask.count > conformal.source.count and conformal.mask.touches_edge():
        warn(
            f"{name}: its file seems to be cropped, and the set of {conformal.name} is cut off at "
            "the edge. Pass the scans (--images), so that it can grow on their whole grid"
        )
    return conformal


def warn_of_empty(case: str, names: Sequence[str]) -> None:
    if names:
        warn(
            f"{case}: the prediction is empty for label {', '.join(names)}, so its conformal mask "
            "is empty too. If the structure is there, it is missed"
        )
