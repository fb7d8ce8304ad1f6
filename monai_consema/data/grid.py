"""The grid that a case lies on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monai_consema.data.orientation import axis_codes
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.errors import GridError, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.element import Spacing
from monai_consema.morphology.parsing import parse_spacing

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
    #: Who states the spacing: the "file", the "truth", the "user", or a library's "default".
    source: str | None = None
    #: The number of voxels along the longest axis.
    length: int = 0
    #: The number of all its voxels.
    size: int = 0
    #: How many of its file's pixels a voxel spans, after resizing; where there is no spacing.
    scale: float = 1.0
    #: Why the spacing may be wrong.
    caveat: str | None = None
    #: The prediction's file holds only a part of its image.
    cropped: bool = False
    #: It is known to hold all of it.
    whole: bool = False
    #: For a resampled tensor: the spacing that its file states.
    file_spacing: Spacing | None = None

    @property
    def voxel_size(self) -> float | None:
        """In ``volume_unit``."""
        return math.prod(self.spacing) / (1000 if self.ndim == 3 else 1) if self.spacing else None


def volume_unit(ndim: int) -> str:
    return "mL" if ndim == 3 else "mm^2"


def grid_of(stored: RawImage, spacing: Any = None) -> Grid:
    shape = spatial(stored.data).shape[1:]
    ndim = len(shape)
    grid = Grid(
        ndim,
        length=max(shape),
        size=math.prod(shape),
        caveat=stored.caveat,
        cropped=bool(stored.cropped),
        whole=stored.cropped is False,
    )
    columns = np.eye(3, ndim) if stored.affine is None else usable_affine(stored)[:3, :ndim]
    lengths = np.linalg.norm(columns, axis=0)
    if stored.kind == "volume":
        cosines = (columns / lengths).T @ (columns / lengths) - np.eye(ndim)
        grid = replace(
            grid,
            spacing=tuple(lengths.tolist()),
            axes=axis_codes(columns),
            shear=float(abs(cosines).max()),
            source="default" if stored.placeholder else "file",
            file_spacing=stored.file_spacing if stored.resampled_by else None,
        )
    else:
        grid = replace(grid, scale=float(np.prod(lengths) ** (1 / ndim)))
    if stored.kind == "picture":
        grid = replace(
            grid, axes="columns first" if abs(columns[:, 0]).argmax() == 0 else "rows first"
        )
    if stored.pixel_size:
        grid = replace(grid, spacing=_spanned(columns, stored.pixel_size), source="file")
    if spacing is None:
        return grid
    given = _given_spacing(stored, spacing, columns)
    if grid.source == "file" and not np.allclose(given, grid.spacing or 0, rtol=1e-3):
        warn(
            Message(
                stored.name,
                f"using the given spacing, {lengths_text(given)}, in place of its own, "
                f"{lengths_text(grid.spacing or ())} mm",
            )
        )
    return replace(grid, spacing=given, source="user", caveat=None, file_spacing=None)


def _spanned(columns: Array, pixel_size: Sequence[float]) -> Spacing:
    sizes = np.array([*pixel_size, 1, 1][:3])
    return tuple(np.linalg.norm(sizes[:, None] * columns, axis=0).tolist())


def _given_spacing(stored: RawImage, spacing: Any, columns: Array) -> Spacing:
    """A file without spacing is given that of its own pixels, however it was turned or resized."""
    ndim, named = columns.shape[1], isinstance(spacing, Mapping)
    if named and set(spacing) not in ({"x", "y"}, {"x", "y", "z"}):
        raise GridError(f"spacing by name needs x and y, and in 3D z, not {spacing!r}")
    listed = [spacing[axis] for axis in sorted(spacing)] if named else spacing
    given = parse_spacing(listed, len(stored.shape) if np.size(listed) > ndim else ndim)[:ndim]
    if named and stored.affine is None and stored.caveat:
        raise GridError(
            f"its x and y are not known ({stored.caveat}): give spacing as a list, in the order of "
            "its axes"
        )
    if stored.kind == "volume" or stored.affine is None:
        return given
    rows_come_first = stored.kind == "picture" and not named
    result = _spanned(columns, given[::-1] if rows_come_first else given)
    if not named and not np.allclose(result, given):
        order = " (rows, then columns)" * rows_come_first
        warn(
            f"the spacing {lengths_text(given)} is taken for that of each file's own pixels{order}"
            ", as in the commands, and not for the tensor's, which are turned or resized. To "
            "leave no doubt, give it by name: spacing={'x': ..., 'y': ...}"
        )
    return result


def usable_affine(stored: RawImage) -> Array:
    """The affine, with a third axis of unit length where the image has only one slice."""
    affine = np.array(stored.affine)
    if (*stored.shape, 1)[2] == 1 and np.isfinite(affine).all():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise GridError(Message(stored.name, f"its affine is not valid: {affine[:3].tolist()}"))
    return affine


def lengths_text(lengths: Sequence[float]) -> str:
    return " x ".join(f"{length:.5g}" for length in lengths)


def check_lengths(grid: Grid, name: str) -> None:
    """For a margin that depends on the spacing."""
    if grid.shear > SHEAR_LIMIT:
        angle = np.degrees(np.arccos(min(grid.shear, 1)))
        raise GridError(
            f"its affine is sheared (two axes meet at {angle:.1f} degrees), so a ball in mm would "
            "not be round. Resample to an orthogonal grid, or use the element cross or cube"
        )
    if grid.caveat and grid.spacing:
        warn(Message(name, f"{grid.caveat}. Going on with {lengths_text(grid.spacing)} mm"))
