"""A monitor's log that a release wrote opens whole, and can be added to."""

import shutil
from pathlib import Path

import pytest

from monai_consema import Calibration, monitor
from tests import cohorts, oracle

#: A folder for each format. Its logs hold the first four cases of ``cohorts.pairs``.
SAMPLES = sorted((Path(__file__).parents[1] / "samples").glob("monitor_log_v*"))


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["with_truths.csv", "without_truths.csv"])
def test_its_cases_are_kept_and_new_ones_follow(sample, name, tmp_path):
    log = shutil.copyfile(sample / name, tmp_path / name)
    pairs = cohorts.pairs(6)
    preds, truths = (sorted(side.iterdir()) for side in cohorts.write_cohort(tmp_path, pairs))
    with_truths = name == "with_truths.csv"
    cases = list(zip(preds, truths, strict=True)) if with_truths else preds

    # Only the new cases are given, so the first four can come from nowhere but the log.
    calibration = Calibration.load(sample / "calibration.json")
    found = monitor(calibration, cases[4:], log=log).to_dict()

    assert (found["n_cases"], found["n_new"]) == (6, 2)
    assert log.read_text().splitlines()[:9] == (sample / name).read_text().splitlines()
    over_time = found["watched"][0]["over_time"]
    assert over_time["case"] == [f"case{index:02d}" for index in range(6)]
    if with_truths:
        assert over_time["score"] == [oracle.score(p == 1, y == 1) for p, y in pairs]
    else:
        assert over_time["volume"] == [(p == 1).sum() for p, _ in pairs]


def test_left_out_cases_and_a_kept_alarm_are_read(tmp_path):
    """Its ten subjects have two cases each, with the scores 20 to 39. The first is left out."""
    sample = Path(__file__).parents[1] / "samples" / "monitor_log_since"
    log = shutil.copyfile(sample / "log.csv", tmp_path / "log.csv")
    result = monitor(Calibration.load(sample / "calibration.json"), [], log=log)
    found = result.to_dict()
    assert (found["n_left_out"], found["n_cases"], result.alarms_kept_after) == (2, 18, (18,))
    assert found["watched"][0]["over_time"]["score"] == [*range(23, 40, 2)]
    assert found["alarm"]
