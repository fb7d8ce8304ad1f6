"""A margin that is found on resampled labels does not hold on the scans' own grid."""

import numpy as np
import pytest
from monai import transforms as tf
from monai.data import MetaTensor

from monai_consema import calibrate, evaluate, study
from tests import cohorts
from tests.warned import warnings_of

NEAREST = {"mode": "nearest"}
COARSEN = tf.Spacing((1, 1, 2.5), **NEAREST)
RESAMPLING = {
    "Spacing": COARSEN,
    "by a hair": tf.Spacing((0.76, 1, 2.5), **NEAREST),
    "there and back": tf.Compose([COARSEN, tf.Spacing(cohorts.SPACING, **NEAREST)]),
    "then cropped": tf.Compose([COARSEN, tf.ResizeWithPadOrCrop(cohorts.SHAPE)]),
    "lazily": tf.Compose([COARSEN, tf.Flip(0)], lazy=True, overrides=NEAREST),
    "Resize": tf.Resize((44, 18, 10), **NEAREST),
    "RandZoom": tf.RandZoom(1.0, 0.8, 0.8, padding_mode="constant", **NEAREST),
    "Rotate": tf.Rotate((0.1, 0, 0), **NEAREST),
    "ResampleToMatch": lambda mask: tf.ResampleToMatch(**NEAREST)(mask, COARSEN(mask)),
}
HARMLESS = {
    "nothing": tf.Identity(),
    "to its own spacing": tf.Spacing(cohorts.SPACING, **NEAREST),
    "turned": tf.Compose([tf.Orientation("SLP"), tf.Rotate90(), tf.DivisiblePad(8)]),
    "turned, then to its own spacing": tf.Compose(
        [tf.Orientation("LPS"), tf.Spacing(cohorts.SPACING, **NEAREST), tf.DivisiblePad(8)]
    ),
    "a zoom that did not happen": tf.RandZoom(0.0),
}


def loaded(folders, step):
    load = tf.LoadImage(ensure_channel_first=True)
    preds, truths = ([step(load(path)) for path in sorted(side.iterdir())] for side in folders)
    return list(zip(preds, truths, strict=True))


@pytest.mark.parametrize("name", [*RESAMPLING, *HARMLESS])
@pytest.mark.parametrize("from_files", [True, False])
def test_only_resampling_warns_and_only_once(name, from_files, cohort):
    step = (RESAMPLING | HARMLESS)[name]
    pairs = loaded(cohort, step)
    # Without a file, ResampleToMatch gives all tensors one made-up name, which is refused.
    if not from_files and name != "ResampleToMatch":
        pairs = [
            [step(MetaTensor(mask[None], affine=cohorts.AFFINE)) for mask in pair]
            for pair in cohorts.pairs(12)
        ]
    found = [text for text in warnings_of(lambda: calibrate(pairs)) if "resampled" in text]
    assert len(found) == (name in RESAMPLING)
    assert all("12 of 12 ground truths" in text and "Invertd" in text for text in found)


def test_a_test_of_the_margin_warns_too(cohort):
    pairs, calibration = loaded(cohort, COARSEN), calibrate(cohorts.pairs(9, first=50))
    for call in (lambda: evaluate(calibration, pairs), lambda: study(pairs, alpha=0.3, runs=2)):
        assert any("were resampled" in text for text in warnings_of(call))


@pytest.mark.parametrize(("others", "is_doubtful"), [(1.0, False), (2.0, True), (1.25, True)])
def test_a_default_affine_is_held_against_the_files_spacing(others, is_doubtful, tmp_path):
    pairs = cohorts.pairs(9)
    elsewhere = np.diag([others, others, others, 1.0])
    elsewhere[:3, 3] = 5
    cohorts.write_cohort(tmp_path, pairs, elsewhere)
    folders = cohorts.write_cohort(tmp_path, pairs[:2], np.eye(4))
    tensors = loaded(folders, tf.Spacing(1.25, **NEAREST))
    found = warnings_of(lambda: calibrate(tensors, element="ball"))
    assert any("another spacing" in text for text in found) == is_doubtful


@pytest.mark.parametrize(
    ("crop", "size"),
    [
        (tf.SpatialCrop(roi_start=(0, 0, 0), roi_end=(22, 9, 10)), (22, 9, 10)),
        (tf.SpatialCrop(roi_start=(0, 0, 0), roi_end=(22, 6, 10)), (22, 6, 10)),
        (tf.ResizeWithPadOrCrop((30, 18, 6)), None),
        (tf.Compose([tf.SpatialCrop(roi_slices=[slice(16)]), tf.BorderPad(3)]), (16, 18, 10)),
    ],
)
def test_a_crop_warns_only_of_the_truths_that_it_cuts(crop, size, cohort):
    kept = tuple(map(slice, size)) if size else np.s_[..., 2:8]
    cut = sum(truth[kept].sum() < truth.sum() for _, truth in cohorts.pairs(12))
    found = [
        text for text in warnings_of(lambda: calibrate(loaded(cohort, crop))) if "cropped" in text
    ]
    assert [text.split()[0] for text in found] == ([str(cut)] if cut else [])
