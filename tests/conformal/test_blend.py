import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_consema import ConformalDilation, add_margin, calibrate, nonconformity_score, study
from monai_consema.morphology import ball
from tests import cohorts, oracle

SEEDS = st.integers(0, 10**6)


def scene(seed):
    """Blobs that are saturated to 0 away from them, and now and then below the threshold."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(4, 24, rng.integers(2, 4))
    noise = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    logits = 8 * (noise - noise.max()) / noise.std() + rng.uniform(-3, 6)
    probability = np.where(logits > rng.uniform(-16, -3), 1 / (1 + np.exp(-logits)), 0)
    probability = np.asarray(probability, np.float32, order=rng.choice(["C", "F"]))
    return probability, rng.random(shape) < 0.2, tuple(rng.uniform(0.4, 3, len(shape)))


@pytest.mark.parametrize("compiled", [False, True])
@given(SEEDS, st.floats(0, 50), st.sampled_from([0, 0.001, 0.1]))
def test_sets_and_scores_are_scipys(compiled, seed, margin, floor):
    probability, truth, spacing = scene(seed)
    levels = oracle.blend_levels(probability, spacing, floor)
    options = {"family": "blend", "spacing": spacing, "floor": floor}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ball, "WORTH_LOADING", 0 if compiled else math.inf)
        grown = add_margin(probability, margin, **options)
        score = nonconformity_score(probability, truth, tau=0.6, **options)
    assert np.array_equal(grown, levels <= margin * (1 + 1e-6))
    assert score == pytest.approx(oracle.score_of(levels, truth, 0.6) if truth.any() else 0)


def test_nothing_grows_from_a_map_that_is_below_the_floor():
    faint = np.full((5, 5), 1e-4)
    assert nonconformity_score(faint, np.eye(5), family="blend") == math.inf
    assert not add_margin(faint, 1e9, family="blend").any()
    assert add_margin(faint, math.inf, family="blend").all()


def test_members_join_the_mask_and_the_region_above_the_floor():
    pairs = [cohorts.soft_pair(seed) for seed in range(9)]
    member = np.zeros((32, 32), np.uint8)
    member[:16, 15] = 1
    calibration = calibrate(pairs, family="blend", members=[[member]] * 9)
    levels = [oracle.blend_levels(soft, members=[member]) for soft, _ in pairs]
    scores = sorted(map(oracle.score_of, levels, (truth for _, truth in pairs)))
    assert calibration.scores["1"] == pytest.approx(scores)
    grown = ConformalDilation(calibration)(pairs[0][0][None], members=[member[None]])[0]
    assert np.array_equal(grown, levels[0] <= scores[-1] * (1 + 1e-6))


def test_a_union_of_softmax_classes_has_the_sum_of_their_probabilities():
    soft = cohorts.soft_pair(0)[0]
    channels = np.stack([1 - soft, soft / 2, soft / 2])
    grow = ConformalDilation(margin=2, family="blend", labels={"whole": [1, 2]}, spacing=1)
    assert np.array_equal(grow(channels)[0], oracle.blend_levels(soft) <= 2)


def test_auto_and_the_comparison_find_it_where_probabilities_grade_the_error():
    pairs = []
    for seed in range(60):
        soft = np.zeros((9 + seed % 7, 40 + seed // 7), np.float32)
        soft[4, :5], soft[4, 5:30], soft[:3] = 0.9, 0.4, 0.03
        pairs.append((soft, soft > 0.3))
    assert calibrate(pairs, family="auto", threshold=0.5).family.name == "blend"
    rows = study(pairs[:40], compare=True, threshold=0.5, runs=1, alpha=0.3)
    added = {row["flags"]: row["added"] for row in rows}
    assert added["--family blend"] < min(added["--family hybrid"], added["--element ball"])
