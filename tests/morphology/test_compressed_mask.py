import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from monai_consema.morphology.boxes import x_fastest
from monai_consema.morphology.compressed_mask import CompressedMask
from monai_consema.morphology.cropped_mask import CroppedMask
from tests.morphology.scenes import scenes


@given(scenes(), st.booleans(), st.data())
def test_packed_masks_give_any_part_back_and_know_whether_they_meet(scene, as_in_a_file, data):
    first, second = (mask != 0 for mask in scene[:2])
    order = x_fastest(first.shape) if as_in_a_file else None
    one, other = (CompressedMask(CroppedMask.of(mask), order) for mask in (first, second))
    ends = [sorted(data.draw(st.integers(0, n)) for _ in range(2)) for n in first.shape]
    box, expected = tuple(slice(*own) for own in ends), np.zeros_like(first)
    expected[box] = first[box]
    assert np.array_equal(one.unpack().dense(), first)
    assert np.array_equal(one.cropped(box).dense(), expected)
    assert one.meets(other) == (first & second).any()
