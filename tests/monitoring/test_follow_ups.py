"""An alarm goes by the case whose arrival raised it, and its advice by the files that are there."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from monai_consema import Calibration, calibrate, monitor

GOOD, BAD = (1, 15), (30, 45)


class Clinic:
    """Writes cases with two labels, and keeps their names and scores in the order of arrival."""

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.names, self.scores = [], []

    def masks(self, ranges):
        gaps = [int(self.rng.integers(*bounds)) for bounds in ranges]
        pred, truth = np.zeros((2, 5, 400), np.uint8)
        for value, gap in enumerate(gaps, start=1):
            length = self.rng.integers(1, 350)
            pred[2 * value - 1, :length], truth[2 * value - 1, : length + gap] = value, value
        return (pred, truth), gaps

    def see(self, subjects, visit, ranges=(GOOD, GOOD)):
        for subject in subjects:
            masks, gaps = self.masks(ranges)
            self.names.append(f"sub-{subject:03}_ses-{visit}")
            self.scores.append(gaps)
            for side, mask in zip(("pred", "truth"), masks, strict=True):
                Path(side).mkdir(exist_ok=True)
                np.save(Path(side, f"{self.names[-1]}.npy"), mask)

    def found(self, count=None, **keywords):
        names = self.names[:count]
        pairs = [(f"pred/{name}.npy", f"truth/{name}.npy") for name in names]
        subjects = [name[4:7] for name in names]
        order = range(len(names))
        calibration = Calibration.load("c.json")
        return monitor(calibration, pairs, subjects=subjects, order=order, **keywords).to_dict()


@pytest.fixture
def clinic(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clinic = Clinic()
    pairs = [clinic.masks((GOOD, GOOD))[0] for _ in range(60)]
    calibrate(pairs, subjects=np.arange(60) // 2, tau=1, alpha=0.2).save("c.json")
    return clinic


def watch(cli, code):
    """Return what the command prints, and its JSON."""
    flags = "--log", "log.csv", "--json", "m.json", "--report", "m.html"
    said = cli("monitor", "c.json", "pred", "truth", *flags[: 6 if code else 4], code=code).out
    return " ".join(said.split()), json.loads(Path("m.json").read_text())


def calibrate_as_printed(cli, found, code=0):
    return cli(*shlex.split(found["next_commands"][0])[1:], code=code)


def alarms(found):
    return {(own["label"], own["unit"]): own["alarm"] for own in found["watched"] if own["alarm"]}


def test_no_scan_from_before_failing_follow_ups_calibrates(clinic, cli):
    clinic.see(range(25), 1)
    watch(cli, 0)
    clinic.see(range(6), 2, (BAD, GOOD))
    said, found = watch(cli, 3)
    assert set(alarms(found)) == {("1", "subject"), ("1", "follow-up visit")}
    for alarm in alarms(found).values():
        assert alarm["case"] in clinic.names[25:]
        assert (alarm["likely_start"], alarm["coverage_since_start"]) == (clinic.names[25], 0)
    assert "In the 6 subjects since, the coverage is 0.0%" in said
    assert "So far, 0 subjects can serve" in said
    assert "no labelled case is left" in calibrate_as_printed(cli, found, code=2).err

    # A later run has the kept alarm. Of its cases, only the new subjects' can serve.
    clinic.see(range(6, 10), 2, (BAD, GOOD))
    clinic.see(range(25, 31), 1, (BAD, GOOD))
    said, later = watch(cli, 3)
    assert (later["since"], alarms(later)) == (found["since"], alarms(found))
    assert "So far, 6 subjects can serve" in said
    calibrate_as_printed(cli, later)
    expected = sorted(first for first, _ in clinic.scores[-6:])
    assert list(Calibration.load("c-2.json").scores["1"]) == expected


def test_each_label_has_its_own_alarm_at_the_case_that_raised_it(clinic):
    clinic.see(range(20), 1)
    clinic.see(range(6), 2, (BAD, GOOD))
    first = alarms(clinic.found(log="log.csv"))
    clinic.see(range(6), 3, (BAD, BAD))
    both = clinic.found(log="log.csv")
    assert {label for label, _ in first} == {"1"}
    assert first.items() < alarms(both).items()
    assert len(alarms(both)) == 4
    assert both["since"] in clinic.names[26:]
    for test, alarm in alarms(both).items():
        place = clinic.names.index(alarm["case"])
        assert test in alarms(clinic.found(place + 1))
        assert test not in alarms(clinic.found(place))

    # The log keeps both alarms, at the cases that raised them.
    clinic.see([0, 1], 4, [(48, 50)] * 2)
    assert alarms(clinic.found(log="log.csv")) == alarms(both)
    assert Path("log.csv").read_text().count(",1\n") == 2


def test_failing_follow_ups_ring_wherever_their_subjects_stand(clinic):
    clinic.see(range(60), 1)
    clinic.see([50, 20, 41, 33, 57], 2, (GOOD, BAD))
    found = clinic.found()
    assert set(alarms(found)) == {("2", "follow-up visit")}
    assert found["watched"][-1]["over_time"]["score"] == [gap for _, gap in clinic.scores[60:]]
    assert found["watched"][-1]["evidence"] >= found["threshold"] == 40


def test_only_the_cases_that_the_command_would_find_are_counted(clinic, cli):
    clinic.see(range(12), 1, (BAD, BAD))
    _, found = watch(cli, 3)
    after = clinic.names.index(found["since"]) + 1
    for side in ("pred", "truth"):
        Path(side).rename(f"old {side}")
    clinic.see([0], 2, (BAD, BAD))
    clinic.see([12, 13], 1, (BAD, BAD))
    said, found = watch(cli, 3)
    assert f"The log has {12 - after} cases that could serve, but whose files are not" in said
    assert "So far, 2 subjects can serve for the rarest label or group, but it takes" in said
    assert "there are 2" in calibrate_as_printed(cli, found, code=2).err

    for side in ("pred", "truth"):
        shutil.copytree(f"old {side}", side, dirs_exist_ok=True)
    said, found = watch(cli, 3)
    assert "whose files are not" not in said
    assert f"So far, {14 - after} subjects can serve" in said
    calibrate_as_printed(cli, found)
    assert len(Calibration.load("c-2.json").scores["1"]) == 14 - after


def test_an_old_scan_whose_truth_came_late_is_not_counted(clinic, cli):
    clinic.see(range(14), 1, (BAD, BAD))
    for days in (range(1, 14), range(14)):
        rows = [f"pred/{clinic.names[day]}.npy,truth/{clinic.names[day]}.npy,{day}" for day in days]
        Path("t.csv").write_text("\n".join(["pred,truth,day", *rows]))
        flags = "--cases", "t.csv", "--order", "day", "--log", "log.csv", "--json", "m.json"
        said = " ".join(cli("monitor", "c.json", *flags, code=3).out.split())
    found = json.loads(Path("m.json").read_text())
    calibrate_as_printed(cli, found)
    count = 13 - clinic.names.index(found["since"])
    assert len(Calibration.load("c-2.json").scores["1"]) == count
    assert f"So far, {count} subjects can serve" in said


def test_the_log_knows_the_subject_of_a_follow_up_whose_name_does_not(clinic):
    clinic.see(range(12), 1)
    pairs = [(f"pred/{name}.npy", f"truth/{name}.npy") for name in clinic.names]
    monitor(Calibration.load("c.json"), pairs, subjects=[*range(11), 0], log="log.csv")
    new = calibrate(pairs[4:], since=clinic.names[3], since_log="log.csv", tau=1, alpha=0.2)
    assert list(new.scores["1"]) == sorted(first for first, _ in clinic.scores[4:11])
