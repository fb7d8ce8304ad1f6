"""Under a guarantee for subjects, monitor watches what was calibrated: the whole subject."""

import json

import numpy as np
import pytest

from monai_consema import Calibration, ConsemaWarning, calibrate, evaluate, monitor
from monai_consema.calibration.serialization import identity_of
from monai_consema.report import monitor_wording
from tests.cohorts import line_pair

pytestmark = pytest.mark.filterwarnings("ignore:.*(the very masks of a|were calibration cases)")


def listed(gaps, order="C"):
    """Pairs and subjects for a row of scores each. The order "F" goes visit by visit."""
    subjects = np.indices(np.shape(gaps))[0].ravel(order)
    return [line_pair(gap) for gap in np.ravel(gaps, order)], [f"p{n}" for n in subjects]


def calibrated(gaps, **options):
    pairs, subjects = listed(gaps)
    return calibrate(pairs, subjects=subjects, **options)


def watched(calibration, pairs, subjects, **keywords):
    return monitor(calibration, pairs, subjects=subjects, **keywords).to_dict()


USUAL = np.random.default_rng(0).integers(1, 15, (30, 3))
#: The first cases are as ever, and only the last ones fail.
WORSE = np.random.default_rng(1).integers(1, 15, (20, 3)) + np.array([0, 0, 12])


@pytest.mark.parametrize("order", ["C", "F"], ids=["together", "visit by visit"])
@pytest.mark.parametrize("options", [{"tau": 1}, {"risk": True}], ids=["worst", "risk"])
def test_a_change_in_later_cases_is_seen_however_they_come(options, order, tmp_path):
    calibration = Calibration.from_dict(calibrated(USUAL, **options).to_dict())
    pairs, subjects = listed(WORSE, order)
    for count in (1, 20, 41, 60):
        found = watched(calibration, pairs[:count], subjects[:count], log=tmp_path / "log.csv")
    test = found["watched"][0]
    assert len(found["watched"]) == {"C": 1, "F": 2}[order]
    truly = evaluate(calibration, pairs, subjects=subjects).to_dict()["labels"]["1"]
    assert (found["alarm"], found["unit"], test["n"]) == (True, "subject", 20)
    assert test["coverage"] == pytest.approx(truly["coverage"])
    assert (found["false_alarm_bound"] == 0.05) == (order == "C")
    if "tau" in options:
        in_one_run = watched(calibration, pairs, subjects)["watched"][0]
        assert in_one_run["over_time"]["score"] == WORSE.max(axis=1).tolist()


@pytest.mark.parametrize("kind", ["worst", "risk", "risk in version 3", "risk in version 2"])
def test_the_calibration_subjects_have_their_own_scores(kind):
    content = calibrated(USUAL, risk=kind != "worst").to_dict()
    (entry,) = content["labels"]
    if kind == "risk in version 3":
        del entry["reference"]["subject_margins"]
    elif kind == "risk in version 2":
        del entry["reference"]
    pairs, subjects = listed(USUAL)
    series = monitor(Calibration.from_dict(content), pairs, subjects=subjects).drift_tests[0].series
    assert sorted(series.values) == pytest.approx(series.reference)


def test_only_risk_control_for_subjects_has_a_reference_of_subjects():
    for options in ({}, {"risk": True}):
        calibration = calibrate(listed(USUAL)[0], **options)
        assert "subject_margins" not in json.dumps(calibration.to_dict())
        assert identity_of(Calibration.from_dict(calibration.to_dict())) == identity_of(calibration)


def test_an_alarm_stays_when_late_cases_reorder_the_subjects_before_it(tmp_path):
    calibration = calibrated(np.arange(1, 10)[:, None], tau=1)
    firsts = [*[1, 9, 5] * 10, *range(20, 25)]
    pairs = [line_pair(gap) for gap in [*firsts, *[39] * 15]]
    subjects = [*range(35), *range(0, 30, 2)]
    log = tmp_path / "log.csv"
    before = watched(calibration, pairs[:35], subjects[:35], log=log)["watched"][0]
    assert before["alarm"]
    for _ in range(2):
        after = watched(calibration, pairs, subjects, log=log)["watched"][0]
        assert after["over_time"]["evidence"] == before["over_time"]["evidence"]
        assert after["coverage"] == pytest.approx(15 / 35)
    unkept = watched(calibration, pairs, subjects)["watched"][0]
    assert unkept["evidence"] < 20 < before["evidence"]


def test_cases_without_their_subjects_prove_nothing():
    with pytest.warns(ConsemaWarning, match="no subjects are given"):
        result = monitor(calibrated(USUAL), listed(USUAL)[0])
    assert result.to_dict()["false_alarm_bound"] != 0.05
    assert "single cases were held against it" in monitor_wording.findings(result)[0]
