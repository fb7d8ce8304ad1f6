"""Reading a new case as the calibration cases were read, and checking that it is of their kind."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from monai_consema.calibration.entries import SeenGrids
from monai_consema.conformal.abstention import COLUMN
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.case import Case
from monai_consema.data.grid import Grid, check_lengths, lengths_text
from monai_consema.data.labels import name_key, parse_labels
from monai_consema.data.read_options import CalibratedInputs, ReadPlan
from monai_consema.data.resampling_target import WITHOUT_SCANS
from monai_consema.data.scan import NO_SCAN, Intensities, ScanKind
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.errors import GridError, MaskError, SettingsError, warn
from monai_consema.messages import Message
from monai_consema.options.parsing import OptionValues, parse_option
from monai_consema.options.settings import plan_from, split_ignore
from monai_consema.text import abbreviate, pluralize

if TYPE_CHECKING:
    from monai_consema.calibration.calibration import Calibration

#: Beyond the calibrated range by this factor, a margin in voxels is another length.
VOXEL_SLACK = 1.25
#: Beyond it by this factor, the data is of another kind, whatever the margin's unit.
GROSS_SLACK = 2.0


def plan_for_new_cases(calibration: Calibration, values: OptionValues) -> ReadPlan:
    """Return the plan for reading new cases as the calibration cases were read."""
    threshold, fold = calibration.threshold, calibration.terms.fold
    if threshold is not None and values["threshold"] not in (None, threshold):
        raise SettingsError(
            f"the margins hold for the threshold {threshold:g}, not {values['threshold']}: leave "
            "the option out, or calibrate again"
        )
    if values["fold"] not in (None, fold):
        whose = f"fold {fold}" if fold else "no fold of a cross-validation"
        raise SettingsError(f"the margins are for {whose}: leave --fold (fold=) out")
    if values["resample"] and not calibration.resample:
        raise SettingsError(
            "the margins are for predictions that were not resampled, and resampling changes them. "
            "Calibrate again with --resample (resample=True), or leave it out here"
        )
    ignore, ignored_segments = split_ignore(parse_option("ignore", calibration.ignore))
    inputs = CalibratedInputs(
        labels=parse_labels(calibration.calibrated_labels),
        truth_labels=calibration.truth_labels,
        threshold=threshold,
        background=calibration.background,
        ignore=ignore,
        ignored_segments=ignored_segments,
        fold=fold,
        channels=calibration.channels,
        resample=calibration.resample,
        instances=calibration.instances,
    )
    plan = plan_from(values, calibration.family, inputs)
    return replace(plan, prefers_probabilities=calibration.probabilities)


def check_new_case(calibration: Calibration, case: Case, name: str) -> Case:
    """Check the case against what the calibration saw, and put it in the same unit."""
    check_members(calibration, case.members)
    _check_doubt(calibration, has_doubt=case.doubt is not None)
    case = check_new_prediction(calibration, case, name)
    if calibration.scan:
        _check_scan(calibration.scan, case.scan(), name)
    return case


def check_new_prediction(calibration: Calibration, case: Case, name: str) -> Case:
    """Check a case's grid and labels against the calibration, and put it in the same unit.

    Unlike ``check_new_case``, it asks for no members, no scan and no uncertainty score.
    """
    grid = case.grid
    if grid.ndim != calibration.ndim:
        raise GridError(
            f"is {grid.ndim}D, with shape {case.pred.shape}, but the calibration is for "
            f"{calibration.ndim}D data. Arrays in a transform must be channel-first "
            "(EnsureChannelFirstd) and without a batch axis (decollate_batch)"
        )
    if None not in (calibration.axes, grid.axes) and grid.axes != calibration.axes:
        raise GridError(
            f"its axes point {grid.axes}, but the element, which is not symmetric, was "
            f"calibrated on {calibration.axes}. Reorient it first"
        )
    _check_names(calibration, case, name)
    sizes_count = calibration.terms.min_lesion is not None and case.truth is not None
    if calibration.spacing_range and (calibration.uses_spacing or sizes_count):
        require_spacing(grid, name, for_sets=calibration.family.uses_spacing or sizes_count)
    if calibration.spacing_range and grid.spacing:
        _check_spacing(calibration, case, name)
    elif calibration.grids:
        _check_size(calibration.grids, grid, name)
    if calibration.quantities:
        case = _checked_for_intervals(calibration, case, name)
    return case if calibration.spacing_range else replace(case, grid=replace(grid, spacing=None))


def _checked_for_intervals(calibration: Calibration, case: Case, name: str) -> Case:
    """Return the case, such that its intervals are about the kind of mask that was calibrated."""
    in_mm = any(quantity.uses_spacing for quantity in calibration.quantities)
    if in_mm and case.grid.spacing and not calibration.spacing_range:
        check_lengths(case.grid, name, for_sets=False)
        warn(
            Message(
                name,
                "has a spacing, but the calibration cases had none. So its intervals hold only if "
                "its voxels are of their size. To lift that, calibrate with --spacing (spacing=)",
            )
        )
    if not calibration.final_masks:
        return replace(case, read_final=None)
    if case.has_only_probabilities:
        raise MaskError(
            "is only probabilities, but the intervals were calibrated on the model's own masks, "
            "which a threshold may not give. Pass the mask with its probabilities beside it, or "
            "use the bundle's inference overlay, as at calibration"
        )
    return case


def check_first_row(calibration: Calibration, rows: Sequence[ManifestRow]) -> None:
    """Check the inputs of a run's first case, before any is read.

    A forgotten ``--members``, ``--doubt`` or ``--images`` then gives one error, and not one for
    each case.
    """
    if not rows:
        return
    row = rows[0]
    check_members(calibration, len(row.members))
    _check_doubt(calibration, has_doubt=row.doubt is not None)
    if calibration.resample and row.truth is None and row.image is None:
        raise SettingsError(WITHOUT_SCANS)
    if calibration.scan:
        check_has_scans([calibration.family], rows)


def check_has_scans(families: Iterable[SetFamily], rows: Sequence[ManifestRow]) -> None:
    """Refuse a run whose sets follow the scans, if none of its cases has one."""
    needs_scans = any(family.needs_scan for family in families)
    if needs_scans and rows and not any(row.has_scan for row in rows):
        raise SettingsError(NO_SCAN)


def _check_scan(calibrated: ScanKind, scan: Intensities, name: str) -> None:
    """Refuse a scan that is of another kind than those of the calibration cases."""
    found = scan.kind
    if found.channels != calibrated.channels:
        raise MaskError(
            f"its scan has {pluralize(found.channels, 'channel')}, but those at calibration had "
            f"{calibrated.channels}. Pass the same colours or sequences, or calibrate again"
        )
    processing = "as by clipping, padding, resampling, or scaling each channel on its own"
    if found.is_processed and calibrated.is_processed is False:
        raise MaskError(
            f"its scan has been changed since it was loaded, {processing}, but those at "
            "calibration were as in their files. Give image_key a copy from before such steps "
            "(CopyItemsd), or the files' paths"
        )
    if calibrated.is_processed and found.is_processed is False:
        finding = (
            f"its scan is as in its file, but those at calibration had been changed, {processing}"
        )
        if scan.is_from_file:
            raise MaskError(
                f"{finding}. Grow it in a pipeline with the same steps, or calibrate on the files"
            )
        # The same window may clip one scan, and leave another as it is.
        warn(
            Message(name, f"{finding}. The guarantee holds only if it went through the same steps")
        )


def check_members(calibration: Calibration, members: int) -> None:
    """Check that a case comes with as many members as the calibration cases."""
    if members != calibration.members and calibration.terms.all_folds:
        raise SettingsError(
            f"the margin holds for the union of the masks of all {calibration.members} folds "
            f"({abbreviate(calibration.folds)}), but there are {members} members. Predict with "
            "each fold (nnUNetv2_predict -f K), and pass them all as --members, even one that is "
            "the prediction too. For the ensemble's mask alone, nothing is proven"
        )
    if members != calibration.members:
        raise SettingsError(
            f"the guarantee is for a prediction with {pluralize(calibration.members, 'member')}, "
            f"but there are {members}. Pass the masks of the same networks as at calibration "
            "(--members)"
        )


def _check_doubt(calibration: Calibration, *, has_doubt: bool) -> None:
    """Check that a case has an uncertainty score of the user's if, and only if, one is needed."""
    if has_doubt != (calibration.doubt_source == COLUMN):
        raise SettingsError(
            "the calibration uses no doubt of yours: leave --doubt (doubt=) out"
            if has_doubt
            else "the review limit is for a doubt of your own: pass it as at calibration (--doubt, "
            "doubt=)"
        )


def require_spacing(grid: Grid, name: str, *, for_sets: bool = True) -> None:
    """Refuse a grid on which no length in mm can be measured. See ``check_lengths``."""
    if grid.spacing is None:
        cause = f" ({grid.caveat})" if grid.caveat else ""
        what = "the margin depends" if for_sets else "the intervals depend"
        raise GridError(
            f"has no spacing{cause}, but {what} on lengths in mm. Pass spacing "
            "(--spacing), or keep the image's affine by using a MetaTensor or a NIfTI file"
        )
    check_lengths(grid, name, for_sets=for_sets)


def _check_names(calibration: Calibration, case: Case, name: str) -> None:
    """Warn if a prediction names its structures, but none that the calibration is for."""
    known = [segment for label in calibration.calibrated_labels for segment in label.segments]
    names = case.pred.names or ()
    if known and names and set(map(name_key, known)).isdisjoint(map(name_key, names)):
        warn(
            Message(
                name,
                f"names its structures {abbreviate(names)}, but the calibration is for "
                f"{abbreviate(known)}, so none of them is used",
            )
        )


def _check_spacing(calibration: Calibration, case: Case, name: str) -> None:
    """Warn of a spacing unlike the calibration cases', and refuse one that must be wrong.

    For example, slices of 5 mm are warned of if a margin in voxels was found on 1 to 3 mm. For a
    margin in mm, that takes over 6 mm.
    """
    assert calibration.spacing_range
    (low, high), family, grid = calibration.spacing_range, calibration.family, case.grid
    sources = calibration.grids.spacing_sources if calibration.grids else ()
    seen = f"{lengths_text(low)} to {lengths_text(high)} mm"

    def outside(slack: float) -> bool:
        # Sorted, because the same scan may be stored with its axes in any order.
        spacing = np.sort(grid.spacing or math.nan)
        return any(spacing < np.sort(low) / slack) or any(spacing > np.sort(high) * slack)

    if (
        grid.source == "default"
        and "default" not in sources
        and not np.allclose([low, high], 1, rtol=0.01)
    ):
        problem = (
            f"its affine is a library's default (1 mm, at the origin), where the calibration cases "
            f"had {seen}. Unless that is its true spacing, its sizes are wrong: save it with its "
            "image's affine, or pass its spacing (--spacing)"
        )
        if calibration.uses_spacing and "truth" in sources:
            raise GridError(problem)
        # Under a margin in voxels, the calibration's predictions may have been no different.
        if "truth" not in sources:
            warn(Message(name, problem))
    elif case.scan_may_be_conformed and outside(1.01):
        warn(
            Message(
                name,
                f"its scan has the prediction's own spacing, {lengths_text(grid.spacing or ())} "
                f"mm, where the calibration cases had {seen}. If it is a resampled copy, the "
                "guarantee may not hold: pass the original scans as --images (images=)",
            )
        )
    elif outside(VOXEL_SLACK if family.whole_margins or sources == ("default",) else GROSS_SLACK):
        advice = (
            "The margin is in voxels, so the guarantee may not hold: resample, or calibrate with "
            "ball"
            if family.whole_margins
            else "If its header is right, it is another kind of scan, and the guarantee may not "
            "hold"
        )
        warn(
            Message(
                name,
                f"its spacing {lengths_text(grid.spacing or ())} mm is well outside the "
                f"calibrated range, {seen}. {advice}",
            )
        )


def _check_size(seen: SeenGrids, grid: Grid, name: str) -> None:
    """Warn of an image that seems resized. Without a spacing, only its size shows that."""

    def outside(value: float, limits: tuple[float, float], slack: float) -> bool:
        return not limits[0] / slack <= value <= limits[1] * slack

    resized = outside(grid.scale, seen.scales, VOXEL_SLACK) and outside(
        grid.length, seen.lengths, 1
    )
    if resized or outside(grid.length, seen.lengths, GROSS_SLACK):
        sizes = " to ".join(map(str, dict.fromkeys(seen.lengths)))
        if resized:
            sizes += ", and resized differently"
        warn(
            Message(
                name,
                f"is {grid.length} pixels long, where the calibration cases were {sizes}. "
                "The margin counts pixels, so the "
                "guarantee may not hold: use it at the size at which it was calibrated",
            )
        )
