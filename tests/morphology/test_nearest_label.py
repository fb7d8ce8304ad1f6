import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema.morphology import ball, boxes
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.nearest_label import NearestSource
from tests import oracle


def painted(sources, masks, spacing):
    painter = NearestSource(next(iter(masks.values())).shape, spacing, np.dtype("u2"))
    for value, mask in masks.items():
        painter.add(value, CroppedMask.of(mask), CroppedMask.of(sources[value]))
    return painter


@pytest.mark.parametrize("large", [False, True], ids=["as for small images", "as for large ones"])
@given(
    seed=st.integers(0, 2**32),
    shape=st.lists(st.integers(1, 12), min_size=2, max_size=3).map(tuple),
    values=st.lists(st.integers(1, 300), min_size=1, max_size=5, unique=True),
    spacing=st.sampled_from([(1.0, 1.0, 1.0), (0.7, 0.7, 0.7), (0.3, 0.9, 2.5)]),
    order=st.sampled_from("CF"),
)
def test_any_masks_in_any_order_are_shared_as_scipy_does(
    large, seed, shape, values, spacing, order
):
    rng, spacing = np.random.default_rng(seed), spacing[: len(shape)]

    def speckled(*shares):
        return {v: np.asarray(rng.random(shape) < rng.choice(shares), order=order) for v in values}

    sources, masks = speckled(0, 0.01, 0.1), speckled(0, 0.02, 0.5, 1)
    with pytest.MonkeyPatch.context() as limits:
        if large:
            limits.setattr(ball, "WORTH_LOADING", 0)
            limits.setattr(boxes, "_SLAB_VOXELS", 20)
        painter = painted(sources, masks, spacing)

    expected = oracle.label_map(sources, masks, spacing)
    assert np.array_equal(painter.image().dense(), expected)
    assert [painter.count(value) for value in values] == [np.sum(expected == v) for v in values]
    assert painter.has_overlap == (sum(sources[v] | masks[v] for v in values).max() > 1)
    assert painter.sources_overlap == (sum(sources.values()).max() > 1)


def test_a_tie_that_rounding_hides_goes_to_the_lowest_value():
    # Three steps of 0.1 and one of 0.3, as a file's float32 header states them.
    spacing = (float(np.float32(0.1)), float(np.float32(0.3)))
    first, second = np.zeros((2, 4, 2), bool)
    first[3, 0] = second[0, 1] = True
    everything = dict.fromkeys((1, 2), np.ones((4, 2), bool))
    for sources in ({1: first, 2: second}, {1: second, 2: first}):
        assert painted(sources, everything, spacing).image().dense()[0, 0] == 1
