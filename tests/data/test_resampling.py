"""Resampling one array, against SimpleITK, and however its file stores it."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

from monai_consema.data.raw_image import RawImage, no_voxels
from monai_consema.data.resampling import Resampler
from monai_consema.morphology.boxes import box_shape
from monai_consema.morphology.cropped_mask import CroppedMask
from tests.other_grids import by_itk, stored_as

SEEDS = st.integers(0, 10**6)
ORIENTATIONS = [
    np.column_stack([axes, signs])
    for axes in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def resampler(source_shape, source_affine, shape, affine):
    return Resampler(
        RawImage("source", no_voxels((1, *source_shape)), "volume", source_affine),
        RawImage("target", no_voxels((1, *shape)), "volume", affine),
    )


def ours(data, affine, shape, onto):
    """Floats are interpolated linearly, and all else by nearest neighbour."""
    made, cropped = resampler(data.shape, affine, shape, onto), CroppedMask.of(data)
    if data.dtype.kind != "f":
        return made.nearest(cropped).dense()
    result = np.zeros(shape, data.dtype)
    box = made.box_of(cropped.box)
    made.linear(cropped.data, cropped.box, out=result[box])
    return result


def random_grid(rng, ndim, oblique, spread=2):
    shape = tuple(rng.integers(2, 14, ndim).tolist())
    directions = np.eye(ndim)[rng.permutation(ndim)] * rng.choice([-1, 1], ndim)
    if oblique:
        directions = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
    affine = np.eye(4)
    affine[:ndim, :ndim] = steps = directions * rng.uniform(0.5, 2.5, ndim)
    affine[:ndim, 3] = rng.normal(0, spread, ndim) - steps @ shape / 2
    return shape, affine


@given(SEEDS, st.sampled_from([2, 3]), st.booleans(), st.booleans())
def test_any_two_grids_give_what_itk_gives(seed, ndim, oblique, soft):
    rng = np.random.default_rng(seed)
    (own_shape, affine), (shape, onto) = (random_grid(rng, ndim, oblique) for _ in range(2))
    data = np.zeros(own_shape, np.float32 if soft else np.uint16)
    box = tuple(slice(*sorted(rng.choice(length + 1, 2, replace=False))) for length in own_shape)
    data[box] = rng.uniform(0, 1 if soft else 400, box_shape(box))

    # ITK has its own way with ties, so either side of one will do.
    nearby = []
    for shift in itertools.product((-0.002, 0.002), repeat=ndim):
        moved = affine.copy()
        moved[:ndim, 3] += affine[:ndim, :ndim] @ shift
        nearby.append(by_itk(data, moved, shape, onto))
    errors = np.abs(np.array(nearby, float) - ours(data, affine, shape, onto))
    assert errors.min(axis=0).max() <= (0.01 if soft else 0)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("degrees", [(0, 0, 0), (0, 0, 45), (20, -10, 35)])
def test_ties_depend_neither_on_the_order_of_storage_nor_on_rounding(soft, degrees):
    rng = np.random.default_rng(0)
    data = (rng.random((9, 8, 7)) < 0.5).astype(np.float32 if soft else np.uint8)
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    affine[:3, 3] = -120.3, 88.7, -1450.1
    # Every second voxel lies halfway between two, and the outermost on the source's faces.
    onto = affine @ np.array([[0.5, 0, 0, -0.5], [0, 1.5, 0, -0.5], [0, 0, 2.5, 0.5], [0, 0, 0, 1]])
    shape = (19, 7, 4)
    expected = ours(data, affine, shape, onto) >= 0.5
    assert 0.2 < expected.mean() < 0.8

    def as_saved(image):
        noisy = image[1].astype(np.float32).astype(float)
        noisy[:3, 3] += rng.uniform(-3e-4, 3e-4, 3)
        return image[0], noisy

    for own, other in zip(ORIENTATIONS, rng.permutation(ORIENTATIONS), strict=True):
        target, target_affine = as_saved(stored_as(expected.view(np.uint8), onto, other))
        found = ours(*as_saved(stored_as(data, affine, own)), target.shape, target_affine)
        assert np.array_equal(found >= 0.5, target)


def test_a_tie_goes_to_the_right():
    data, halfway = np.array([[1, 1], [2, 2]], np.uint8), np.eye(4)
    halfway[0, 3] = 0.5
    assert ours(data, np.eye(4), (1, 2), halfway).tolist() == [[2, 2]]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_an_image_on_the_same_grid_stays_as_it_is(dtype):
    rng = np.random.default_rng(1)
    shape, affine = random_grid(rng, 3, oblique=True)
    data = (rng.random(shape) * 3).astype(dtype)
    assert np.array_equal(ours(data, affine.astype(np.float32), shape, affine), data)


@given(SEEDS)
def test_grids_overlap_just_if_some_point_lies_in_both(seed):
    rng = np.random.default_rng(seed)
    grids = [random_grid(rng, 3, oblique=True, spread=6) for _ in range(2)]
    rows, limits = [], []
    for shape, affine in grids:
        to_index = np.linalg.inv(affine)[:3]
        rows += [to_index[:, :3], -to_index[:, :3]]
        limits += [np.array(shape) - 0.5 - to_index[:, 3], 0.5 + to_index[:, 3]]
    found = linprog(np.zeros(3), np.vstack(rows), np.concatenate(limits), bounds=(None, None))
    assert resampler(*grids[0], *grids[1]).grids_overlap == found.success


def test_a_small_mask_in_a_large_image_takes_little_memory():
    mask = CroppedMask((500, 500, 900), (slice(200, 240),) * 3, np.ones((40, 40, 40), bool))
    made = resampler(mask.shape, np.eye(4), (1000, 1000, 450), np.diag([0.5, 0.5, 2, 1]))
    tracemalloc.start()
    found = made.nearest(mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.count == 80 * 80 * 20
    assert peak < 5e6
