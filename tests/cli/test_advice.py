"""Saying that a set is useless, and comparing the ways out."""

import csv
import re

import numpy as np
import pytest

from monai_consema import study
from tests import cohorts


def cohort_with(trouble, count=20):
    """Three of the cases have the trouble."""
    cases = []
    for index in range(count):
        pred, truth = np.zeros((2, 90, 24), np.uint8)
        pred[4:12, 4:12], truth[4:13, 4 : 12 + index % 2] = 1, 1
        pred[4, 13 + index % 7], pred[14 + index // 7, 4] = 1, 1
        if index < 3 and trouble == "missed":
            truth[70 + index : 76, 4:8] = 1
        if index < 3 and trouble == "outline":
            truth[4 : 70 + index, 4:8] = 1
        cases.append((pred * (index >= 3 or trouble != "empty"), truth))
    return cases


@pytest.mark.parametrize(
    ("trouble", "cause", "remedy"),
    [
        ("missed", "a separate part of the truth was missed outright", "--found-lesions"),
        ("empty", "the prediction is empty", "--review"),
        ("outline", "only the outline is poor", "--members"),
    ],
)
def test_the_cause_of_a_useless_margin_is_named(trouble, cause, remedy, calibrated, tmp_path):
    cohorts.write_cohort(tmp_path, cohort_with(trouble))
    calibrated("--element", "ball")
    said = " ".join(calibrated.said.out.split())
    assert f", {cause}." in said
    assert remedy in said
    assert ("--found-lesions" in said) == (trouble == "missed")
    assert "fresh" in said
    # Nothing says whether the structure is a lesion or an organ.
    assert "lesion" not in said.replace("--found-lesions", "")


def test_with_subjects_the_advice_says_that_review_takes_none(calibrated, tmp_path):
    for index, masks in enumerate(cohort_with("empty")):
        for side, mask in zip(("pred", "truth"), masks, strict=True):
            cohorts.save(tmp_path / side / f"p{index // 2}_{index % 2}.nii.gz", mask)
    calibrated(folders=[f"{side}/{{subject}}_{{visit}}.nii.gz" for side in ("pred", "truth")])
    assert "--review, which takes only one case of each" in " ".join(calibrated.said.out.split())


def test_cases_that_chose_the_family_are_in_no_figure_of_the_margin(calibrated, tmp_path):
    pairs = [cohorts.line_pair(1 + index % 3, 10 + index) for index in range(60)]
    cohorts.write_cohort(tmp_path, [(p * (i % 4 > 0), y) for i, (p, y) in enumerate(pairs)])
    scores = calibrated("--family", "auto", "--scores", tmp_path / "s.csv").scores["1"]
    said = " ".join(calibrated.said.out.split())
    assert f"set by {scores.count(np.inf)} cases" in said
    assert "independent: 45 cases" in said
    with open(tmp_path / "s.csv") as file:
        used = [float(row["score"]) for row in csv.DictReader(file) if row["set_aside"] == "False"]
    assert sorted(used) == pytest.approx(scores)


def test_cases_in_review_are_not_said_to_set_the_margin(cli, tmp_path):
    cases = cohort_with("outline", 30)
    cases[-2:] = [(0 * pred, truth) for pred, truth in cases[-2:]]
    folders = cohorts.write_cohort(tmp_path, cases)
    cohorts.write_cohort(tmp_path / "m", [(pred * (np.arange(24) < 13), y) for pred, y in cases])
    flags = "--members", tmp_path / "m/pred", "--review", 0.05, "-o", tmp_path / "c.json"
    said = " ".join(cli("calibrate", *folders, *flags).out.split())
    assert "It is set by 2 cases: in 2, only the outline is poor." in said


def test_a_usable_margin_stands_beside_its_scale_without_advice(calibrated, tmp_path):
    cohorts.write_cohort(tmp_path, cohort_with("missed"))
    calibrated("--element", "ball", "--found-lesions")
    radius = np.sqrt(66 * 0.75 / np.pi)
    assert f"{radius:.3g} mm" in calibrated.said.out
    assert "too large" not in calibrated.said.out
    assert "3 of 23 lesions, in 3 of 20 cases (at most 34.4% of such cases" in calibrated.said.out


def test_each_row_of_a_comparison_is_the_study_of_its_flags(cli, tmp_path, opened):
    cases = cohort_with("missed", 30)
    pred, truth = cohorts.write_cohort(tmp_path, cases)
    member, _ = cohorts.write_cohort(
        tmp_path / "m",
        [(np.roll(p, 1 + i % 4, 0) * (np.arange(24) < 5 + i), y) for i, (p, y) in enumerate(cases)],
    )
    common = (
        pred,
        truth,
        "--alpha",
        0.3,
        "--tau",
        0.99,
        "--runs",
        3,
        "--overwrite",
        "--csv",
        tmp_path / "s.csv",
    )

    def rows(*flags):
        opened.clear()
        said = cli("study", *common, *flags).out
        with open(tmp_path / "s.csv") as file:
            return list(csv.DictReader(file)), said, opened[str(pred / "case07.nii.gz")]

    compared, said, reads = rows("--compare", "--members", member)
    assert [float(row["added"]) for row in compared] == sorted(
        float(row["added"]) for row in compared
    )
    assert f"all {len(compared)} rows" in said
    assert not any("hybrid" in row["flags"] for row in compared)
    for row in compared[::3]:
        (alone,), _, own_reads = rows(
            *row["flags"].lstrip("'").replace("--members", f"--members {member}").split()
        )
        assert reads <= max(own_reads, 3)
        assert row["coverage"] == alone["coverage"], row["flags"]
        assert float(row["added"]) == pytest.approx(float(alone["added"]), rel=0.02), row["flags"]


def test_probabilities_add_their_families_and_review_to_a_comparison():
    pairs = [cohorts.soft_pair(seed) for seed in range(24)]
    flags = {row["flags"] for row in study(pairs, alpha=0.3, runs=2, threshold=0.5, compare=True)}
    assert {"--family hybrid --review 0.1", "--family threshold"} <= flags


def test_a_doubt_that_misses_the_hard_cases_is_not_told_to_review_more(cli, tmp_path):
    cohorts.write_cohort(tmp_path, cohort_with("empty"))
    rows = [f"pred/case{i:02d}.nii.gz,truth/case{i:02d}.nii.gz,{i}" for i in range(20)]
    (tmp_path / "t.csv").write_text("\n".join(["pred,truth,d", *rows]))
    flags = "--cases", tmp_path / "t.csv", "--doubt", "d", "--review", 0.1
    said = " ".join(cli("calibrate", *flags, "-o", tmp_path / "c.json").out.split())
    assert "a --doubt that ranks them higher sends" in said


def test_with_a_file_for_each_structure_each_gets_its_own_cause(cli, tmp_path):
    for name, trouble in {"liver": "outline", "spleen": "missed", "kidney": None}.items():
        # The trouble of one structure is in other cases than that of the next.
        for index, masks in enumerate(cohort_with(trouble)[:: 1 if name == "liver" else -1]):
            for side, mask in zip(("pred", "truth"), masks, strict=True):
                cohorts.save(tmp_path / side / f"case{index}" / f"{name}.nii.gz", mask)
    result = cli("calibrate", tmp_path / "pred", tmp_path / "truth", "-o", tmp_path / "c.json")
    liver, spleen = sorted(" ".join(result.out.split()).split("The margin for label ")[1:])
    assert re.match("liver .* only the outline is poor", liver)
    assert re.match("spleen .* missed outright", spleen)
