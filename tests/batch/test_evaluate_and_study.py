import json
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import integrate, stats

from monai_consema import ConsemaError, ConsemaWarning, calibrate, evaluate, study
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


def test_study_against_a_plain_loop():
    pairs = cohorts.pairs(31, values=(1,))
    (row,) = study(pairs, alpha=0.2, tau=0.9, runs=5, seed=3)
    ordered, rng, runs = (
        [pairs[i] for i in sorted(range(31), key=str)],
        np.random.default_rng(3),
        [],
    )
    for _ in range(5):
        shuffled = [ordered[index] for index in rng.permutation(31)]
        margin = oracle.margins(shuffled[:15], [1], alpha=0.2, tau=0.9)["1"]
        sets = [(p, y, oracle.grow(p, margin)) for p, y in shuffled[15:]]
        cases = [
            (oracle.covers(c, y, 0.9), c.sum() / p.sum(), int(c.sum()) - int(p.sum()), margin)
            for p, y, c in sets
        ]
        runs.append(np.mean(cases, axis=0))
    names = "coverage", "stretch", "added", "margin"
    assert [row[name] for name in names] == pytest.approx(np.mean(runs, axis=0))
    assert [row[f"{name}_sd"] for name in names] == pytest.approx(np.std(runs, axis=0, ddof=1))


def test_study_reads_each_case_twice_for_all_the_papers_settings(cli, tmp_path):
    folders = cohorts.write_cohort(tmp_path, cohorts.pairs(40))
    opened, recording, one = Counter(), True, str(folders[0] / "case07.nii.gz")
    sys.addaudithook(
        lambda event, args: opened.update([str(args[0])]) if event == "open" and recording else None
    )
    cli("calibrate", *folders, "-o", tmp_path / "c.json")
    per_read = opened.pop(one)
    cli("study", *folders, "--csv", tmp_path / "s.csv")
    recording = False
    assert opened[one] == 2 * per_read
    header, *rows = (tmp_path / "s.csv").read_text().splitlines()
    assert header.startswith("label,alpha,tau,coverage,stretch,added,margin,coverage_sd,")
    assert len(rows) == 12


def test_study_on_too_few_cases():
    with pytest.raises(ConsemaError, match="half of the 20 cases is too few"):
        study(cohorts.pairs(20), alpha=0.05)
    with pytest.warns(ConsemaWarning, match="alpha = 0.05 needs"):
        assert {row["alpha"] for row in study(cohorts.pairs(20))} == {0.1}


def test_study_keeps_a_subjects_cases_together():
    # Twins on both sides of a split would lift the coverage well above 3 in 4.
    pairs = [line_pair(gap) for gap in range(1, 7) for _ in range(8)]
    (row,) = study(pairs, alpha=0.25, tau=1, runs=400, subjects=np.repeat(range(6), 8))
    assert row["coverage"] == pytest.approx(0.75, abs=0.04)
