"""The grid that a case lies on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monai_consema.errors import GridError, warn
from monai_consema.masks.orientation import axis_codes
from monai_consema.masks.stored import Stored, spatial
from monai_consema.morphology.element import Spacing
from monai_consema.morphology.parsing import parse_spacing
from monai_consema.morphology.patch import Array

#: Up to this cosine between axes, a ball is round to within 0.5%.
SHEAR_LIMIT = 5e-3


@dataclass(frozen=True)
class Grid:
    ndim: int
    #: In mm; None where the data has no spacing.
    spacing: Spacing | None = None
    #: Where the array's axes point, such as "RAS"; None where that is unknown.
    axes: str | None = None
    #: The largest cosine between two axes.
    shear: float = 0.0


def grid_of(stored: Stored, spacing: Any = None) -> Grid:
    ndim = spatial(stored.data).ndim - 1
    axes = {"picture": "rows first", "loaded picture": "columns first"}.get(stored.kind)
    grid = Grid(ndim, axes=axes)
    if stored.affine is not None and stored.kind == "volume":
        columns = usable_affine(stored)[:3, :ndim]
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


def usable_affine(stored: Stored) -> Array:
    """The affine, with a third axis of unit length where the image has only one slice."""
    affine = np.array(stored.affine)
    if (*stored.shape, 1)[2] == 1 and np.isfinite(affine).all():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise GridError(f"{stored.name}: its affine is not valid: {affine[:3].tolist()}")
    return affine


def lengths_text(lengths: Sequence[float]) -> str:
    return " x ".join(f"{length:.5g}" for length in lengths)


def check_shear(grid: Grid) -> None:
    if grid.shear > SHEAR_LIMIT:
        angle = np.degrees(np.arccos(min(grid.shear, 1)))
        raise GridError(
            f"its affine is sheared (two axes meet at {angle:.1f} degrees), so a ball in mm would "
            "not be round. Resample to an orthogonal grid, or use the element cross or cube"
        )
