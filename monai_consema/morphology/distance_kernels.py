"""Compiled kernels for exact Euclidean distances, whose cost does not grow with the radius.

The method is the separable distance transform by lower envelopes of parabolas (Felzenszwalb and
Huttenlocher), on a mask that is stored as runs. Each plane z takes three passes:

1. Along z, the distance is found only in the columns that hold some of the mask.
2. Along y, an envelope spreads it, only at each x that holds some of the mask.
3. Along x, intervals are united, or a second envelope is read.

No pass keeps more than one plane.

Arrays are (z, y, x) with x fastest. Importing this module loads Numba, which takes a moment.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from monai_consema.morphology.boxes import Array
from monai_consema.morphology.compiling import compiled


class Columns(NamedTuple):
    """A mask as runs along z, in columns that are sorted by x and then by y."""

    xs: Array
    #: For each of ``xs``, its first column; and one more for the end.
    first_column: Array
    ys: Array
    #: For each column, its first run; and one more for the end.
    first_run: Array
    #: The first and the last z of each run.
    starts: Array
    ends: Array


def columns_of(mask: Array, origin: tuple[int, ...]) -> Columns:
    """Return a boolean mask as runs along z. ``origin`` is where it lies in the kernels' frame."""
    # Each change along z starts or ends a run. Plane by plane, no second volume is needed.
    _, height, width = mask.shape
    places, depths = [], []
    before = np.zeros((height, width), bool)
    for z, plane in enumerate([*mask, before]):
        places.append(np.flatnonzero(plane != before))
        depths.append(np.full(len(places[-1]), z + origin[0]))
        before = plane
    y, x = np.divmod(np.concatenate(places), width)
    order = np.argsort(x * height + y, kind="stable")
    x, y = x[order[::2]], y[order[::2]]
    z_changes = np.concatenate(depths)[order]
    first_run = np.flatnonzero(np.diff(x * height + y, prepend=-1))
    xs, first_column = np.unique(x[first_run], return_index=True)
    return Columns(
        xs + origin[2],
        np.append(first_column, len(first_run)),
        y[first_run] + origin[1],
        np.append(first_run, len(x)),
        z_changes[::2].copy(),
        z_changes[1::2] - 1,
    )


@compiled
def _along_z(
    mask: Columns, z: int, step: float, run: Array, nearest: Array, squares: Array
) -> None:
    """Write each column's nearest z to ``nearest``, and its squared distance to ``squares``.

    ``run`` holds each column's nearest run. It only moves on, so z must ascend from call to call.
    """
    for column in range(len(mask.ys)):
        at, last = run[column], mask.first_run[column + 1] - 1
        while at < last and mask.starts[at + 1] - z <= z - mask.ends[at]:
            at += 1
        run[column] = at
        nearest[column] = min(max(z, mask.starts[at]), mask.ends[at])
        squares[column] = ((z - nearest[column]) * step) ** 2


@compiled
def _envelope(
    places: Array,
    heights: Array,
    first: int,
    stop: int,
    step: float,
    limit: float,
    sites: Array,
    bounds: Array,
) -> int:
    """Find the lower envelope of the parabolas ``first`` to ``stop``, and return how many form it.

    Parabola i has its vertex at ``places[i]``, at ``heights[i]``. Those above ``limit`` are left
    out. ``sites`` gets the ones that are lowest somewhere, and ``bounds`` from where each is.
    """
    count, scale = 0, 1 / step**2
    for site in range(first, stop):
        if heights[site] > limit:
            continue
        bound = -np.inf
        while count:
            other = sites[count - 1]
            gap = places[site] - places[other]
            rise = (heights[site] - heights[other]) * scale
            bound = (rise / gap + places[site] + places[other]) / 2
            if bound > bounds[count - 1]:
                break
            count -= 1
        sites[count], bounds[count] = site, bound
        count += 1
    bounds[count] = np.inf
    return count


@compiled
def _span(
    place: int, height: float, low: float, high: float, step: float, limit: float, length: int
) -> tuple[int, int]:
    """Return the index range, between two bounds, in which a parabola may be within the limit."""
    reach = math.sqrt(limit - height) / step + 1
    start = math.ceil(min(max(low, place - reach, 0.0), length))
    return start, math.ceil(max(min(high, place + reach, length), 0.0))


@compiled
def fill_ball(mask: Columns, spacing: tuple[float, float, float], limit: float, out: Array) -> None:
    """Set each voxel of ``out`` whose squared distance from the mask is at most ``limit``."""
    depth, height, width = out.shape
    run, nearest, squares = mask.first_run[:-1].copy(), mask.ys.copy(), np.empty(len(mask.ys))
    sites, bounds = np.empty(height + 1, np.int64), np.empty(height + 1)
    # For each row, the interval that is still open.
    lows, highs = np.empty(height, np.int32), np.empty(height, np.int32)
    halves, per_x = np.empty(height, np.int32), 1 / spacing[2]
    for z in range(depth):
        _along_z(mask, z, spacing[0], run, nearest, squares)
        lows[:], highs[:] = 0, -1
        for index in range(len(mask.xs)):
            x = np.int32(mask.xs[index])
            first, stop = mask.first_column[index], mask.first_column[index + 1]
            top, bottom = height, 0
            for part in range(
                _envelope(mask.ys, squares, first, stop, spacing[1], limit, sites, bounds)
            ):
                y0, rest = mask.ys[sites[part]], squares[sites[part]]
                start, end = _span(
                    y0, rest, bounds[part], bounds[part + 1], spacing[1], limit, height
                )
                if start >= end:
                    continue
                if top < height:
                    halves[bottom:start] = -1
                top, bottom = min(top, start), end
                window = halves[start:end]
                for i in range(end - start):
                    left = limit - rest - ((start + i - y0) * spacing[1]) ** 2
                    window[i] = (
                        np.int32(min(math.sqrt(abs(left)) * per_x, width)) if left >= 0 else -1
                    )
            for y in range(top, bottom):
                if halves[y] < 0:
                    continue
                low, high = x - halves[y], x + halves[y]
                if low > highs[y] + 1:
                    out[z, y, max(lows[y], 0) : min(highs[y] + 1, width)] = 1
                    lows[y], highs[y] = low, high
                else:
                    lows[y], highs[y] = min(lows[y], low), max(highs[y], high)
        for y in range(height):
            out[z, y, max(lows[y], 0) : min(highs[y] + 1, width)] = 1


@compiled
def _along_y(
    mask: Columns,
    squares: Array,
    rows: Array,
    step: float,
    limit: float,
    heights: Array,
    owners: Array,
) -> None:
    """Find the least squared distance, and its column, for each ascending row and each x.

    They are written to ``heights`` and ``owners``.
    """
    sites, bounds = np.empty(len(mask.ys) + 1, np.int64), np.empty(len(mask.ys) + 1)
    for index in range(len(mask.xs)):
        first, stop = mask.first_column[index], mask.first_column[index + 1]
        if not _envelope(mask.ys, squares, first, stop, step, limit, sites, bounds):
            heights[: len(rows), index] = np.inf
            continue
        part = 0
        for row in range(len(rows)):
            while bounds[part + 1] < rows[row]:
                part += 1
            owners[row, index] = column = sites[part]
            heights[row, index] = squares[column] + ((rows[row] - mask.ys[column]) * step) ** 2


@compiled
def nearest_voxels(mask: Columns, spacing: tuple[float, float, float], voxels: Array) -> Array:
    """Return the mask's nearest voxel to each of ``voxels``, which are sorted rows (z, y, x)."""
    run, nearest, squares = mask.first_run[:-1].copy(), mask.ys.copy(), np.empty(len(mask.ys))
    most, count = voxels[:, 1].max() - voxels[:, 1].min() + 1, len(mask.xs)
    heights, owners = np.empty((most, count)), np.empty((most, count), np.int64)
    sites, bounds = np.empty(count + 1, np.int64), np.empty(count + 1)
    rows, result, at = np.empty(most, np.int64), np.empty_like(voxels), 0
    while at < len(voxels):
        z, stop, used = voxels[at, 0], at, 0
        while stop < len(voxels) and voxels[stop, 0] == z:
            if not used or rows[used - 1] != voxels[stop, 1]:
                rows[used] = voxels[stop, 1]
                used += 1
            stop += 1
        _along_z(mask, z, spacing[0], run, nearest, squares)
        _along_y(mask, squares, rows[:used], spacing[1], np.inf, heights, owners)
        for row in range(used):
            _envelope(mask.xs, heights[row], 0, count, spacing[2], np.inf, sites, bounds)
            part = 0
            while at < stop and voxels[at, 1] == rows[row]:
                while bounds[part + 1] < voxels[at, 2]:
                    part += 1
                column = owners[row, sites[part]]
                result[at, 0], result[at, 1] = nearest[column], mask.ys[column]
                result[at, 2] = mask.xs[sites[part]]
                at += 1
    return result


@compiled
def add_distances(
    mask: Columns, spacing: tuple[float, float, float], limit: float, weight: float, out: Array
) -> None:
    """Add each voxel's distance times ``weight`` to ``out``.

    Where the squared distance is beyond ``limit``, the voxel may become infinite instead.
    """
    depth, height, width = out.shape
    run, nearest, squares = mask.first_run[:-1].copy(), mask.ys.copy(), np.empty(len(mask.ys))
    count, rows = len(mask.xs), np.arange(height)
    heights, owners = np.empty((height, count)), np.empty((height, count), np.int64)
    sites, bounds = np.empty(count + 1, np.int64), np.empty(count + 1)
    for z in range(depth):
        _along_z(mask, z, spacing[0], run, nearest, squares)
        _along_y(mask, squares, rows, spacing[1], limit, heights, owners)
        for y in range(height):
            done = 0
            for part in range(
                _envelope(mask.xs, heights[y], 0, count, spacing[2], limit, sites, bounds)
            ):
                x0, rest = mask.xs[sites[part]], heights[y, sites[part]]
                start, end = _span(
                    x0, rest, bounds[part], bounds[part + 1], spacing[2], limit, width
                )
                if start >= end:
                    continue
                out[z, y, done:start] = np.inf
                for x in range(start, end):
                    out[z, y, x] += weight * math.sqrt(rest + ((x - x0) * spacing[2]) ** 2)
                done = end
            out[z, y, done:] = np.inf


@compiled
def count_within(
    mask: Columns,
    spacing: tuple[float, float, float],
    limits: Array,
    shape: tuple[int, int, int],
    stride: int,
) -> Array:
    """Count the voxels within each of the ascending squared ``limits``, and not the one before.

    It looks at one voxel in ``stride`` along y and x. Their places shift from plane to plane and
    row to row, so that no flat face falls between them.
    """
    depth, height, width = shape
    run, nearest, squares = mask.first_run[:-1].copy(), mask.ys.copy(), np.empty(len(mask.ys))
    count, limit, level = len(mask.xs), limits[-1], 0
    heights, owners = np.empty((height, count)), np.empty((height, count), np.int64)
    sites, bounds = np.empty(count + 1, np.int64), np.empty(count + 1)
    counts = np.zeros(len(limits), np.int64)
    for z in range(depth):
        _along_z(mask, z, spacing[0], run, nearest, squares)
        if squares.min() > limit:
            continue
        rows = np.arange(z % stride, height, stride)
        _along_y(mask, squares, rows, spacing[1], limit, heights, owners)
        for row in range(len(rows)):
            shift = (row + z // stride) % stride
            for part in range(
                _envelope(mask.xs, heights[row], 0, count, spacing[2], limit, sites, bounds)
            ):
                x0, rest = mask.xs[sites[part]], heights[row, sites[part]]
                start, end = _span(
                    x0, rest, bounds[part], bounds[part + 1], spacing[2], limit, width
                )
                for x in range(start + (shift - start) % stride, end, stride):
                    square = rest + ((x - x0) * spacing[2]) ** 2
                    if square <= limit:
                        while square > limits[level]:
                            level += 1
                        while level and square <= limits[level - 1]:
                            level -= 1
                        counts[level] += 1
    return counts
