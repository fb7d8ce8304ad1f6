import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import (
    ConformalDilation,
    ConsemaError,
    ConsemaWarning,
    add_margin,
    calibrate,
    nonconformity_score,
)
from tests import cohorts, oracle

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.floats(0, 1))
def test_threshold_is_the_papers_baseline(seed, margin):
    probability, truth = cohorts.soft_pair(seed)
    grown = add_margin(probability, margin, family="threshold")
    assert np.array_equal(grown, probability.astype(float) >= (1 - margin) * (1 - 1e-6))
    score = nonconformity_score(probability, truth, family="threshold", tau=1)
    assert score == pytest.approx(1 - float(probability[truth > 0].min()))


def test_a_truth_at_probability_zero_needs_the_whole_image():
    probability = np.array([[0.9, 0.2, 0, 0]])
    assert nonconformity_score(probability, [[1, 1, 0, 1]], family="threshold") == 1
    assert add_margin(probability, 1, family="threshold").all()


@given(SEEDS, st.sampled_from([0, 0.02, 0.3]))
def test_hybrid_is_a_ball_around_the_floor(seed, floor):
    probability, truth = cohorts.soft_pair(seed)
    probability[probability < 0.01] = 0
    options = {"family": "hybrid", "floor": floor}
    assert np.array_equal(
        add_margin(probability, 2.5, **options), oracle.grow(probability > floor, 2.5, "ball")
    )
    expected = oracle.score(probability > floor, truth, element="ball")
    assert nonconformity_score(probability, truth, **options) == pytest.approx(expected)


@given(SEEDS, st.sampled_from([-1, 0.5, 1]))
def test_scaled_divides_by_the_equivalent_radius(seed, power):
    pred, truth = cohorts.pair(seed)
    radius = (np.count_nonzero(pred) * math.prod(cohorts.SPACING) * 3 / 4 / math.pi) ** (1 / 3)
    options = {"family": "scaled", "power": power, "spacing": cohorts.SPACING}
    expected = oracle.score(pred, truth, element="ball", spacing=cohorts.SPACING) / radius**power
    assert nonconformity_score(pred, truth, **options) == pytest.approx(expected)


def test_shaped_follows_the_proportions_and_shrinks_with_length():
    bar = np.pad(np.ones((16, 4), bool), 20)
    # Radius 64 / 16, stretched by the square root of 4 to 1.
    expected = oracle.grow(bar, 4, "ball", spacing=(2**-0.5, 2**0.5))
    assert np.array_equal(add_margin(bar, 64, family="shaped"), expected)
    assert np.array_equal(add_margin(bar.T, 64, family="shaped"), expected.T)


@given(SEEDS, st.sampled_from(["scaled", "shaped", "blend", "hybrid", "threshold"]))
def test_a_score_is_the_least_margin_that_covers(seed, family):
    probability, truth = cohorts.soft_pair(seed)
    pred = probability if family not in ("scaled", "shaped") else probability > 0.5
    options = {"family": family, "spacing": (0.7, 1.3)}
    score = nonconformity_score(pred, truth, **options)
    assert oracle.covers(add_margin(pred, score, **options), truth)
    assert not score or not oracle.covers(add_margin(pred, score * 0.9999, **options), truth)


@pytest.mark.parametrize("family", ["scaled", "shaped"])
def test_an_empty_prediction_has_no_size_to_scale_by(family):
    assert nonconformity_score([[0, 0]], [[0, 1]], family=family) == math.inf
    assert not add_margin([[0, 0]], 5, family=family).any()


@pytest.mark.parametrize("family", ["blend", "hybrid", "threshold"])
def test_what_is_no_probability_is_refused_with_the_likely_cause(family):
    probability, truth = cohorts.soft_pair(0)
    with pytest.raises(ConsemaError, match="Invertd.*NormalizeIntensityd"):
        calibrate([(probability * 30 + 60, truth)] * 9, family=family)
    with pytest.raises(ConsemaError, match="hard mask"):
        calibrate([(truth, truth)] * 9, family=family)


def test_one_soft_map_serves_for_a_union_of_true_values():
    probability, truth = cohorts.soft_pair(0)
    halves = truth * (1 + (np.arange(32) > 16))
    found = calibrate([(probability, halves)], alpha=0.5, threshold=0.5, labels=["whole=1+2"])
    assert found.margins == {"whole": oracle.score(probability >= 0.5, truth)}


def test_risk_control_against_its_definition():
    pairs = cohorts.pairs(30, values=(1,))

    def bound(margin):
        losses = [1 - oracle.grow(pred, margin)[truth > 0].mean() for pred, truth in pairs]
        return (sum(losses) + 1) / 31

    for alpha in (0.04, 0.1, 0.3, 0.9):
        expected = next(margin for margin in range(20) if bound(margin) <= alpha)
        assert calibrate(pairs, alpha=alpha, risk=True).margins == {"1": expected}


def test_under_risk_a_subjects_loss_is_the_mean_over_their_cases():
    pairs = [cohorts.line_pair(gap) for patient in range(12) for gap in (1, 8 + 2 * patient, 3)]

    def losses(margin):
        missed = [1 - oracle.grow(pred, margin)[truth > 0].mean() for pred, truth in pairs]
        return np.reshape(missed, (12, 3)).mean(axis=1)

    expected = next(margin for margin in range(40) if (losses(margin).sum() + 1) / 13 <= 0.15)
    calibration = calibrate(pairs, alpha=0.15, risk=True, subjects=np.repeat(range(12), 3))
    assert calibration.margins == {"1": expected}
    assert calibration.scores["1"] == pytest.approx(np.sort(losses(expected)))


@pytest.mark.parametrize("power", [0.5, 1])
def test_the_core_of_scaled_erodes_in_proportion_to_the_radius(power):
    distance = np.hypot(*np.ogrid[-30:31, -30:31])
    pred, truth, other = distance <= 20, distance <= 15, distance <= 9
    calibration = calibrate(
        [(pred, truth)], alpha=0.5, tau=1, family="scaled", power=power, side="inner"
    )
    depth = oracle.distances(~pred, "ball")[pred & ~truth].max()
    scales = [(mask.sum() / math.pi) ** (power / 2) for mask in (pred, other)]
    assert calibration.margins["1"] == pytest.approx(depth / scales[0])
    core = ConformalDilation(calibration)(other[None])[0]
    assert np.array_equal(core, oracle.erode(other, depth / scales[0] * scales[1], "ball"))


def test_the_inner_score_against_its_definition():
    pairs = [(oracle.grow(truth, 1), pred) for pred, truth in cohorts.pairs(9, values=(1,))]
    pairs.append((pairs[0][0], 0 * pairs[0][1]))

    def score(pred, truth):
        spill = [(oracle.erode(pred, margin) & (truth == 0)).sum() for margin in range(12)]
        return next(margin for margin, size in enumerate(spill) if size <= pred.sum() / 20)

    expected = sorted(score(*pair) for pair in pairs)
    assert list(calibrate(pairs, tau=0.95, side="inner").scores["1"]) == expected


def proportional_cases(count):
    """Squares whose error grows with their size, which suits the scaled family."""
    rng, cases = np.random.default_rng(0), []
    for index in range(count):
        half = rng.choice([3, 3, 3, 15])
        distance = np.hypot(*np.ogrid[-30 - index // 9 : 31, -30 - index % 9 : 31])
        cases.append((distance <= half, distance <= half * rng.uniform(1.5, 1.6)))
    return cases


def test_auto_chooses_on_cases_that_do_not_set_the_margin():
    pairs = proportional_cases(80)
    calibration = calibrate(pairs, family="auto", objective="stretch")
    assert calibration.family.short_name == "scaled power=1.0"
    assert (calibration.set_aside_cases, len(calibration.scores["1"])) == (20, 60)
    assert calibration == calibrate(pairs, family="auto", objective="stretch")

    by_name = sorted(range(80), key=str)
    aside = {by_name[index] for index in np.random.default_rng(0).permutation(80)[:20]}
    rest = calibrate([p for i, p in enumerate(pairs) if i not in aside], family="scaled")
    assert rest == replace(calibration, set_aside_cases=0, fingerprints=rest.fingerprints)


def test_auto_uses_probabilities_even_if_one_map_is_empty():
    pairs = []
    for seed in range(59):
        pred, truth = cohorts.line_pair(1 + seed % 30)
        pairs.append((np.maximum(pred, 0.1 * truth), truth))
    pairs.append((0.0 * truth, truth))
    assert calibrate(pairs, family="auto", threshold=0.5).family.name == "hybrid"


def test_auto_with_too_few_cases_says_so_and_uses_ball():
    pairs = proportional_cases(20)
    with pytest.warns(ConsemaWarning, match="too few cases.*uses ball"):
        assert calibrate(pairs, family="auto") == calibrate(pairs, element="ball")
