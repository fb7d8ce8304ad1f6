import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from monai.transforms import Compose, CropForegroundd, Flipd, Invertd, Spacingd

from monai_consema import (
    ConformalCropForeground,
    ConformalCropForegroundd,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from tests import cohorts, oracle

PAIRS = cohorts.pairs(12)
BOXES = calibrate(PAIRS, family="box", spacing=cohorts.SPACING, alpha=0.5)


def tensor(array, affine=cohorts.AFFINE):
    return MetaTensor(torch.tensor(array[None], dtype=torch.float32), affine=affine)


def sample(pred=PAIRS[0][0]):
    """Under ``set`` is what the oracle grows, for MONAI's own transform to crop to."""
    sets = [
        oracle.box_levels(pred == int(label), cohorts.SPACING) <= margin
        for label, margin in BOXES.margins.items()
    ]
    image = np.random.default_rng(0).normal(size=pred.shape)
    return {"image": tensor(image), "pred": tensor(pred), "set": tensor(np.any(sets, axis=0))}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("options", [{}, {"k_divisible": 16}, {"k_divisible": (1, 5, 4)}])
@pytest.mark.filterwarnings("ignore:'lazy' is set to True but lazy execution is not supported")
def test_it_crops_and_inverts_as_monais_own(options, lazy):
    keys = ["image", "pred"]
    ours, theirs = (
        Compose([Flipd([*keys, "set"], 0), crop, Flipd(keys, 1)], lazy=lazy)
        for crop in (
            ConformalCropForegroundd(keys, "pred", BOXES, **options),
            CropForegroundd(keys, "set", allow_smaller=True, **options),
        )
    )
    found, expected = ours(sample()), theirs(sample())
    assert found.keys() == expected.keys()
    assert found["image"].shape != sample()["image"].shape
    for key in ("foreground_start_coord", "foreground_end_coord", *keys):
        assert np.array_equal(found[key], expected[key])
    assert torch.equal(found["image"].affine, expected["image"].affine)

    found["second"], expected["second"] = found["image"] * 2, expected["image"] * 2
    back = Invertd("second", ours, "image")(found)["second"]
    assert torch.equal(back, Invertd("second", theirs, "image")(expected)["second"])
    assert back.shape[1:] == cohorts.SHAPE
    assert np.allclose(back.affine, cohorts.AFFINE)


def test_the_array_form_crops_a_mask_or_an_image_by_its_source():
    data = sample()
    expected = CropForegroundd(["image", "pred"], "set", allow_smaller=True)(data)
    crop = ConformalCropForeground(BOXES, return_coords=True)
    cropped, start, end = crop(data["image"], source=data["pred"])
    assert torch.equal(cropped, expected["image"])
    assert [*start, *end] == [
        *expected["foreground_start_coord"],
        *expected["foreground_end_coord"],
    ]
    assert torch.equal(crop.inverse(crop(data["pred"])[0]), data["pred"])
    assert ConformalCropForeground(BOXES, lazy=True)(data["pred"]).pending_operations


def test_a_label_that_was_not_found_keeps_the_whole_image_under_any_family():
    data = sample(PAIRS[0][0] % 2)
    for calibration in (BOXES, calibrate(PAIRS)):
        found = ConformalCropForegroundd("image", "pred", calibration)(data)
        assert torch.equal(found["image"], data["image"])


def test_a_case_in_review_is_kept_whole_and_named():
    reviewing = calibrate(PAIRS, family="box", alpha=0.3, review=0.2, doubt=range(12))
    crop = ConformalCropForegroundd("image", "pred", reviewing, doubt="doubt", end_coord_key=None)
    sure, unsure = (crop(sample() | {"doubt": doubt}) for doubt in (0, 99))
    assert (sure["pred_review"], unsure["pred_review"]) == ([], ["1", "2"])
    assert sure["image"].numel() < unsure["image"].numel() == np.prod(cohorts.SHAPE)
    assert "foreground_end_coord" not in sure
    with pytest.warns(ConsemaWarning, match="review"):
        ConformalCropForeground(reviewing)(sample()["pred"], doubt=99)


def test_a_mask_on_another_grid_is_refused():
    crop = ConformalCropForegroundd("image", "pred", BOXES)
    with pytest.raises(ConsemaError, match="'image' and 'pred' have the shapes"):
        crop(Spacingd("pred", (1, 1, 2.5), mode="nearest")(sample()))
    for lazy in (False, True):
        with pytest.raises(ConsemaError, match="different affines"):
            crop(Flipd("image", 0, lazy=lazy)(sample()))


def test_what_would_void_the_guarantee_is_refused():
    with pytest.raises(ConsemaError, match="leave margin out"):
        ConformalCropForegroundd("image", "pred", BOXES, margin=5)
    with pytest.raises(ConsemaError, match="only cores"):
        ConformalCropForegroundd("image", "pred", calibrate(PAIRS, side="inner"))(sample())
