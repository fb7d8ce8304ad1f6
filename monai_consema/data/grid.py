"""The grid that a case lies on: its spacing, its axes, and who states them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from monai_consema.data.orientation import axis_codes
from monai_consema.data.raw_image import GAP_ADVICE, RawImage, spatial
from monai_consema.errors import GridError, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import Spacing
from monai_consema.morphology.element_parsing import parse_spacing

#: Up to this cosine between axes, a ball is round to within 0.5%.
SHEAR_LIMIT = 5e-3


@dataclass(frozen=True)
class Grid:
    """The geometry of a case, with what is known about how far it can be trusted."""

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
    #: The end slices beyond which its series goes on, at another spacing.
    gaps: tuple[int, ...] = ()
    #: For a resampled tensor: the spacing that its file states.
    file_spacing: Spacing | None = None

    @property
    def voxel_size(self) -> float | None:
        """The volume of one voxel in ``volume_unit``, or None without a spacing."""
        if not self.spacing:
            return None
        per_unit = 1000 if self.ndim == 3 else 1
        return math.prod(self.spacing) / per_unit


def volume_unit(ndim: int) -> str:
    """Return the unit of volumes in 3D, or of areas in 2D."""
    return "mL" if ndim == 3 else "mm^2"


def grid_of(image: RawImage, spacing: Any = None) -> Grid:
    """Return an image's grid. A ``spacing`` from the user replaces the file's, with a warning."""
    shape = spatial(image.data).shape[1:]
    ndim = len(shape)
    grid = Grid(
        ndim,
        length=max(shape),
        size=math.prod(shape),
        caveat=image.caveat,
        cropped=bool(image.cropped),
        whole=image.cropped is False,
        gaps=image.gaps,
    )
    columns = np.eye(3, ndim) if image.affine is None else usable_affine(image)[:3, :ndim]
    lengths = np.linalg.norm(columns, axis=0)
    if image.kind == "volume":
        cosines = (columns / lengths).T @ (columns / lengths) - np.eye(ndim)
        grid = replace(
            grid,
            spacing=tuple(lengths.tolist()),
            axes=axis_codes(columns),
            shear=float(abs(cosines).max()),
            source="default" if image.placeholder else "file",
            file_spacing=image.file_spacing if image.resampled_by else None,
        )
    else:
        grid = replace(grid, scale=float(np.prod(lengths) ** (1 / ndim)))
    if image.kind == "picture":
        first_axis_is_x = abs(columns[:, 0]).argmax() == 0
        grid = replace(grid, axes="columns first" if first_axis_is_x else "rows first")
    if image.pixel_size:
        grid = replace(grid, spacing=_voxel_spacing(columns, image.pixel_size), source="file")
    if spacing is None:
        return grid
    given = _given_spacing(image, spacing, columns)
    if grid.source == "file" and not np.allclose(given, grid.spacing or 0, rtol=1e-3):
        warn(
            Message(
                image.name,
                f"using the given spacing, {lengths_text(given)}, in place of its own, "
                f"{lengths_text(grid.spacing or ())} mm",
            )
        )
    return replace(grid, spacing=given, source="user", caveat=None, file_spacing=None)


def _voxel_spacing(columns: Array, pixel_size: Sequence[float]) -> Spacing:
    """Return the spacing of voxels whose steps are ``columns``, in file pixels of that size."""
    sizes = np.array([*pixel_size, 1, 1][:3])
    return tuple(np.linalg.norm(sizes[:, None] * columns, axis=0).tolist())


def _given_spacing(image: RawImage, spacing: Any, columns: Array) -> Spacing:
    """Return the spacing along the image's axes, from the list or mapping that the user gave.

    For a file without spacing, the user's is that of the file's own pixels, however they were
    turned or resized since.
    """
    ndim = columns.shape[1]
    named = isinstance(spacing, Mapping)
    if named and set(spacing) not in ({"x", "y"}, {"x", "y", "z"}):
        raise GridError(f"spacing by name needs x and y, and in 3D z, not {spacing!r}")
    listed = [spacing[axis] for axis in sorted(spacing)] if named else spacing
    # A volume of one slice is 2D, but may be given three lengths.
    expected = len(image.shape) if np.size(listed) > ndim else ndim
    given = parse_spacing(listed, expected)[:ndim]
    if named and image.affine is None and image.caveat:
        raise GridError(
            f"its x and y are not known ({image.caveat}): give spacing as a list, in the order of "
            "its axes"
        )
    if image.kind == "volume" or image.affine is None:
        return given
    rows_come_first = image.kind == "picture" and not named
    result = _voxel_spacing(columns, given[::-1] if rows_come_first else given)
    if not named and not np.allclose(result, given):
        order = " (rows, then columns)" if rows_come_first else ""
        warn(
            f"the spacing {lengths_text(given)} is taken for that of each file's own pixels{order}"
            ", as in the commands, and not for the tensor's, which are turned or resized. To "
            "leave no doubt, give it by name: spacing={'x': ..., 'y': ...}"
        )
    return result


def usable_affine(image: RawImage) -> Array:
    """Return the image's affine, or refuse one that cannot be inverted.

    An image of one slice gets a third axis of unit length, at right angles to the slice.
    """
    affine = np.array(image.affine)
    has_one_slice = len(image.shape) == 2 or image.shape[2] == 1
    if has_one_slice and np.isfinite(affine).all():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise GridError(Message(image.name, f"its affine is not valid: {affine[:3].tolist()}"))
    return affine


def lengths_text(lengths: Sequence[float]) -> str:
    """Return lengths as in "0.8 x 0.8 x 2.5"."""
    return " x ".join(f"{length:.5g}" for length in lengths)


def check_lengths(grid: Grid, name: str, *, for_sets: bool = True) -> None:
    """Check that a margin in mm can be measured on this grid or, if not ``for_sets``, a volume.

    Refuse a sheared grid, and warn if the spacing may be wrong.
    """
    if grid.shear > SHEAR_LIMIT:
        angle = np.degrees(np.arccos(min(grid.shear, 1)))
        if for_sets:
            harm, other_way = "a ball in mm would not be round", "use the element cross or cube"
        else:
            harm, other_way = "its spacing gives no true sizes", "calibrate no volume interval"
        raise GridError(
            f"its affine is sheared (two axes meet at {angle:.1f} degrees), so {harm}. Resample to "
            f"an orthogonal grid, or {other_way}"
        )
    if grid.caveat and grid.spacing:
        warn(Message(name, f"{grid.caveat}. Going on with {lengths_text(grid.spacing)} mm"))


def check_clear_of_gaps(grid: Grid, mask: CroppedMask, name: str) -> None:
    """Refuse a prediction set that reaches a slice beyond which its scan goes on, but not its grid.

    The ground truth may lie there, within the margin, and would not be covered.
    """
    if not grid.gaps or mask.is_empty:
        return
    slices = mask.tight().box[2]
    if slices.start in grid.gaps or slices.stop - 1 in grid.gaps:
        raise GridError(
            f"the set of {name} reaches the end of the evenly spaced slices that hold it, where "
            f"the scan goes on, so it would be cut off. {GAP_ADVICE}"
        )
