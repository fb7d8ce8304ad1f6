"""Figures of single cases, and of an evaluation's hardest and typical ones."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.data.grid import Grid
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import GridError, SettingsError
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.outcomes import Outcome, hardest_first
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element_parsing import parse_spacing
from monai_consema.options.docstrings import described
from monai_consema.report import figure_style
from monai_consema.report.case_drawing import Scene, draw_scene, swatches
from monai_consema.report.case_loading import DrawnCase, scan_of
from monai_consema.report.evaluation_wording import needed_text
from monai_consema.report.slider_stops import covered_text, size_text
from monai_consema.text import pluralize

GALLERY_SIZE = 4


def plot_case(
    pred: Any, truth: Any, conformal: Any, *, image: Any = None, spacing: Any = None
) -> Figure:
    """Draw one case; in 3D, the slice that shows most.

    Example:
        >>> from monai_consema import add_margin
        >>> from monai_consema.demo import segment_lesion, synthetic_case
        >>> from monai_consema.report import plot_case
        >>> image, truth = synthetic_case(0, shape=(64, 64))
        >>> pred = segment_lesion(image)
        >>> figure = plot_case(pred, truth, add_margin(pred, 2), image=image)

    Args:
        pred: the predicted mask, 2D or 3D, without a channel axis.
        truth: the true mask.
        conformal: the grown mask, as ``add_margin`` returns it.
        image: the scan to draw them over.
        spacing: the voxel size, for the aspect ratio.

    Returns:
        A Matplotlib figure. A notebook shows it, and ``savefig`` writes it.
    """
    backdrop = pred if image is None else image
    arrays = [as_array(array) for array in (pred, truth, conformal, backdrop)]
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) > 1 or len(shapes[0]) not in (2, 3):
        raise GridError(f"the masks and the image must have one 2D or 3D shape, not {shapes}")
    ndim = len(shapes[0])
    grid = Grid(ndim, parse_spacing(1 if spacing is None else spacing, ndim))
    pred_mask, truth_mask, set_mask = (CroppedMask.of(array != 0) for array in arrays[:3])
    figure = figure_style.NotebookFigure(figsize=(5.2, 3.4))
    axes = figure.subplots()
    scan = None if image is None else arrays[3]
    scene = Scene("outer", pred_mask, truth_mask, set_mask, grid, scan)
    axes.set_title(draw_scene(axes, scene), fontsize=9)
    figure.legend(handles=swatches("outer"), loc="outside right center", frameon=False)
    return figure


def plot_hardest_cases(
    evaluation: Evaluation,
    *,
    label: Any = None,
    group: str | None = None,
    images: str | os.PathLike[str] | None = None,
    count: int = GALLERY_SIZE,
) -> Figure:
    """Draw the test cases that the margin serves worst.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_hardest_cases
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibrate(pairs), test)
        >>> figure = plot_hardest_cases(evaluation)

    Args:
        evaluation: the result of ``evaluate``.
        label: the label's name; by default the first.
        group: the group, if the calibration has groups.
        images: a folder or a pattern of scans to draw the masks over,
            matched to the predictions by name.
        count: how many cases to draw.

    Returns:
        A Matplotlib figure. A notebook shows it, and ``savefig`` writes it.
    """
    entry = figure_style.entry_of(evaluation.calibration, label, group)
    return _gallery(evaluation, entry, hardest_cases(evaluation, entry, count), images)


@described(plot_hardest_cases)
def plot_typical_cases(
    evaluation: Evaluation,
    *,
    label: Any = None,
    group: str | None = None,
    images: str | os.PathLike[str] | None = None,
    count: int = GALLERY_SIZE,
) -> Figure:
    """Draw the test cases that needed a margin near the median.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_typical_cases
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibrate(pairs), test)
        >>> figure = plot_typical_cases(evaluation)
    """
    entry = figure_style.entry_of(evaluation.calibration, label, group)
    return _gallery(evaluation, entry, typical_cases(evaluation, entry, count), images)


@described(plot_hardest_cases)
def plot_missed_lesions(
    evaluation: Evaluation,
    *,
    label: Any = None,
    group: str | None = None,
    images: str | os.PathLike[str] | None = None,
    count: int = GALLERY_SIZE,
) -> Figure:
    """Draw the largest lesions that the model missed outright.

    It needs a calibration with ``found_lesions``.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_missed_lesions
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> calibration = calibrate(pairs, found_lesions=True)
        >>> test = [([[1, 0, 0, 0]], [[1, 0, 0, 1]])]
        >>> evaluation = evaluate(calibration, test)
        >>> figure = plot_missed_lesions(evaluation)
    """
    if not evaluation.calibration.terms.found_lesions:
        raise SettingsError("missed lesions are counted only under found_lesions")
    entry = figure_style.entry_of(evaluation.calibration, label, group)
    cases = with_missed_lesions(evaluation, entry, count)
    return _gallery(evaluation, entry, cases, images, missed=True)


def hardest_cases(evaluation: Evaluation, entry: LabelMargin, count: int) -> list[CaseId]:
    """Return the ``count`` test cases with the largest loss, and then the largest score."""
    ranked = hardest_first(evaluation.outcomes(entry.label.name, entry.group))
    return [outcome.id for outcome in ranked[:count]]


def typical_cases(evaluation: Evaluation, entry: LabelMargin, count: int) -> list[CaseId]:
    """Return the ``count`` test cases in the middle of the ranking by hardness."""
    ranked = hardest_cases(evaluation, entry, len(evaluation.cases))
    start = max(len(ranked) - count, 0) // 2
    return ranked[start:][:count]


def with_missed_lesions(evaluation: Evaluation, entry: LabelMargin, count: int) -> list[CaseId]:
    """Return the ``count`` accepted test cases with the largest missed lesions, largest first."""
    name = entry.label.name
    sizes = {}
    for case in evaluation.cases:
        if name in case.in_review or case.id.group != entry.group:
            continue
        if voxels := case.labels[name].largest_missed:
            sizes[case.id] = voxels * (case.grid.voxel_size or 1)
    return sorted(sizes, key=lambda case: -sizes[case])[:count]


def _gallery(
    evaluation: Evaluation,
    entry: LabelMargin,
    cases: Sequence[CaseId],
    images: str | os.PathLike[str] | None,
    *,
    missed: bool = False,
) -> Figure:
    """Draw the cases side by side, with a row each for the outer and the inner set, as calibrated.

    With ``missed``, each panel is about the largest lesion that the model missed.
    """
    loss = evaluation.calibration.terms.loss
    sides = ("outer",) if missed else loss.sides
    folder = None if images is None else ImageFolder(images)
    figure = figure_style.NotebookFigure(figsize=(2.5 * max(len(cases), 3), 3.4 * len(sides)))
    if not cases:
        notice = "No lesion was missed." if missed else "No test case has this label."
        figure.text(0.5, 0.5, notice, ha="center")
        return figure
    outcomes = {
        outcome.id: outcome for outcome in evaluation.outcomes(entry.label.name, entry.group)
    }
    rows = figure.subfigures(len(sides), 1, squeeze=False)[:, 0]
    panels = [row.subplots(1, len(cases), squeeze=False)[0] for row in rows]
    for column, case in enumerate(cases):
        files = evaluation.sources[case]
        scan = scan_of(files, folder, alone=len(evaluation.cases) == 1)
        drawn = DrawnCase.load(evaluation.calibration, evaluation.plan, files, scan)
        for side, row in zip(sides, panels, strict=True):
            scene = drawn.scene(entry, side, missed=missed)
            slice_title = draw_scene(row[column], scene)
            if missed:
                caption = _lesion_caption(scene)
            else:
                caption = _caption(evaluation, outcomes[case], scene, side)
            title = f"{_short(case.name)}\n{caption}\n{slice_title}".rstrip()
            # By default, a name with dollar signs would be set as a formula.
            row[column].set_title(title, fontsize=9, parse_math=False)
    for side, row in zip(sides, rows, strict=True):
        leaves_out = loss.scope != WHOLE_TRUTH or evaluation.calibration.instances
        handles = swatches(side, left_out=side == "outer" and leaves_out)
        row.legend(
            handles=handles, loc="outside lower center", ncols=6, frameon=False, fontsize=8.5
        )
    return figure


def _lesion_caption(scene: Scene) -> str:
    assert scene.worst_lesion is not None
    return f"missed: {size_text(scene.worst_lesion.count, scene.grid)}"


def _short(name: str) -> str:
    """Return a name that fits above a panel: printable, and cut to its end if it is long."""
    printable = "".join(char if char.isprintable() else "?" for char in name)
    return printable if len(name) <= 28 else f"...{printable[-25:]}"


def _caption(evaluation: Evaluation, outcome: Outcome, scene: Scene, side: str) -> str:
    """Say how well the set served a case, as in "97.5% covered; needed 3 voxels"."""
    if not scene.pred.count:
        return "empty prediction"
    if side == "inner":
        wrong = scene.conformal.without(scene.truth).count / scene.pred.count
        return f"wrong core: {wrong:.1%} of prediction"
    if not scene.truth.count:
        return "no true structure"
    if scene.instances and (count := scene.instances.count):
        return (
            f"{scene.instances.covered:,} of {count.matched:,} matched covered\n"
            f"unmatched: {count.unmatched_true:,} true, {count.unmatched_predicted:,} predicted"
        )
    target = scene.worst_lesion or scene.truth
    covered = covered_text(target, scene.conformal)
    if scene.worst_lesion:
        return f"worst lesion ({pluralize(target.count, 'voxel')}): {covered}"
    if evaluation.calibration.terms.risk:
        return f"{covered} covered"
    needed = needed_text(evaluation.calibration, outcome.score, outcome.margin)
    return f"{covered} covered; needed {needed}"
