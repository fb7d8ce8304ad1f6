"""The masks lie on one of Windows' drives, and the file that lists them on another."""

import csv
import ntpath
import os
from pathlib import Path

import pytest

from monai_consema import Calibration
from tests import cohorts, oracle


@pytest.fixture
def masks(tmp_path, monkeypatch):
    """The folders (pred, truth), on a network share as far as ``os.path`` can tell."""
    real_relpath, real_commonpath = os.path.relpath, os.path.commonpath

    def on_windows(path):
        return (r"\\server\share" if "nas" in Path(path).parts else "C:") + os.path.abspath(path)

    def relpath(path, start=os.curdir):
        ntpath.relpath(on_windows(path), on_windows(start))
        return real_relpath(path, start)

    def commonpath(paths):
        ntpath.commonpath([on_windows(path) for path in paths])
        return real_commonpath(paths)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os.path, "commonpath", commonpath)
    monkeypatch.setattr(os.path, "relpath", relpath)
    return cohorts.write_cohort(Path("nas"), cohorts.pairs(12, first=50))


def test_a_written_table_finds_its_masks_again(masks, cli):
    cli("calibrate", *masks, "--dry-run", "--write-cases", "tables/found.csv")
    cli("calibrate", "--cases", "tables/found.csv", "-o", "c.json")
    assert Calibration.load("c.json").margins == oracle.margins(cohorts.pairs(12, first=50))


def test_a_log_knows_its_cases_again(masks, cli, calibration_file):
    command = "monitor", calibration_file, *masks, "--log", "log.csv"
    assert "of which 12 new" in cli(*command).out
    first = next(csv.DictReader(Path("log.csv").read_text().splitlines()))
    assert first["file"] == (masks[0] / "case00.nii.gz").resolve().as_posix()
    cohorts.save(masks[1] / "case03.nii.gz", cohorts.pair(99)[1])
    said = cli(*command)
    assert "of which 0 new" in said.out
    assert "not scored again: case03" in said.err


def test_a_table_may_list_predictions_on_two_drives(masks, cli):
    Path("local").mkdir()
    (masks[0] / "case03.nii.gz").rename("local/case03.nii.gz")
    preds = [*masks[0].iterdir(), Path("local/case03.nii.gz")]
    Path("t.csv").write_text(
        "\n".join(["pred,truth", *(f"{p},{masks[1] / p.name}" for p in preds)])
    )
    cli("calibrate", "--cases", "t.csv", "-o", "c.json")
    assert Calibration.load("c.json").margins == oracle.margins(cohorts.pairs(12, first=50))
