"""The stops of the viewer's slider, and what it says at each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_intervals import intervals_of
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scoring import measure
from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.data.case import Case
from monai_consema.data.grid import Grid, volume_unit
from monai_consema.errors import collecting_warnings
from monai_consema.evaluation.case_evaluation import tradeoff_margins
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.report.case_drawing import Scene
from monai_consema.report.evaluation_wording import needed_text
from monai_consema.report.instance_wording import unmatched_cells
from monai_consema.report.interval_wording import case_text, heading_of
from monai_consema.text import format_number

#: The lines beside the viewer's picture: each one's text, by its heading.
Facts = dict[str, str]


class Stop(NamedTuple):
    """One position of the slider: a probability 1 - alpha, and the margin that it takes."""

    probability: float
    margin: float
    is_calibrated: bool


def stops_of(calibration: Calibration, entry: LabelMargin) -> list[Stop]:
    """Return the slider's stops, in ascending order.

    Risk control keeps no scores for other values of alpha, and so has one stop.
    """
    calibrated = round(1 - calibration.alpha, 12)
    margins = tradeoff_margins(calibration, entry) | {calibrated: entry.margin}
    return [Stop(level, margins[level], level == calibrated) for level in sorted(margins)]


def size_text(voxels: int, grid: Grid) -> str:
    """Format a number of voxels as a volume or an area, or as a count if there is no spacing."""
    if grid.voxel_size:
        return f"{format_number(voxels * grid.voxel_size)} {volume_unit(grid.ndim)}"
    noun = "pixel" if grid.ndim == 2 else "voxel"
    if voxels != 1:
        noun += "s"
    return f"{voxels:,} {noun}"


def covered_text(target: CroppedMask, conformal: CroppedMask) -> str:
    """Format the share of ``target`` that the prediction set covers."""
    # Rounded down, so that a case that falls short never reads as enough.
    return f"{1000 * target.overlap_count(conformal) // target.count / 1000:.1%}"


def facts_of_intervals(calibration: Calibration, entry: LabelMargin, case: Case) -> Facts:
    """Describe a label's intervals, with the true values where the case has a ground truth.

    They stay as they are when the slider moves, so each heading names their probability.
    """
    if not entry.quantities:
        return {}
    # Its warnings were given when it was first read.
    with collecting_warnings():
        intervals = intervals_of(entry, case, case.grid, "")
    measured = measure(case, entry.label, calibration.quantities) if case.truth else {}
    probability = percent(1 - exact(calibration.alpha))
    facts = {}
    for quantity in calibration.quantities:
        true_value = measured[quantity].true_value if quantity in measured else None
        heading = f"{heading_of(quantity, calibration.ndim)} ({probability})"
        facts[heading] = case_text(quantity, intervals[quantity.name], true_value)
    return facts


def facts_of_set(scene: Scene, conformal: CroppedMask) -> Facts:
    """Describe one prediction set: its size, and how much of the ground truth it covers."""
    extent = "area" if scene.grid.ndim == 2 else "volume"
    if scene.kind.startswith("inner"):
        return {f"Core's {extent}": size_text(conformal.count, scene.grid)}
    grown = scene.instances.ids if scene.instances else conformal
    facts = {f"Added {extent}": size_text(grown.count - scene.pred.count, scene.grid)}
    if scene.instances and (count := scene.instances.count):
        facts["Matched instances covered"] = f"{scene.instances.covered:,} of {count.matched:,}"
        facts |= {title.capitalize(): cell for title, cell in unmatched_cells(count).items()}
    elif scene.truth.count:
        what = "Truth" if scene.left_out is None else "Lesions that count,"
        facts[f"{what} covered"] = covered_text(scene.truth, conformal)
    return facts


def facts_of_stop(
    calibration: Calibration, stop: Stop, of_sets: Sequence[Facts], score: float | None
) -> Facts:
    """Describe one stop: its margin, its sets, and whether that margin is enough for the case.

    ``score`` is the margin that the case needed, if it has a ground truth and counts.
    """
    facts = {"Margin": calibration.margin_text(stop.margin)}
    if calibration.unit == "probability":
        facts["Takes voxels from"] = f"a probability of {max(1 - stop.margin, 0):.3g}"
    for more in of_sets:
        facts |= more
    if score is not None and not calibration.terms.controls_risk:
        verdict = "yes" if score <= calibration.family.limit(stop.margin) else "no"
        needed = needed_text(calibration, score, stop.margin) if score < math.inf else "every voxel"
        facts["Enough for this case"] = f"{verdict}, it needs {needed}"
    return facts
