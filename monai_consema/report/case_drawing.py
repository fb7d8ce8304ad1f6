"""Drawing one case: choosing its slice, and painting it in the paper's colours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch as Swatch
from matplotlib.patheffects import withStroke

from monai_consema.data.grid import Grid
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.morphology.boxes import Array, bbox_intersection, bbox_union, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.report import figure_style
from monai_consema.report.slice_orientation import Plane

_MARK = "#ffd400"
LEFT_OUT = "outside the promise", "#2ec4a6"

#: The coloured parts of each kind of scene: a name, a colour, and a function that selects the
#: voxels from the prediction p, the ground truth y and the prediction set c. What must not be
#: overlooked comes first. The kinds that end in "alone" have no ground truth.
PARTS: dict[str, list[tuple[str, str, Any]]] = {
    "outer": [
        ("still missed", figure_style.MISSED, lambda p, y, c: y & ~c),
        ("recovered", figure_style.RECOVERED, lambda p, y, c: y & c & ~p),
        ("found", figure_style.FOUND, lambda p, y, c: y & c & p),
        ("predicted, not true", figure_style.PREDICTED, lambda p, y, c: c & p & ~y),
        ("margin", figure_style.MARGIN, lambda p, y, c: c & ~p & ~y),
    ],
    "inner": [
        ("core, not true", figure_style.MISSED, lambda p, y, c: c & ~y),
        ("false positive removed", figure_style.RECOVERED, lambda p, y, c: p & ~c & ~y),
        ("core, true", figure_style.FOUND, lambda p, y, c: c & y),
        ("true, eroded away", figure_style.MARGIN, lambda p, y, c: p & ~c & y),
        ("true, not predicted", figure_style.NEUTRAL, lambda p, y, c: y & ~p),
    ],
    "outer alone": [
        ("predicted", figure_style.PREDICTED, lambda p, y, c: p & c),
        ("margin", figure_style.MARGIN, lambda p, y, c: c & ~p),
        ("predicted, not in the set", figure_style.NEUTRAL, lambda p, y, c: p & ~c),
    ],
    "inner alone": [
        ("core", figure_style.FOUND, lambda p, y, c: c),
        ("predicted, not in the core", figure_style.NEUTRAL, lambda p, y, c: p & ~c),
    ],
    "review": [
        ("predicted", figure_style.PREDICTED, lambda p, y, c: p & ~y),
        ("the networks disagree", figure_style.RECOVERED, lambda p, y, c: y),
    ],
}


@dataclass(frozen=True)
class DrawnInstances:
    """What a scene of instances has beside its masks."""

    #: The grown instance map.
    ids: CroppedMask
    #: With a ground truth: the counts, and how many of the matched instances are covered.
    count: InstanceCount | None = None
    covered: int = 0


@dataclass(frozen=True)
class Scene:
    """The masks and the scan of one picture: one label of one case, with its outer or inner set."""

    #: A key of ``PARTS``.
    kind: str
    pred: CroppedMask
    #: The ground truth. In review, the voxels that only some of the networks predict.
    truth: CroppedMask
    #: The prediction set.
    conformal: CroppedMask
    grid: Grid
    image: Array | None
    #: A lesion to ring: the one that is covered least, or one that was missed outright.
    worst_lesion: CroppedMask | None = None
    #: The part of the ground truth that the guarantee leaves out.
    left_out: CroppedMask | None = None
    instances: DrawnInstances | None = None

    @property
    def has_truth(self) -> bool:
        return self.kind in ("outer", "inner")


def parts_in(scene: Scene) -> list[tuple[str, str]]:
    """Return the name and colour of each part that the scene has, on any slice."""
    masks = scene.pred, scene.truth, scene.conformal
    boxes = [mask.box for mask in masks if mask.count]
    box = bbox_union(*boxes) if boxes else scene.pred.box
    arrays = [mask.within(box) for mask in masks]
    return [(name, colour) for name, colour, select in PARTS[scene.kind] if select(*arrays).any()]


def swatches(side: str, *, left_out: bool = False) -> list[Swatch]:
    """Return the legend's entries for an outer or inner set, with the errors after the rest."""
    errors, corrected, *others = [(name, colour) for name, colour, _ in PARTS[side]]
    parts = [*others, corrected, errors]
    if left_out:
        parts.append(LEFT_OUT)
    return [Swatch(color=colour, label=name) for name, colour in parts]


def draw_scene(axes: Axes, scene: Scene) -> str:
    """Draw the scene, and return the name of the slice shown, as in "axial slice 7 of 40".

    In 2D the name is empty.
    """
    plane, shape = Plane.usual(scene.grid), scene.pred.shape
    slice_title, view = "", list(whole_box(shape))
    if plane.across is not None:
        other_axes = [axis for axis in range(3) if axis != plane.across]
        across, index = best_slice(scene, [plane.across, *other_axes])
        plane = Plane(scene.grid, across)
        view[across] = slice(index, index + 1)
        slice_title = f"{plane.slice_name} {index} of {shape[across]}"

    # The whole structure sets the window, since one slice may hold only its tip.
    shown_set = scene.conformal.cropped(tuple(view)).tight()
    boxes = [
        mask.box
        for mask in (scene.pred, scene.truth, shown_set, scene.worst_lesion)
        if mask and not mask.is_empty
    ]
    focus = tuple(view)
    if boxes:
        focus = bbox_intersection(bbox_union(*boxes), focus)
    box = plane.window(focus, shape)

    def shown(mask: CroppedMask) -> Array:
        return np.asarray(plane.stacked(mask.within(box))[0])

    height, width = (plane.spacing[axis] for axis in plane.axes)
    style: dict[str, Any] = {"aspect": height / width, "interpolation": "nearest"}
    masks = [shown(mask) for mask in (scene.pred, scene.truth, scene.conformal)]
    colours = np.zeros((*masks[0].shape, 4))
    for _, colour, select in PARTS[scene.kind]:
        colours[select(*masks)] = to_rgba(colour, 1 if scene.image is None else 0.7)
    if scene.left_out:
        colours[shown(scene.left_out)] = to_rgba(LEFT_OUT[1])
    if scene.image is not None:
        grey = np.nan_to_num(plane.stacked(scene.image[box])[0].astype(float))
        low, high = np.percentile(grey, (1, 99))
        axes.imshow(grey, cmap="gray", vmin=low, vmax=high, **style)
    axes.imshow(colours, **style)
    if scene.instances:
        axes.add_collection(_borders(shown(scene.instances.ids)), autolim=False)
    if scene.worst_lesion:
        # A ring, since the lesion may be a single voxel.
        y, x = np.argwhere(shown(scene.worst_lesion)).mean(axis=0)
        ring: dict[str, Any] = {"markersize": 16, "fillstyle": "none", "color": _MARK}
        axes.plot(x, y, "o", clip_on=False, scalex=False, scaley=False, **ring)
    letter_style: dict[str, Any] = {"ha": "center", "va": "center", "color": _MARK, "fontsize": 8}
    letter_style["path_effects"] = [withStroke(linewidth=2, foreground="black")]
    for (x, y), letter in zip([(0.96, 0.5), (0.5, 0.95)], plane.letters, strict=False):
        axes.text(x, y, letter, transform=axes.transAxes, **letter_style)
    axes.set(xticks=[], yticks=[], facecolor="#14161a", anchor="N")
    return slice_title


def _borders(ids: Array) -> LineCollection:
    """Return the lines between the pixels of a slice where two instances meet."""
    lines = []
    for first, second, ends in [
        (ids[:, :-1], ids[:, 1:], [(0.5, -0.5), (0.5, 0.5)]),
        (ids[:-1], ids[1:], [(-0.5, 0.5), (0.5, 0.5)]),
    ]:
        rows_and_columns = np.argwhere((first != second) & (first != 0) & (second != 0))
        lines += list(rows_and_columns[:, None, ::-1] + ends)
    return LineCollection(lines, colors="black", linewidths=0.6)


def best_slice(scene: Scene, axes: Sequence[int]) -> tuple[int, int]:
    """Return the axis and index of the slice that shows the most errors.

    A slice counts for more if it also shows what went right: one with 10 missed voxels beside
    found ones beats one with 15 missed voxels alone. The first of ``axes`` whose best slice shows
    something right is taken, or else the very first. Without a ground truth, the best slice is the
    one with most of the prediction.
    """
    pred, target = scene.pred, scene.worst_lesion or scene.truth
    boxes = [mask.box for mask in (pred, target) if mask.count]
    if not boxes:
        return axes[0], pred.shape[axes[0]] // 2
    box = bbox_union(*boxes)
    arrays = [mask.within(box) for mask in (pred, target, scene.conformal)]
    if scene.has_truth:
        parts = [select(*arrays) for _, _, select in PARTS[scene.kind][:3]]
    else:
        parts = [arrays[0] | arrays[1]] * 3
    choices = []
    for across in axes:
        in_plane = tuple(axis for axis in range(3) if axis != across)
        errors, corrected, right = (part.sum(axis=in_plane) for part in parts)
        if errors.any():
            interest = errors
        elif corrected.any():
            interest = corrected
        else:
            interest = right
        weight = 1 + (corrected > 0) / 2 + (right > 0)
        index = int(np.argmax(interest * weight))
        choices.append((across, box[across].start + index))
        if right[index]:
            return choices[-1]
    return choices[0]
