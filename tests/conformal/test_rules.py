import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import ConsemaError, conformal_quantile, nonconformity_score


@given(st.integers(1, 400), st.integers(1, 99))
def test_the_rank_in_whole_numbers(n, percent):
    rank = -(-(n + 1) * (100 - percent) // 100)
    scores = np.random.default_rng(n).permutation(n) + 1
    if rank > n:
        with pytest.raises(ConsemaError, match="needs at least"):
            conformal_quantile(scores, alpha=percent / 100)
    else:
        assert conformal_quantile(scores, alpha=percent / 100) == rank


@pytest.mark.parametrize("alpha", [0.18, np.float32(0.18), Fraction(18, 100)])
def test_the_rank_where_floats_go_wrong(alpha):
    assert math.ceil(150 * (1 - 0.18)) == 124
    assert conformal_quantile(range(1, 150), alpha=alpha) == 123


def test_the_share_of_voxels_where_floats_go_wrong():
    assert math.ceil(0.07 * 100) == 8
    assert nonconformity_score(np.eye(1, 100), np.ones((1, 100)), tau=0.07) == 6


def test_too_few_scores_say_what_is_needed_and_what_is_allowed():
    with pytest.raises(ConsemaError, match=r"at least 19 cases, but there are 8.*alpha = 0.1112"):
        conformal_quantile(range(8), alpha=0.05)
    assert conformal_quantile(range(8), alpha=0.1112) == 7


@given(st.integers(1, 120), st.sampled_from([5, 10, 50]), st.sampled_from([1, 10, 25, 50]))
def test_the_rank_with_delta_against_exact_binomial_sums(n, alpha, delta):
    p = 1 - Fraction(alpha, 100)
    cdf = np.cumsum([math.comb(n, j) * p**j * (1 - p) ** (n - j) for j in range(n)])
    ranks = [k for k in range(1, n + 1) if cdf[k - 1] >= 1 - Fraction(delta, 100)]
    options = {"alpha": alpha / 100, "delta": delta / 100}
    if ranks:
        assert conformal_quantile(range(1, n + 1), **options) == ranks[0]
    else:
        with pytest.raises(ConsemaError, match="with delta"):
            conformal_quantile(range(n), **options)


def test_infinite_scores_count():
    assert conformal_quantile([1] * 8 + [math.inf]) == math.inf
    assert conformal_quantile([1] * 18 + [math.inf]) == 1


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 10, math.nan, None, "much", True])
def test_a_bad_alpha_is_refused(alpha):
    with pytest.raises(ConsemaError, match="alpha must be"):
        conformal_quantile(range(100), alpha=alpha)


def test_a_nan_score_is_refused():
    with pytest.raises(ConsemaError, match="score"):
        conformal_quantile([*range(20), math.nan])
