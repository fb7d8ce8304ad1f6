import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from monai_consema import ConsemaError, add_margin, nonconformity_score
from tests import oracle
from tests.morphology.scenes import scenes

ELEMENTS = st.sampled_from(["cross", "cube", "ball"])
TAUS = st.sampled_from([0.3, 0.9, 0.99, 1])


@settings(max_examples=400)
@given(scenes(), ELEMENTS, st.sampled_from([0, 1, 2, 3, 5, 11, 63, 64, 65, 140]), st.floats(0, 1))
def test_growing_agrees_with_scipy(scene, element, margin, fraction):
    mask, _, spacing = scene
    margin += fraction * (element == "ball")
    before = mask.copy()
    grown = add_margin(mask, margin, element=element, spacing=spacing)
    assert grown.dtype == bool
    assert np.array_equal(grown, oracle.grow(mask, margin, element, spacing))
    assert np.array_equal(mask, before)
    assert not np.shares_memory(grown, mask)


@settings(max_examples=300)
@given(scenes(), ELEMENTS, TAUS)
def test_scores_agree_with_scipy_and_growing_by_them_covers(scene, element, tau):
    pred, truth, spacing = scene
    score = nonconformity_score(pred, truth, tau=tau, element=element, spacing=spacing)
    assert score == pytest.approx(oracle.score(pred, truth, tau, element, spacing), rel=1e-12)
    assert oracle.covers(add_margin(pred, score, element=element, spacing=spacing), truth, tau)


@pytest.mark.parametrize("tau", [0.9, 0.99, 1])
@pytest.mark.parametrize("spacing", [(0.8, 0.7, 2.0), (1, 1, 1)])
def test_ball_scores_of_a_speck_in_a_large_tumour(spacing, tau):
    x, y, z = np.ogrid[:90, :80, :60]
    truth = (x - 45) ** 2 + (y - 38) ** 2 + (z - 30) ** 2 < 900
    pred = (x == 31) & (y == 50) & (z == 22)
    options = {"tau": tau, "element": "ball", "spacing": spacing}
    assert nonconformity_score(pred, truth, **options) == pytest.approx(
        oracle.score(pred, truth, **options), rel=1e-12
    )


@pytest.mark.parametrize("tau", [0.7, 0.9, 0.99, 1])
@pytest.mark.parametrize("shift", [2, 9, 30])
def test_ball_scores_of_solid_organs_where_near_misses_are_pruned(shift, tau):
    x, y, z = np.ogrid[:110, :70, :40]
    pred = (x - 30) ** 2 + (y - 30) ** 2 + 4 * (z - 20) ** 2 < 400
    truth = (x - 30 - shift) ** 2 + (y - 33) ** 2 + 4 * (z - 20) ** 2 < 600
    pred[-1, -1, -1] = True
    options = {"tau": tau, "element": "ball", "spacing": (0.8, 0.7, 2.0)}
    assert nonconformity_score(pred, truth, **options) == pytest.approx(
        oracle.score(pred, truth, **options)
    )


@pytest.mark.parametrize(("element", "margin"), [("ball", 9.5), ("cross", 12)])
def test_a_volume_of_many_slabs(element, margin):
    mask = np.random.default_rng(0).random((90, 200, 300)) < 1e-5
    mask[30:70] = False
    assert np.array_equal(
        add_margin(mask, margin, element=element), oracle.grow(mask, margin, element)
    )


@settings(max_examples=150)
@given(scenes(), ELEMENTS, st.integers(1, 4))
def test_a_negative_margin_erodes_but_not_from_the_image_edge(scene, element, depth):
    mask, _, spacing = scene
    eroded = add_margin(mask, -depth, element=element, spacing=spacing, allow_negative=True)
    assert np.array_equal(eroded, oracle.erode(mask, depth, element, spacing))


@settings(max_examples=150)
@given(scenes(), ELEMENTS, TAUS)
def test_a_signed_score_is_the_least_margin_that_covers(scene, element, tau):
    truth, _, spacing = scene
    pred = oracle.grow(truth, 3)
    options = {"element": element, "spacing": spacing, "allow_negative": True}
    score = nonconformity_score(pred, truth, tau=tau, **options)
    assert score <= 0
    assert oracle.covers(add_margin(pred, score, **options), truth, tau)
    if truth.any() and not pred.all():
        less = score * 1.0001 if element == "ball" else score - 1
        assert not oracle.covers(add_margin(pred, less, **options), truth, tau)


@st.composite
def chains(draw, ndim):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    chain = []
    for _ in range(draw(st.integers(1, 3))):
        array = rng.random(rng.choice([1, 3, 5], ndim)) < 0.3
        array[tuple(np.array(array.shape) // 2)] = True
        chain.append(array)
    return chain


def dilate_once(mask, element):
    # Padded, because SciPy mishandles an element that is larger than the image.
    inner = (slice(2, -2),) * mask.ndim
    return ndimage.binary_dilation(np.pad(mask, 2), element)[inner]


@given(scenes(), st.data())
def test_arrays_and_chains_agree_with_scipy_step_by_step(scene, data):
    pred, truth, _ = scene
    chain = data.draw(chains(pred.ndim))
    sets = [pred != 0]
    while len(sets) <= max(len(chain), 5) or (sets[-1] != sets[-1 - len(chain)]).any():
        sets.append(dilate_once(sets[-1], chain[(len(sets) - 1) % len(chain)]))
    assert np.array_equal(add_margin(pred, 5, element=chain), sets[5])
    assert np.array_equal(add_margin(pred, 10**9, element=chain), sets[-1])
    enough = [step for step, grown in enumerate(sets) if oracle.covers(grown, truth, 0.9)]
    assert nonconformity_score(pred, truth, tau=0.9, element=chain) == min(enough, default=math.inf)


def test_erosion_by_an_asymmetric_array_is_scipys():
    mask = np.pad(np.ones((9, 9), bool), 3)
    element = np.array([[0, 0, 0], [0, 1, 1], [0, 1, 0]])
    eroded = add_margin(mask, -2, element=element, allow_negative=True)
    assert np.array_equal(eroded, ndimage.binary_erosion(mask, element, 2))


def test_named_elements_have_their_sizes():
    point = np.pad([[[1]]], 3)
    sizes = {name: add_margin(point, 1, element=name).sum() for name in ("cross", "conn18", "cube")}
    assert sizes == {"cross": 7, "conn18": 19, "cube": 27}
    assert add_margin(point[3], 2, element="cross,cube").sum() == 21
    assert add_margin(point[3], 2, element="square").sum() == 25
    assert add_margin(point[3], 2, element="disk").sum() == 13


def test_a_voxel_that_the_element_never_reaches_scores_infinity():
    assert nonconformity_score([[1, 0], [0, 0]], [[0, 0], [0, 1]], element=[[1, 1, 1]]) == math.inf


def test_a_distance_within_a_millionth_of_the_margin_is_inside():
    options = {"element": "ball", "spacing": 0.1}
    assert add_margin([[1, 0, 0, 0]], 0.3 * (1 - 5e-7), **options).all()
    assert not add_margin([[1, 0, 0, 0]], 0.3 * (1 - 5e-6), **options).all()


@pytest.mark.parametrize("element", ["cross", "cube", "ball", "conn18"])
def test_the_extreme_margins(element):
    mask = np.pad([[1]], 2)
    assert np.array_equal(add_margin(mask, 0, element=element), mask)
    assert add_margin(mask, 1e300, element=element).all()
    assert add_margin(0 * mask, math.inf, element=element).all()
    assert not add_margin(0 * mask, 3, element=element).any()


@pytest.mark.parametrize(
    ("mask", "margin", "options", "message"),
    [
        ([[1]], -1, {}, "allow_negative"),
        ([[1]], 1.5, {}, "whole voxels"),
        ([[1]], math.nan, {}, "must be a number"),
        ([[1]], "2", {}, "must be a number"),
        ([1, 0], 1, {}, "2D or 3D"),
        ([[0.4, 1]], 1, {}, "probabilities"),
        ([[-3, 1]], 1, {}, "logits"),
        ([[math.nan, 1]], 1, {}, "NaN"),
        ("mask.nii", 1, {}, "array of real numbers"),
        ([[1]], 1, {"element": "star"}, "unknown element"),
        ([[1]], 1, {"element": [[1, 0, 1]]}, "lacks its centre"),
        ([[1]], 1, {"element": [[1, 1]]}, "odd sides"),
        ([[1]], 1, {"element": "cross,ball"}, "chain"),
        ([[1]], 1, {"element": np.ones((3, 3, 3))}, "3D but the mask is 2D"),
        ([[1]], 1, {"element": "ball", "spacing": (1, 1, 1)}, "give 2 numbers"),
        ([[1]], 1, {"element": "ball", "spacing": (1, 0)}, "positive"),
    ],
)
def test_bad_input_is_refused(mask, margin, options, message):
    with pytest.raises(ConsemaError, match=message):
        add_margin(mask, margin, **options)
