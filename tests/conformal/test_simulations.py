"""Each promise on a known population: it holds, and it is not much more than met.

A case is a few numbers, and its masks are drawn from them. So the chance that a margin holds for
a new case is known exactly, and only the calibration sets are random.
"""

import math
from functools import partial

import numpy as np
import pytest

import monai_consema
from monai_consema import add_margin, conformal_quantile
from tests import oracle

# Among so many small synthetic masks, some are equal by chance.
pytestmark = pytest.mark.filterwarnings("ignore:.*the very masks of another")

LEVELS = 100
RUNS = 250

# Along a row the ball's scores are the cross's, and come ten times sooner.
calibrate = partial(monai_consema.calibrate, element="ball")


def rows(*gaps):
    """A row per gap, far apart, in which the truth runs that far past the prediction."""
    pred, truth = np.zeros((2, 2 * len(gaps), LEVELS + 1), np.uint8)
    for index, gap in enumerate(gaps):
        pred[2 * index, 0] = truth[2 * index, : gap + 1] = index + 1
    return pred, truth


def margins(draw, runs=RUNS, **options):
    """The margins of many calibrations on nine cases, which give rank 8 at alpha = 0.2."""
    rng = np.random.default_rng(7)
    results = [calibrate([draw(rng) for _ in range(9)], alpha=0.2, **options) for _ in range(runs)]
    return np.array([result.margins["1"] for result in results])


def uniform(margin):
    """The chance that a gap from 0 to LEVELS - 1 is at most the margin."""
    return np.minimum((margin + 1) / LEVELS, 1)


def assert_nominal(coverages):
    # One rank lower gives 0.7, and one higher 0.9.
    assert np.mean(coverages) == pytest.approx(0.8, abs=0.03)


def test_the_quantile_gives_nominal_coverage_and_its_neighbours_do_not():
    draws = np.random.default_rng(0).random((4000, 19))
    chosen = np.array([conformal_quantile(scores, alpha=0.1) for scores in draws])
    assert chosen.mean() == pytest.approx(0.9, abs=0.005)
    ordered = np.sort(draws)
    ranks = (ordered == chosen[:, None]).argmax(axis=1)
    for step in (-1, 1):
        assert abs(ordered[np.arange(4000), ranks + step].mean() - 0.9) > 0.04


def test_masks_grown_by_the_margin_cover_at_the_nominal_level():
    rng = np.random.default_rng(1)
    found = margins(lambda rng: rows(rng.integers(LEVELS)), tau=1, element="cross")
    assert_nominal(uniform(found))
    tests = [(margin, rows(rng.integers(LEVELS))) for margin in found for _ in range(10)]
    assert_nominal([oracle.covers(add_margin(p, margin), y, 1) for margin, (p, y) in tests])


@pytest.mark.slow
def test_joint_covers_both_labels_at_once():
    def draw(rng):
        return rows(*rng.integers(LEVELS, size=2))

    assert_nominal(uniform(margins(draw, tau=1, joint=True)) ** 2)
    assert np.mean(uniform(margins(draw, 80, tau=1)) ** 2) < 0.72


@pytest.mark.slow
def test_per_lesion_finds_the_small_lesion_behind_the_large_one():
    def draw(rng):
        pred, truth = np.zeros((2, 12, LEVELS + 20), np.uint8)
        pred[:, :10] = truth[:, :10] = 1
        truth[5, 11 + rng.integers(LEVELS)] = 1
        return pred, truth

    assert_nominal(uniform(margins(draw, per_lesion=True) - 2))
    assert not margins(draw, 5).any()


def overhang(spill, gap=0):
    """The prediction spills past the truth on the left, and falls short on the right."""
    pred, truth = np.zeros((2, 1, 4 * LEVELS), np.uint8)
    pred[0, 1 : 2 * LEVELS] = truth[0, 1 + spill : 2 * LEVELS + gap] = 1
    return pred, truth


@pytest.mark.slow
def test_the_inner_core_is_pure_at_the_nominal_level():
    found = margins(lambda rng: overhang(rng.integers(LEVELS)), tau=1, side="inner")
    assert_nominal(uniform(found))


@pytest.mark.slow
def test_both_sides_hold_together():
    found = margins(lambda rng: overhang(*rng.integers(LEVELS, size=2)), tau=1, side="both")
    assert_nominal(uniform(found) ** 2)


@pytest.mark.slow
def test_subjects_count_once_however_many_scans_they_have():
    rng, subjects = np.random.default_rng(2), np.repeat(range(9), 2)
    by_subject, by_case = [], []
    for run in range(RUNS):
        pairs = [rows(gap) for gap in rng.integers(LEVELS, size=18)]
        by_subject.append(calibrate(pairs, alpha=0.2, tau=1, subjects=subjects).margins["1"])
        by_case += [calibrate(pairs, alpha=0.2, tau=1).margins["1"]] if run < 60 else []
    assert_nominal(uniform(np.array(by_subject)) ** 2)
    assert np.mean(uniform(np.array(by_case)) ** 2) < 0.76


@pytest.mark.slow
def test_each_group_gets_its_own_promise():
    rng, groups = np.random.default_rng(3), ["easy"] * 9 + ["hard"] * 9
    hard, pooled = [], []
    for run in range(RUNS):
        pairs = [rows(gap) for gap in (*rng.integers(3, size=9), *rng.integers(LEVELS, size=9))]
        calibration = calibrate(pairs, alpha=0.2, tau=1, groups=groups)
        assert calibration.for_group("easy").margins["1"] <= 2
        hard.append(calibration.for_group("hard").margins["1"])
        pooled += [calibrate(pairs, alpha=0.2, tau=1).margins["1"]] if run < 60 else []
    assert_nominal(uniform(np.array(hard)))
    assert np.mean(uniform(np.array(pooled))) < 0.76


def test_delta_bounds_the_share_of_calibrations_that_fall_short():
    draws = np.random.default_rng(4).random((2000, 60))
    chosen = np.array([conformal_quantile(scores, alpha=0.1, delta=0.1) for scores in draws])
    one_lower = np.where(draws < chosen[:, None], draws, 0).max(axis=1)
    assert np.mean(chosen < 0.9) <= 0.1 < np.mean(one_lower < 0.9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*do not touch")
def test_risk_control_bounds_the_mean_missed_share():
    def draw(rng):
        pred, truth = rows(0)
        truth[0] = 0
        truth[0, 1 + rng.integers(LEVELS)] = 1
        return pred, truth

    # All or nothing is missed, so the bound is tight, and without its + 1 the risk is 0.3.
    rng = np.random.default_rng(5)
    found = [calibrate([draw(rng) for _ in range(9)], alpha=0.2, risk=True) for _ in range(RUNS)]
    assert_nominal([uniform(result.margins["1"] - 1) for result in found])
    shy = [calibrate([draw(rng) for _ in range(12)], alpha=0.2, risk=True) for _ in range(RUNS)]
    # With twelve cases, dropping the + 1 would allow two misses, and a risk of 3/13.
    risk = 1 - np.mean([uniform(result.margins["1"] - 1) for result in shy])
    assert risk == pytest.approx(2 / 13, abs=0.025)


@pytest.mark.slow
def test_the_scaled_family_keeps_the_guarantee():
    def draw(rng):
        pred, truth = np.zeros((2, 1, 400), np.uint8)
        size = rng.integers(4, 100)
        pred[0, :size] = truth[0, : size + rng.integers(LEVELS)] = 1
        return pred, truth

    radii = np.sqrt(np.arange(4, 100) / math.pi)
    found = margins(draw, tau=1, family="scaled")
    assert_nominal(uniform(np.floor(found[:, None] * radii)))
