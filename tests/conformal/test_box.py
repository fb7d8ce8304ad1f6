import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import add_margin, calibrate, nonconformity_score, study
from tests import cohorts, oracle


@given(st.integers(0, 10**6), st.floats(0, 12), st.sampled_from([0.5, 1]))
def test_sets_and_scores_against_the_definition(seed, margin, tau):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 14, rng.integers(2, 4))
    pred, truth = rng.random(shape) < 3 / shape.prod(), rng.random(shape) < 0.7
    spacing = rng.uniform(0.3, 3, len(shape))
    levels, options = oracle.box_levels(pred, spacing), {"family": "box", "spacing": spacing}
    assert np.array_equal(add_margin(pred, margin, **options), levels <= margin * (1 + 1e-6))
    score = nonconformity_score(pred, truth, tau=tau, **options)
    assert score == pytest.approx(oracle.score_of(levels, truth, tau))
    assert oracle.covers(add_margin(pred, score, **options), truth, tau)


def test_an_empty_prediction_keeps_the_whole_image_and_scores_0():
    pairs = [cohorts.line_pair(gap) for gap in range(1, 9)]
    pairs.append((0 * pairs[0][0], pairs[0][1]))
    assert calibrate(pairs, family="box", tau=1).scores == {"1": tuple(range(9))}
    assert add_margin(pairs[-1][0], 0, family="box").all()


def test_evaluate_gives_the_share_that_is_kept_and_the_bare_boxes_coverage(cli, cohort, tmp_path):
    cli("calibrate", *cohort, "-o", tmp_path / "c.json", "--family", "box", "--alpha", 0.4)
    pairs = cohorts.pairs(6, first=50)
    for pred, _ in pairs[:2]:
        pred[9, 9, 7] = 1
    test = cohorts.write_cohort(tmp_path / "test", pairs)
    outputs = "--json", tmp_path / "e.json", "--report", tmp_path / "e.html"
    said = cli("evaluate", tmp_path / "c.json", *test, *outputs).out
    found = json.loads((tmp_path / "e.json").read_text())

    first, second = (
        [
            oracle.box_levels(pred == value, cohorts.SPACING)
            <= found["labels"][str(value)]["margin"]
            for pred, _ in pairs
        ]
        for value in (1, 2)
    )
    hulls = [oracle.box_levels(both, cohorts.SPACING) == 0 for both in np.logical_or(first, second)]
    assert found["labels"]["1"]["kept_share"] == pytest.approx(np.mean(first))
    assert found["kept_share"] == pytest.approx(np.mean(hulls))
    assert found["labels"]["1"]["coverage_without_margin"] == pytest.approx(2 / 6)
    for text in (said, (tmp_path / "e.html").read_text()):
        assert f"keeps {np.mean(hulls):.1%} of the scan" in text
        assert "--joint" in text


def test_a_study_gives_the_share_that_is_kept_and_compares_no_crop():
    pairs = [cohorts.line_pair(9)] * 18
    (row,) = study(pairs, family="box", alpha=0.1, tau=1, runs=1)
    assert row["kept_share"] == pytest.approx(10 / 40)
    assert not [
        row for row in study(pairs, compare=True, runs=1, alpha=0.3) if "box" in row["flags"]
    ]
