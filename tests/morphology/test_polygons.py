import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from monai_consema.morphology.polygons import filled, outlines
from tests.structure_sets import inside

SEEDS = st.integers(0, 10**6)


def in_a_slice(polygons):
    return [np.c_[polygon, np.zeros(len(polygon))] for polygon in polygons]


@given(SEEDS)
def test_filling_is_matplotlibs_even_odd_rule(seed):
    rng = np.random.default_rng(seed)
    polygons = [rng.uniform(-4, 20, (rng.integers(3, 9), 2)) for _ in range(rng.integers(1, 4))]
    planes = rng.integers(1, 3, len(polygons))
    placed = [np.insert(own, 2, plane, axis=1) for own, plane in zip(polygons, planes, strict=True)]
    expected = np.moveaxis(inside(placed, (16, 14, 4)), 2, 0)
    box = np.s_[1:4, 2:16, 3:14]
    assert np.array_equal(filled(polygons, planes, box), expected[box])


@given(SEEDS, st.floats(0.1, 0.95), st.sampled_from([12, 10**6]))
def test_outlines_give_the_mask_back_to_any_reader(seed, share, most_points):
    rng = np.random.default_rng(seed)
    masks = np.asarray(rng.random((3, *rng.integers(1, 16, 2))) < share, order="CF"[seed % 2])
    mask, polygons = masks[1], [own for index, own in outlines(masks, most_points) if index == 1]
    for join in (np.logical_or, np.logical_xor):
        assert np.array_equal(inside(in_a_slice(polygons), (*mask.shape, 1), join)[..., 0], mask)
    areas = [
        np.sum(p[:, 0] * np.roll(p[:, 1], 1) - p[:, 1] * np.roll(p[:, 0], 1)) for p in polygons
    ]
    assert np.abs(areas).sum() / 2 == mask.sum()
    assert all(4 <= len(polygon) <= most_points for polygon in polygons)
    assert most_points == 12 or len(polygons) == ndimage.label(mask)[1]
