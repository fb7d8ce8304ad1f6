"""The verdict claims only what the test cases show."""

import json
import re

import numpy as np
import pytest
from scipy import stats

from monai_consema import ConsemaWarning, calibrate, evaluate
from monai_consema.evaluation.outcomes import Summary
from monai_consema.evaluation.verdict import coverage_verdict
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import guarantee_from
from monai_consema.report import write_report
from monai_consema.report.evaluation_wording import result_rows
from monai_consema.report.verdict_wording import verdict_text
from tests import cohorts
from tests.cohorts import line_pair

NINETEEN = calibrate(map(line_pair, range(19)), tau=1)


def cases(*gaps):
    return [line_pair(gap, 41) for gap in gaps]


@pytest.mark.parametrize(
    ("held", "missed", "verdict", "consistent", "banner"),
    [
        (1, 0, "cannot tell", True, "unsure"),
        (35, 0, "cannot tell", True, "held"),
        (36, 0, "borne out", True, "held"),
        (90, 10, "cannot tell", True, "held"),
        (0, 1, "cannot tell", True, "unsure"),
        (3, 3, "failed", False, "failed"),
        (8, 12, "failed", False, "failed"),
    ],
)
def test_text_json_and_report_agree(held, missed, verdict, consistent, banner, tmp_path):
    evaluation = evaluate(NINETEEN, cases(*[3] * held, *[30] * missed))
    found, text = evaluation.to_dict(), verdict_text(evaluation)
    row = found["labels"]["1"]
    assert found["verdict"] == row["verdict"] == verdict
    assert (verdict == "borne out") == (stats.beta.ppf(0.025, held, missed + 1) >= 0.9)
    assert found["consistent"] is row["consistent"] is consistent
    assert consistent == (stats.betabinom.cdf(held, held + missed, 18, 2) >= 0.05)
    bound = stats.binomtest(held, held + missed, alternative="greater").proportion_ci().low
    assert row["coverage_at_least"] == pytest.approx(bound)
    assert f"coverage is at least {int(1000 * bound) / 10:g}%" in text
    assert ("consistent with the promise" in text, "falls short" in text) == (
        consistent,
        not consistent,
    )
    assert ("too few test cases" in text) == (consistent and bound < 0.8)
    write_report(evaluation, tmp_path / "r.html")
    assert f'class="verdict {banner}">{text[:15]}' in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(("held", "missed"), [(5, 0), (8, 2), (42, 8)])
def test_the_cases_that_are_said_to_do_would_do(held, missed):
    text = verdict_text(evaluate(NINETEEN, cases(*[3] * held, *[30] * missed)))
    needed = int(re.search(r"about (\d+) would do", text)[1])

    def bound(n):
        expected = held + 0.9 * (n - held - missed)
        return stats.beta.ppf(0.05, expected, n - expected + 1)

    assert bound(needed - 1) < 0.8 <= bound(needed)
    assert "Calibrate on more" not in text


def test_no_more_cases_are_asked_for_once_the_interval_rules_the_target_out(tmp_path):
    held, missed = 56, 14
    assert stats.binomtest(held, held + missed).proportion_ci().high < 0.9
    evaluation = evaluate(NINETEEN, cases(*[3] * held, *[30] * missed))
    write_report(evaluation, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    for text in (verdict_text(evaluation), page):
        assert "too few test cases" not in text
        assert "Calibrate on more" in text
    assert 'class="verdict unsure">The coverage is consistent' in page


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
@pytest.mark.parametrize("flaw", ["none", "reused", "skipped", "no subjects", "whole image"])
def test_an_interval_comes_only_with_a_bound(flaw, tmp_path):
    calibration, tested = NINETEEN, cases(*range(10))
    if flaw == "reused":
        tested.append(line_pair(3))
    elif flaw == "skipped":
        tested.append((line_pair(1)[0], np.zeros((7, 7))))
    elif flaw == "no subjects":
        calibration = calibrate(map(line_pair, range(9)), subjects=range(9))
    elif flaw == "whole image":
        calibration = calibrate([(0 * line_pair(5)[0], line_pair(5)[1]), *cases(*range(20, 28))])
    evaluation = evaluate(calibration, tested, skip_bad_cases=True)
    row = evaluation.to_dict()["labels"]["1"]
    given = {
        "bound": row["coverage_at_least"] is not None,
        "JSON": row["coverage_interval"] is not None,
        "table": result_rows(evaluation)[0]["95% interval"] != "-",
    }
    if flaw == "reused":
        write_report(evaluation, tmp_path / "r.html")
        given["page"] = re.search(r"% to \d|Its interval", (tmp_path / "r.html").read_text())
    assert {bool(value) for value in given.values()} == {flaw == "none"}, given


def test_a_small_chance_falls_short_even_where_the_interval_reaches_the_promise():
    calibration = calibrate(map(line_pair, [5] * 199), tau=1)
    evaluation = evaluate(calibration, cases(*[1] * 24, *[20] * 7))
    assert (evaluation.verdict, evaluation.consistent) == ("cannot tell", False)
    assert "falls short" in verdict_text(evaluation)


def test_promises_share_the_chance_of_a_false_alarm():
    calibration = calibrate(map(line_pair, [5] * 398), tau=1, groups="ab" * 199)
    tested = cases(*[1] * 24, *[20] * 7, 1)
    row = evaluate(calibration, tested, groups="a" * 31 + "b").to_dict()["groups"]["a"]["labels"]
    assert 0.025 < row["1"]["p_value"] < 0.05
    assert row["1"]["consistent"]


def test_cases_that_were_left_out_leave_the_verdict_open():
    broken = (line_pair(1)[0], np.zeros((7, 7)))
    with pytest.warns(ConsemaWarning, match="left out 1 case"):
        evaluation = evaluate(NINETEEN, [*cases(*[3] * 60), broken], skip_bad_cases=True)
    row = evaluation.to_dict()["labels"]["1"]
    assert row["verdict"] == "cannot tell"
    assert row["consistent"] is row["coverage_at_least"] is evaluation.consistent is None
    assert "may have been the hardest" in verdict_text(evaluation)


@pytest.mark.parametrize(
    ("scans", "gap", "others", "coverage"),
    [(200, 1, [20] * 15 + [1] * 84, 0.85), (20, 20, [1] * 39, 39 / 40)],
    ids=["flatters", "blames"],
)
def test_one_subject_with_many_scans_weighs_as_one(scans, gap, others, coverage):
    subjects = ["large"] * scans + list(range(len(others)))
    found = evaluate(NINETEEN, cases(*[gap] * scans, *others), subjects=subjects).to_dict()
    row = found["labels"]["1"]
    assert (row["coverage"], row["n_independent"]) == (pytest.approx(coverage), len(others) + 1)
    assert (found["verdict"], found["consistent"]) == ("cannot tell", True)


def test_a_label_may_have_the_name_of_the_joint_row():
    def case(gap, length):
        pred, truth = np.pad(line_pair(1, length), [(0, 0), (0, 2), (0, 0)])
        pred[4, 0], truth[4, : gap + 1] = 2, 2
        return pred, truth

    labels = {"all labels": [1], "small": [2]}
    calibration = calibrate([case(1, 40)] * 9, labels=labels)
    rows = evaluate(calibration, [case(30, 41)] * 20).to_dict()["labels"]
    assert [(row["coverage"], row["consistent"]) for row in rows.values()] == [
        (1, True),
        (0, False),
    ]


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
    rng, guarantee = np.random.default_rng(0), guarantee_from(parse_options(risk=True))
    risks = rng.beta(2, 18, 1000)
    means = 1 - rng.binomial(300, risks) / 300
    summaries = [Summary(300, mean, 0, 0, 0, 0, 0, 0, 300) for mean in means]
    assert (
        np.mean([coverage_verdict(summary, guarantee, 19).p_value < 0.05 for summary in summaries])
        <= 0.05
    )


def test_under_delta_a_coverage_above_the_promise_never_fails():
    calibration = calibrate([line_pair(index // 3) for index in range(90)], delta=0.01)
    evaluation = evaluate(calibration, cases(*[1] * 460, *[39] * 40))
    assert evaluation.row("1").verdict.p_value < 0.05
    assert (evaluation.verdict, evaluation.consistent) == ("cannot tell", True)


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
    # Hoeffding's bound for the mean of ten subjects.
    low = found["coverage_interval"][0]
    assert 10 * stats.entropy([0.75, 0.25], [low, 1 - low]) == pytest.approx(-np.log(0.025))


@pytest.mark.filterwarnings("ignore:the promise is per subject")
def test_cases_cannot_bear_out_a_promise_about_subjects():
    calibration = calibrate(map(line_pair, range(9)), subjects=range(9))
    assert evaluate(calibration, cases(*[1] * 40), subjects=range(40)).verdict == "borne out"
    assert evaluate(calibration, cases(*[1] * 40)).verdict == "cannot tell"
