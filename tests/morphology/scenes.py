"""Masks in every shape, type and memory order, for the property tests."""

import numpy as np
from hypothesis import strategies as st


def stored(mask, order, dtype):
    mask = mask.astype(dtype)
    if order == "reversed":
        return np.flip(np.flip(mask).copy())
    if order == "strided":
        return np.repeat(mask, 2, axis=-1)[..., ::2]
    if order == "permuted":
        return np.moveaxis(np.moveaxis(mask, 0, -1).copy(), -1, 0)
    return np.asarray(mask, order=order)


@st.composite
def scenes(draw):
    """Two masks of one shape, and a spacing."""
    ndim = draw(st.sampled_from([2, 3]))
    long = st.sampled_from([1, 2, 7, 63, 64, 65, 130])
    shape = draw(st.permutations([draw(long), draw(long), draw(st.sampled_from([1, 3, 9]))][:ndim]))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    masks = []
    for _ in range(2):
        mask = np.zeros(shape, bool)
        box = tuple(slice(*np.sort(rng.integers(0, n, 2)) + np.array([0, 1])) for n in shape)
        box = box if draw(st.booleans()) else ...
        mask[box] = rng.random(mask[box].shape) < draw(st.sampled_from([0.002, 0.05, 0.9, 1]))
        order = draw(st.sampled_from(["C", "F", "reversed", "strided", "permuted"]))
        masks.append(stored(mask, order, draw(st.sampled_from(["?", "u1", ">i2", "i8", "f4"]))))
    return *masks, [draw(st.sampled_from([0.3, 0.7, 0.9765625, 1, 2.5, 5])) for _ in shape]
