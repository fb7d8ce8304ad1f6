import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from skimage.segmentation import expand_labels

from monai_consema.morphology.boxes import whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.nearest_instance import grown_instances, nearest_instance
from tests import cohorts, oracle


@st.composite
def instance_maps(draw):
    """Scattered IDs, in any memory order. Many voxels tie, some only up to rounding."""
    shape = draw(array_shapes(min_dims=2, max_dims=3, min_side=1, max_side=9))
    ids = draw(arrays(np.uint16, shape, elements=st.integers(0, 6), fill=st.just(0)))
    ids.flat[draw(st.integers(0, ids.size - 1))] = 300
    order = draw(st.permutations(range(len(shape))))
    ids = np.ascontiguousarray(ids.transpose(order)).transpose(np.argsort(order))
    steps = st.sampled_from([1, 1, 0.7, float(np.float32(0.7)), 2.1, 5])
    return ids, draw(st.tuples(*[steps] * len(shape)))


@given(instance_maps(), st.sampled_from([0, 1, 1.4, 2.1, 5, 100]))
def test_each_voxel_gets_the_lowest_of_its_nearest_ids(case, margin):
    ids, spacing = case
    owners, lengths = oracle.instance_levels(ids, spacing)
    found = nearest_instance(CroppedMask.of(ids), whole_box(ids.shape), spacing)
    assert np.array_equal(found.ids, owners)
    assert np.allclose(found.distances, lengths)
    grown = grown_instances(CroppedMask.of(ids), margin, spacing)
    assert np.array_equal(grown.dense(), oracle.grown_instances(ids, margin, spacing))


@pytest.mark.parametrize(("shape", "spacing"), [((90, 70), (1, 1)), ((30, 26, 14), (0.5, 0.5, 2))])
def test_it_is_scikit_images_expand_labels_but_for_ties(shape, spacing):
    ids, _ = cohorts.instance_pair(0, shape, count=25)
    ours = grown_instances(CroppedMask.of(ids), 4, spacing).dense()
    theirs = expand_labels(ids, 4, spacing)
    assert np.array_equal(ours > 0, theirs > 0)
    for voxel in map(tuple, np.argwhere(ours != theirs)):
        first, second = (oracle.distances(ids == m[voxel], "ball", spacing) for m in (ours, theirs))
        assert first[voxel] == pytest.approx(second[voxel])
        assert ours[voxel] < theirs[voxel]
