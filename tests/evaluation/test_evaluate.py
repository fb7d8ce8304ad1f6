import json

import numpy as np
import pytest
from scipy import integrate, stats

from monai_consema import (
    ConformalDilation,
    ConsemaWarning,
    calibrate,
    evaluate,
)
from tests import cohorts, oracle
from tests.cohorts import line_pair


def test_the_numbers_are_the_papers_equations(cli, calibration_file, tmp_path):
    pairs = cohorts.pairs(20, first=50)
    pairs[0] = 0 * pairs[0][0], pairs[0][1]
    pairs[1] = pairs[1][0], 0 * pairs[1][1]
    folders = cohorts.write_cohort(tmp_path / "test", pairs)
    cli("evaluate", calibration_file, *folders, "--json", tmp_path / "e.json")
    found = json.loads((tmp_path / "e.json").read_text())["labels"]["2"]

    margin = oracle.margins(cohorts.pairs(12))["2"]
    cases = [(p == 2, y == 2, oracle.grow(p == 2, margin)) for p, y in pairs if y.any()]
    expected = {
        "n": 19,
        "margin": margin,
        "coverage": np.mean([oracle.covers(c, y) for _, y, c in cases]),
        "coverage_without_margin": np.mean([oracle.covers(p, y) for p, y, _ in cases]),
        "stretch": np.mean([c.sum() / p.sum() for p, _, c in cases if p.any()]),
        "added": np.mean([c.sum() - p.sum() for p, _, c in cases]),
        "n_absent": 1,
        "n_empty_prediction": 1,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_the_interval_is_exact_and_the_test_allows_for_the_calibration():
    calibration = calibrate(map(line_pair, range(19)), tau=1)
    tests = [line_pair(gap, length=41) for gap in [3] * 40 + [30] * 10]
    found = evaluate(calibration, tests).to_dict()["labels"]["1"]
    assert found["coverage_interval"] == pytest.approx(
        [stats.beta.ppf(0.025, 40, 11), stats.beta.ppf(0.975, 41, 10)]
    )
    chance = integrate.quad(lambda p: stats.binom.cdf(40, 50, p) * stats.beta.pdf(p, 18, 2), 0, 1)[
        0
    ]
    assert found["p_value"] == pytest.approx(chance)
    assert stats.binom.cdf(40, 50, 0.9) < 0.05 < chance


@pytest.mark.parametrize(("excess", "inside"), [(5e-7, True), (5e-6, False)])
def test_evaluate_has_the_tolerance_of_the_masks(excess, inside):
    calibration = calibrate([line_pair(3)], alpha=0.5, element="ball", spacing=0.1)
    (pred, truth), spacing = line_pair(3, length=41), 0.1 * (1 + excess)
    written = ConformalDilation(calibration, spacing=spacing)(pred[None])[0]
    found = evaluate(calibration, [(pred, truth)], spacing=spacing).to_dict()["labels"]["1"]
    assert found["coverage"] == oracle.covers(written, truth) == inside


@pytest.mark.parametrize(("gap", "fails"), [(5, False), (120, True)])
def test_the_verdict_under_risk_can_fail(gap, fails, cli, tmp_path):
    calibrate(map(line_pair, range(1, 31)), risk=True).save(tmp_path / "c.json")
    folders = cohorts.write_cohort(tmp_path, [line_pair(gap, 130 + i) for i in range(30)])
    said = cli("evaluate", tmp_path / "c.json", *folders, "--json", tmp_path / "e.json").out
    found = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]
    assert (found["p_value"] < 0.05, "falls short" in said) == (fails, fails)


def test_a_subject_is_covered_only_if_all_their_cases_are():
    calibration = calibrate(map(line_pair, range(9)), tau=1, subjects=range(9))
    tests = [line_pair(gap, 41) for gap in (1, 20, 20, 1, 2, 3)]
    found = evaluate(calibration, tests, subjects="aabbcc").to_dict()["labels"]["1"]
    assert (found["n"], found["coverage"]) == (3, pytest.approx(1 / 3))


def test_calibration_cases_are_recognised_among_the_test_cases():
    with pytest.warns(ConsemaWarning, match="2 of these 10 cases were calibration cases"):
        evaluate(calibrate(cohorts.pairs(12)), cohorts.pairs(10, first=10))


def test_subjects_and_groups_from_a_table(cli, tmp_path):
    cohorts.write_cohort(tmp_path, [line_pair(gap) for gap in (1, 2, 1, 3, 10, 12, 11, 15, 2, 9)])
    sites = "aaaabbbbaa"
    rows = [
        f"pred/case{i:02d}.nii.gz,truth/case{i:02d}.nii.gz,p{i // 2},{sites[i]}" for i in range(10)
    ]
    for name, chosen in [("cal", rows[:8]), ("test", rows[8:]), ("new", [rows[8][:-1] + "c"])]:
        (tmp_path / f"{name}.csv").write_text("\n".join(["pred,truth,patient,site", *chosen]))
    file, columns = tmp_path / "c.json", ("--subject", "patient", "--group", "site")
    result = cli(
        "calibrate", "--cases", tmp_path / "cal.csv", "-o", file, "--alpha", 0.34, *columns
    )
    assert "new subject" in result.out
    assert "p0" not in file.read_text()
    assert [(e["group"], e["scores"]) for e in json.loads(file.read_text())["labels"]] == [
        ("a", [2, 3]),
        ("b", [12, 15]),
    ]

    cli("evaluate", file, "--cases", tmp_path / "test.csv", "--json", tmp_path / "e.json", *columns)
    found = json.loads((tmp_path / "e.json").read_text())["groups"]["a"]["labels"]["1"]
    assert (found["n"], found["coverage"]) == (1, 0)
    apply = "apply", file, "-o", tmp_path / "out"
    assert (
        "'c' is unknown"
        in cli(*apply, "--cases", tmp_path / "new.csv", "--group", "site", code=2).err
    )
    assert "--in-group" in cli(*apply, tmp_path / "pred", code=2).err
    cli(*apply, tmp_path / "pred", "--in-group", "b")
    assert cohorts.load(tmp_path / "out/case00.nii.gz")[1].sum() == 16
