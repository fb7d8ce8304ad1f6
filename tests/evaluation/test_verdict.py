"""The verdict claims only what the test cases show."""

import json

import numpy as np
import pytest
from scipy import stats

from monai_consema import calibrate, evaluate
from monai_consema.calibration.settings import make_promise
from monai_consema.evaluation.metrics import Summary
from monai_consema.evaluation.verdict import judge
from monai_consema.report import write_report
from monai_consema.report.verdict_text import verdict_text
from tests import cohorts
from tests.cohorts import line_pair

NINETEEN = calibrate(map(line_pair, range(19)), tau=1)


def cases(*gaps):
    return [line_pair(gap, 41) for gap in gaps]


@pytest.mark.parametrize(
    ("held", "missed", "verdict", "banner"),
    [
        (1, 0, "cannot tell", "unsure"),
        (35, 0, "cannot tell", "unsure"),
        (36, 0, "borne out", "held"),
        (90, 10, "cannot tell", "unsure"),
        (0, 1, "cannot tell", "unsure"),
        (8, 12, "failed", "failed"),
    ],
)
def test_text_json_and_report_agree_on_one_of_three(held, missed, verdict, banner, tmp_path):
    evaluation = evaluate(NINETEEN, cases(*[3] * held, *[30] * missed))
    found = evaluation.to_dict()
    assert found["verdict"] == found["labels"]["1"]["verdict"] == verdict
    assert (verdict == "borne out") == (stats.beta.ppf(0.025, held, missed + 1) >= 0.9)
    words = {"borne out": "cases bear", "failed": "do not bear", "cannot tell": "cannot tell"}
    assert [phrase for phrase in words.values() if phrase in verdict_text(evaluation)] == [
        words[verdict]
    ]
    write_report(evaluation, tmp_path / "r.html")
    assert f'class="verdict {banner}">The test' in (tmp_path / "r.html").read_text()


def test_a_shortfall_that_a_small_calibration_explains_is_called_one():
    evaluation = evaluate(NINETEEN, cases(*[3] * 240, *[30] * 60))
    assert evaluation.verdict == "cannot tell"
    assert "falls short" in verdict_text(evaluation)


@pytest.mark.filterwarnings("ignore:.*margin is infinite")
def test_the_whole_image_tests_nothing():
    calibration = calibrate([*map(line_pair, range(8)), (0 * line_pair(5)[0], line_pair(5)[1])])
    evaluation = evaluate(calibration, cases(*range(40)))
    assert evaluation.verdict == "cannot tell"
    assert "whole image" in verdict_text(evaluation)


def test_an_untested_group_is_named():
    calibration = calibrate(map(line_pair, [*range(9)] * 2), groups="a" * 9 + "b" * 9)
    evaluation = evaluate(calibration, cases(*[1] * 40), groups="a" * 40)
    groups = evaluation.to_dict()["groups"]
    assert [groups[name]["labels"]["1"]["verdict"] for name in "ab"] == ["borne out", "cannot tell"]
    assert evaluation.verdict == "cannot tell"
    assert "Untested, as no test case counts for it: label 1 in group b" in verdict_text(evaluation)


def test_under_risk_a_gross_failure_shows_after_a_small_calibration():
    calibration = calibrate(map(line_pair, range(1, 10)), risk=True)
    assert evaluate(calibration, cases(*[19] * 500)).verdict == "failed"


def test_under_risk_a_valid_calibration_rarely_fails():
    # All or nothing is missed, which makes the mean vary most.
    rng, promise = np.random.default_rng(0), make_promise(risk=True)
    risks = rng.beta(2, 18, 1000)
    means = 1 - rng.binomial(300, risks) / 300
    summaries = [Summary(300, mean, 0, 0, 0, 0, 0, 0, 300) for mean in means]
    assert np.mean([judge(summary, promise, 19).p_value < 0.05 for summary in summaries]) <= 0.05


def test_under_delta_a_coverage_above_the_promise_never_fails():
    calibration = calibrate([line_pair(index // 3) for index in range(90)], delta=0.01)
    evaluation = evaluate(calibration, cases(*[1] * 460, *[39] * 40))
    assert evaluation.row("1").verdict.p_value < 0.05
    assert evaluation.verdict == "cannot tell"


def test_a_joint_promise_says_whom_it_is_for_and_shows_each_label():
    def case(index, length):
        pred, truth = np.pad(line_pair(index % 5, length), [(0, 0), (0, 2), (0, 0)])
        pred[4, 0], truth[4, 30] = (2, 2) if index % 25 == 0 else (0, 0)
        return pred, truth

    calibration = calibrate([case(index, 40) for index in range(50)], joint=True)
    assert "has any of the labels" in calibration.guarantee
    evaluation = evaluate(calibration, [case(index, 41) for index in range(50)])
    assert "label 2 0.0%, label 1 100.0%" in verdict_text(evaluation)
    assert evaluation.to_dict()["labels"]["2"]["verdict"] is None


def test_subjects_do_not_change_a_promise_about_cases(cli, tmp_path):
    NINETEEN.save(tmp_path / "c.json")
    cohorts.write_cohort(tmp_path, cases(*[30, 1, 2, 3] * 10))
    rows = [f"pred/case{i:02d}.nii.gz,truth/case{i:02d}.nii.gz,p{i // 4}" for i in range(40)]
    (tmp_path / "t.csv").write_text("\n".join(["pred,truth,who", *rows]))
    table = "--cases", tmp_path / "t.csv", "--subject", "who"
    cli("evaluate", tmp_path / "c.json", *table, "--json", tmp_path / "e.json")
    found = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]
    assert (found["n"], found["coverage"]) == (40, 0.75)
    assert found["coverage_interval"][0] == pytest.approx(stats.beta.ppf(0.025, 8, 3))


@pytest.mark.filterwarnings("ignore:the promise is per subject")
def test_cases_cannot_bear_out_a_promise_about_subjects():
    calibration = calibrate(map(line_pair, range(9)), subjects=range(9))
    assert evaluate(calibration, cases(*[1] * 40), subjects=range(40)).verdict == "borne out"
    assert evaluate(calibration, cases(*[1] * 40)).verdict == "cannot tell"
