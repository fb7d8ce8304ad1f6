"""Figures of single cases, and of an evaluation's hardest ones."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.new_cases import fitted_to
from monai_consema.calibration.record import LabelMargin
from monai_consema.calibration.sets import build_set
from monai_consema.errors import ConsemaError, GridError, counted, warn
from monai_consema.evaluation.metrics import Outcome, hardest_first
from monai_consema.io.finding.folder_index import FolderIndex
from monai_consema.io.loading import load_case
from monai_consema.masks.arrays import as_array
from monai_consema.masks.grid import Grid
from monai_consema.morphology.components import Components
from monai_consema.morphology.parsing import parse_spacing
from monai_consema.morphology.patch import Patch
from monai_consema.report import canvas
from monai_consema.report.backdrop import read_backdrop
from monai_consema.report.scenes import Scene, draw_scene, swatches


def plot_case(
    pred: Any, truth: Any, conformal: Any, *, image: Any = None, spacing: Any = None
) -> Figure:
    """Draw one case; in 3D, the slice that shows most.

    Args:
        pred: the predicted mask, 2D or 3D, without a channel axis.
        truth: the true mask.
        conformal: the grown mask, as :func:`add_margin` returns it.
        image: the scan to draw them over.
        spacing: the voxel size, for the aspect ratio.
    """
    arrays = [
        as_array(array) for array in (pred, truth, conformal, pred if image is None else image)
    ]
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) > 1 or len(shapes[0]) not in (2, 3):
        raise GridError(f"the masks and the image must have one 2D or 3D shape, not {shapes}")
    ndim = len(shapes[0])
    grid = Grid(ndim, parse_spacing(1 if spacing is None else spacing, ndim))
    first, second, third = (Patch.of(array != 0) for array in arrays[:3])
    figure = canvas.NotebookFigure(figsize=(5.2, 3.4))
    axes = figure.subplots()
    place = draw_scene(
        axes, Scene(first, second, third, grid, None if image is None else arrays[3]), "outer"
    )
    axes.set_title(place, fontsize=9)
    figure.legend(handles=swatches("outer"), loc="outside right center", frameon=False)
    return figure


def plot_hardest_cases(
    evaluation: Evaluation,
    *,
    label: Any = None,
    group: str | None = None,
    images: str | os.PathLike[str] | None = None,
    count: int = 4,
) -> Figure:
    """Draw the ``count`` test cases that the margin serves worst.

    Args:
        evaluation: from :func:`evaluate`.
        label: the label's name; by default the first.
        group: the group, if the calibration has groups.
        images: a folder of images, matched to the predictions by name.
        count: how many cases to draw.
    """
    calibration = evaluation.calibration
    entry, sides = canvas.entry_of(calibration, label, group), calibration.promise.loss.sides
    outcomes = evaluation.outcomes(entry.label.name, entry.group)
    hardest = hardest_first(outcomes)[:count]
    folder = None if images is None else FolderIndex(Path(images), scans=True)
    figure = canvas.NotebookFigure(figsize=(2.5 * max(len(hardest), 3), 3.4 * len(sides)))
    if not hardest:
        figure.text(0.5, 0.5, "No test case has this label.", ha="center")
        return figure
    rows = figure.subfigures(len(sides), 1, squeeze=False)[:, 0]
    panels = [row.subplots(1, len(hardest), squeeze=False)[0] for row in rows]
    for column, outcome in enumerate(hardest):
        scenes = _scenes(evaluation, entry, outcome, folder, sides)
        for side, scene, row in zip(sides, scenes, panels, strict=True):
            place = draw_scene(row[column], scene, side)
            # Without parse_math, a name with dollar signs would be set as a formula.
            title = (
                f"{_short(outcome.id.name)}\n{_caption(evaluation, outcome, scene, side)}\n{place}"
            )
            row[column].set_title(title.rstrip(), fontsize=9, parse_math=False)
    for side, row in zip(sides, rows, strict=True):
        row.legend(
            handles=swatches(side),
            loc="outside lower center",
            ncols=5,
            frameon=False,
            fontsize=8.5,
        )
    return figure


def _short(name: str) -> str:
    printable = "".join(char if char.isprintable() else "?" for char in name)
    return printable if len(name) <= 28 else f"...{printable[-25:]}"


def _caption(evaluation: Evaluation, outcome: Outcome, scene: Scene, side: str) -> str:
    if not scene.pred.count:
        return "empty prediction"
    if side == "inner":
        wrong = scene.conformal.without(scene.truth).count / scene.pred.count
        return f"wrong core: {wrong:.1%} of prediction"
    if not scene.truth.count:
        return "no true structure"
    # Rounded down, so that a case that falls short never reads as enough.
    target = scene.worst_lesion or scene.truth
    covered = 1000 * (target.count - target.without(scene.conformal).count) // target.count
    if scene.worst_lesion:
        return f"worst lesion ({counted(target.count, 'voxel')}): {covered / 1000:.1%}"
    if evaluation.calibration.promise.risk:
        return f"{covered / 1000:.1%} covered"
    score = float(f"{outcome.score:.3g}")
    return f"{covered / 1000:.1%} covered; needed {evaluation.calibration.margin_text(score)}"


def _scenes(
    evaluation: Evaluation,
    entry: LabelMargin,
    outcome: Outcome,
    images: FolderIndex | None,
    sides: Sequence[str],
) -> list[Scene]:
    files, reading = evaluation.sources[outcome.id], evaluation.reading
    case = load_case(files, reading)
    assert case.truth is not None
    image = None
    if images:
        try:
            path = images.match(outcome.id.source or outcome.id.name, name=outcome.id.name).path
            image = read_backdrop(path, case.frame, reading)
        except ConsemaError as error:
            warn(f"{outcome.id.name} is drawn without its image: {error}")
    family = evaluation.calibration.family
    prediction = fitted_to(evaluation.calibration, case, outcome.id.name).prediction(entry.label)
    truth = case.truth.mask(entry.label)
    scenes = []
    for side in sides:
        conformal = build_set(family, prediction, entry.margin, side)
        by_lesion = evaluation.calibration.promise.per_lesion and side == "outer" and truth.count
        worst = _worst_lesion(truth, conformal) if by_lesion else None
        scenes.append(Scene(prediction.mask, truth, conformal, case.grid, image, worst))
    return scenes


def _worst_lesion(truth: Patch, conformal: Patch) -> Patch:
    parts = Components(truth)
    owners = parts.parts_of(truth.without(conformal).coordinates())
    shares = np.bincount(owners, minlength=len(parts.sizes)) / parts.sizes
    return parts.only(np.arange(len(shares)) == shares.argmax())
