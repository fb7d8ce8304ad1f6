"""Random half splits, against plain loops."""

import numpy as np
import pytest

from monai_consema import ConsemaError, ConsemaWarning, study
from tests import cohorts, oracle
from tests.cohorts import line_pair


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


def test_study_reads_each_case_twice_for_all_the_papers_settings(cli, opened, tmp_path):
    folders = cohorts.write_cohort(tmp_path, cohorts.pairs(40))
    cli("study", *folders, "--csv", tmp_path / "s.csv")
    # Its header is looked at first.
    assert opened[str(folders[0] / "case07.nii.gz")] == 1 + 2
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
