import numpy as np
from hypothesis import given, settings
from scipy import ndimage

from monai_consema.morphology.connected_components import Components
from monai_consema.morphology.cropped_mask import CroppedMask
from tests.morphology.scenes import scenes


@settings(max_examples=200)
@given(scenes())
def test_the_parts_are_scipys(scene):
    mask = scene[0] != 0
    labels, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    parts = Components(CroppedMask.of(mask))
    ours = parts.parts_of(np.argwhere(mask).T)
    assert len(parts.sizes) == count == len(set(zip(ours, labels[mask], strict=True)))
    assert np.array_equal(parts.sizes[ours], np.bincount(labels.ravel())[labels[mask]])
    expected = np.zeros_like(mask)
    expected[mask] = ours % 2 == 0
    assert np.array_equal(parts.only(np.arange(count) % 2 == 0).dense(), expected)
