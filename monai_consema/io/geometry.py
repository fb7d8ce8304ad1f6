"""Grids: their spacing, and bringing a truth onto the prediction's without resampling."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from monai_consema.conformal.case import Grid
from monai_consema.conformal.sets import lengths_text
from monai_consema.errors import GridError, warn
from monai_consema.io.orientation import axis_codes
from monai_consema.io.stored import Stored
from monai_consema.morphology.parsing import parse_spacing
from monai_consema.morphology.patch import Array

# Two grids are one if, in voxels, their steps, their closest corners and their furthest corners
# are within these. That admits an affine rounded to three decimals, but no half-voxel shift.
_STEP_NOISE, _NEAR_CORNER_NOISE, _FAR_CORNER_NOISE = 5e-3, 0.1, 0.45


def spatial(data: Array) -> Array:
    """Channel-first data in which a volume of one slice is 2D."""
    return data[..., 0] if data.ndim == 4 and data.shape[3] == 1 else data


def grid_of(stored: Stored, spacing: Any = None) -> Grid:
    ndim = spatial(stored.data).ndim - 1
    axes = {"picture": "rows first", "loaded picture": "columns first"}.get(stored.kind)
    grid = Grid(ndim, axes=axes)
    if stored.affine is not None and stored.kind == "volume":
        columns = _usable(stored)[:3, :ndim]
        lengths = np.linalg.norm(columns, axis=0)
        cosines = (columns / lengths).T @ (columns / lengths) - np.eye(ndim)
        grid = Grid(ndim, tuple(lengths.tolist()), axis_codes(columns), float(abs(cosines).max()))
    if spacing is None:
        return grid
    given = parse_spacing(spacing, len(stored.shape) if np.size(spacing) > ndim else ndim)[:ndim]
    if grid.spacing and not np.allclose(given, grid.spacing, rtol=1e-3):
        warn(
            f"{stored.name}: using the given spacing, {lengths_text(given)}, in place of its own, "
            f"{lengths_text(grid.spacing)} mm"
        )
    return replace(grid, spacing=given)


def _usable(stored: Stored) -> Array:
    """The affine, with a third axis of unit length where the image has only one slice."""
    affine = np.array(stored.affine)
    if (*stored.shape, 1)[2] == 1 and np.isfinite(affine).all():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise GridError(f"{stored.name}: its affine is not valid: {affine[:3].tolist()}")
    return affine


def aligned(truth: Stored, pred: Stored, *, trust_grid: bool) -> Stored:
    """The truth with its axes flipped and swapped to be the prediction's."""
    if truth.kind == pred.kind == "volume":
        data = _through_affines(truth, pred)
    elif "picture" in (truth.kind, pred.kind) and truth.kind != pred.kind:
        data = _across_conventions(truth, pred, trust_grid)
    elif truth.kind == pred.kind == "loaded picture":
        data = truth.data if np.allclose(_usable(truth), _usable(pred), atol=0.05) else None
    else:
        data = truth.data
    wanted = spatial(pred.data).shape[1:]
    same_shape = spatial(truth.data).shape[1:] == wanted
    if data is None and trust_grid and same_shape:
        data = truth.data
    if data is None or spatial(data).shape[1:] != wanted:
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
    return replace(truth, data=data)


def _describe(stored: Stored) -> str:
    text = f"{stored.name}: shape {stored.shape}"
    if stored.affine is None:
        return text
    affine = _usable(stored)
    columns = affine[:3, : len(stored.shape)]
    text += (
        f", spacing {lengths_text(np.linalg.norm(columns, axis=0))}, axes {axis_codes(columns)}, "
        f"origin {(affine[:3, 3].round(3) + 0).tolist()}"
    )
    oblique = np.count_nonzero(columns.round(4)) > columns.shape[1]
    return text + (f", directions {(columns.T.round(4) + 0).tolist()}" if oblique else "")


def _through_affines(truth: Stored, pred: Stored) -> Array | None:
    to_pred = np.linalg.solve(_usable(pred), _usable(truth))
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
    data = truth.data if truth.data.ndim == 4 else truth.data[..., None]
    flipped = np.flip(data, tuple(1 + np.flatnonzero(signs < 0)))
    return flipped.transpose(0, *(1 + np.argsort(targets)))


def _across_conventions(truth: Stored, pred: Stored, trust_grid: bool) -> Array | None:
    """One side is a picture file, with rows first; the other may have x first."""
    other = pred if truth.kind == "picture" else truth
    data, wanted = spatial(truth.data), spatial(pred.data).shape[1:]
    if other.kind == "array" or data.ndim != 3 or len(wanted) != 2:
        return data
    if other.kind == "loaded picture" and not np.allclose(_usable(other), np.eye(4), atol=0.05):
        return None
    if wanted[0] != wanted[1]:
        return data if data.shape[1:] == wanted else data.swapaxes(1, 2)
    if other.kind == "loaded picture":
        return data.swapaxes(1, 2)
    if trust_grid or data.shape[1:] != wanted:
        return data
    raise GridError(
        f"{truth.name} and {pred.name} are square, so it cannot be told whether the picture's rows "
        f"are the first or the second axis of {other.name}. Save both in one format, or pass "
        "--trust-grid if they are the first"
    )
