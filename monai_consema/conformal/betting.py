"""Betting against "all values are drawn alike", as they come in.

Each new value then falls at a uniform rank among those before it. A gambler who bets on high ranks
at fair odds has a wealth that, by Ville's inequality, ever reaches W with a chance of at most 1/W.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monai_consema.morphology.patch import Array

#: A false alarm over all things watched has a chance of at most one in this.
ODDS = 20
#: This part of the stake is on a change that is there from the first value on. Half of the rest
#: is on one that begins within the horizon.
_FROM_THE_FIRST, _HORIZON = 0.2, 400


@dataclass(frozen=True)
class Bet:
    #: After each value, as a natural logarithm.
    log_wealth: Array
    #: The index of the value that raised the alarm, and of the first that had likely changed.
    alarm: int | None = None
    start: int | None = None


def bet_on_high_ranks(reference: Sequence[float], stream: Sequence[float], watched: int) -> Bet:
    """``watched`` is the number of bets that share the chance of a false alarm."""
    gains, steps = _log_gains(reference, stream), np.arange(len(stream) + 1)
    # For each value: the part of the stake that is kept for a change which begins there or later.
    kept = np.where(steps > 0, (1 - _FROM_THE_FIRST) * _HORIZON / (_HORIZON + steps), 1)
    totals = np.cumsum(gains, axis=0)
    before = totals - gains
    # Each start's stake, less all that was gained before it.
    entered = np.log(-np.diff(kept))[:, None] - before
    by_shift = np.logaddexp.accumulate(entered, axis=0) + totals
    in_play = np.logaddexp.reduce(by_shift, axis=1) - np.log(gains.shape[1])
    wealth = np.logaddexp(in_play, np.log(kept[1:]))
    reached = np.flatnonzero(wealth >= np.log(ODDS * watched))
    if not reached.size:
        return Bet(wealth)
    alarm = int(reached[0])
    # By the gains alone, since the stakes would pull it towards the first value.
    by_start = np.logaddexp.reduce(totals[alarm] - before[: alarm + 1], axis=1)
    return Bet(wealth, alarm, int(by_start.argmax()))


def _log_gains(reference: Sequence[float], stream: Sequence[float]) -> Array:
    """For each value and each bet. Each falls with the rank from the top, and has the mean 1."""
    known, above = sorted(reference), []
    for value in stream:
        # Ties count against the alarm, so that nothing is random.
        above.append(len(known) - bisect.bisect_left(known, value))
        bisect.insort(known, value)
    ranks = len(reference) + 1 + np.arange(len(stream))[:, None]
    high, low = (_changed((np.reshape(above, (-1, 1)) + step) / ranks) for step in (1, 0))
    return np.asarray(np.log(np.maximum(high - low, 1e-300) * ranks))


def _changed(share: Array) -> Array:
    """For each change that is bet on: how many values then lie in this top share of the old."""
    from scipy.special import ndtr, ndtri

    shifted = ndtr(ndtri(share) + np.array([0.25, 0.5, 0.75, 1, 1.5, 2.5]))
    with_outliers = share ** np.array([0.7, 0.5, 0.3])
    more_fail = np.interp(share, [0, 0.1, 1], [0, 0.4, 1])
    return np.hstack([shifted, with_outliers, more_fail])
