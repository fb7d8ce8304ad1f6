"""Seeded simulations of the alarm, with 100 calibration cases."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from monai_consema.conformal import martingale
from monai_consema.conformal.martingale import rank_martingale

DRAWS = {
    "untied": lambda rng, size: rng.normal(size=size),
    "whole voxels": lambda rng, size: rng.poisson(2, size),
    "mostly 0, or infinite": lambda rng, size: rng.choice(
        [0, 1, np.inf], size, p=[0.85, 0.1, 0.05]
    ),
}


@pytest.mark.parametrize("longest_run", [2, 64])
def test_each_bet_is_fair(longest_run, monkeypatch):
    """Over every order of six values, the mean wealth is the stake; with ties it is less."""
    monkeypatch.setattr(martingale, "_LONGEST_RUN", longest_run)
    for values, is_fair in [(range(6), True), ([0, 0, 1, 1, 1, 2], False)]:
        bets = (rank_martingale(own[:2], own[2:], 1) for own in itertools.permutations(values))
        means = np.mean([np.exp(martingale.log_wealth) for martingale in bets], axis=0)
        assert means == pytest.approx(1) if is_fair else (means < 1).all()


@pytest.mark.parametrize(
    ("kind", "labels", "runs"),
    [
        ("untied", 1, 100),
        pytest.param("untied", 1, 1500, marks=pytest.mark.slow),
        pytest.param("untied", 4, 200, marks=pytest.mark.slow),
        ("whole voxels", 1, 40),
        ("mostly 0, or infinite", 2, 20),
    ],
)
def test_at_most_5_percent_false_alarms_in_2000_cases(kind, labels, runs):
    rng = np.random.default_rng(0)
    alarms = [
        any(
            rank_martingale(own[:100], own[100:], labels).alarm is not None
            for own in DRAWS[kind](rng, (labels, 2100)).tolist()
        )
        for _ in range(runs)
    ]
    assert np.mean(alarms) <= 0.05


@pytest.mark.parametrize(
    ("cases", "start", "failed"), [(9, 0, 0), (20, 0, 1), (20, 50, 2), (100, 900, 5)]
)
def test_a_dead_model_raises_the_alarm_though_its_scores_all_tie(cases, start, failed):
    scores = np.random.default_rng(0).normal(size=cases + start)
    scores[:failed] = np.inf
    martingale = rank_martingale(scores[:cases], [*scores[cases:], *[np.inf] * 15], 2)
    assert martingale.alarm is not None
    assert abs(martingale.start - start) <= 10


def test_so_does_one_that_fails_in_three_cases_of_ten():
    rng = np.random.default_rng(0)
    streams = np.where(rng.random((40, 150)) < 0.3, np.inf, rng.normal(size=(40, 150)))
    alarms = [rank_martingale(rng.normal(size=100), own, 1).alarm for own in streams]
    assert np.mean([alarm is not None for alarm in alarms]) > 0.9


@pytest.mark.parametrize("start", [0, 100, 1000])
@pytest.mark.parametrize(("coverage", "longest"), [(0.7, 50), (0.5, 20)])
@pytest.mark.parametrize("change", ["shift", "scale"])
def test_the_median_delay_and_the_likely_start(change, coverage, longest, start):
    rng, delays, starts = np.random.default_rng(1), [], []
    for _ in range(60):
        if change == "shift":
            scores = rng.normal(size=100 + start + 200)
            scores[100 + start :] += norm.ppf(0.9) - norm.ppf(coverage)
        else:
            scores = rng.exponential(size=100 + start + 200)
            scores[100 + start :] *= np.log(0.1) / np.log(1 - coverage)
        martingale = rank_martingale(scores[:100].tolist(), scores[100:].tolist(), 1)
        delays.append(np.inf if martingale.alarm is None else martingale.alarm + 1 - start)
        starts.append(np.inf if martingale.start is None else abs(martingale.start - start))
    assert 0 < np.median(delays) <= longest
    assert np.median(starts) <= 10
