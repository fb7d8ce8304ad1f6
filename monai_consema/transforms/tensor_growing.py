"""What the transforms share: reading a tensor as a case, and growing it by its margins."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from monai.data import MetaTensor
from monai.transforms.lazy.functional import apply_pending

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import plan_for_new_cases, require_spacing
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.case import Case
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import ChannelFirst, ManifestRow, paths_of
from monai_consema.dataset.manifest_rows import key_text, make_row, parse_uncertainty
from monai_consema.dataset.sources.monai_samples import SampleRows
from monai_consema.dataset.tensors.metadata import as_4x4, file_name_of
from monai_consema.errors import MaskError, SettingsError, error_context, warn
from monai_consema.inference.prediction_sets import (
    ConformalSet,
    calibrated_sets,
    grow_case,
    set_names,
)
from monai_consema.options.parsing import parse_options

CalibrationLike = Calibration | Mapping[str, Any] | str | os.PathLike[str]


def with_pending_applied(data: Any) -> Any:
    """Return the data with its pending lazy operations done. The original stays as it was."""
    if isinstance(data, MetaTensor) and data.pending_operations:
        # Left to itself, MONAI would interpolate linearly, whatever mode the operations had.
        return apply_pending(data.clone(), overrides={"mode": "nearest"})[0]
    return data


class LazyCalibration:
    """A calibration, or a path that is read on first use, so a config parses without the file."""

    def __init__(self, source: CalibrationLike) -> None:
        if isinstance(source, Mapping):
            with error_context("calibration"):
                source = Calibration.from_dict(source)
        if not isinstance(source, Calibration | str | os.PathLike):
            raise SettingsError(
                f"calibration must be a path, a Calibration or its dict, not {source!r}. For a "
                "fixed margin, pass margin="
            )
        self.source = source

    @cached_property
    def value(self) -> Calibration:
        """The calibration, loaded from its file if need be."""
        if isinstance(self.source, Calibration):
            return self.source
        return Calibration.load(self.source)


def channel_first(data: Any, role: str, reversing: Collection[str] = ()) -> Any:
    """Mark a tensor as channel-first, for a manifest row. A member's files stay as they are."""
    if role == "member" and paths_of(data):
        return data
    if role == "scan" and isinstance(data, MetaTensor) and data.pending_operations:
        # A scan is interpolated as MONAI does it, and not as a mask.
        data = apply_pending(data.clone())[0]
    return ChannelFirst(with_pending_applied(data), role, reversing)


def check_scan_sources(image_key: Hashable | None, images: Any) -> None:
    """Refuse two ways to a case's scan, of which one would be passed over."""
    if image_key is not None and images is not None:
        raise SettingsError("give the scans either as image_key, or as the folder images")


def row_of(
    rows: SampleRows, data: Mapping[Hashable, Any], key: Hashable, group: Any
) -> ManifestRow:
    """Return the manifest row for one key of a dictionary transform's sample.

    ``group`` holds unless the sample has one of its own.
    """
    group = None if group is None else key_text("group", group)
    return rows.row(data[key], data, channel_first, group=group, file_names="warn")


def row_of_call(
    img: Any,
    default_group: Any,
    *,
    group: Any = None,
    members: Any = (),
    doubt: Any = None,
    image: Any = None,
) -> ManifestRow:
    """Return the manifest row for a call of an array transform.

    ``default_group`` holds unless the call has a ``group``.
    """
    group = default_group if group is None else group
    return make_row(
        "prediction",
        channel_first(img, "prediction"),
        group=None if group is None else key_text("group", group),
        members=tuple(channel_first(member, "member") for member in members),
        doubt=None if doubt is None else parse_uncertainty(doubt),
        given_scan=None if image is None else channel_first(image, "scan"),
        file_names="warn",
    )


@dataclass(frozen=True)
class GrownCase:
    """A case and its prediction sets, which are made one at a time as they are read."""

    case: Case
    labels: Sequence[Label]
    #: The sets' names: one for each label, then one for each core, if there are both.
    names: list[str]
    sets: Iterator[ConformalSet]
    #: None under a fixed margin.
    calibration: Calibration | None = None


def _load(row: ManifestRow, plan: ReadPlan, *, may_be_in_mm: bool) -> Case:
    """Read a row's tensors as a case.

    With ``may_be_in_mm``, a MetaTensor that has neither a spacing nor a file is taken to have begun
    with voxels of 1 mm, with a warning.
    """
    data = row.pred.data
    pred = replace(row.pred, name=file_name_of(data) or "prediction")
    with error_context(pred.name):
        case = load_case(replace(row, pred=pred), plan)
    lacks_spacing = case.grid.spacing is None and not (file_name_of(data) or case.frame.caveat)
    if not (may_be_in_mm and lacks_spacing and isinstance(data, MetaTensor)):
        return case
    warn(
        "the MetaTensor began with an identity affine and comes from no file, so it may have lost "
        "its spacing. Taking it for 1 mm; pass spacing= to be sure"
    )
    lengths = np.linalg.norm(as_4x4(data.affine)[:3, : case.grid.ndim], axis=0)
    return replace(case, grid=replace(case.grid, spacing=tuple(lengths.tolist())))


class CalibratedMargins:
    """A function that grows a row's prediction by a calibration's margins.

    If the calibration resamples, the sets lie on the grid of the row's scan, which it must have.
    A caller that has no use for intervals turns ``with_intervals`` off, and with it their checks.
    """

    def __init__(
        self, calibration: CalibrationLike, *, with_intervals: bool = True, **options: Any
    ) -> None:
        self._with_intervals = with_intervals
        self.calibration = LazyCalibration(calibration)
        self._options = parse_options(**options)

    @cached_property
    def _plan(self) -> ReadPlan:
        """How to read a case. It needs the calibration, whose file is read on first use."""
        return plan_for_new_cases(self.calibration.value, self._options)

    @property
    def family(self) -> SetFamily:
        """The calibration's, whose file is read on first use."""
        return self.calibration.value.family

    def __call__(self, row: ManifestRow) -> GrownCase:
        calibration = self.calibration.value
        if not self._with_intervals:
            calibration = calibration.without_intervals()
        if calibration.resample and row.image is None:
            raise SettingsError(
                "the calibration was made with resample=True, so its margin holds on the grid of "
                "each case's scan, which this transform does not know. Save the sets there with "
                "SaveConformalMasksd(images=FOLDER), or with the command apply and --images. Or "
                "bring each prediction onto its scan's grid yourself (Invertd, ResampleToMatchd), "
                "and calibrate on those, without resample"
            )
        spacings = calibration.spacing_range
        # An identity affine is believable only if every calibration case had 1 mm voxels too.
        at_one_mm = calibration.uses_spacing and spacings is not None and np.allclose(spacings, 1)
        case = _load(row, self._plan, may_be_in_mm=at_one_mm)
        with error_context(case.frame.name):
            sets = calibrated_sets(calibration, replace(row.id, name=case.frame.name), case)
        return GrownCase(
            case, calibration.calibrated_labels, set_names(calibration), sets, calibration
        )


class FixedMargin:
    """A function that grows a row's prediction by a given margin, without a guarantee."""

    def __init__(self, family: SetFamily, margin: float, plan: ReadPlan) -> None:
        self.family, self.margin, self.plan = family, family.check_margin(margin), plan

    def __call__(self, row: ManifestRow) -> GrownCase:
        if row.doubt is not None:
            raise SettingsError(
                "a doubt is held against a calibrated limit, but the margin is fixed"
            )
        if row.id.group is not None:
            raise SettingsError("a group chooses among calibrated margins, but the margin is fixed")
        load = partial(_load, may_be_in_mm=self.family.uses_spacing)
        labels = self.plan.labels
        # Without named labels, the members are read only once the prediction has shown them.
        case = load(row if labels else replace(row, members=()), self.plan)
        with error_context(case.frame.name):
            if self.family.uses_spacing and case.frame.kind != "picture":
                require_spacing(case.grid, case.frame.name)
            if self.family.needs_scan:
                # Even for an empty prediction, so that a bad scan never goes unnoticed.
                case.scan()
            if not labels:
                labels = tuple(_labels_in(case))
                if row.members:
                    case = load(row, self.plan.with_findings(labels=labels))
        sets = grow_case(case, self.family, [(label, self.margin) for label in labels])
        return GrownCase(case, labels, [label.name for label in labels], sets)


def _labels_in(case: Case) -> list[Label]:
    """Return the labels of a prediction, for when the user has named none.

    The output's channel i always stands for the value i + 1. So a label map of 1 and 2 gives two
    labels, and one of 1 and 3 is refused.
    """
    present = case.pred.values
    if case.pred.layout:
        count = len(case.frame.data)
        if case.pred.layout == "background_first":
            count -= 1
    elif present == tuple(range(1, len(present) + 1)):
        count = max(len(present), 1)
    else:
        raise MaskError(
            f"holds the values {list(present)}, so it is not certain which channels to return. "
            "Pass labels, such as labels=[1, 2]"
        )
    return [Label.of(value) for value in range(1, count + 1)]
