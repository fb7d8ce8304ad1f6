"""The channels of a 2D image are never scored as the slices of a volume."""

import numpy as np
import pytest
import torch
from monai.data import MetaTensor

from monai_consema import ConsemaError, add_margin, calibrate, nonconformity_score
from tests import cohorts, oracle

PAIRS = cohorts.pairs(9, shape=(22, 18))
FORMS = {
    "one-hot": cohorts.one_hot,
    "one-hot, channels last": lambda mask: np.moveaxis(cohorts.one_hot(mask), 0, -1),
    "boolean": lambda mask: cohorts.one_hot(mask) > 0,
    "tensor": lambda mask: torch.tensor(cohorts.one_hot(mask)),
    "softmax": lambda mask: 0.1 + 0.7 * cohorts.one_hot(mask),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_channels_with_a_background_are_refused_at_every_way_in(form, tmp_path):
    pairs = [(form(pred), form(truth)) for pred, truth in PAIRS]
    np.save(tmp_path / "a.npy", pairs[0][0])
    for call in (
        lambda: nonconformity_score(*pairs[0]),
        lambda: add_margin(pairs[0][0], 1),
        lambda: calibrate(pairs, threshold=0.5),
        lambda: calibrate([(tmp_path / "a.npy", pairs[0][1])], threshold=0.5),
    ):
        with pytest.raises(ConsemaError, match="channels of a 2D image"):
            call()


def test_channels_without_a_background_are_refused_where_anything_shows_them():
    pairs = [[cohorts.one_hot(mask)[1:] for mask in pair] for pair in PAIRS]
    with pytest.raises(ConsemaError, match="pass it as a MetaTensor"):
        calibrate(pairs, channels="no_background")
    advised = [[MetaTensor(mask) for mask in pair] for pair in pairs]
    assert calibrate(advised, channels="no_background").margins == oracle.margins(PAIRS)

    from_a_picture = MetaTensor(pairs[0][0], meta={"spatial_shape": (22, 18)})
    with pytest.raises(ConsemaError, match="comes from a 2D file"):
        add_margin(from_a_picture, 1)
    assert np.array_equal(add_margin(from_a_picture[0], 1), oracle.grow(pairs[0][0][0], 1))


def test_a_thin_volume_and_a_sheet_across_the_image_are_volumes():
    sheet = np.zeros((4, 22, 18), np.uint8)
    sheet[2] = 1
    for volume in (cohorts.one_hot(PAIRS[0][0])[1:], sheet):
        assert np.array_equal(add_margin(volume, 1), oracle.grow(volume, 1))


@pytest.mark.parametrize("shape", [(22, 18), (22, 18, 10)])
def test_channels_that_come_last_are_refused(shape):
    pair = [MetaTensor(np.moveaxis(cohorts.one_hot(m), 0, -1)) for m in cohorts.pair(0, shape)]
    with pytest.raises(ConsemaError, match="channels come last"):
        calibrate([pair] * 9)
