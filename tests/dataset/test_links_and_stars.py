"""Linked folders, and stars that no shell has expanded."""

import itertools

import numpy as np
import pytest

from monai_consema import Calibration, ConformalCalibrationHandler, calibrate
from monai_consema.files.links import place_of, walk_files
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator
from tests.series import write_series

PAIRS = cohorts.pairs(12)
MARGINS = oracle.margins(PAIRS)


def test_a_walk_ends_and_stays_inside_whatever_the_links(tmp_path):
    folders = [tmp_path / "root" / str(number) for number in range(8)]
    for folder in (*folders, tmp_path / "outside", tmp_path / "linked"):
        folder.mkdir(parents=True)
        (folder / "file").touch()
    for source, target in itertools.product(folders, repeat=2):
        (source / f"to_{target.name}").symlink_to(target)
    (folders[0] / "up").symlink_to(tmp_path)
    (folders[0] / "out").symlink_to(tmp_path / "linked")
    (tmp_path / "linked/back").symlink_to(tmp_path / "root")
    found = list(walk_files(tmp_path / "root"))
    expected = {folder / "file" for folder in (*folders, tmp_path / "linked")}
    assert set(map(place_of, found)) == set(map(place_of, expected))
    assert len(found) == 8 + 8 * 7 + 1


@pytest.mark.parametrize("sides", [["pred"], ["truth"], ["pred", "truth"]])
def test_a_second_name_for_a_folder_adds_no_case(sides, calibrated, cohort, tmp_path):
    for side in sides:
        (tmp_path / side).rename(tmp_path / "run")
        (tmp_path / side).mkdir()
        (tmp_path / "run").rename(tmp_path / side / "run")
        (tmp_path / side / "latest").symlink_to("run")
        (tmp_path / side / "up").symlink_to("..")
    found = calibrated()
    assert (found.cases, found.margins) == (12, MARGINS)


def test_scans_are_found_in_linked_folders(calibrated, cli, cohort, tmp_path):
    margin = calibrated().margins["1"]
    write_series(tmp_path / "archive/1", patient="case03")
    (tmp_path / "images").mkdir()
    for name in ("case03", "newest"):
        (tmp_path / "images" / name).symlink_to(tmp_path / "archive/1")
    (tmp_path / "archive/1/loop").symlink_to(tmp_path / "images")
    flags = "--images", tmp_path / "images", "-o", tmp_path / "out"
    cli("apply", tmp_path / "c.json", cohort[0] / "case03.nii.gz", *flags)
    grown = cohorts.load(tmp_path / "out/case03/1.nii.gz")
    assert np.array_equal(grown, oracle.grow(PAIRS[3][0] == 1, margin))


@pytest.fixture
def with_members(cohort, tmp_path):
    """The margins of the predictions joined with the members in net_1 and net_2."""
    unions = []
    for number, (pred, truth) in enumerate(PAIRS):
        members = [np.roll(pred, 1, axis) for axis in (1, 2)]
        for axis, member in enumerate(members, start=1):
            cohorts.save(tmp_path / f"net_{axis}/case{number:02d}.nii.gz", member)
        unions.append((np.max([pred, *members], axis=0), truth))
    (tmp_path / "net_1.log").touch()
    return oracle.margins(unions)


def test_stars_name_several_members(with_members, cli, cohort, tmp_path):
    stars = tmp_path / "net_*"
    pairs = [(path, cohort[1] / path.name) for path in sorted(cohort[0].iterdir())]
    in_python = calibrate(pairs, members=[stars])
    assert (in_python.members, in_python.margins) == (2, with_members)

    handler = ConformalCalibrationHandler(truth=cohort[1], members=str(stars))
    evaluator(dataset(cohort[0]), val_handlers=[handler]).run()
    assert handler.calibration == in_python

    (tmp_path / "t.csv").write_text("\n".join(["pred,truth", *(f"{p},{y}" for p, y in pairs)]))
    cli("calibrate", "--cases", tmp_path / "t.csv", "--members", stars, "-o", tmp_path / "c.json")
    assert Calibration.load(tmp_path / "c.json") == in_python
    cli("calibrate", *cohort, "--members", stars, "-o", tmp_path / "d.json")
    assert Calibration.load(tmp_path / "d.json") == in_python


@pytest.mark.usefixtures("with_members")
def test_a_link_to_a_member_is_no_further_member(calibrated, tmp_path):
    (tmp_path / "best").symlink_to("net_1")
    assert "is given twice" in calibrated.refused(
        "--members", tmp_path / "net_1", tmp_path / "best"
    )
