"""A conformal test martingale: a running test of whether values are exchangeable.

If they are, each new value falls at a uniform rank among those before it. The martingale is the
wealth of a gambler who bets on high ranks at fair odds. By Ville's inequality, it ever reaches W
with a chance of at most 1/W. The stake is spread over the kinds, sizes and starts of a change.
"""

from __future__ import annotations

import bisect
import itertools
import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.morphology.boxes import Array

#: A false alarm over all things watched has a chance of at most one in this.
ODDS = 20
#: This part of the stake is on a change that is there from the first value on. Half of the rest
#: is on one that begins within the horizon.
_FROM_THE_FIRST, _HORIZON = 0.2, 400
#: This part is on a run of failures, and is left as it stands after so many values.
_ON_RUNS, _LONGEST_RUN = 0.2, 64


@dataclass(frozen=True)
class Martingale:
    """The evidence against exchangeability over time, and where it raised the alarm."""

    #: After each value, as a natural logarithm.
    log_wealth: Array
    #: The index of the value that raised the alarm, and of the first that had likely changed.
    alarm: int | None = None
    start: int | None = None


def rank_martingale(
    reference: Sequence[float], stream: Sequence[float], watched: int, *, seed: int | str
) -> Martingale:
    """Test a stream of values against a reference, for a drift towards higher ones.

    ``watched`` is the number of martingales that share the chance of a false alarm. ``seed`` fixes
    the draws that break ties. That chance is over the draws too, so it should differ between
    references.
    """
    above, ranks = _ranks(reference, stream, seed)
    steps = np.arange(len(stream) + 1)
    # For each value: the part of the stake that is kept for a change which begins there or later.
    kept = np.where(steps > 0, (1 - _FROM_THE_FIRST) * _HORIZON / (_HORIZON + steps), 1)
    stakes, gains, runs = -np.diff(kept), _log_gains(above, ranks), _run_gains(above, ranks)
    totals = np.cumsum(gains, axis=0)
    before = totals - gains
    by_change = np.logaddexp.accumulate(np.log(stakes)[:, None] - before, axis=0) + totals
    on_changes = np.logaddexp.reduce(by_change, axis=1) + np.log((1 - _ON_RUNS) / gains.shape[1])
    wealth = np.logaddexp(
        on_changes, np.log(kept[1:] + _ON_RUNS * _in_runs(stakes[:, None] * runs))
    )
    reached = np.flatnonzero(wealth >= np.log(ODDS * watched))
    if not reached.size:
        return Martingale(wealth)
    alarm = int(reached[0])
    return Martingale(wealth, alarm, _start_of_change(gains[: alarm + 1], runs))


def likely_start(reference: Sequence[float], stream: Sequence[float], *, seed: int | str) -> int:
    """Return the index at which a change likely began, given that the last value is of it."""
    above, ranks = _ranks(reference, stream, seed)
    return _start_of_change(_log_gains(above, ranks), _run_gains(above, ranks))


def _start_of_change(gains: Array, runs: Array) -> int:
    """Return the index from which the bets have gained the most, up to the last of ``gains``.

    It goes by the gains alone, since the stakes would pull it towards the first value.
    """
    starts, last = np.arange(len(gains)), len(gains) - 1
    totals = np.cumsum(gains, axis=0)
    by_start = np.logaddexp(
        np.logaddexp.reduce(totals[last] - (totals - gains), axis=1) - np.log(gains.shape[1]),
        np.log(runs[starts, np.minimum(last - starts, _LONGEST_RUN - 1)]),
    )
    return int(by_start.argmax())


def _ranks(
    reference: Sequence[float], stream: Sequence[float], seed: int | str
) -> tuple[Array, Array]:
    """Return how many earlier values rank above each, and how many ranks it could take.

    A value takes a random place among its equals, as in a smoothed conformal p-value, so its rank
    is uniform in spite of ties. The n-th value always gets the n-th draw.
    """
    # Unlike NumPy, Python promises the same draws from random() in every version.
    draws = random.Random(seed)
    known, above = sorted(reference), []
    for value in stream:
        start, stop = bisect.bisect_left(known, value), bisect.bisect_right(known, value)
        higher, equal = len(known) - stop, stop - start
        above.append(higher + int(draws.random() * (equal + 1)))
        known.insert(stop, value)
    return np.array(above, int), len(reference) + 1 + np.arange(len(stream))


def _run_gains(above: Array, ranks: Array) -> Array:
    """Return, by start and length, the gain of betting that a share of the values are the worst.

    Failures such as empty predictions tie with each other, and so sink in rank as they go on. These
    bets are on as many top ranks as the run should have filled by then.
    """
    lags = np.arange(_LONGEST_RUN)
    places = np.minimum(np.arange(len(above))[:, None] + lags, len(above) - 1)
    rank, count, gains = above[places], ranks[places], []
    for failing, failed_before in itertools.product((0.95, 0.6, 0.3), (0, 0.1)):
        in_run = failing * lags + 1.5 * np.sqrt(failing * (1 - failing) * lags)
        top = np.ceil(1 + failed_before * ranks[:, None] + in_run).clip(max=count - 1)
        share = top / count
        staked = np.maximum(share, failing)
        gain = np.where(rank < top, staked / share, (1 - staked) / (1 - share))
        gains.append(np.cumprod(gain, axis=1))
    return np.asarray(np.mean(gains, axis=0))


def _in_runs(wealth: Array) -> Array:
    """Return the total wealth after each value, from each start's at each length of its run."""
    total = np.zeros(len(wealth) + _LONGEST_RUN)
    for lag in range(_LONGEST_RUN):
        total[lag : lag + len(wealth)] += wealth[:, lag]
    total[_LONGEST_RUN:] += np.cumsum(wealth[:, -1])
    return total[: len(wealth)]


def _log_gains(above: Array, ranks: Array) -> Array:
    """Return the log of the betting function, for each value and each change that is bet on.

    Each function falls with the rank from the top, and has the mean 1.
    """
    high, low = (_changed(((above + step) / ranks)[:, None]) for step in (1, 0))
    return np.asarray(np.log(np.maximum(high - low, 1e-300) * ranks[:, None]))


def _changed(share: Array) -> Array:
    """Return the share of values that each change puts into this top share of the old ones."""
    from scipy.special import ndtr, ndtri

    shifted = ndtr(ndtri(share) + np.array([0.25, 0.5, 0.75, 1, 1.5, 2.5]))
    with_outliers = share ** np.array([0.7, 0.5, 0.3])
    more_fail = np.interp(share, [0, 0.1, 1], [0, 0.4, 1])
    return np.hstack([shifted, with_outliers, more_fail])
