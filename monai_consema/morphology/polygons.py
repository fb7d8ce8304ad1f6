"""From polygons to the pixels inside them, and back. A pixel's centre has whole coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from monai_consema.morphology.patch import Array, Box, box_shape, box_start

#: Along the two axes, for each direction of an edge. The next direction is a turn to the inside.
_STEPS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])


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


def outlines(mask: Array, most_points: int) -> list[Array]:
    """Along the pixels' edges, one for each part, with its holes as keyholes.

    No two overlap, so a reader that unites them gets what one that goes by even-odd gets. Where one
    would be too long, the mask is cut in two.
    """
    found = _outlines(np.pad(mask, 1))
    if all(len(polygon) <= most_points for polygon in found):
        return found
    axis = int(np.argmax(mask.shape))
    first, second = np.array_split(mask, 2, axis)
    move = np.eye(2)[axis] * first.shape[axis]
    return [*outlines(first, most_points), *(p + move for p in outlines(second, most_points))]


def _outlines(mask: Array) -> list[Array]:
    """``mask`` has an empty border. The corner (i, j) lies between its rows i and i + 1."""
    before, after, left, right = mask[:-1], mask[1:], np.s_[:, :-1], np.s_[:, 1:]
    # For each direction: whether an edge leaves each corner that way.
    leaves = np.stack(
        [
            after[right] > before[right],
            after[left] > after[right],
            before[left] > after[left],
            before[right] > before[left],
        ]
    )
    _cut_keyholes(mask, leaves)
    edges = np.flatnonzero(leaves)
    directions, *place = np.unravel_index(edges, leaves.shape)
    corners = np.column_stack(place)
    ends = tuple((corners + _STEPS[directions]).T)
    # Turning to the inside first keeps pixels apart that only touch at a corner.
    turns = (directions + np.array([[1], [0], [3]])) % 4
    onward = np.choose(leaves[(turns, *ends)].argmax(axis=0), turns)
    following = np.searchsorted(edges, np.ravel_multi_index((onward, *ends), leaves.shape))
    bends, nexts, polygons = onward != directions, following.tolist(), []
    for start in range(len(edges)):
        cycle, at = [], start
        while nexts[at] >= 0:
            cycle.append(at)
            nexts[at], at = -1, nexts[at]
        if cycle:
            polygons.append(corners[following[cycle][bends[cycle]]] - 0.5)
    return polygons


def _cut_keyholes(mask: Array, leaves: Array) -> None:
    """From each hole's first corner straight up, there and back, to the next outline."""
    from scipy.ndimage import label

    background, count = label(~mask, np.ones((3, 3)))
    firsts = np.unique(background, return_index=True)[1][2:] if count > 1 else ()
    for row, column in zip(*np.divmod(firsts, mask.shape[1]), strict=True):
        top = np.flatnonzero(~mask[:row, column - 1 : column + 1].all(axis=1))[-1]
        leaves[1, top : row - 1, column - 1] = leaves[3, top + 1 : row, column - 1] = True
