"""A unit is one distinct case of one structure. Each piece of advice is followed."""

import os
import shutil

import numpy as np
import pytest

from monai_consema import ConformalCalibrationHandler, ConsemaError, ConsemaWarning, calibrate
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

PAIRS = cohorts.pairs(20, values=(1,), shape=(22, 18, 10))
SCORES = [oracle.score(*pair) for pair in PAIRS]


def write(root, names, pairs=PAIRS):
    """``names`` are one for both sides, or two."""
    files = []
    for name, pair in zip(names, pairs, strict=False):
        both = (name, name) if isinstance(name, str) else name
        sides = zip(("pred", "truth"), both, pair, strict=True)
        files.append(
            [cohorts.save(root / side / f"{stem}.nii.gz", data) for side, stem, data in sides]
        )
    (root / "t.csv").write_text("\n".join(["pred,truth", *(f"{p},{y}" for p, y in files)]))
    return files


def test_links_count_once_and_copies_are_reported(calibrated, cohort):
    for folder in cohort:
        (folder / "link.nii.gz").symlink_to("case00.nii.gz")
        shutil.copy(folder / "case01.nii.gz", folder / "copy.nii.gz")
        os.link(folder / "case02.nii.gz", folder / "hard.nii.gz")
    assert calibrated().cases == 14
    assert "link is case00" in calibrated.said.err
    assert "copy and case01, hard and case02" in calibrated.said.err


def test_two_cases_may_share_one_empty_prediction(calibrated, cohort, tmp_path):
    empty = cohorts.save(tmp_path / "empty.nii.gz", np.zeros(cohorts.SHAPE, np.uint8))
    for name in ("case00.nii.gz", "case01.nii.gz"):
        (cohort[0] / name).unlink()
        (cohort[0] / name).symlink_to(empty)
    assert calibrated().scores["1"][-2:] == (np.inf, np.inf)


@pytest.mark.parametrize(
    "marker", ["NA", "n/a", "#N/A", "NaN", "<NA>", "NULL", "None", "-", "?", "#REF!"]
)
def test_a_missing_value_is_no_patient(marker, calibrated, tmp_path):
    files = write(tmp_path, [f"c{index}" for index in range(10)])
    who = [marker, *map(str, range(9))]
    rows = [f"{p},{y},{name}" for (p, y), name in zip(files, who, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["pred,truth,who", *rows]))
    error = calibrated.refused("--cases", tmp_path / "t.csv", "--subject", "who", folders=())
    assert "line 2 has no who" in error
    with pytest.raises(ConsemaError, match="a subject is missing"):
        calibrate(files, subjects=who)


@pytest.mark.parametrize(
    "pattern",
    [
        "p{0}_frame{1:02d}",
        "p{0}/p{0}_visit{1}",
        "sub-{0}_ses-{1}_T1w",
        "p{0}/slice{1}",
        "BraTS-GLI-{0:05d}-{1:03d}",
    ],
)
def test_names_that_show_one_subject_count_once_everywhere(pattern, calibrated, tmp_path):
    files = write(tmp_path, [pattern.format(index // 2, index % 2) for index in range(20)])
    expected = tuple(np.sort(np.reshape(SCORES, (10, 2)).max(axis=1)))
    assert calibrated().scores["1"] == expected
    assert "10 subjects" in calibrated.said.err
    assert "new subject" in calibrated.said.out
    assert calibrated("--cases", tmp_path / "t.csv", folders=()).scores["1"] == expected
    with pytest.warns(ConsemaWarning) as caught:
        assert calibrate(files).scores["1"] == expected
    assert "10 subjects" in " ".join(str(warning.message) for warning in caught)
    assert calibrated("--ignore-names").scores["1"] == tuple(sorted(SCORES))


@pytest.mark.filterwarnings("ignore:.*the very masks of another")
def test_the_handler_takes_subjects_from_names_too(tmp_path):
    write(tmp_path, [f"p{index // 2}_frame{index % 2}" for index in range(20)])
    handler = ConformalCalibrationHandler(truth=tmp_path / "truth")
    with pytest.warns(ConsemaWarning, match="10 subjects"):
        evaluator(dataset(tmp_path / "pred"), val_handlers=[handler]).run()
    assert len(handler.calibration.scores["1"]) == 10


def test_names_that_only_hint_at_one_patient_are_warned_of(calibrated, tmp_path):
    write(tmp_path, [f"p{index // 2}_{'ab'[index % 2]}" for index in range(20)])
    assert calibrated().cases == 20
    assert "suggest one patient" in calibrated.said.err


@pytest.mark.parametrize(
    ("pred", "truth", "cause"),
    [
        ("p{0}/p{0}_frame01", "p{0}/p{0}_frame12_gt", "different frames"),
        ("p{0}/p{0}_ED", "p{0}/p{0}_ES", "different frames"),
        ("sub-{0}_ses-1_T1w", "sub-{0}_ses-2_mask", "different frames"),
        ("sub-{0}_label-SC_seg", "sub-{0}_label-lesion_seg", "different structures"),
        ("p{0}/liver", "p{0}/spleen", "different structures"),
        ("p{0}/p{0}_kidney_left", "p{0}/p{0}_kidney_right", "different structures"),
        ("p{0}/liver", "p{0}/liver_tumor", "different structures"),
    ],
)
def test_files_that_name_different_things_are_paired_only_on_request(
    pred, truth, cause, calibrated, tmp_path
):
    files = write(tmp_path, [(pred.format(index), truth.format(index)) for index in range(10)])
    error = calibrated.refused()
    assert cause in error or "is unmatched" in error
    assert calibrated("--cases", tmp_path / "t.csv", folders=()).cases == 10
    assert cause in calibrated.said.err
    with pytest.raises(ConsemaError, match=cause):
        calibrate(files)
    assert calibrated("--cases", tmp_path / "t.csv", "--ignore-names", folders=()).cases == 10


def test_two_spellings_of_a_structure_do_pair(calibrated, tmp_path):
    write(tmp_path, [(f"p{index}/left_tumor", f"p{index}/tumour_left") for index in range(10)])
    assert calibrated().scores["1"] == tuple(sorted(SCORES[:10]))


def test_different_structures_are_pooled_only_on_request(calibrated, tmp_path):
    write(tmp_path, [f"p{index}/{'liver' if index % 2 else 'spleen'}" for index in range(10)])
    assert "name different structures" in calibrated.refused()
    assert calibrated("--cases", tmp_path / "t.csv", folders=()).cases == 10
    assert "name different structures" in calibrated.said.err
    assert calibrated("--by-value").cases == 10
    assert calibrated("--ignore-names").cases == 10


def test_one_cases_organs_are_one_case(calibrated, tmp_path):
    write(
        tmp_path,
        [
            "liver",
            "spleen",
            "aorta",
            "colon",
            "rib_left_1",
            "rib_left_2",
            "vertebrae_L1",
            "heart",
            "skull",
        ],
    )
    assert "needs at least 9 cases, but there are 1" in calibrated.refused()


def test_a_second_lesions_mask_joins_the_first(calibrated, tmp_path):
    write(tmp_path, [(f"c{index}", f"c{index}_mask") for index in range(10)])
    far = np.roll(PAIRS[0][1], 12, axis=0)
    cohorts.save(tmp_path / "truth/c0_mask_1.nii.gz", far)
    assert calibrated().margins["1"] == oracle.score(PAIRS[0][0], PAIRS[0][1] | far)
    assert "masks are joined" in calibrated.said.err


def test_skipping_a_stray_part_of_a_truth_skips_its_case(calibrated, tmp_path):
    write(tmp_path, [f"c{index}" for index in range(11)])
    cohorts.save(tmp_path / "truth/c1_more.nii.gz", PAIRS[0][1])
    assert "c1: its truth may go on" in calibrated.refused()
    assert calibrated("--skip-bad-cases").scores["1"] == tuple(sorted([SCORES[0], *SCORES[2:11]]))


def test_pairing_errors_come_before_any_scoring_and_are_cut_short(calibrated, tmp_path):
    write(tmp_path, [f"c{index}" for index in range(10)])
    for index in range(200):
        (tmp_path / f"truth/other{index}.nii.gz").touch()
    error = calibrated.refused()
    assert "200 cases cannot be used" in error
    assert "and 197 more for the same cause" in error
    assert "Scoring" not in error
    assert len(error.splitlines()) < 10


def test_an_unwritable_output_comes_before_any_scoring(cli, cohort):
    if not os.path.isdir("/proc"):
        pytest.skip("needs a folder that nobody can write to")
    error = cli("calibrate", *cohort, "-o", "/proc/c.json", code=2).err
    assert "cannot be written" in error
    assert "Scoring" not in error


def test_a_partly_labelled_folder_takes_one_line_and_one_flag(calibrated, cohort):
    for name in ("case00", "case01"):
        (cohort[1] / f"{name}.nii.gz").unlink()
    (line,) = calibrated.refused().splitlines()
    assert "2 of 12 predictions have no truth" in line
    assert "--allow-unlabelled" in line
    calibration = calibrated("--allow-unlabelled")
    assert (calibration.cases, calibration.unlabelled_cases, calibration.skipped_cases) == (
        10,
        2,
        0,
    )
    (cohort[0] / "case02.nii.gz").write_text("broken")
    assert "case02" in calibrated.refused("--allow-unlabelled")
