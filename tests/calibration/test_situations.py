"""The situations in which a shortcut would void the guarantee (docs/guarantee.md)."""

import math
import pickle

import numpy as np
import pytest

from monai_consema import ConsemaError, ConsemaWarning, calibrate, evaluate, nonconformity_score
from tests import cohorts, oracle
from tests.cohorts import line_pair

EMPTY, FULL = np.zeros((3, 40), np.uint8), line_pair(5)[1]


@pytest.mark.parametrize("element", ["cross", "cube", "ball"])
@pytest.mark.parametrize("shape", [(22, 18), (22, 18, 10)])
def test_each_label_gets_its_own_margin_from_one_pass(shape, element):
    pairs, spacing = cohorts.pairs(25, shape=shape), cohorts.SPACING[: len(shape)]
    calibration = calibrate(iter(pairs), alpha=0.2, element=element, spacing=spacing)
    expected = oracle.margins(pairs, alpha=0.2, element=element, spacing=spacing)
    assert calibration.margins == pytest.approx(expected)
    assert calibration.unit == ("mm" if element == "ball" else "voxels")
    assert pickle.loads(pickle.dumps(calibration)) == calibration


@pytest.mark.parametrize("labels", [{"whole": [1, 2], "2": 2}, ["whole=1+2", 2]])
def test_named_unions_keep_their_order(labels):
    pairs = cohorts.pairs(12)
    whole = oracle.quantile([oracle.score(pred, truth) for pred, truth in pairs])
    margins = calibrate(pairs, labels=labels).margins
    assert list(margins.items()) == [("whole", whole), ("2", oracle.margins(pairs)["2"])]


def test_too_few_cases_are_an_error():
    with pytest.raises(ConsemaError, match="at least 9 cases, but there are 8"):
        calibrate(cohorts.pairs(8))
    with pytest.raises(ConsemaError, match="there are 0"):
        calibrate([])


def test_a_rare_label_is_left_uncalibrated_unless_it_was_named():
    pairs = cohorts.pairs(10, values=(1,)) + cohorts.pairs(2, values=(1, 2))
    with pytest.warns(ConsemaWarning, match=r"(?s)uncalibrated.*label 2"):
        assert list(calibrate(pairs).margins) == ["1"]
    with pytest.raises(ConsemaError, match="label 2: alpha = 0.1 needs at least 9"):
        calibrate(pairs, labels=[1, 2])


def test_an_empty_prediction_scores_infinity_and_counts():
    assert nonconformity_score(EMPTY, FULL) == math.inf
    calibration = calibrate([*map(line_pair, range(18)), (EMPTY, FULL)], tau=1)
    assert calibration.scores["1"] == (*range(18), math.inf)
    assert calibration.margins == {"1": 17}


def test_an_infinite_margin_names_its_cause_and_covers_everything():
    with pytest.warns(ConsemaWarning, match="infinite.*prediction is empty in 1 case"):
        calibration = calibrate([*map(line_pair, range(8)), (EMPTY, FULL)])
    result = evaluate(calibration, [(EMPTY, line_pair(30)[1])]).to_dict()["labels"]["1"]
    assert (result["coverage"], result["added"]) == (1, EMPTY.size)


def test_an_empty_truth_is_left_out_and_counted():
    assert nonconformity_score(FULL, EMPTY) == nonconformity_score(EMPTY, EMPTY) == 0
    calibration = calibrate([*map(line_pair, range(9)), *[(FULL, EMPTY)] * 50], tau=1)
    assert calibration.margins == {"1": 8}
    assert calibration.entries[0].absent == 50


def test_every_bad_case_is_listed_and_leaving_out_is_explicit_and_recorded():
    pairs = [*map(line_pair, range(9)), (FULL, FULL.T), ("missing.nii.gz", FULL)]
    with pytest.raises(ConsemaError, match=r"(?s)2 cases.*pair 9.*grids.*missing.nii.gz: does not"):
        calibrate(pairs)
    with pytest.warns(ConsemaWarning, match="left out 2 cases"):
        assert calibrate(pairs, skip_bad_cases=True).skipped_cases == 2


def test_a_file_seen_twice_counts_once(cohort):
    files = list(zip(*(sorted(folder.iterdir()) for folder in cohort), strict=True))
    assert calibrate(files + files[:5]) == calibrate(files)


def test_one_prediction_with_two_truths_is_not_two_cases(cohort):
    preds, truths = (sorted(folder.iterdir()) for folder in cohort)
    with pytest.raises(ConsemaError, match="not independent"):
        calibrate([*zip(preds, truths, strict=True), (preds[0], truths[1])])


def test_cases_must_share_their_dimensions_and_units(cohort):
    with pytest.raises(ConsemaError, match="number of dimensions"):
        calibrate([*cohorts.pairs(9), line_pair(1)])
    with pytest.raises(ConsemaError, match="unit of length"):
        calibrate(
            [*cohorts.pairs(9, first=20), [f / "case00.nii.gz" for f in cohort]], element="ball"
        )


def test_a_label_on_one_side_only_is_reported():
    pairs = [(np.where(pred == 2, 3, pred), truth) for pred, truth in cohorts.pairs(9)]
    with pytest.warns(ConsemaWarning) as caught:
        calibrate(pairs)
    text = " ".join(str(warning.message) for warning in caught)
    assert "label 2 is in 9 of 9 truths but in no prediction" in text
    assert "[3] are in predictions but in no truth" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "tau must be"),
        ({"tau": 99}, "tau must be"),
        ({"labels": [0]}, "above 0"),
        ({"labels": []}, "empty"),
        ({"labels": {"../up": 1}}, "file name"),
        ({"labels": {"Liver": 1, "liver": 2}}, "two labels"),
        ({"aplha": 0.1}, "unknown option"),
        ({"joint": "perhaps"}, "True or False"),
        ({"subjects": ["a"]}, "one subject for each pair"),
        ({"risk": True, "delta": 0.1}, "cannot be combined"),
        ({"risk": True, "joint": True}, "cannot be combined"),
        ({"risk": True, "per_lesion": True}, "cannot be combined"),
        ({"risk": True, "side": "inner"}, "cannot be combined"),
        ({"side": "inner", "per_lesion": True}, "per_lesion"),
        ({"side": "both", "allow_negative": True}, "core"),
        ({"side": "inner", "family": "hybrid"}, "core"),
        ({"side": "inner", "family": "auto"}, "outer"),
        ({"family": "scaled", "element": "cube"}, "goes with"),
        ({"family": "auto", "element": "cube"}, "itself"),
        ({"family": "hybrid", "floor": 0.6}, "below the threshold"),
        ({"floor": 0.1}, "goes with"),
    ],
)
def test_bad_options_and_unproven_combinations_are_refused(options, message):
    with pytest.raises(ConsemaError, match=message):
        calibrate(cohorts.pairs(9), **options)
