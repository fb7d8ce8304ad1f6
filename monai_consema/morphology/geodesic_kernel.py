"""The compiled search for the cheapest paths from a mask.

It is Dijkstra's algorithm, with Dinitz's batches in place of a heap. No step is cheaper than the
shortest one, so all voxels within that of the lowest open level are final at once. A level is the
least of its paths' sums, whatever the order of the search, so it does not depend on when the search
stops.

All arrays are flat. Importing this module loads Numba, which takes a moment.
"""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Array
from monai_consema.morphology.compiling import compiled


@compiled
def spread(
    levels: Array,
    bins: Array,
    costs: Array,
    steps: tuple[Array, Array],
    sources: Array,
    limit: float,
    targets: Array,
    needed: int,
) -> float:
    """Lower ``levels`` to the cost of the cheapest path from ``sources``.

    It stops at ``limit``, or once ``needed`` of the ``targets`` are reached. Return the level up to
    which all are then exact. Those above it may be overstated.

    Args:
        levels: 0 in the mask and in a rim round the box, which no path enters; otherwise infinite.
        bins: each voxel's index into ``costs``.
        costs: per unit of length, and at least 1.
        steps: the offsets to a voxel's neighbours, and their lengths.
        sources: the voxels at which paths start.
        limit: the greatest level that is wanted.
        targets: whether each voxel is one.
        needed: how many targets are enough.
    """
    offsets, lengths = steps
    shortest = lengths.min()
    open_voxels, count, reached = sources.copy(), len(sources), 0
    batch = np.empty_like(open_voxels)
    while count:
        lowest = np.inf
        for voxel in open_voxels[:count]:
            lowest = min(lowest, levels[voxel])
        if reached >= needed:
            return lowest

        size = kept = 0
        for voxel in open_voxels[:count]:
            if levels[voxel] <= lowest + shortest:
                batch[size] = voxel
                size += 1
            else:
                open_voxels[kept] = voxel
                kept += 1
        count = kept
        # In the order of memory, neighbours are found in the processor's cache.
        final = np.sort(batch[:size])

        for voxel in final:
            if count + len(offsets) > len(open_voxels):
                open_voxels = np.concatenate((open_voxels, open_voxels, offsets))
                batch = np.empty_like(open_voxels)
            reached += targets[voxel]
            level, cost = levels[voxel], costs[bins[voxel]]
            for step in range(len(offsets)):
                neighbour = voxel + offsets[step]
                so_far = levels[neighbour]
                if so_far <= level:
                    continue
                through = level + lengths[step] * (cost + costs[bins[neighbour]]) / 2
                if through < so_far and through <= limit:
                    levels[neighbour] = through
                    if so_far == np.inf:
                        open_voxels[count] = neighbour
                        count += 1
    return limit
