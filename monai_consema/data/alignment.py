"""Bringing one side onto another's grid by flips, swaps and whole steps, never by resampling."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monai_consema.data.grid import lengths_text, usable_affine
from monai_consema.data.grid_transform import GridTransform, in_3d, on_whole_image, reversing
from monai_consema.data.orientation import axis_codes
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.data.read_options import ReadOptions
from monai_consema.errors import GridError
from monai_consema.morphology.boxes import bbox_intersection, whole_box

# Two grids are one if, in voxels, their steps, their closest corners and their furthest corners
# are within these. That admits an affine rounded to three decimals, but no half-voxel shift.
_STEP_NOISE, _NEAR_CORNER_NOISE, _FAR_CORNER_NOISE = 5e-3, 0.1, 0.45


_REVERSE = "--axis-order reversed (axis_order='reversed')"


class Alignment(NamedTuple):
    grid_transform: GridTransform
    #: False where a convention or the user's trust stands in for what the files do not state.
    stated: bool


def align(pred: RawImage, other: RawImage, options: ReadOptions, role: str = "truth") -> Alignment:
    """How ``other`` lies on the prediction's grid. If that is a crop, it may reach beyond it."""
    as_stored = GridTransform(spatial(pred.data).shape[1:])
    reverse = reversing(as_stored.shape)
    fitting = [found for found in (as_stored, reverse) if _fits(found, other, pred)]
    comparable = pred.kind == other.kind and pred.affine is not None and other.affine is not None
    both_bare = pred.kind == other.kind == "array"
    told = {"same": as_stored, "reversed": reverse}.get(options.axis_order or "")

    found = _through_affines(other, pred) if comparable and not (both_bare and told) else None
    if found and (_fits(found, other, pred) or _is_crop(found, other, pred)):
        return Alignment(found, stated=pred.in_memory == other.in_memory)
    if comparable and not both_bare and not options.trust_grid:
        raise _refusal(pred, other, role, as_stored in fitting, reverse in fitting)
    if told in fitting:
        return Alignment(told, stated=True)
    if comparable and options.trust_grid and not told:
        # Only the origin and the spacing are overruled: directions that both state still hold.
        turn = None if pred.placeholder or other.placeholder else turn_onto(pred, other)
        if turn and _fits(turn, other, pred):
            return Alignment(turn, stated=False)
    if {pred.kind, other.kind} == {"picture", "volume"} and not told:
        fitting = _picture_against_volume(pred, other, fitting, options.trust_grid)
    elif told or (
        comparable and not options.trust_grid and not (pred.in_memory and other.in_memory)
    ):
        fitting = []
    else:
        fitting = [found for found in fitting if found == as_stored]
    if not fitting:
        raise _refusal(
            pred, other, role, _fits(as_stored, other, pred), _fits(reverse, other, pred)
        )
    return Alignment(fitting[0], stated=both_bare and pred.in_memory and other.in_memory)


def on_grid_of(stored: RawImage, image: RawImage) -> RawImage:
    """A cropped mask, enlarged to all of its image, so that a set has room to grow."""
    grid_transform = align(stored, image, ReadOptions(), "image").grid_transform
    return on_whole_image(stored, grid_transform.box_of(image.shape))


def _fits(grid_transform: GridTransform, other: RawImage, pred: RawImage) -> bool:
    return not any(grid_transform.start) and grid_transform.turned_shape(other.shape) == in_3d(
        pred.shape
    )


def _is_crop(grid_transform: GridTransform, other: RawImage, pred: RawImage) -> bool:
    """Whether one side is a part of the other's image, and its header says where."""
    if pred.kind != "volume" or pred.placeholder or other.placeholder:
        return False
    if len(grid_transform.shape) != spatial(other.data).ndim - 1 and not (
        pred.cropped or other.cropped
    ):
        return False
    mine, theirs = whole_box(grid_transform.shape), grid_transform.box_of(other.shape)
    if len(mine) == 2 and (
        grid_transform.start[2] or grid_transform.turned_shape(other.shape)[2] > 1
    ):
        return False
    # A pipeline's crop cuts the set off, and nothing would say so when the margin is applied.
    if pred.in_memory and bbox_intersection(mine, theirs) != theirs:
        return False
    if pred.cropped or other.cropped:
        return True
    # An array that was cropped or padded, and saved under its old affine, keeps its origin.
    moved = not np.allclose(usable_affine(pred)[:3, 3], usable_affine(other)[:3, 3], atol=1e-3)
    return moved and bbox_intersection(mine, theirs) in (mine, theirs)


def _picture_against_volume(
    pred: RawImage, other: RawImage, fitting: list[GridTransform], trust_grid: bool
) -> list[GridTransform]:
    """A picture file has rows first, and a volume format may have either order."""
    picture, volume = (pred, other) if pred.kind == "picture" else (other, pred)
    if len(fitting) == 2 and not picture.in_memory and not trust_grid:
        raise GridError(
            f"{picture.name} and {volume.name} are square, so it cannot be told whether the "
            f"picture's rows are the first or the last axis of {volume.name}. Pass --axis-order "
            "same if they are the first, or --axis-order reversed if they are the last, as ITK "
            "and MONAI save them"
        )
    return fitting


def _refusal(
    pred: RawImage, other: RawImage, role: str, same_shape: bool, reverse: bool
) -> GridError:
    if same_shape and role != "truth":
        advice = "Save both with the same affine"
    elif same_shape:
        advice = (
            "If the voxels do correspond and only a header is wrong, pass --trust-grid "
            "(trust_grid=True)"
        )
    elif reverse and role == "truth" and "array" in (pred.kind, other.kind):
        advice = f"If one has its axes in the opposite order (z, y, x), pass {_REVERSE}"
    else:
        advice = f"Bring the prediction back to the {role}'s grid (in MONAI, with Invertd)"
    return GridError(
        f"prediction and {role} lie on different grids.\n    {_describe(pred)}\n"
        f"    {_describe(other)}\n    {advice}"
    )


def _describe(stored: RawImage) -> str:
    text = f"{stored.name}: shape {stored.shape}"
    if stored.affine is None or (stored.kind != "volume" and not stored.in_memory):
        return text
    affine = usable_affine(stored)
    columns = affine[:3, : len(stored.shape)]
    text += (
        f", spacing {lengths_text(np.linalg.norm(columns, axis=0))}, axes {axis_codes(columns)}, "
        f"origin {(affine[:3, 3].round(3) + 0).tolist()}"
    )
    oblique = np.count_nonzero(columns.round(4)) > columns.shape[1]
    text += " (a library's default)" * stored.placeholder
    return text + (f", directions {(columns.T.round(4) + 0).tolist()}" if oblique else "")


def turn_onto(pred: RawImage, other: RawImage) -> GridTransform | None:
    """The flips and swaps that the directions of the axes call for."""
    steps = np.linalg.solve(usable_affine(pred), usable_affine(other))[:3, :3]
    targets = np.abs(steps).argmax(axis=0)
    if len(set(targets)) < 3:
        return None
    axes, flipped = np.argsort(targets), np.flatnonzero(steps[targets, range(3)] < 0)
    return GridTransform(
        spatial(pred.data).shape[1:], tuple(axes.tolist()), tuple(flipped.tolist())
    )


def _through_affines(other: RawImage, pred: RawImage) -> GridTransform | None:
    """None unless the two lie on one lattice."""
    turn = turn_onto(pred, other)
    if turn is None or (pred.shape == other.shape and np.all(pred.affine == other.affine)):
        return turn
    to_pred = np.linalg.solve(usable_affine(pred), usable_affine(other))
    shape, targets = np.array(in_3d(other.shape)), np.argsort(turn.axes)
    signs = np.where(np.isin(range(3), turn.flipped), -1, 1)
    exact = np.eye(4)
    exact[:3, :3] = 0
    exact[targets, range(3)] = signs
    exact[targets, 3] = np.where(signs < 0, shape - 1, 0)
    start = np.rint((to_pred - exact)[:3, 3])
    exact[:3, 3] += start
    error = (to_pred - exact)[:3]
    corners = np.array([[*corner, 1] for corner in itertools.product(*((0, n - 1) for n in shape))])
    drift = np.abs(error @ corners.T).max(axis=0)
    if (
        np.abs(error[:, :3][:, shape > 1]).max(initial=0) > _STEP_NOISE
        or drift.min() > _NEAR_CORNER_NOISE
        or drift.max() > _FAR_CORNER_NOISE
    ):
        return None
    return replace(turn, start=tuple(map(int, start)))
