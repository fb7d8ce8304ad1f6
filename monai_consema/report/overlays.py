"""Cases drawn in the paper's colours."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch as Swatch

from monai_consema.batch.evaluating import Evaluation
from monai_consema.conformal.case import Grid
from monai_consema.conformal.functions import as_array
from monai_consema.conformal.metrics import Outcome
from monai_consema.conformal.record import LabelMargin
from monai_consema.conformal.sets import build_set, fitted_to
from monai_consema.errors import ConsemaError, GridError, warn
from monai_consema.io.loading import load_case, open_mask
from monai_consema.io.pairing import FolderIndex
from monai_consema.morphology.parsing import parse_spacing
from monai_consema.morphology.patch import Array, Patch, box_shape, hull, overlap, padded, whole
from monai_consema.report import canvas
from monai_consema.report.backdrop import read_backdrop

#: For each side: name, colour, and the voxels, from prediction, truth and set. Worst first.
_PARTS: dict[str, list[tuple[str, str, Any]]] = {
    "outer": [
        ("still missed", canvas.MISSED, lambda p, y, c: y & ~c),
        ("recovered", canvas.RECOVERED, lambda p, y, c: y & c & ~p),
        ("found", canvas.FOUND, lambda p, y, c: y & c & p),
        ("predicted, not true", canvas.PREDICTED, lambda p, y, c: c & p & ~y),
        ("margin", canvas.MARGIN, lambda p, y, c: c & ~p & ~y),
    ],
    "inner": [
        ("core, not true", canvas.MISSED, lambda p, y, c: c & ~y),
        ("false positive removed", canvas.RECOVERED, lambda p, y, c: p & ~c & ~y),
        ("core, true", canvas.FOUND, lambda p, y, c: c & y),
        ("true, eroded away", canvas.MARGIN, lambda p, y, c: p & ~c & y),
        ("true, not predicted", canvas.NEUTRAL, lambda p, y, c: y & ~p),
    ],
}


@dataclass(frozen=True)
class _Scene:
    pred: Patch
    truth: Patch
    conformal: Patch
    grid: Grid
    image: Array | None
    #: The lesion that is covered least, where each one counts.
    worst_lesion: Patch | None = None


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
    place = _draw(
        axes, _Scene(first, second, third, grid, None if image is None else arrays[3]), "outer"
    )
    axes.set_title(place, fontsize=9)
    figure.legend(handles=_swatches("outer"), loc="outside right center", frameon=False)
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
    hardest = sorted(outcomes, key=lambda outcome: (-outcome.loss, -outcome.score))[:count]
    folder = None if images is None else FolderIndex(Path(images))
    figure = canvas.NotebookFigure(figsize=(2.5 * max(len(hardest), 3), 3.4 * len(sides)))
    if not hardest:
        figure.text(0.5, 0.5, "No test case has this label.", ha="center")
        return figure
    rows = figure.subfigures(len(sides), 1, squeeze=False)[:, 0]
    panels = [row.subplots(1, len(hardest), squeeze=False)[0] for row in rows]
    for column, outcome in enumerate(hardest):
        scenes = _scenes(evaluation, entry, outcome, folder, sides)
        for side, scene, row in zip(sides, scenes, panels, strict=True):
            place = _draw(row[column], scene, side)
            # Without parse_math, a name with dollar signs would be set as a formula.
            title = (
                f"{_short(outcome.id.name)}\n{_caption(evaluation, outcome, scene, side)}\n{place}"
            )
            row[column].set_title(title.rstrip(), fontsize=9, parse_math=False)
    for side, row in zip(sides, rows, strict=True):
        row.legend(
            handles=_swatches(side),
            loc="outside lower center",
            ncols=5,
            frameon=False,
            fontsize=8.5,
        )
    return figure


def _short(name: str) -> str:
    printable = "".join(char if char.isprintable() else "?" for char in name)
    return printable if len(name) <= 28 else f"...{printable[-25:]}"


def _caption(evaluation: Evaluation, outcome: Outcome, scene: _Scene, side: str) -> str:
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
        return f"worst lesion: {covered / 1000:.1%} covered"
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
) -> list[_Scene]:
    files, reading = evaluation.sources[outcome.id], evaluation.reading
    stored = open_mask(files.pred, outcome.id.name)
    case = load_case(files.id, stored, files.truth, reading)
    assert case.truth is not None
    image = None
    if images:
        try:
            path = images.match(outcome.id.source or outcome.id.name, name=outcome.id.name).path
            image = read_backdrop(path, stored, trust_grid=reading.trust_grid)
        except ConsemaError as error:
            warn(f"{outcome.id.name} is drawn without its image: {error}")
    family = evaluation.calibration.family
    prediction = fitted_to(evaluation.calibration, case).prediction(entry.label)
    truth = case.truth.mask(entry.label)
    scenes = []
    for side in sides:
        conformal = build_set(family, prediction, entry.margin, side)
        by_lesion = evaluation.calibration.promise.per_lesion and side == "outer" and truth.count
        worst = _worst_lesion(truth, conformal) if by_lesion else None
        scenes.append(_Scene(prediction.mask, truth, conformal, case.grid, image, worst))
    return scenes


def _worst_lesion(truth: Patch, conformal: Patch) -> Patch:
    parts = truth.components()
    missed = truth.without(conformal).data[truth.data]
    shares = np.bincount(parts[truth.data], missed)[1:] / np.bincount(parts[truth.data])[1:]
    return Patch(truth.shape, truth.box, parts == 1 + shares.argmax()).tight()


def _swatches(side: str) -> list[Swatch]:
    parts = _PARTS[side]
    return [Swatch(color=colour, label=name) for name, colour, _ in (*parts[2:], *parts[1::-1])]


def _draw(axes: Axes, scene: _Scene, side: str) -> str:
    """Draw the scene, and say which slice it is."""
    masks, shape = (scene.pred, scene.truth, scene.conformal), scene.pred.shape
    spacing = scene.grid.spacing or (1.0,) * len(shape)
    codes = scene.grid.axes if scene.grid.axes and scene.grid.axes.isupper() else None
    plane, place, view = [0, 1], "", list(whole(shape))
    if len(shape) == 3:
        across = _slice_axis(spacing, codes)
        index = _best_slice(
            (scene.pred, scene.worst_lesion or scene.truth, scene.conformal), side, across
        )
        plane = [axis for axis in range(3) if axis != across]
        view[across], place = slice(index, index + 1), f"slice {index} of {shape[across]}"

    # The whole structure sets the window, since one slice may hold only its tip.
    shown_set = scene.conformal.cropped(tuple(view)).tight()
    boxes = [mask.box for mask in (scene.pred, scene.truth, shown_set) if not mask.is_empty]
    box = overlap(hull(*boxes), tuple(view)) if boxes else tuple(view)
    # A square window in mm, with some context around the masks.
    lengths = np.multiply(box_shape(box), spacing)
    side_length = 1.25 * lengths[plane].max()
    reach = [
        math.ceil((side_length - lengths[a]) / 2 / spacing[a]) * (a in plane)
        for a in range(len(shape))
    ]
    box = padded(box, reach, shape)

    # Files of volumes have x first and y upwards; pictures and bare arrays have rows first.
    x_first = codes is not None or scene.grid.axes == "columns first"
    rows, columns = plane[::-1] if x_first else plane
    if codes and codes[rows] in "LR":
        rows, columns = columns, rows

    def shown(array: Array) -> Array:
        flat = array.reshape([array.shape[axis] for axis in plane])
        flat = flat.T if rows > columns else flat
        return flat[::-1] if codes and codes[rows] in "AS" else flat

    style: dict[str, Any] = {"aspect": spacing[rows] / spacing[columns], "interpolation": "nearest"}
    cut_masks = [shown(mask.within(box)) for mask in masks]
    colours = np.zeros((*cut_masks[0].shape, 4))
    for _, colour, select in _PARTS[side]:
        colours[select(*cut_masks)] = to_rgba(colour, 1 if scene.image is None else 0.7)
    if scene.image is not None:
        grey = np.nan_to_num(shown(scene.image[box]).astype(float))
        low, high = np.percentile(grey, (1, 99))
        axes.imshow(grey, cmap="gray", vmin=low, vmax=high, **style)
    axes.imshow(colours, **style)
    if codes:
        # Where the right and the upper edge point, so that nobody has to guess left from right.
        up = {"P": "A", "I": "S"}.get(codes[rows], codes[rows])
        for x, y, letter in [(0.96, 0.5, codes[columns]), (0.5, 0.95, up)]:
            place_at = {"transform": axes.transAxes, "ha": "center", "va": "center"}
            axes.text(x, y, letter, color="#ffd400", fontsize=8, **place_at)  # type: ignore[arg-type]
    axes.set(xticks=[], yticks=[], facecolor="#14161a", anchor="N")
    return place


def _slice_axis(spacing: Sequence[float], codes: str | None) -> int:
    """The axis of the acquired slices where they are thick, else the axial one."""
    if max(spacing) > 1.2 * min(spacing) and sorted(spacing)[1] < max(spacing):
        return int(np.argmax(spacing))
    return next((axis for axis, code in enumerate(codes or "") if code in "SI"), 2)


def _best_slice(masks: Sequence[Patch], side: str, across: int) -> int:
    """The slice with the most errors, favouring those that also show what went right."""
    boxes = [mask.box for mask in masks[:2] if mask.count]
    if not boxes:
        return masks[0].shape[across] // 2
    box = hull(*boxes)
    arrays = [mask.within(box) for mask in masks]
    others = tuple(axis for axis in range(3) if axis != across)
    worst, mended, right = (select(*arrays).sum(axis=others) for *_, select in _PARTS[side][:3])
    interest = next((counts for counts in (worst, mended, right) if counts.any()), right)
    context = 1 + (mended > 0) / 2 + (right > 0)
    return int(box[across].start + np.argmax(interest * context))
