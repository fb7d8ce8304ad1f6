"""Aligning one image with another's grid by flips, swaps and whole steps, never by resampling."""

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
_STEP_NOISE = 5e-3
_NEAR_CORNER_NOISE = 0.1
_FAR_CORNER_NOISE = 0.45

_REVERSE = "--axis-order reversed (axis_order='reversed')"


class Alignment(NamedTuple):
    """How an image lies on the prediction's grid, and whether that is certain."""

    grid_transform: GridTransform
    #: False where a convention or the user's trust stands in for what the files do not state.
    stated: bool


def align(pred: RawImage, other: RawImage, options: ReadOptions, role: str = "truth") -> Alignment:
    """Return how ``other`` lies on the prediction's grid, or raise a ``GridError``.

    The affines come first, then the user's ``axis_order`` and ``trust_grid``, and last the order
    in which the voxels are stored. If the prediction is a crop, ``other`` may reach beyond it.
    ``role`` is what messages call ``other``.
    """
    as_stored = GridTransform(spatial(pred.data).shape[1:])
    reverse = reversing(as_stored.shape)
    requested = {"same": as_stored, "reversed": reverse}.get(options.axis_order or "")
    as_stored_fits = _fits(as_stored, other, pred)
    reverse_fits = _fits(reverse, other, pred)
    comparable = pred.kind == other.kind and pred.affine is not None and other.affine is not None
    both_bare = pred.kind == other.kind == "array"
    both_in_memory = pred.in_memory and other.in_memory

    if comparable and not (both_bare and requested):
        by_affines = _through_affines(other, pred)
        if by_affines and (_fits(by_affines, other, pred) or _is_crop(by_affines, other, pred)):
            return Alignment(by_affines, stated=pred.in_memory == other.in_memory)
    if comparable and not both_bare and not options.trust_grid:
        raise _grid_mismatch(pred, other, role, as_stored_fits, reverse_fits, options)

    if requested:
        if _fits(requested, other, pred):
            return Alignment(requested, stated=True)
        raise _grid_mismatch(pred, other, role, as_stored_fits, reverse_fits, options)

    if comparable and options.trust_grid and not (pred.placeholder or other.placeholder):
        # Only the origin and the spacing are overruled: directions that both state still hold.
        turn = turn_onto(pred, other)
        if turn and _fits(turn, other, pred):
            return Alignment(turn, stated=False)

    if {pred.kind, other.kind} == {"picture", "volume"}:
        # A picture file has rows first, and a volume format may have either order.
        if as_stored_fits and reverse_fits and not options.trust_grid:
            _refuse_square_picture_file(pred, other, role)
        if reverse_fits and not as_stored_fits:
            return Alignment(reverse, stated=False)

    affines_forbid_it = comparable and not options.trust_grid and not both_in_memory
    if affines_forbid_it or not as_stored_fits:
        raise _grid_mismatch(pred, other, role, as_stored_fits, reverse_fits, options)
    return Alignment(as_stored, stated=both_bare and both_in_memory)


def on_grid_of(mask: RawImage, image: RawImage) -> RawImage:
    """Return a cropped mask enlarged to its whole image, so that a prediction set has room."""
    grid_transform = align(mask, image, ReadOptions(), "image").grid_transform
    return on_whole_image(mask, grid_transform.box_of(image.shape))


def _fits(grid_transform: GridTransform, other: RawImage, pred: RawImage) -> bool:
    """Return whether the transform lays ``other`` on exactly the prediction's voxels."""
    if any(grid_transform.start):
        return False
    return grid_transform.turned_shape(other.shape) == in_3d(pred.shape)


def _is_crop(grid_transform: GridTransform, other: RawImage, pred: RawImage) -> bool:
    """Return whether one image is a part of the other, and its header says where.

    For example, a volume that lies inside the other and has its own origin is a crop. One that is
    smaller but has the same origin is not, unless its file says that it is cropped.
    """
    if pred.kind != "volume" or pred.placeholder or other.placeholder:
        return False
    known_as_cropped = pred.cropped or other.cropped
    same_ndim = len(grid_transform.shape) == spatial(other.data).ndim - 1
    if not same_ndim and not known_as_cropped:
        return False
    pred_box = whole_box(grid_transform.shape)
    other_box = grid_transform.box_of(other.shape)
    if len(pred_box) == 2:
        has_other_slices = grid_transform.turned_shape(other.shape)[2] > 1
        if grid_transform.start[2] or has_other_slices:
            return False
    shared_box = bbox_intersection(pred_box, other_box)
    # A pipeline's crop cuts the prediction set off, and nothing would say so when the margin is
    # applied.
    if pred.in_memory and shared_box != other_box:
        return False
    if known_as_cropped:
        return True
    # An array that was cropped or padded, and saved under its old affine, keeps its origin.
    moved = not np.allclose(usable_affine(pred)[:3, 3], usable_affine(other)[:3, 3], atol=1e-3)
    return moved and shared_box in (pred_box, other_box)


def _refuse_square_picture_file(pred: RawImage, other: RawImage, role: str) -> None:
    """Refuse a picture that fits a volume in both axis orders, unless it is a tensor."""
    picture, volume = (pred, other) if pred.kind == "picture" else (other, pred)
    if picture.in_memory:
        return
    advice = "Save both in one format"
    if role == "truth":
        advice = (
            "Pass --axis-order same if they are the first, or --axis-order reversed if they are "
            "the last, as ITK and MONAI save them"
        )
    raise GridError(
        f"{picture.name} and {volume.name} are square, so it cannot be told whether the "
        f"picture's rows are the first or the last axis of {volume.name}. {advice}"
    )


def _grid_mismatch(
    pred: RawImage,
    other: RawImage,
    role: str,
    as_stored_fits: bool,
    reverse_fits: bool,
    options: ReadOptions,
) -> GridError:
    """Return the error for images on different grids, with advice that fits their shapes."""
    if as_stored_fits and role != "truth":
        advice = "Save both with the same affine"
    elif as_stored_fits:
        advice = (
            "If the voxels do correspond and only a header is wrong, pass --trust-grid "
            "(trust_grid=True)"
        )
    elif reverse_fits and role == "truth" and "array" in (pred.kind, other.kind):
        advice = f"If one has its axes in the opposite order (z, y, x), pass {_REVERSE}"
    else:
        advice = f"Bring the prediction back to the {role}'s grid (in MONAI, with Invertd)"
    same_ndim = spatial(pred.data).ndim == spatial(other.data).ndim
    may_resample = role != "part" and not options.instances
    if may_resample and same_ndim and not (why_unplaced(pred) or why_unplaced(other)):
        advice += (
            ". Or, if both affines are right, calibrate with --resample (resample=True), which "
            "brings each prediction onto its scan's grid"
        )
    return GridError(
        f"prediction and {role} lie on different grids.\n    {describe_grid(pred)}\n"
        f"    {describe_grid(other)}\n    {advice}"
    )


def why_unplaced(image: RawImage) -> str | None:
    """Return why it is not known where in space an image lies, or None if its affine states it."""
    if image.caveat:
        return f"has no affine to rely on ({image.caveat})"
    if image.kind != "volume" or image.affine is None:
        return "is a picture or a bare array, which has no affine"
    if image.placeholder:
        return "has only a library's default for an affine"
    return None


def describe_grid(image: RawImage) -> str:
    """Return a line with an image's name, its shape and any geometry that it has."""
    text = f"{image.name}: shape {image.shape}"
    if image.affine is None or (image.kind != "volume" and not image.in_memory):
        return text
    affine = usable_affine(image)
    columns = affine[:3, : len(image.shape)]
    # Adding 0 turns -0.0 into 0.0.
    text += (
        f", spacing {lengths_text(np.linalg.norm(columns, axis=0))}, axes {axis_codes(columns)}, "
        f"origin {(affine[:3, 3].round(3) + 0).tolist()}"
    )
    if image.placeholder:
        text += " (a library's default)"
    is_oblique = np.count_nonzero(columns.round(4)) > columns.shape[1]
    if is_oblique:
        text += f", directions {(columns.T.round(4) + 0).tolist()}"
    return text


def turn_onto(pred: RawImage, other: RawImage) -> GridTransform | None:
    """Return the flips and swaps that point the axes of ``other`` like the prediction's.

    Each axis goes to the one that it follows most. Return None if two go to the same one.
    """
    steps = np.linalg.solve(usable_affine(pred), usable_affine(other))[:3, :3]
    targets = np.abs(steps).argmax(axis=0)
    if len(set(targets)) < 3:
        return None
    axes = np.argsort(targets)
    flipped = np.flatnonzero(steps[targets, range(3)] < 0)
    return GridTransform(
        spatial(pred.data).shape[1:], tuple(axes.tolist()), tuple(flipped.tolist())
    )


def _through_affines(other: RawImage, pred: RawImage) -> GridTransform | None:
    """Return the transform that the affines give, or None unless both lie on one lattice."""
    turn = turn_onto(pred, other)
    if turn is None or (pred.shape == other.shape and np.all(pred.affine == other.affine)):
        return turn
    to_pred = np.linalg.solve(usable_affine(pred), usable_affine(other))

    # The nearest map of indices that only flips, swaps and moves by whole voxels.
    shape = np.array(in_3d(other.shape))
    targets = np.argsort(turn.axes)
    signs = np.where(np.isin(range(3), turn.flipped), -1, 1)
    exact = np.eye(4)
    exact[:3, :3] = 0
    exact[targets, range(3)] = signs
    exact[targets, 3] = np.where(signs < 0, shape - 1, 0)
    start = np.rint((to_pred - exact)[:3, 3])
    exact[:3, 3] += start

    # How far the affines depart from that map, in one step and at each corner of the image.
    error = (to_pred - exact)[:3]
    step_error = np.abs(error[:, :3][:, shape > 1]).max(initial=0)
    ends = [(0, length - 1) for length in shape]
    corners = np.array([[*corner, 1] for corner in itertools.product(*ends)])
    corner_errors = np.abs(error @ corners.T).max(axis=0)
    if (
        step_error > _STEP_NOISE
        or corner_errors.min() > _NEAR_CORNER_NOISE
        or corner_errors.max() > _FAR_CORNER_NOISE
    ):
        return None
    return replace(turn, start=tuple(map(int, start)))
