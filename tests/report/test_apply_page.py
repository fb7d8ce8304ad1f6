"""The report of apply."""

import numpy as np
import pytest

from tests import cohorts
from tests.report.pages import HOSTILE, Page, cells_of, set_of


@pytest.fixture
def applied(cli, calibration_file, tmp_path):
    """Applies to two new cases, with a report."""
    pred, _ = cohorts.write_cohort(tmp_path / "new", cohorts.pairs(2, first=50))

    def run(*flags, report="r.html", code=0):
        out = ["-o", tmp_path / "out", "--report", tmp_path / report]
        return cli("apply", calibration_file, pred, *out, *flags, code=code)

    return run


def test_it_shows_the_masks_that_were_written(applied, tmp_path):
    (tmp_path / "new/pred/case00.nii.gz").rename(tmp_path / f"new/pred/{HOSTILE}.nii.gz")
    assert "r.html" in applied().out
    page = Page(tmp_path / "r.html")
    assert len(page.views) == len(page.sources) == 4
    for title, view in zip(page.titles, page.views, strict=True):
        case, label = title.split(", label ")
        written = cohorts.load(tmp_path / "out" / case / f"{label}.nii.gz")
        stop = [stop["calibrated"] for stop in view["stops"]].index(True)
        assert set_of(view, stop).sum() == written.sum()
        assert not (cells_of(view) & 32).any()
    assert HOSTILE in page.text
    assert "cannot show whether it held" in page.text


def test_cases_for_review_come_first_and_have_no_set(cli, tmp_path):
    cohorts.write_cohort(tmp_path, cohorts.pairs(15, values=[1]))
    rows = [f"pred/case{i:02d}.nii.gz,truth/case{i:02d}.nii.gz,{i}" for i in range(15)]
    for name, listed in (("all", rows), ("new", [rows[i] for i in (0, 13, 5, 14)])):
        (tmp_path / f"{name}.csv").write_text("\n".join(["pred,truth,unsure", *listed]))
    file, doubt = tmp_path / "c.json", ["--doubt", "unsure", "--cases"]
    cli("calibrate", *doubt, tmp_path / "all.csv", "--review", "0.2", "-o", file)
    out = ["-o", tmp_path / "out", "--report", tmp_path / "r.html"]
    cli("apply", file, *doubt, tmp_path / "new.csv", *out)
    page = Page(tmp_path / "r.html")
    assert page.titles == ["case14", "case13", "case05", "case00"]
    assert [bool(view["stops"]) for view in page.views] == [False, False, True, True]
    assert not (cells_of(page.views[0]) & 15).any()
    assert "doubtful labels: 2 of 4 cases" in page.text


def test_it_says_what_failed_or_is_empty_and_is_made_anew_by_resume(applied, tmp_path):
    (tmp_path / "new/pred/case00.nii.gz").write_bytes(b"damaged")
    cohorts.save(tmp_path / "new/pred/case02.nii.gz", np.zeros(cohorts.SHAPE, "u1"))
    applied(code=2)
    page = Page(tmp_path / "r.html")
    assert "case00" in page.text.partition("These failed, and are not on this page")[2]
    assert "case02: the prediction is empty" in page.text
    assert sorted(page.titles) == ["case01, label 1", "case01, label 2"]
    cohorts.save(tmp_path / "new/pred/case00.nii.gz", cohorts.pair(50)[0])
    applied("--resume")
    page = Page(tmp_path / "r.html")
    assert (len(page.views), "These failed" in page.text) == (4, False)


def test_one_cause_of_warnings_does_not_hide_another(applied, tmp_path):
    for index in range(8):
        pred = cohorts.pair(index)[0] * (index < 7)
        affine = cohorts.AFFINE * [3, 3, 3, 1]
        cohorts.save(tmp_path / f"new/pred/case{index:02d}.nii.gz", pred, affine)
    applied()
    text = Page(tmp_path / "r.html").text
    assert "and 5 more for the same cause" in text
    assert "case07: the prediction is empty" in text


def test_an_infinite_margin_is_said_in_the_terminal_and_on_the_page(cli, tmp_path):
    cases = [
        (pred * (index > 0), y) for index, (pred, y) in enumerate(cohorts.pairs(9, values=[1]))
    ]
    pred, truth = cohorts.write_cohort(tmp_path, cases)
    cli("calibrate", pred, truth, "-o", tmp_path / "c.json")
    out = ["-o", tmp_path / "out", "--report", tmp_path / "r.html"]
    said = cli("apply", tmp_path / "c.json", pred / "case01.nii.gz", *out).err
    for text in (said, Page(tmp_path / "r.html").text):
        assert "label 1: the margin is infinite" in text


@pytest.mark.parametrize(
    ("report", "flag", "cause"),
    [
        ("notes.html", "--resume", "exists already"),
        ("calibration.json", "--overwrite", "is an input"),
        ("out/review.csv", "--overwrite", "two results"),
    ],
)
def test_it_replaces_no_other_file(applied, report, flag, cause, tmp_path):
    (tmp_path / "notes.html").write_text("mine")
    assert cause in applied(flag, report=report, code=2).err
    assert (tmp_path / "notes.html").read_text() == "mine"
    assert not [*tmp_path.glob("out/*/*")]
