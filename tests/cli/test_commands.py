import csv
import subprocess
import sys

import pytest

from monai_consema import Calibration
from tests import cohorts, oracle


def test_calibrate_prints_a_table_and_the_guarantee(cli, cohort, tmp_path):
    for folder in cohort:
        (folder / "case00.nii.gz").rename(folder / "=SUM(A1).nii.gz")
    result = cli(
        "calibrate",
        "-o",
        tmp_path / "c.json",
        *cohort,
        "--scores",
        tmp_path / "s.csv",
        "--labels",
        1,
        "all=1+2",
    )
    margin = oracle.margins(cohorts.pairs(12))["1"]
    dice = f"{oracle.mean_dice(cohorts.pairs(12), 1):.2f}"
    assert [
        "1",
        f"{margin:g}",
        "voxels",
        "4",
        "voxels",
        "1.86",
        "voxels",
        dice,
        "12",
        "0",
        "0",
    ] in [line.split() for line in result.out.splitlines()]
    assert "covers at least 99% of the true structure, with probability at least 90%" in result.out
    assert "12/12" in result.err
    with open(tmp_path / "s.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["label"] == "all"]
    assert [float(row["score"]) for row in rows] == [
        oracle.score(*pair) for pair in cohorts.pairs(12)
    ]
    assert rows[0]["case"] == "'=SUM(A1)"


def test_unpaired_and_unreadable_cases_are_listed_together(cli, cohort, tmp_path):
    (cohort[1] / "case01.nii.gz").unlink()
    (cohort[0] / "case02.nii.gz").write_text("broken")
    arguments = "calibrate", *cohort, "-o", tmp_path / "c.json"
    result = cli(*arguments, code=2)
    assert "case01.nii.gz: is unmatched" in result.err
    assert "case02.nii.gz: is not a NIfTI" in result.err
    assert not result.out
    assert not (tmp_path / "c.json").exists()
    assert "Left out as unusable: 2 cases" in cli(*arguments, "--skip-bad-cases").out


def test_the_calibrated_threshold_is_used_and_cannot_be_changed(cli, tmp_path):
    folders = cohorts.write_cohort(tmp_path, map(cohorts.soft_pair, range(9)))
    cli("calibrate", *folders, "-o", tmp_path / "c.json", "--threshold", 0.3)
    apply = "apply", tmp_path / "c.json", folders[0], "-o", tmp_path / "out"
    assert "hold for the threshold 0.3" in cli(*apply, "--threshold", 0.5, code=2).err
    cli(*apply)
    expected = oracle.grow(
        cohorts.soft_pair(0)[0] >= 0.3, Calibration.load(tmp_path / "c.json").margins["1"]
    )
    assert (cohorts.load(tmp_path / "out/case00.nii.gz") == expected).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--alpha", 90], "alpha must be"),
        (["--alpha", 0.01], "needs at least 99 cases"),
        (["--labels", "a=x"], "whole=1+2"),
        (["--element", "missing.npy"], "missing.npy: cannot be read"),
        (["--cases", "t.csv"], "give either"),
        (["--subject", "patient"], "need --cases"),
    ],
)
def test_bad_arguments_exit_with_2_and_a_message(arguments, message, cli, cohort, tmp_path):
    assert message in cli("calibrate", *cohort, "-o", tmp_path / "c.json", *arguments, code=2).err


def test_the_commands_never_import_torch(cohort, tmp_path):
    program = """
import sys
from monai_consema.cli import main
pred, truth = sys.argv[1:]
for words in (
    ["calibrate", pred, truth, "-o", "c.json"],
    ["apply", "c.json", pred, "-o", "out"],
    ["evaluate", "c.json", pred, truth, "--report", "r.html"],
    ["study", pred, truth, "--alpha", "0.2"],
):
    assert main([*words, "--workers", "1"]) == 0
print({"torch", "monai", "ignite"} & set(sys.modules))
"""
    result = subprocess.run(
        [sys.executable, "-c", program, *cohort],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert result.stdout.endswith("set()\n")


def test_the_demo_keeps_out_of_a_folder_that_is_not_its_own(cli, tmp_path):
    (tmp_path / "thesis.txt").touch()
    assert "holds other files" in cli("demo", "-o", tmp_path, code=2).err


def test_control_characters_cannot_break_a_row(cli, cohort, tmp_path):
    for index, name in enumerate(["a\r=1+1", "b\n=1+1", "\x1b[31mc", "d\u2028e"]):
        for folder in cohort:
            (folder / f"case0{index}.nii.gz").rename(folder / f"{name}.nii.gz")
    cli(
        "calibrate",
        *cohort,
        "-o",
        tmp_path / "c.json",
        "--scores",
        tmp_path / "s.csv",
        "--labels",
        1,
    )
    lines = (tmp_path / "s.csv").read_bytes().decode().splitlines()
    assert len(lines) == 13
    assert all(line.isprintable() and not line.startswith("=") for line in lines)


def test_control_characters_in_a_groups_name_never_reach_the_terminal(cli, cohort, tmp_path):
    def table(name, group):
        rows = [f'pred/{path.name},truth/{path.name},"{group}"' for path in cohort[0].iterdir()]
        (tmp_path / name).write_text("\n".join(["pred,truth,site", *rows]), "utf-8")
        return "--cases", tmp_path / name, "--group", "site"

    hostile, file = table("a.csv", "a\x1b[2J\x07\n\x9bb"), tmp_path / "c.json"
    runs = [
        cli("calibrate", *hostile, "-o", file, "--found-lesions"),
        cli("calibrate", *hostile, "--dry-run"),
        cli("calibrate", *hostile, "-o", tmp_path / "no", "--alpha", 0.01, code=2),
        cli("study", *hostile, "--alpha", 0.3, "--tau", 1, "--runs", 2),
        cli("evaluate", file, *hostile),
        cli("evaluate", file, *table("b.csv", "other"), code=2),
        cli("apply", file, *hostile, "-o", tmp_path / "out"),
    ]
    for run in runs:
        assert r"a\x1b[2J\x07\n\x9bb" in run.out + run.err
        assert not set("\x1b\x07\x9b") & set(run.out + run.err)
