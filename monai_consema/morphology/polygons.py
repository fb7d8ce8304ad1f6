"""From polygons to the pixels inside them. A pixel's centre has whole coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from monai_consema.morphology.cropped_mask import Array, Box, box_shape, box_start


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
