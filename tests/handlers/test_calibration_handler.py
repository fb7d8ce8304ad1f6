import gc
import weakref

import numpy as np
import pytest
import torch
from ignite.engine import Engine, Events
from monai.handlers import from_engine
from monai.transforms import AsDiscreted, Orientationd

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalWeightsHandler,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

PAIRS = cohorts.pairs(12)
MARGINS = oracle.margins(PAIRS)


@pytest.mark.parametrize("decollate", [True, False])
@pytest.mark.parametrize("batch_size", [1, 2, 5])
@pytest.mark.parametrize("from_folder", [False, True])
def test_it_writes_what_the_command_writes(
    from_folder, batch_size, decollate, cohort, calibration_file, tmp_path
):
    handler = ConformalCalibrationHandler(
        save_path=tmp_path / "new/c.json",
        output_transform=from_engine(["pred"] if from_folder else ["pred", "label"]),
        truth=cohort[1] if from_folder else None,
    )
    data = dataset(*cohort[: 1 if from_folder else 2])
    engine = evaluator(data, batch_size=batch_size, decollate=decollate, val_handlers=[handler])
    engine.run()
    assert (tmp_path / "new/c.json").read_bytes() == calibration_file.read_bytes()
    assert engine.state.metrics == {f"conformal_margin_{k}": v for k, v in MARGINS.items()}


def test_one_hot_predictions_in_another_orientation(cohort):
    for steps in (
        AsDiscreted("pred", to_onehot=3),
        Orientationd("pred", axcodes="SLP"),
    ):
        handler = ConformalCalibrationHandler(element="ball", truth=cohort[1])
        evaluator(dataset(cohort[0]), postprocessing=steps, val_handlers=[handler]).run()
        expected = oracle.margins(PAIRS, element="ball", spacing=cohorts.SPACING)
        assert handler.calibration.margins == pytest.approx(expected)


def batches(pairs, size=4):
    return [
        tuple(
            torch.tensor(np.stack(side)[:, None]) for side in zip(*pairs[i : i + size], strict=True)
        )
        for i in range(0, len(pairs), size)
    ]


@pytest.mark.filterwarnings("ignore:.*identical, voxel for voxel")
def test_a_plain_engine_starts_each_epoch_anew_and_no_mask_is_kept(tmp_path):
    outputs, seen = [], []

    def step(engine, batch):
        pred = batch[engine.state.epoch - 1].numpy().copy()
        outputs.append(weakref.ref(pred))
        return pred, batch[1]

    engine, handler = Engine(step), ConformalCalibrationHandler(tmp_path / "c.json")
    handler.attach(engine)
    engine.add_event_handler(
        Events.EPOCH_COMPLETED, lambda: seen.append(Calibration.load(tmp_path / "c.json"))
    )
    engine.run(batches(PAIRS), max_epochs=2)
    assert [(each.cases, each.margins) for each in seen] == [(12, MARGINS), (12, {"1": 0, "2": 0})]
    gc.collect()
    assert not any(output() is not None for output in outputs[:-1])


def test_a_padded_sampler_counts_each_case_once(cohort):
    handler = ConformalCalibrationHandler()
    evaluator(dataset(*cohort), sampler=[*range(12), 0, 1], val_handlers=[handler]).run()
    assert handler.calibration.cases == 12


def test_every_missing_label_file_is_listed_and_the_old_file_stays(cohort, calibration_file):
    for name in ("case03.nii.gz", "case07.nii.gz"):
        (cohort[1] / name).unlink()
    before = calibration_file.read_bytes()
    handler = ConformalCalibrationHandler(calibration_file, truth=cohort[1])
    with pytest.raises(ConsemaError, match=r"(?s)case03.*unmatched.*case07.*unmatched"):
        evaluator(dataset(cohort[0]), val_handlers=[handler]).run()
    assert calibration_file.read_bytes() == before


def test_two_images_for_one_label_file_are_refused(cohort):
    cohorts.save(cohort[0] / "case03_0000.nii.gz", PAIRS[3][0])
    handler = ConformalCalibrationHandler(truth=cohort[1])
    with pytest.raises(ConsemaError, match="case03.nii.gz is ambiguous"):
        evaluator(dataset(cohort[0]), val_handlers=[handler]).run()


def test_no_labels_and_no_cases_are_errors(cohort):
    with pytest.raises(ConsemaError, match="holds no labels"):
        evaluator(dataset(cohort[0]), val_handlers=[ConformalCalibrationHandler()]).run()
    with pytest.raises(ConsemaError, match="there are 0"):
        evaluator([], val_handlers=[ConformalCalibrationHandler()]).run()


@pytest.mark.parametrize("from_table", [False, True])
def test_subjects_and_groups(from_table, cohort, tmp_path):
    patients, sites = [index // 2 for index in range(12)], "a" * 6 + "b" * 6
    rows = [f"case{i:02d},{patients[i]},{sites[i]}" for i in range(12)]
    (tmp_path / "t.csv").write_text("\n".join(["case,patient,site", *rows]))
    handler = ConformalCalibrationHandler(
        alpha=0.25,
        subject_key="patient",
        group_key="site",
        cases=tmp_path / "t.csv" if from_table else None,
    )
    columns = {} if from_table else {"patient": patients, "site": sites}
    engine = evaluator(dataset(*cohort, **columns), batch_size=5, val_handlers=[handler])
    engine.run()
    assert (
        handler.calibration.entries
        == calibrate(PAIRS, alpha=0.25, subjects=patients, groups=sites).entries
    )
    assert len(handler.calibration.for_group("a").scores["1"]) == 3
    assert engine.state.metrics["conformal_margin_b_2"] == max(
        oracle.score(p == 2, y == 2) for p, y in PAIRS[6:]
    )


def test_changed_weights_stop_the_engine(cohort, calibration_file):
    network = torch.nn.PReLU()
    handler = ConformalCalibrationHandler(network=network)
    evaluator(dataset(*cohort), network=network, val_handlers=[handler]).run()

    def run(calibration, model, **options):
        check = ConformalWeightsHandler(calibration, network=model, **options)
        engine = evaluator(dataset(cohort[0]), network=network, val_handlers=[check])
        engine.run()
        return engine.state.iteration

    assert run(handler.calibration, torch.nn.DataParallel(network)) == 12
    with pytest.raises(ConsemaError, match="weights have changed"):
        run(handler.calibration, torch.nn.PReLU(init=0.26))
    assert run(handler.calibration, torch.nn.PReLU(init=0.26), enabled=False) == 12
    with pytest.warns(ConsemaWarning, match="records no weights"):
        run(calibration_file, network)
