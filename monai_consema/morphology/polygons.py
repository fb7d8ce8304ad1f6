"""Polygons: filling them, comparing them, and tracing them round masks."""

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
from monai_consema.morphology.run_lengths import decode_runs

#: An outline is sampled at this many points.
_SAMPLES = 256
#: Polygons are compared along this many scanlines in each voxel.
_LINES_PER_VOXEL = 2


def _edges(polygons: Sequence[Array], planes: Array, box: Box) -> tuple[Array, Array, Array]:
    """Return each edge's plane and its two ends, the lower row first, all relative to the box."""
    first_plane, *corner = box_start(box)
    counts = np.array([len(polygon) for polygon in polygons])
    stops = np.cumsum(counts)
    starts = np.concatenate(polygons) - corner
    ends = np.roll(starts, -1, axis=0)
    ends[stops - 1] = starts[stops - counts]
    # In one order, the two sides of a keyhole's channel cross a row at the very same place.
    falling = starts[:, :1] > ends[:, :1]
    low, high = np.where(falling, ends, starts), np.where(falling, starts, ends)
    return np.repeat(planes - first_plane, counts), low, high


def _crossings(low: Array, high: Array, first: Array, stop: Array) -> tuple[Array, Array, Array]:
    """Return the edge, row and column of each crossing of an edge with its rows ``first:stop``."""
    edge, number = _numbered(stop - first)
    low, high, rows = low.take(edge, axis=0), high.take(edge, axis=0), first[edge] + number
    along = (rows - low[:, 0]) / (high[:, 0] - low[:, 0])
    return edge, rows, low[:, 1] + along * (high[:, 1] - low[:, 1])


def _numbered(counts: Array) -> tuple[Array, Array]:
    """Return each item's i and its number from 0, where each i has ``counts[i]`` items.

    For example, [2, 1] gives [0, 0, 1] and [0, 1, 0].
    """
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def filled(polygons: Sequence[Array], planes: Array, box: Box) -> Array:
    """Return the voxels of ``box`` whose centres lie inside the polygons, by the even-odd rule.

    The box's axes are planes, rows and columns, and ``planes`` has each polygon's, within the box.
    This is a scanline fill: a pixel is inside if an odd number of edges cross its row before it.
    """
    plane, low, high = _edges(polygons, planes, box)
    depth, height, width = box_shape(box)
    first, stop = (np.ceil(end[:, 0]).clip(0, height).astype(int) for end in (low, high))
    # From here on, there is one entry for each crossing of an edge with a row.
    edge, rows, columns = _crossings(low, high, first, stop)
    columns = np.ceil(columns).clip(0, width).astype(int)
    # Each row is crossed an even number of times, so the next one begins outside.
    crossings = np.sort((plane[edge] * height + rows) * width + columns)
    return decode_runs(crossings, depth * height * width).reshape(depth, height, width)


def on_outline(polygons: Sequence[Array], planes: Array, box: Box) -> Array:
    """Return the voxels of ``box`` whose centres lie on polygons that have whole coordinates.

    The arguments are as for ``filled``. The greatest common divisor of an edge's two extents is
    its number of steps between centres.
    """
    plane, low, high = (values.astype(int) for values in _edges(polygons, planes, box))
    parts = np.maximum(np.gcd(*(high - low).T), 1)
    edge, number = _numbered(parts + 1)
    points = low[edge] + (high - low)[edge] // parts[edge, None] * number[:, None]
    result = np.zeros(box_shape(box), bool)
    in_box = ((points >= 0) & (points < result.shape[1:])).all(axis=1)
    result[(plane[edge][in_box], *points[in_box].T)] = True
    return result


def partly_overlapping(polygons: Sequence[Array], planes: Array) -> Array:
    """Return the pairs of polygons on one plane that overlap, though neither holds the other.

    Each row has two indices. Areas are measured along scanlines, so a sliver may go unseen.
    """
    owners, starts, stops = _spans(polygons, planes)
    # A span meets each later one that starts before it stops.
    following = np.arange(1, len(starts) + 1)
    first, number = _numbered(np.maximum(np.searchsorted(starts, stops) - following, 0))
    second = following[first] + number
    lengths = np.minimum(stops[first], stops[second]) - starts[second]
    one, other = np.sort([owners[first], owners[second]], axis=0)
    keys, pair_numbers = np.unique(one * len(polygons) + other, return_inverse=True)
    pairs = np.column_stack(np.divmod(keys, len(polygons)))
    shared = np.bincount(pair_numbers, lengths, len(pairs))
    smaller = np.bincount(owners, stops - starts, len(polygons))[pairs].min(axis=1)
    rounding = 0.05
    return np.asarray(pairs[(shared > rounding) & (shared < smaller - rounding)])


def _spans(polygons: Sequence[Array], planes: Array) -> tuple[Array, Array, Array]:
    """Return the polygon, start and stop of each stretch of a scanline inside one, by their starts.

    All planes' scanlines are laid end to end, so one number gives a place.
    """
    owner, low, high = _edges(polygons, np.arange(len(polygons)), whole_box((1, 1, 1)))
    # The scanlines keep off the voxels' centres and edges, along which outlines often touch.
    corner = np.floor(np.minimum(low, high).min(axis=0)) - 0.5 / _LINES_PER_VOXEL
    low, high = ((end - corner) * (_LINES_PER_VOXEL, 1) for end in (low, high))
    height, width = np.ceil(np.maximum(low, high).max(axis=0)) + 1
    first, stop = (np.ceil(end[:, 0]).astype(int) for end in (low, high))
    edge, rows, columns = _crossings(low, high, first, stop)
    owner = owner[edge]
    places = (planes[owner] * height + rows) * width + columns
    # A polygon's outline enters and leaves a scanline in turn.
    order = np.lexsort((places, owner))
    enters, leaves = order[::2], order[1::2]
    by_start = np.argsort(places[enters])
    return owner[enters][by_start], places[enters][by_start], places[leaves][by_start]


def points_along(polygon: Array) -> Array:
    """Return points at even steps along a polygon's outline."""
    closed = np.concatenate([polygon, polygon[:1]])
    walked = np.concatenate([[0], np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum()])
    stops = np.linspace(0, walked[-1], _SAMPLES, endpoint=False)
    return np.column_stack([np.interp(stops, walked, values) for values in closed.T])


def depths_inside(points: Array, polygon: Array) -> Array:
    """Return each point's distance from a polygon's outline, which is negative outside it."""
    # As complex numbers, with a row for each point and a column for each edge.
    corners = polygon @ [1, 1j]
    edges = np.roll(corners, -1) - corners
    offsets = (points @ [1, 1j])[:, None] - corners
    turned = offsets * edges.conj()
    along = (turned.real / np.maximum(np.abs(edges) ** 2, 1e-18)).clip(0, 1)
    distances = np.abs(offsets - along * edges).min(axis=1)
    # The even-odd rule: count the edges that pass the point's height on one side of it.
    is_above = offsets.imag < 0
    passes = is_above != np.roll(is_above, -1, axis=1)
    crossings = (passes & (turned.imag * edges.imag > 0)).sum(axis=1)
    return np.asarray(np.where(crossings % 2 == 1, distances, -distances))


#: A mask's index in its stack, and a polygon.
Outline = tuple[int, Array]


def outlines(masks: Array, most_points: int) -> list[Outline]:
    """Return an outline for each part of each 2D mask in a stack, with its holes as keyholes.

    No two overlap, so a reader that unites them gets what one that goes by even-odd gets. Where one
    would be too long, its mask is cut in two.
    """
    traced = _outlines(masks)
    too_long = {index for index, polygon in traced if len(polygon) > most_points}
    result = [(index, polygon) for index, polygon in traced if index not in too_long]
    axis = int(np.argmax(masks.shape[1:]))
    for index in too_long:
        first_half, second_half = np.array_split(masks[index], 2, axis)
        second_start = np.eye(2)[axis] * first_half.shape[axis]
        for _, polygon in outlines(first_half[None], most_points):
            result.append((index, polygon))
        for _, polygon in outlines(second_half[None], most_points):
            result.append((index, polygon + second_start))
    return sorted(result, key=lambda outline: outline[0])


def _outlines(masks: Array) -> list[Outline]:
    """Trace the outlines along the pixels' edges, however long they get.

    The bends of an outline are where the mask's mixed second difference is not 0. Joining them in
    pairs, along rows and along columns in turn, gives the polygons.
    """
    padded = zeros_in_order(tuple(np.add(masks.shape, (0, 2, 2))), memory_order(masks), np.int8)
    padded[:, 1:-1, 1:-1] = masks
    # The sign of a bend. It is 2 or -2 where two pixels touch at a corner, and there are two bends.
    mixed = np.diff(np.diff(padded, axis=1), axis=2)
    places = CroppedMask(mixed.shape, whole_box(mixed.shape), mixed != 0).coordinates()
    # Columns count double, so that a keyhole's channel has room between two.
    bends = np.column_stack([*places, mixed[tuple(places)]]) * (1, 1, 2, 1)
    corners, cycles = _traced(bends)
    # A hole runs the other way round, so its first edge starts at the second of a pair.
    holes = [cycle for cycle in cycles if cycle[0] % 2]
    channels = [_channel(padded, *corners[hole[0] - 1]) for hole in holes]
    if channels:
        corners, cycles = _traced(np.vstack([bends, *channels]))
    corners[:, 2] //= 2
    result = []
    for cycle in map(np.array, cycles):
        # Corner i ^ 1 is the other end of i's edge. Edges across a channel have no length.
        starts = cycle[corners[cycle, 2] != corners[cycle ^ 1, 2]]
        points = np.column_stack([starts ^ 1, np.append(starts[1:], starts[0])]).ravel()
        result.append((int(corners[starts[0], 0]), corners[points, 1:] - 0.5))
    return result


def _channel(padded: Array, index: int, row: int, column: int) -> Array:
    """Return the bends of a slit of no width, from a hole's first corner up to the next outline."""
    beside = padded[index, : row + 1, column // 2 : column // 2 + 2]
    top = np.flatnonzero(beside.min(axis=1) == 0)[-1]
    ends = itertools.product((top, row), (column, column + 1))
    return np.array([(index, *end, sign) for end, sign in zip(ends, (-1, 1, 1, -1), strict=True)])


def _traced(bends: Array) -> tuple[Array, list[list[int]]]:
    """Join bends, which are rows of (mask, row, column, sign), into closed outlines.

    Return the corners, row by row, and for each outline those at which its edges along rows start.
    """
    shape = tuple(bends[:, :3].max(axis=0, initial=0) + 1)
    keys, owners = np.unique(np.ravel_multi_index(bends[:, :3].T, shape), return_inverse=True)
    sums = np.bincount(owners, bends[:, 3])
    counts = abs(sums).astype(int)
    keys, signs = keys.repeat(counts), sums.repeat(counts)
    index, row, column = np.unravel_index(keys, shape)
    # Of two at one place, each stays with its own pixel, so parts that only touch stay apart.
    numbers = np.arange(len(keys))
    by_column = np.lexsort((numbers * signs, (index * shape[2] + column) * shape[1] + row))
    along_column = np.empty_like(numbers)
    along_column[by_column] = by_column[numbers ^ 1]
    # Go along the row and then along the column. A corner that has been visited is marked with -1.
    following = along_column[numbers ^ 1].tolist()
    cycles = []
    for start in np.flatnonzero(signs > 0).tolist():
        cycle, corner = [], start
        while following[corner] >= 0:
            cycle.append(corner)
            next_corner = following[corner]
            following[corner] = -1
            corner = next_corner
        if cycle:
            cycles.append(cycle)
    return np.column_stack([index, row, column]), cycles


def bounding_boxes(polygons: Sequence[Array]) -> tuple[Array, Array]:
    """Return each polygon's lowest and highest coordinates, with a row for each polygon."""
    counts = np.array([len(polygon) for polygon in polygons])
    starts, points = np.cumsum(counts) - counts, np.concatenate(polygons)
    return np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
