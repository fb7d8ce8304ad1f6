"""Choosing the plane in which a case is sliced, and turning its slices upright."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from monai_consema.data.grid import Grid
from monai_consema.morphology.boxes import Array, Box, Shape, box_shape, padded


@dataclass(frozen=True)
class Plane:
    """The plane of a grid's slices, and how they are laid on the screen."""

    grid: Grid
    #: The axis along which the slices follow each other; None in 2D.
    across: int | None

    @classmethod
    def usual(cls, grid: Grid) -> Plane:
        """Return the plane of the acquired slices where they are thick, and else the axial one.

        A spacing of (1, 5, 1) mm is sliced along axis 1. An even spacing without anatomical axes is
        sliced along the last.
        """
        flat = cls(grid, None)
        if grid.ndim == 2:
            return flat
        thinnest, middle, thickest = sorted(flat.spacing)
        if thickest > 1.2 * thinnest and middle < thickest:
            return cls(grid, int(np.argmax(flat.spacing)))
        for axis, code in enumerate(flat.codes):
            if code in "SI":
                return cls(grid, axis)
        return cls(grid, 2)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The grid's spacing, or ones if it has none."""
        return self.grid.spacing or (1.0,) * self.grid.ndim

    @property
    def codes(self) -> str:
        """Where the axes point in the patient, as in "RAS"; "" if that is unknown."""
        return self.grid.axes if self.grid.axes and self.grid.axes.isupper() else ""

    @property
    def axes(self) -> tuple[int, int]:
        """The grid's axes that run along the picture's height and its width."""
        rows, columns = (axis for axis in range(self.grid.ndim) if axis != self.across)
        # Files of volumes have x first and y upwards; pictures and bare arrays have rows first.
        if self.codes or self.grid.axes == "columns first":
            rows, columns = columns, rows
        if self.codes and self.codes[rows] in "LR":
            return columns, rows
        return rows, columns

    @property
    def slice_name(self) -> str:
        """A name such as "axial slice", or only "slice" if the axes are unknown."""
        if self.codes and self.across is not None:
            for directions, name in (("LR", "sagittal"), ("AP", "coronal"), ("SI", "axial")):
                if self.codes[self.across] in directions:
                    return f"{name} slice"
        return "slice"

    @property
    def letters(self) -> list[str]:
        """The directions of the right and upper edges, so that nobody has to guess them."""
        if not self.codes:
            return []
        up, right = (self.codes[axis] for axis in self.axes)
        return [right, {"P": "A", "I": "S"}.get(up, up)]

    def window(self, box: Box, shape: Shape) -> Box:
        """Widen ``box`` in the plane to a square in mm, with some context, within the image."""
        lengths = np.multiply(box_shape(box), self.spacing)
        window_length = 1.25 * lengths[list(self.axes)].max()
        padding = []
        for axis, (length, step) in enumerate(zip(lengths, self.spacing, strict=True)):
            if axis == self.across:
                padding.append(0)
            else:
                padding.append(math.ceil((window_length - length) / 2 / step))
        return padded(box, padding, shape)

    def stacked(self, array: Array) -> Array:
        """Return the array as (slice, row, column), with the rows from the top down."""
        across = 2 if self.across is None else self.across
        stack = np.atleast_3d(array).transpose(across, *self.axes)
        rows_run_upwards = self.codes and self.codes[self.axes[0]] in "AS"
        return stack[:, ::-1] if rows_run_upwards else stack
