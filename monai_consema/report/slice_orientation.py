"""How the slices of a case are turned for the eye."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from monai_consema.data.grid import Grid
from monai_consema.morphology.boxes import Array, Box, Shape, box_shape, padded


@dataclass(frozen=True)
class Plane:
    grid: Grid
    #: The axis along which the slices follow each other; None in 2D.
    across: int | None

    @classmethod
    def usual(cls, grid: Grid) -> Plane:
        """That of the acquired slices where they are thick, else the axial one."""
        flat = cls(grid, None)
        if grid.ndim == 2:
            return flat
        thinnest, middle, thickest = sorted(flat.spacing)
        if thickest > 1.2 * thinnest and middle < thickest:
            return cls(grid, int(np.argmax(flat.spacing)))
        return cls(grid, next((axis for axis, code in enumerate(flat.codes) if code in "SI"), 2))

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.grid.spacing or (1.0,) * self.grid.ndim

    @property
    def codes(self) -> str:
        """Where the axes point in the patient, if that is known."""
        return self.grid.axes if self.grid.axes and self.grid.axes.isupper() else ""

    @property
    def axes(self) -> tuple[int, int]:
        """Those of the rows, and of the columns."""
        rows, columns = (axis for axis in range(self.grid.ndim) if axis != self.across)
        # Files of volumes have x first and y upwards; pictures and bare arrays have rows first.
        if self.codes or self.grid.axes == "columns first":
            rows, columns = columns, rows
        return (columns, rows) if self.codes and self.codes[rows] in "LR" else (rows, columns)

    @property
    def slice_name(self) -> str:
        code = self.codes[self.across] if self.codes and self.across is not None else ""
        planes = {"LR": "sagittal ", "AP": "coronal ", "SI": "axial "}
        return "".join(name for pair, name in planes.items() if code and code in pair) + "slice"

    @property
    def letters(self) -> list[str]:
        """Where the right and the upper edge point, so that nobody has to guess left from right."""
        if not self.codes:
            return []
        up, right = (self.codes[axis] for axis in self.axes)
        return [right, {"P": "A", "I": "S"}.get(up, up)]

    def window(self, box: Box, shape: Shape) -> Box:
        """Square in mm, with some context around ``box``."""
        lengths = np.multiply(box_shape(box), self.spacing)
        side = 1.25 * lengths[list(self.axes)].max()
        reach = [
            math.ceil((side - length) / 2 / step) * (axis != self.across)
            for axis, (length, step) in enumerate(zip(lengths, self.spacing, strict=True))
        ]
        return padded(box, reach, shape)

    def stacked(self, array: Array) -> Array:
        """As slices of rows, from the top down."""
        stack = np.atleast_3d(array).transpose(
            2 if self.across is None else self.across, *self.axes
        )
        return stack[:, ::-1] if self.codes and self.codes[self.axes[0]] in "AS" else stack
