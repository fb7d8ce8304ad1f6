"""The compiled pass of a Euclidean distance transform that also carries each site's ID.

It is the separable transform by lower envelopes of parabolas (Meijster, Roerdink and Hesselink,
2000). Sites are compared by their distance and then by their ID, so that ties go to the lowest.
Importing this module loads Numba, which takes a moment.
"""

from __future__ import annotations

import numpy as np

from monai_consema.morphology.boxes import Array
from monai_consema.morphology.compiling import compiled
from monai_consema.morphology.element import TOLERANCE

#: Squared distances within this factor of each other are a tie.
_TIE = (1 + TOLERANCE) ** 2


@compiled
def _wins(site: int, other: int, at: int, heights: Array, ids: Array, step: float) -> bool:
    """Return whether a line's voxel ``at`` goes to ``site`` rather than to ``other``."""
    to_site = heights[site] + ((at - site) * step) ** 2
    to_other = heights[other] + ((at - other) * step) ** 2
    if ids[site] < ids[other]:
        return bool(to_site <= to_other * _TIE)
    return bool(to_site * _TIE < to_other)


@compiled
def _first_win(site: int, earlier: int, heights: Array, ids: Array, step: float) -> int:
    """Return the first voxel of a line that ``site`` wins from an earlier one, or its length."""
    rise = (heights[site] - heights[earlier]) / step**2
    crossing = (rise / (site - earlier) + site + earlier) / 2
    # The crossing is only a first guess, since rounding and the IDs decide a tie.
    at = int(min(max(crossing, 0), len(heights)))
    while at > 0 and _wins(site, earlier, at - 1, heights, ids, step):
        at -= 1
    while at < len(heights) and not _wins(site, earlier, at, heights, ids, step):
        at += 1
    return at


@compiled
def spread_along_middle_axis(squares: Array, owners: Array, step: float) -> None:
    """Give each voxel the least squared distance along its line, and the ID that comes with it.

    Both arrays have three axes, and are changed in place. An owner of 0 is none yet.
    """
    length = squares.shape[1]
    sites, starts = np.empty(length, np.int64), np.empty(length, np.int64)
    heights, ids = np.empty(length), np.empty(length, owners.dtype)
    for before in range(squares.shape[0]):
        for after in range(squares.shape[2]):
            count = 0
            for site in range(length):
                heights[site], ids[site] = squares[before, site, after], owners[before, site, after]
                if not ids[site]:
                    continue
                while count and _wins(
                    site, sites[count - 1], starts[count - 1], heights, ids, step
                ):
                    count -= 1
                start = _first_win(site, sites[count - 1], heights, ids, step) if count else 0
                if start < length:
                    sites[count], starts[count] = site, start
                    count += 1

            stop = length
            for part in range(count - 1, -1, -1):
                site = sites[part]
                for at in range(starts[part], stop):
                    squares[before, at, after] = heights[site] + ((at - site) * step) ** 2
                    owners[before, at, after] = ids[site]
                stop = starts[part]
