"""Drawing one case: choosing its slice, and painting it in the paper's colours."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch as Swatch
from matplotlib.patheffects import withStroke

from monai_consema.masks.grid import Grid
from monai_consema.morphology.patch import Array, Patch, box_shape, hull, overlap, padded, whole
from monai_consema.report import canvas

_MARK, _LEFT_OUT = "#ffd400", "#2ec4a6"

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
class Scene:
    pred: Patch
    truth: Patch
    conformal: Patch
    grid: Grid
    image: Array | None
    #: A lesion to ring: the one that is covered least, or one that was missed outright.
    worst_lesion: Patch | None = None
    #: The part of the truth that the promise leaves out.
    left_out: Patch | None = None


def swatches(side: str, *, left_out: bool = False) -> list[Swatch]:
    parts = [
        *_PARTS[side][2:],
        *_PARTS[side][1::-1],
        *[("outside the promise", _LEFT_OUT, None)] * left_out,
    ]
    return [Swatch(color=colour, label=name) for name, colour, _ in parts]


def draw_scene(axes: Axes, scene: Scene, side: str) -> str:
    """Draw the scene, and say which slice it is."""
    masks, shape = (scene.pred, scene.truth, scene.conformal), scene.pred.shape
    spacing = scene.grid.spacing or (1.0,) * len(shape)
    codes = scene.grid.axes if scene.grid.axes and scene.grid.axes.isupper() else None
    plane, place, view = [0, 1], "", list(whole(shape))
    if len(shape) == 3:
        target = scene.worst_lesion or scene.truth
        across, index = _best_slice(
            (scene.pred, target, scene.conformal), side, _slice_axis(spacing, codes)
        )
        plane = [axis for axis in range(3) if axis != across]
        view[across], place = slice(index, index + 1), f"slice {index} of {shape[across]}"

    # The whole structure sets the window, since one slice may hold only its tip.
    shown_set = scene.conformal.cropped(tuple(view)).tight()
    boxes = [
        mask.box
        for mask in (scene.pred, scene.truth, shown_set, scene.worst_lesion)
        if mask and not mask.is_empty
    ]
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
    if scene.left_out:
        colours[shown(scene.left_out.within(box))] = to_rgba(_LEFT_OUT)
    if scene.image is not None:
        grey = np.nan_to_num(shown(scene.image[box]).astype(float))
        low, high = np.percentile(grey, (1, 99))
        axes.imshow(grey, cmap="gray", vmin=low, vmax=high, **style)
    axes.imshow(colours, **style)
    if scene.worst_lesion:
        # A ring, since the lesion may be a single voxel.
        y, x = np.argwhere(shown(scene.worst_lesion.within(box))).mean(axis=0)
        axes.plot(
            x,
            y,
            "o",
            markersize=16,
            fillstyle="none",
            color=_MARK,
            clip_on=False,
            scalex=False,
            scaley=False,
        )
    if codes:
        # Where the right and the upper edge point, so that nobody has to guess left from right.
        up = {"P": "A", "I": "S"}.get(codes[rows], codes[rows])
        look: dict[str, Any] = {"ha": "center", "va": "center", "color": _MARK, "fontsize": 8}
        look["path_effects"] = [withStroke(linewidth=2, foreground="black")]
        for x, y, letter in [(0.96, 0.5, codes[columns]), (0.5, 0.95, up)]:
            axes.text(x, y, letter, transform=axes.transAxes, **look)
    axes.set(xticks=[], yticks=[], facecolor="#14161a", anchor="N")
    return place


def _slice_axis(spacing: Sequence[float], codes: str | None) -> int:
    """The axis of the acquired slices where they are thick, else the axial one."""
    if max(spacing) > 1.2 * min(spacing) and sorted(spacing)[1] < max(spacing):
        return int(np.argmax(spacing))
    return next((axis for axis, code in enumerate(codes or "") if code in "SI"), 2)


def _best_slice(masks: Sequence[Patch], side: str, preferred: int) -> tuple[int, int]:
    """The axis and index of the slice with the most errors, beside what went right if it can be."""
    boxes = [mask.box for mask in masks[:2] if mask.count]
    if not boxes:
        return preferred, masks[0].shape[preferred] // 2
    box = hull(*boxes)
    arrays = [mask.within(box) for mask in masks]
    parts = [select(*arrays) for *_, select in _PARTS[side][:3]]
    choices = []
    for across in sorted(range(3), key=lambda axis: axis != preferred):
        others = tuple(axis for axis in range(3) if axis != across)
        worst, mended, right = (part.sum(axis=others) for part in parts)
        interest = next((counts for counts in (worst, mended) if counts.any()), right)
        index = int(np.argmax(interest * (1 + (mended > 0) / 2 + (right > 0))))
        choices.append((across, box[across].start + index))
        if right[index]:
            return choices[-1]
    return choices[0]
