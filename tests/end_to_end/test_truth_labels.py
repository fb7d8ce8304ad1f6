"""Ground truths with their own numbers or names, through every way in."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConsemaError,
    calibrate,
    evaluate,
    monitor,
    study,
)
from tests import cohorts, oracle, structure_sets
from tests.handlers.engines import dataset, evaluator
from tests.series import write_series

PAIRS = cohorts.pairs(12)
NEW = cohorts.pairs(10, first=40)
FIRST, SECOND = oracle.margins(PAIRS).values()
LABELS = {"liver": 1, "spleen": 2}


def renumbered(pairs, first, second):
    """The truths get these two values, and a third structure that takes a value left free."""
    third = min({1, 2, 3} - {first, second})
    changed = []
    for pred, truth in pairs:
        truth = np.array([0, first, second], np.uint8)[truth]
        truth[-2:, -2:, -1] = third
        changed.append((pred, truth))
    return changed


@settings(max_examples=12)
@given(st.permutations([1, 2, 6, 255]))
def test_any_numbering_gives_the_margins_of_the_same_numbering(values):
    mapping = {"liver": values[0], "spleen": values[1]}
    calibration = calibrate(renumbered(PAIRS, *values[:2]), labels=LABELS, truth_labels=mapping)
    assert calibration.margins == {"liver": FIRST, "spleen": SECOND}
    assert calibration.labels == {"liver": (1,), "spleen": (2,)}


def test_without_labels_it_names_them_itself():
    assert calibrate(renumbered(PAIRS, 6, 1), truth_labels=["1=6"]).margins == {"1": FIRST}


def test_a_label_that_is_not_listed_keeps_its_value():
    calibration = calibrate(renumbered(PAIRS, 6, 2), labels=LABELS, truth_labels={"Liver": 6})
    assert calibration.margins == {"liver": FIRST, "spleen": SECOND}


def test_a_union_and_a_white_prediction():
    pairs = [(np.uint8(255) * (pred > 0), truth) for pred, truth in renumbered(PAIRS, 4, 7)]
    expected = oracle.quantile([oracle.score(pred > 0, truth > 0) for pred, truth in PAIRS])
    assert calibrate(pairs, truth_labels={1: [4, 7]}).margins == {"1": expected}


def test_the_predictions_value_may_be_ignored_in_the_truths():
    calibration = calibrate(renumbered(PAIRS, 6, 2), truth_labels={1: 6}, ignore=[1])
    assert calibration.margins == {"1": FIRST}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth_labels": [6, 2]}, "does not say which label"),
        ({"truth_labels": "6"}, "does not say which label"),
        ({"truth_labels": {"lever": 6}}, "lever is not the name of one of the labels"),
        ({"truth_labels": ["liver=6", "Liver=7"]}, "two labels are named"),
        ({"truth_labels": {"liver": 2}}, "spleen would have it too"),
        ({"truth_labels": {"liver": 0}}, "background's value"),
        ({"truth_labels": {"liver": 6}, "ignore": [6]}, "both ignored"),
        ({"truth_labels": {"liver": "hepar"}}, "no ground truth names a structure 'hepar'"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, message):
    with pytest.raises(ConsemaError, match=message):
        calibrate(PAIRS, labels=LABELS, **options)


def test_evaluate_and_monitor_use_the_recorded_mapping_unless_given_another(tmp_path):
    mapping = {"liver": 2, "spleen": 1}
    calibrate(renumbered(PAIRS, 2, 1), labels=LABELS, truth_labels=mapping).save(tmp_path / "c")
    calibration, plain = Calibration.load(tmp_path / "c"), calibrate(PAIRS, labels=LABELS)
    other = {"truth_labels": {"liver": 6, "spleen": 2}}
    for pairs, options in (renumbered(NEW, 2, 1), {}), (renumbered(NEW, 6, 2), other):
        numbers = evaluate(calibration, pairs, **options).to_dict()["labels"]
        assert repr(numbers) == repr(evaluate(plain, NEW).to_dict()["labels"])
        liver = monitor(calibration, pairs, **options).to_dict()["watched"][0]
        assert liver["over_time"]["score"] == [oracle.score(p == 1, t == 1) for p, t in NEW]


def test_an_edited_mapping_is_refused():
    content = calibrate(renumbered(PAIRS, 6, 2), truth_labels={1: 6}).to_dict()
    content["truth_labels"][0]["values"] = [5]
    with pytest.raises(ConsemaError, match="checksum"):
        Calibration.from_dict(content)


def test_study_takes_it():
    pairs, options = cohorts.pairs(20), {"labels": [1], "runs": 3, "alpha": 0.3}
    mapped = study(renumbered(pairs, 6, 2), truth_labels={1: 6}, **options)
    assert repr(mapped) == repr(study(pairs, **options))


def test_the_handler_takes_it(tmp_path):
    pred, truth = cohorts.write_cohort(tmp_path, renumbered(PAIRS, 2, 6))
    mapping = {"liver": 2, "spleen": 6}
    handler = ConformalCalibrationHandler(truth=truth, labels=LABELS, truth_labels=mapping)
    evaluator(dataset(pred), val_handlers=[handler]).run()
    assert handler.calibration.margins == {"liver": FIRST, "spleen": SECOND}


def test_apply_grows_the_predictions_own_value(calibrated, cli, tmp_path):
    pred, _ = cohorts.write_cohort(tmp_path, renumbered(PAIRS, 2, 6))
    calibrated("--labels", "liver=1", "--truth-labels", "liver=2")
    assert "In the ground truths, label liver is 2." in calibrated.said.out
    cli("apply", tmp_path / "c.json", pred, "-o", tmp_path / "out")
    grown = cohorts.load(tmp_path / "out/case03.nii.gz")
    assert np.array_equal(grown, oracle.grow(PAIRS[3][0] == 1, FIRST))


@pytest.mark.parametrize("stated", ["6", "hepar"])
def test_what_is_stated_comes_before_a_namesake_in_the_truths(stated, calibrated, tmp_path):
    pred, truth = cohorts.write_cohort(tmp_path, renumbered(PAIRS, 6, 1))
    names = {"background": 0, "liver": 1, "other": 2, "hepar": 6}
    (truth / "dataset.json").write_text(json.dumps({"labels": names}))
    (pred / "dataset.json").write_text(json.dumps({"labels": {**LABELS, "ignore": 6}}))
    assert calibrated("--truth-labels", f"liver={stated}").margins == {"liver": FIRST}
    assert "warning" not in calibrated.said.err


def test_files_for_each_structure_under_other_names(calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        for value, (ours, theirs) in enumerate([("liver", "Leber"), ("spleen", "Milz")], start=1):
            cohorts.save(tmp_path / f"pred/c{number}/{ours}.nii.gz", np.uint8(pred == value))
            cohorts.save(tmp_path / f"truth/c{number}/{theirs}.nii.gz", np.uint8(truth == value))
    calibration = calibrated("--truth-labels", "liver=Leber", "--truth-labels", "spleen=Milz")
    assert calibration.margins == {"liver": FIRST, "spleen": SECOND}


def test_it_keeps_the_models_roi_out_of_a_structure_set(calibrated, tmp_path):
    for number, (small, large) in enumerate(PAIRS):
        series = write_series(tmp_path / f"truth/p{number}", patient=f"p{number}")
        drawn, corrected = (structure_sets.squares(mask == 1) for mask in (large, small))
        structure_sets.write(tmp_path / f"pred/p{number}.dcm", {"Heart_AI": drawn}, series)
        rois = {"Heart_AI": drawn, ("Heart", "Cor")[number % 2]: corrected}
        structure_sets.write(series / "set.dcm", rois, series)
    flags = ["--images", tmp_path / "truth", "--side", "inner"]
    expected = calibrate([(large == 1, small == 1) for small, large in PAIRS], side="inner")
    mapped = calibrated(*flags, "--labels", "heart=Heart_AI", "--truth-labels", "heart=Heart+Cor")
    assert mapped.margins["heart"] == expected.margins["1"] > 0
    assert "warning" not in calibrated.said.err


def test_one_structure_set_may_hold_both_sides(calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        series = write_series(tmp_path / f"export/p{number}", patient=f"p{number}")
        rois = {
            "AI": structure_sets.squares(pred == 1),
            "Heart": structure_sets.squares(truth == 1),
        }
        structure_sets.write(series / "set.dcm", rois, series)
    flags = ["--images", tmp_path / "export", "--truth-labels", "AI=Heart"]
    assert calibrated(*flags, folders=("export", "export")).margins == {"AI": FIRST}
    assert "warning" not in calibrated.said.err
