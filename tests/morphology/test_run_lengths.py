import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from monai_consema.morphology.run_lengths import LayerRuns


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from("CF"))
def test_each_value_of_each_layer_comes_back_in_its_own_box(seed, ndim, order):
    rng = np.random.default_rng(seed)
    layers = np.zeros(rng.integers(1, 7, 1 + ndim), np.uint16, order)
    for value in (1, 2, 300, 1, 2):
        ends = np.sort(rng.integers(-2, 9, (1 + ndim, 2))).clip(0)
        layers[tuple(slice(*pair) for pair in ends)] = value
    runs = LayerRuns(layers)
    for index, layer in enumerate(layers):
        for value in (0, 1, 2, 300, 7):
            mask = runs.mask(index, value)
            assert np.array_equal(mask.dense(), layer == value)
            assert mask.box == mask.tight().box


def test_runs_go_on_from_one_slab_to_the_next():
    coarse = np.random.default_rng(0).integers(0, 3, (3, 10, 60, 50), np.uint8)
    layers = np.asfortranarray(coarse.repeat(7, axis=1))
    runs = LayerRuns(layers)
    for index, layer in enumerate(layers):
        assert np.array_equal(runs.mask(index, 2).dense(), layer == 2)
