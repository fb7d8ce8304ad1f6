"""Converting between masks and polygons: filling polygons, and tracing the outlines of masks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from monai_consema.morphology.boxes import (
    Array,
    Box,
    box_shape,
    box_start,
    memory_order,
    whole_box,
    zeros_in_order,
)
from monai_consema.morphology.cropped_mask import CroppedMask


def _edges(polygons: Sequence[Array], box: Box) -> tuple[Array, Array]:
    """Both ends of each edge, within the box, and the lower first."""
    starts = np.concatenate(polygons) - box_start(box)
    ends = np.concatenate([np.roll(polygon, -1, axis=0) for polygon in polygons]) - box_start(box)
    # In one order, the two sides of a keyhole's channel cross a row at the very same place.
    falling = (starts[:, :1] > ends[:, :1]).repeat(2, axis=1)
    return np.where(falling, ends, starts), np.where(falling, starts, ends)


def _numbered(counts: Array) -> tuple[Array, Array]:
    """For ``counts[i]`` items of each i: that i, and the item's number from 0."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def filled(polygons: Sequence[Array], box: Box) -> Array:
    """The pixels of ``box`` whose centres lie inside by the even-odd rule."""
    (low, high), (height, width) = _edges(polygons, box), box_shape(box)
    first, stop = (np.ceil(end[:, 0]).clip(0, height).astype(int) for end in (low, high))
    edge, number = _numbered(stop - first)
    low, high, rows = low[edge], high[edge], first[edge] + number
    along = (rows - low[:, 0]) / (high[:, 0] - low[:, 0])
    columns = np.ceil(low[:, 1] + along * (high[:, 1] - low[:, 1])).clip(0, width).astype(int)
    crossings = np.bincount(rows * (width + 1) + columns, minlength=height * (width + 1))
    return np.asarray(crossings.reshape(height, width + 1).cumsum(axis=1)[:, :-1] % 2 == 1)


def on_outline(polygons: Sequence[Array], box: Box) -> Array:
    """The pixels of ``box`` whose centres lie on polygons that have whole coordinates."""
    low, high = (end.astype(int) for end in _edges(polygons, box))
    parts = np.maximum(np.gcd(*(high - low).T), 1)
    edge, number = _numbered(parts + 1)
    points = low[edge] + (high - low)[edge] // parts[edge, None] * number[:, None]
    result = np.zeros(box_shape(box), bool)
    result[tuple(points[((points >= 0) & (points < result.shape)).all(axis=1)].T)] = True
    return result


#: A mask's index in its stack, and a polygon.
Outline = tuple[int, Array]


def outlines(masks: Array, most_points: int) -> list[Outline]:
    """One for each part of each mask, with its holes as keyholes.

    No two overlap, so a reader that unites them gets what one that goes by even-odd gets. Where one
    would be too long, its mask is cut in two.
    """
    found = _outlines(masks)
    too_long = {index for index, polygon in found if len(polygon) > most_points}
    found = [outline for outline in found if outline[0] not in too_long]
    axis = int(np.argmax(masks.shape[1:]))
    for index in too_long:
        halves = np.array_split(masks[index], 2, axis)
        for half, move in zip(halves, (0, np.eye(2)[axis] * halves[0].shape[axis]), strict=True):
            found += [(index, own + move) for _, own in outlines(half[None], most_points)]
    return sorted(found, key=lambda outline: outline[0])


def _outlines(masks: Array) -> list[Outline]:
    padded = zeros_in_order(tuple(np.add(masks.shape, (0, 2, 2))), memory_order(masks), np.int8)
    padded[:, 1:-1, 1:-1] = masks
    # The sign of a bend. It is 2 or -2 where two pixels touch at a corner, and there are two bends.
    mixed = np.diff(np.diff(padded, axis=1), axis=2)
    places = CroppedMask(mixed.shape, whole_box(mixed.shape), mixed != 0).coordinates()
    # Columns count double, so that a keyhole's channel has room between two.
    bends = np.column_stack([*places, mixed[tuple(places)]]) * (1, 1, 2, 1)
    corners, cycles = _traced(bends)
    # A hole runs the other way round, so its first edge starts at the second of a pair.
    channels = [_channel(padded, *corners[first - 1]) for first, *_ in cycles if first % 2]
    if channels:
        corners, cycles = _traced(np.vstack([bends, *channels]))
    corners[:, 2] //= 2
    result = []
    for cycle in map(np.array, cycles):
        starts = cycle[corners[cycle, 2] != corners[cycle ^ 1, 2]]
        points = np.column_stack([starts ^ 1, np.append(starts[1:], starts[0])]).ravel()
        result.append((int(corners[starts[0], 0]), corners[points, 1:] - 0.5))
    return result


def _channel(padded: Array, index: int, row: int, column: int) -> Array:
    """The bends of a slit of no width, from a hole's first corner up to the next outline."""
    beside = padded[index, : row + 1, column // 2 : column // 2 + 2]
    top = np.flatnonzero(beside.min(axis=1) == 0)[-1]
    ends = itertools.product((top, row), (column, column + 1))
    return np.array([(index, *end, sign) for end, sign in zip(ends, (-1, 1, 1, -1), strict=True)])


def _traced(bends: Array) -> tuple[Array, list[list[int]]]:
    """The corners, row by row, and for each outline those at which its edges along rows start."""
    sides = tuple(bends[:, :3].max(axis=0, initial=0) + 1)
    keys, owners = np.unique(np.ravel_multi_index(bends[:, :3].T, sides), return_inverse=True)
    sums = np.bincount(owners, bends[:, 3])
    counts = abs(sums).astype(int)
    keys, signs = keys.repeat(counts), sums.repeat(counts)
    index, row, column = np.unravel_index(keys, sides)
    # Of two at one place, each stays with its own pixel, so parts that only touch stay apart.
    numbers = np.arange(len(keys))
    by_column = np.lexsort((numbers * signs, (index * sides[2] + column) * sides[1] + row))
    along_column = np.empty_like(numbers)
    along_column[by_column] = by_column[numbers ^ 1]
    following, cycles = along_column[numbers ^ 1].tolist(), []
    for start in np.flatnonzero(signs > 0).tolist():
        cycle, at = [], start
        while following[at] >= 0:
            cycle.append(at)
            following[at], at = -1, following[at]
        if cycle:
            cycles.append(cycle)
    return np.column_stack([index, row, column]), cycles
