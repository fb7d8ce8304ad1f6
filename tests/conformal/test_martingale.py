"""Seeded simulations of the alarm, with 100 calibration cases."""

import csv
import itertools

import numpy as np
import pytest
from scipy.stats import chisquare, norm

from monai_consema.conformal import martingale
from monai_consema.conformal.martingale import rank_martingale

DRAWS = {
    "untied": lambda rng, size: rng.normal(size=size),
    "all equal": lambda rng, size: np.zeros(size),
    "whole voxels": lambda rng, size: rng.poisson(2, size),
    "mostly 0, or infinite": lambda rng, size: rng.choice(
        [0, 1, np.inf], size, p=[0.85, 0.1, 0.05]
    ),
}


@pytest.mark.parametrize("longest_run", [2, 64])
def test_each_bet_is_fair(longest_run, monkeypatch):
    """Over every order of six values, the mean wealth is the stake."""
    monkeypatch.setattr(martingale, "_LONGEST_RUN", longest_run)
    orders = itertools.permutations(range(6))
    bets = [rank_martingale(own[:2], own[2:], 1, seed=0).log_wealth for own in orders]
    assert np.exp(bets).mean(axis=0) == pytest.approx(1)


@pytest.mark.parametrize("values", [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, np.inf, np.inf]])
def test_tied_values_get_independent_uniform_ranks(values):
    """So every bet is as fair as without ties."""
    rng, counts = np.random.default_rng(0), np.zeros((2, 3, 4))
    for seed in range(6000):
        first, *stream = rng.permutation(values)
        counts[tuple(martingale._ranks([first], stream, seed)[0])] += 1
    assert chisquare(counts.ravel()).pvalue > 0.001


def test_a_longer_stream_repeats_the_draws_of_a_shorter_one():
    reference, stream = np.random.default_rng(0).poisson(1, (2, 60)).tolist()
    whole = rank_martingale(reference, stream, 1, seed="a").log_wealth
    assert rank_martingale(reference, stream[:25], 1, seed="a").log_wealth == pytest.approx(
        whole[:25]
    )
    assert rank_martingale(reference, stream, 1, seed="b").log_wealth != pytest.approx(whole)


def test_the_hippocampus_scores_plus_one_voxel_raise_the_alarm(real_data):
    with (real_data / "hippocampus/scores.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["element"] == "cross"]
    scores = [int(row["tau_0.99"]) for row in rows if row["label"] == "1"]
    rng, alarms = np.random.default_rng(0), []
    for seed in range(60):
        reference, stream = rng.choice(scores, 100), rng.choice(scores, 200) + 1
        alarms.append(rank_martingale(reference, stream, 1, seed=seed).alarm)
    assert None not in alarms
    assert np.median(alarms) <= 13


@pytest.mark.parametrize(
    ("kind", "labels", "runs"),
    [
        ("untied", 1, 100),
        pytest.param("untied", 1, 1500, marks=pytest.mark.slow),
        pytest.param("untied", 4, 200, marks=pytest.mark.slow),
        ("whole voxels", 1, 60),
        pytest.param("whole voxels", 1, 1000, marks=pytest.mark.slow),
        pytest.param("all equal", 1, 1000, marks=pytest.mark.slow),
        pytest.param("mostly 0, or infinite", 2, 250, marks=pytest.mark.slow),
    ],
)
def test_at_most_5_percent_false_alarms_in_2000_cases(kind, labels, runs):
    rng = np.random.default_rng(0)
    alarms = [
        any(
            rank_martingale(own[:100], own[100:], labels, seed=f"{run} {label}").alarm is not None
            for label, own in enumerate(DRAWS[kind](rng, (labels, 2100)).tolist())
        )
        for run in range(runs)
    ]
    assert np.mean(alarms) <= 0.05


@pytest.mark.parametrize(
    ("cases", "start", "failed"), [(9, 0, 0), (20, 0, 1), (20, 50, 2), (100, 900, 5)]
)
def test_a_dead_model_raises_the_alarm_though_its_scores_all_tie(cases, start, failed):
    scores = np.random.default_rng(0).normal(size=cases + start)
    scores[:failed] = np.inf
    martingale = rank_martingale(scores[:cases], [*scores[cases:], *[np.inf] * 15], 2, seed=0)
    assert martingale.alarm is not None
    assert abs(martingale.start - start) <= 10


def test_so_does_one_that_fails_in_three_cases_of_ten():
    rng = np.random.default_rng(0)
    streams = np.where(rng.random((40, 150)) < 0.3, np.inf, rng.normal(size=(40, 150)))
    alarms = [
        rank_martingale(rng.normal(size=100), own, 1, seed=n).alarm for n, own in enumerate(streams)
    ]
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
        martingale = rank_martingale(scores[:100].tolist(), scores[100:].tolist(), 1, seed=0)
        delays.append(np.inf if martingale.alarm is None else martingale.alarm + 1 - start)
        starts.append(np.inf if martingale.start is None else abs(martingale.start - start))
    assert 0 < np.median(delays) <= longest
    assert np.median(starts) <= 10
