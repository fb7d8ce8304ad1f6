"""The family guided on arrays, against scikit-image's cheapest paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import (
    ConsemaError,
    ConsemaWarning,
    add_margin,
    calibrate,
    nonconformity_score,
    study,
)
from tests import cohorts, oracle


@st.composite
def cases(draw):
    """Specks or blobs in 2D or 3D, with a scan of up to five channels and any memory order."""
    rng = np.random.default_rng(draw(st.integers(0, 10_000)))
    shape = tuple(rng.integers(5, 14, draw(st.sampled_from([2, 3]))))
    pred = rng.random(shape) < draw(st.sampled_from([0, 0.02, 0.3, 0.8, 1]))
    truth = rng.random(shape) < 0.4
    truth.flat[0] = True
    scan = rng.normal(size=(draw(st.integers(1, 5)), *shape)) + 2 * truth
    if draw(st.booleans()):
        pred, scan = np.asfortranarray(pred), np.asfortranarray(scan)
    return pred, truth, scan, tuple(rng.choice([0.3, 1, 1.7, 5], len(shape)))


@given(cases(), st.sampled_from([0.5, 0.9, 1]))
def test_scores_and_sets_follow_the_cheapest_paths(case, tau):
    pred, truth, scan, spacing = case
    options = {"family": "guided", "image": scan, "spacing": spacing}
    levels = oracle.guided_levels(pred, scan, spacing)
    score = nonconformity_score(pred, truth, tau=tau, **options)
    assert score == pytest.approx(oracle.score_of(levels, truth, tau))
    for margin in (score, 0.999 * score, 0, 2.5):
        grown = add_margin(pred, margin, **options)
        assert np.array_equal(grown, levels <= margin * (1 + 1e-6))
        assert not (grown & ~oracle.grow(pred, margin, "ball", spacing)).any()


def test_a_part_that_was_missed_far_away_is_reached_through_ever_larger_boxes():
    pred, truth = np.zeros((2, 200, 60), bool)
    pred[5:9, 5:9] = truth[5:9, 5:9] = truth[40:44, 30:34] = True
    scan = cohorts.scan_of(truth, 0)
    levels = oracle.guided_levels(pred, scan)
    assert oracle.score_of(levels, truth) > 3 * oracle.score(pred, truth, element="ball")
    assert nonconformity_score(pred, truth, family="guided", image=scan) == pytest.approx(
        oracle.score_of(levels, truth)
    )


def test_it_spreads_through_what_looks_like_the_prediction():
    pred, truth = np.zeros((2, 40, 40), bool)
    pred[15:25, 10:20] = truth[15:25, 10:20] = truth[19:21, 20:28] = True
    options = {"family": "guided", "image": 100 * truth}
    grown = add_margin(pred, nonconformity_score(pred, truth, tau=1, **options), **options)
    assert grown[truth].all()
    assert 3 * (grown & ~pred).sum() < (oracle.grow(pred, 8, "ball") & ~pred).sum()


@pytest.mark.parametrize(
    ("channels", "change"),
    [
        (None, lambda scan: scan * 7.5 - 1000),
        (None, lambda scan: -scan.astype(int)),
        (3, lambda scan: scan[::-1]),
        (3, lambda scan: np.moveaxis(scan, 0, -1)),
    ],
)
def test_a_scale_a_shift_or_the_channels_order_changes_nothing(channels, change):
    pred, truth = cohorts.pair(3, values=(1,))
    scan = cohorts.scan_of(truth, 3, channels)
    first, second = (add_margin(pred, 4, family="guided", image=x) for x in (scan, change(scan)))
    assert np.array_equal(first, second)


def test_rounding_does_not_scatter_a_grey_picture_that_is_stored_in_colour():
    pred, truth = cohorts.pair(3, shape=(40, 30), values=(1,))
    grey = cohorts.scan_of(truth, 3) * 1000.1
    in_grey, in_colour = (
        nonconformity_score(pred, truth, family="guided", image=scan) for scan in (grey, [grey] * 3)
    )
    assert in_colour == pytest.approx(in_grey, rel=1e-3)


def test_a_scan_is_needed_for_guided_and_for_nothing_else():
    mask = np.eye(5)
    with pytest.raises(ConsemaError, match="pass it as image"):
        add_margin(mask, 1, family="guided")
    with pytest.raises(ConsemaError, match=r"image: has the shape \(5, 4\)"):
        add_margin(mask, 1, family="guided", image=mask[:, :4])
    with pytest.raises(ConsemaError, match="NaN"):
        add_margin(mask, 1, family="guided", image=mask * np.nan)
    with pytest.warns(ConsemaWarning, match="image: has no effect"):
        add_margin(mask, 1, image=mask)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"side": "inner"}, "needs a core"),
        ({"side": "both"}, "needs a core"),
        ({"fold": "all"}, "its proof does not cover"),
        ({"allow_negative": True}, "goes with the family dilation"),
        ({"element": "cube"}, "goes with the family dilation"),
    ],
)
def test_what_no_proof_covers_is_refused(options, reason):
    with pytest.raises(ConsemaError, match=reason):
        calibrate([], family="guided", **options)


def test_members_join_the_prediction():
    pairs = cohorts.pairs(9, values=(1,))
    members = [[np.roll(pred, 1, axis=1)] for pred, _ in pairs]
    scans = [cohorts.scan_of(truth, seed) for seed, (_, truth) in enumerate(pairs)]
    calibration = calibrate(pairs, family="guided", members=members, images=iter(scans))
    expected = [
        oracle.score_of(oracle.guided_levels(pred | member, scan), truth)
        for (pred, truth), (member,), scan in zip(pairs, members, scans, strict=True)
    ]
    assert calibration.scores["1"] == pytest.approx(sorted(expected))


@pytest.mark.filterwarnings("ignore:.*the very masks of another")
def test_the_coverage_is_the_guaranteed_one_in_a_simulation():
    pairs = cohorts.pairs(78, shape=(14, 12, 9), values=(1,))
    scans = [cohorts.scan_of(truth, seed) for seed, (_, truth) in enumerate(pairs)]
    (row,) = study(pairs, family="guided", images=scans, alpha=0.2, tau=0.99, runs=400)
    # Scores tie where paths cost only their length, which adds to the coverage.
    assert 0.8 <= row["coverage"] < 0.88
