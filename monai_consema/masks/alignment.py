"""Bringing a truth onto the prediction's grid by flips and swaps of axes, never by resampling."""

from __future__ import annotations

import itertools

import numpy as np

from monai_consema.errors import GridError
from monai_consema.masks.grid import lengths_text, usable_affine
from monai_consema.masks.orientation import axis_codes
from monai_consema.masks.placement import Placement, in_3d
from monai_consema.masks.stored import Stored, spatial

# Two grids are one if, in voxels, their steps, their closest corners and their furthest corners
# are within these. That admits an affine rounded to three decimals, but no half-voxel shift.
_STEP_NOISE, _NEAR_CORNER_NOISE, _FAR_CORNER_NOISE = 5e-3, 0.1, 0.45


def placement_on(pred: Stored, truth: Stored, *, trust_grid: bool) -> Placement:
    """The flips and swaps that take the truth's axes to the prediction's."""
    as_stored = Placement(spatial(pred.data).shape[1:])
    found: Placement | None = as_stored
    if truth.kind == pred.kind == "volume":
        found = _through_affines(truth, pred)
    elif "picture" in (truth.kind, pred.kind) and truth.kind != pred.kind:
        found = _across_conventions(truth, pred, trust_grid)
    elif truth.kind == pred.kind == "loaded picture":
        same = np.allclose(usable_affine(truth), usable_affine(pred), atol=0.05)
        found = as_stored if same else None
    same_shape = in_3d(truth.shape) == in_3d(pred.shape)
    if found is None and trust_grid and same_shape:
        found = as_stored
    if found is None or found.turned_shape(truth.shape) != in_3d(pred.shape):
        advice = (
            "If the voxels do correspond and only a header is wrong, pass --trust-grid "
            "(trust_grid=True)"
            if same_shape
            else "Bring the prediction back to the truth's grid (in MONAI, with Invertd)"
        )
        raise GridError(
            f"prediction and truth lie on different grids.\n    {_describe(pred)}\n"
            f"    {_describe(truth)}\n    {advice}"
        )
    return found


def _describe(stored: Stored) -> str:
    text = f"{stored.name}: shape {stored.shape}"
    if stored.affine is None:
        return text
    affine = usable_affine(stored)
    columns = affine[:3, : len(stored.shape)]
    text += (
        f", spacing {lengths_text(np.linalg.norm(columns, axis=0))}, axes {axis_codes(columns)}, "
        f"origin {(affine[:3, 3].round(3) + 0).tolist()}"
    )
    oblique = np.count_nonzero(columns.round(4)) > columns.shape[1]
    return text + (f", directions {(columns.T.round(4) + 0).tolist()}" if oblique else "")


def _through_affines(truth: Stored, pred: Stored) -> Placement | None:
    to_pred = np.linalg.solve(usable_affine(pred), usable_affine(truth))
    shape = np.array((*truth.shape, 1)[:3])
    targets = np.abs(to_pred[:3, :3]).argmax(axis=0)
    if len(set(targets)) < 3:
        return None
    signs = np.sign(to_pred[targets, range(3)])
    exact = np.eye(4)
    exact[:3, :3] = 0
    exact[targets, range(3)] = signs
    exact[targets, 3] = np.where(signs < 0, shape - 1, 0)
    error = (to_pred - exact)[:3]
    corners = np.array([[*corner, 1] for corner in itertools.product(*((0, n - 1) for n in shape))])
    drift = np.abs(error @ corners.T).max(axis=0)
    if (
        np.abs(error[:, :3][:, shape > 1]).max(initial=0) > _STEP_NOISE
        or drift.min() > _NEAR_CORNER_NOISE
        or drift.max() > _FAR_CORNER_NOISE
    ):
        return None
    axes, flipped = np.argsort(targets).tolist(), np.flatnonzero(signs < 0).tolist()
    return Placement(spatial(pred.data).shape[1:], tuple(axes), tuple(flipped))


def _across_conventions(truth: Stored, pred: Stored, trust_grid: bool) -> Placement | None:
    """One side is a picture file, with rows first; the other may have x first."""
    other = pred if truth.kind == "picture" else truth
    shape, wanted = spatial(truth.data).shape[1:], spatial(pred.data).shape[1:]
    as_stored, swapped = Placement(wanted), Placement(wanted, (1, 0, 2))
    if other.kind == "array" or len(shape) != 2 or len(wanted) != 2:
        return as_stored
    if other.kind == "loaded picture" and not np.allclose(
        usable_affine(other), np.eye(4), atol=0.05
    ):
        return None
    if wanted[0] != wanted[1]:
        return as_stored if shape == wanted else swapped
    if other.kind == "loaded picture":
        return swapped
    if trust_grid or shape != wanted:
        return as_stored
    raise GridError(
        f"{truth.name} and {pred.name} are square, so it cannot be told whether the picture's rows "
        f"are the first or the second axis of {other.name}. Save both in one format, or pass "
        "--trust-grid if they are the first"
    )
