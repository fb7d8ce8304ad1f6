import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from monai.data import DataLoader, decollate_batch
from monai.transforms import AsDiscrete, Spacingd

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalMarginCalibrator,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

PAIRS = cohorts.pairs(12)
MARGINS = oracle.margins(PAIRS)
ONE_HOT = AsDiscrete(to_onehot=3)
FORMS = {
    "a batch": lambda batch: batch,
    "decollated": decollate_batch,
    "one-hot, decollated": lambda batch: [ONE_HOT(case) for case in decollate_batch(batch)],
    "a one-hot batch": lambda batch: torch.cat([batch == value for value in range(3)], dim=1),
    "a plain tensor": lambda batch: batch.as_tensor(),
    "arrays": lambda batch: batch.numpy(),
}


def run(calibrator, data, batch_size=5):
    for batch in DataLoader(data, batch_size=batch_size):
        calibrator.accumulate(batch["image"], batch.get("label"), batch=batch)
    return calibrator.calibrate()


@pytest.mark.parametrize("pred_form", FORMS)
@pytest.mark.parametrize("truth_form", ["a batch", "one-hot, decollated"])
def test_every_form_gives_scipys_margins(pred_form, truth_form, cohort):
    calibrator = ConformalMarginCalibrator(0.2, 0.9, "ball")
    for batch in DataLoader(dataset(*cohort), batch_size=5):
        calibrator.accumulate(FORMS[pred_form](batch["image"]), FORMS[truth_form](batch["label"]))
    expected = oracle.margins(PAIRS, alpha=0.2, tau=0.9, element="ball", spacing=cohorts.SPACING)
    assert calibrator.calibrate().margins == pytest.approx(expected)


@pytest.mark.parametrize("from_folder", [False, True])
def test_it_gives_the_commands_calibration(from_folder, cohort, calibration_file):
    calibrator = ConformalMarginCalibrator(truth=cohort[1] if from_folder else None)
    found = run(calibrator, dataset(*cohort[: 1 if from_folder else 2]))
    assert found == Calibration.load(calibration_file)


def test_2d_batches_leave_no_mask_behind():
    pairs = cohorts.pairs(12, shape=(22, 18))
    calibrator = ConformalMarginCalibrator()
    sides = [np.stack(side)[:, None] for side in zip(*pairs, strict=True)]
    calibrator.accumulate(*sides)
    kept = [weakref.ref(side) for side in sides]
    del sides
    gc.collect()
    assert [reference() for reference in kept] == [None, None]
    assert pickle.loads(pickle.dumps(calibrator)).calibrate().margins == oracle.margins(pairs)


def test_subjects_and_groups_come_from_the_batch(cohort):
    patients, sites = [index // 2 for index in range(12)], "a" * 6 + "b" * 6
    calibrator = ConformalMarginCalibrator(0.25, subject_key="patient", group_key="site")
    found = run(calibrator, dataset(*cohort, patient=patients, site=sites))
    assert found.entries == calibrate(PAIRS, alpha=0.25, subjects=patients, groups=sites).entries
    calibrator.reset()
    with pytest.raises(ConsemaError, match="the key 'patient'"):
        run(calibrator, dataset(*cohort))


def test_more_cases_can_follow_but_a_second_pass_needs_reset(cohort):
    calibrator, data = ConformalMarginCalibrator(), dataset(*cohort)
    assert run(calibrator, data[:9]).margins == oracle.margins(PAIRS[:9])
    assert run(calibrator, data[9:]).margins == MARGINS
    assert run(calibrator, data).cases == 12
    with pytest.raises(ConsemaError, match=r"case00: .* Call reset\(\)"):
        run(calibrator, [item | {"image": item["image"].roll(1, 1)} for item in data])
    calibrator.reset()
    with pytest.raises(ConsemaError, match="there are 0"):
        calibrator.calibrate()
    assert run(calibrator, data[3:]).margins == oracle.margins(PAIRS[3:])


def test_every_bad_case_is_listed():
    calibrator = ConformalMarginCalibrator()
    for index, (pred, truth) in enumerate(PAIRS):
        calibrator.accumulate([pred[None] - 0.5 * (index in (3, 7))], [truth[None]])
    with pytest.raises(ConsemaError, match=r"(?s)sample 3.*AsDiscreted.*sample 7"):
        calibrator.calibrate()


def test_a_call_that_cannot_be_meant_is_refused_at_once(cohort):
    batch = next(iter(DataLoader(dataset(*cohort), batch_size=2)))
    for arguments, reason in [
        ([batch["image"]], "either as y, or"),
        ([decollate_batch(batch)] * 2, "not dicts"),
        ([batch["image"], batch["label"][:1]], "2 predictions but 1 truths"),
    ]:
        with pytest.raises(ConsemaError, match=reason):
            ConformalMarginCalibrator().accumulate(*arguments)


def test_resampled_labels_warn(cohort):
    resample = Spacingd(["image", "label"], (1, 1, 2.5), mode="nearest")
    with pytest.warns(ConsemaWarning, match="12 of 12 ground truths were resampled"):
        run(ConformalMarginCalibrator(), [resample(item) for item in dataset(*cohort)])


@pytest.mark.parametrize("is_told", [True, False], ids=["network=", "the evaluator's network"])
def test_the_handler_warns_only_if_it_calibrates_again_on_other_weights(is_told, cohort):
    network = torch.nn.PReLU()
    handler = ConformalCalibrationHandler(network=network if is_told else None)
    engine = evaluator(dataset(*cohort), network=network, val_handlers=[handler])
    engine.run(1)
    engine.run(2)
    torch.nn.init.ones_(network.weight)
    with pytest.warns(ConsemaWarning, match="if these cases also pick the checkpoint"):
        engine.run(3)
    assert (handler.calibration.weights_sha256 is not None) == is_told


def test_weights_that_change_during_a_pass_warn(cohort):
    network, data = torch.nn.PReLU(), dataset(*cohort)
    calibrator = ConformalMarginCalibrator(network=network)
    calibrator.accumulate([data[0]["image"]], [data[0]["label"]])
    torch.nn.init.ones_(network.weight)
    with pytest.warns(ConsemaWarning, match="since the first of these cases"):
        run(calibrator, data[1:])


def test_a_second_pass_without_file_names_warns():
    calibrator = ConformalMarginCalibrator()
    for shift in (0, 1):
        for pred, truth in PAIRS[:6]:
            calibrator.accumulate([np.roll(pred, shift, 1)[None]], [truth[None]])
    with pytest.warns(ConsemaWarning, match="accumulated more than once"):
        calibrator.calibrate()


def test_a_case_without_a_batch_axis_gets_advice_that_works():
    calibrator, cases = ConformalMarginCalibrator(), [[*map(cohorts.one_hot, p)] for p in PAIRS]
    calibrator.accumulate(*cases[0])
    with pytest.raises(ConsemaError, match=r"pass \[y_pred\], \[y\]"):
        calibrator.calibrate()
    calibrator.reset()
    for pred, truth in cases:
        calibrator.accumulate([pred], [truth])
    assert calibrator.calibrate().margins == MARGINS
