import errno
import os
import resource
import signal
import subprocess
import sys
import time
from functools import partial

import nibabel
import numpy as np
import psutil
import pytest

from monai_consema import Calibration, calibrate
from monai_consema.files.atomic import atomic_path
from tests import cohorts, oracle

MARGINS = oracle.margins(cohorts.pairs(12))


def masks_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.nii.gz")}


@pytest.mark.parametrize("codes", [(0, 2), (1, 0), (1, 4), (0, 0)])
def test_outputs_keep_the_header_geometry(codes, cli, calibration_file, tmp_path):
    image = nibabel.Nifti1Image(cohorts.pair(0)[0].astype(np.float32), None)
    image.header.set_qform(cohorts.AFFINE, codes[0])
    image.header.set_sform(cohorts.AFFINE, codes[1])
    image.header.set_xyzt_units("mm", "sec")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a table of labels"))
    image.to_filename(tmp_path / "a.nii")
    cli("apply", calibration_file, tmp_path / "a.nii", "-o", tmp_path / "out")
    before, after = (nibabel.load(tmp_path / name) for name in ("a.nii", "out/a/1.nii.gz"))
    for field in ("qform_code", "sform_code", "pixdim", "srow_x", "qoffset_z", "xyzt_units", "dim"):
        assert np.array_equal(before.header[field], after.header[field])
    assert (after.get_data_dtype(), len(after.header.extensions)) == (np.uint8, 0)
    assert np.array_equal(after.dataobj, oracle.grow(cohorts.pair(0)[0] == 1, MARGINS["1"]))


def test_it_carries_on_past_a_bad_file_and_resumes(cli, cohort, calibration_file, tmp_path):
    apply = "apply", calibration_file, cohort[0], "-o"
    cli(*apply, tmp_path / "clean")
    good = (cohort[0] / "case04.nii.gz").read_bytes()
    (cohort[0] / "case04.nii.gz").write_bytes(good[:50])
    result = cli(*apply, tmp_path / "out", code=2)
    assert "11 cases" in result.out
    assert "case04.nii.gz: " in result.err
    assert "--resume" in cli(*apply, tmp_path / "out", code=2).err

    (cohort[0] / "case04.nii.gz").write_bytes(good)
    (tmp_path / "out/case09/2.nii.gz").unlink()
    assert "Already done: 10 cases" in cli(*apply, tmp_path / "out", "--resume").out
    assert masks_in(tmp_path / "out") == masks_in(tmp_path / "clean")


def test_results_of_another_calibration_are_never_resumed(cli, cohort, calibration_file, tmp_path):
    out, other = tmp_path / "out", tmp_path / "other.json"
    cli("calibrate", *cohort, "-o", other, "--alpha", 0.5)
    cli("apply", calibration_file, cohort[0], "-o", out)
    before = masks_in(out)
    assert (
        "another calibration" in cli("apply", other, cohort[0], "-o", out, "--resume", code=2).err
    )
    assert masks_in(out) == before
    # As if the run that replaces them had stopped after one case.
    result = cli("apply", other, cohort[0] / "case00.nii.gz", "-o", out, "--overwrite")
    assert "still holds 22 masks" in result.err
    assert "of 11 cases" in cli("apply", other, cohort[0], "-o", out, "--resume").out


def test_files_that_are_not_ours_are_not_resumed_over(cli, cohort, calibration_file, tmp_path):
    apply = "apply", calibration_file, cohort[0], "-o", tmp_path / "out"
    foreign = cohorts.save(tmp_path / "out/case00/1.nii.gz", cohorts.pair(0)[0])
    before = foreign.read_bytes()
    assert "exists already" in cli(*apply, "--resume", code=2).err
    assert foreign.read_bytes() == before


def test_inputs_are_never_written_over(cli, cohort, tmp_path):
    file, before = tmp_path / "c.json", masks_in(tmp_path)
    cli("calibrate", *cohort, "-o", file, "--labels", 1)
    (tmp_path / "link").symlink_to(cohort[0])
    one = cohort[0] / "case00.nii.gz"
    for pred, out in [(cohort[0], cohort[0]), (cohort[0], tmp_path / "link"), (one, cohort[0])]:
        assert "input" in cli("apply", file, pred, "-o", out, "--overwrite", code=2).err
    assert "is an input" in cli("calibrate", *cohort, "-o", one, "--overwrite", code=2).err
    assert (
        "is an input" in cli("evaluate", file, *cohort, "--json", file, "--overwrite", code=2).err
    )
    assert "--overwrite" in cli("calibrate", *cohort, "-o", file, code=2).err
    assert masks_in(tmp_path) == before


def test_a_link_cannot_lead_out_of_the_output_folder(cli, cohort, calibration_file, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/case00").symlink_to(cohort[1])
    assert (
        "leads out" in cli("apply", calibration_file, cohort[0], "-o", tmp_path / "out", code=2).err
    )


def test_an_empty_prediction_is_flagged(cli, cohort, calibration_file, tmp_path):
    cohorts.save(cohort[0] / "case02.nii.gz", np.zeros(cohorts.SHAPE, np.uint8))
    result = cli("apply", calibration_file, cohort[0], "-o", tmp_path / "out")
    assert "Flagged, for an empty prediction: case02." in result.out
    assert not cohorts.load(tmp_path / "out/case02/1.nii.gz").any()


def start(*arguments, **options):
    command = [sys.executable, "-B", "-m", "monai_consema", *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def test_a_full_disk_leaves_no_half_file(cohort, calibration_file, tmp_path):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    before = calibration_file.read_bytes()
    for arguments in (
        ["apply", calibration_file, cohort[0], "-o", tmp_path / "out"],
        ["calibrate", *cohort, "-o", calibration_file],
    ):
        process = start(*arguments, "--overwrite", "--workers", 1, preexec_fn=no_room)
        error = process.communicate()[1]
        assert (process.returncode, "cannot be written" in error, "Traceback" in error) == (
            2,
            True,
            False,
        )
    assert not masks_in(tmp_path / "out")
    assert not list(tmp_path.rglob(".consema-partial*"))
    assert calibration_file.read_bytes() == before


@pytest.fixture
def long_run(calibration_file, tmp_path):
    """An ``apply`` on two workers that has written its first file, and the arguments it has."""
    first = cohorts.save(tmp_path / "large.nii.gz", np.pad(cohorts.pair(0)[0], (0, 200)))
    (tmp_path / "many").mkdir()
    for index in range(100):
        (tmp_path / f"many/{index}.nii.gz").symlink_to(first)
    arguments = "apply", calibration_file, tmp_path / "many", "-o", tmp_path / "out"
    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with start(*arguments, "--workers", 2, preexec_fn=hear_ctrl_c) as process:
        while not any((tmp_path / "out").glob("*/1.nii.gz")):
            assert process.poll() is None
            time.sleep(0.005)
        yield process, arguments
        process.kill()


def whole_masks(folder):
    masks = masks_in(folder)
    assert len(set(masks.values())) <= 2
    return len(masks)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_whole_files_and_is_finished(stop, long_run, cli, tmp_path):
    process, arguments = long_run
    os.killpg(process.pid, stop)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (-stop if stop == signal.SIGKILL else 130)
    assert stop == signal.SIGKILL or not list(tmp_path.rglob(".consema-partial*"))
    assert len(list(tmp_path.glob("out/*/[12].nii.gz"))) < 200
    cli(*arguments, "--resume")
    assert whole_masks(tmp_path / "out") == 200


def test_the_cases_of_a_killed_worker_are_done_again(long_run, tmp_path):
    process, _ = long_run
    psutil.Process(process.pid).children()[-1].kill()
    process.communicate()
    assert process.returncode == 0
    assert whole_masks(tmp_path / "out") == 200


def test_the_outer_and_inner_files_hold_what_their_names_say(cli, tmp_path):
    pairs = [
        (oracle.grow(pred, 2).astype("u1"), truth) for pred, truth in cohorts.pairs(9, values=(1,))
    ]
    folders = cohorts.write_cohort(tmp_path, pairs)
    cli("calibrate", *folders, "-o", tmp_path / "c.json", "--side", "both")
    cli("apply", tmp_path / "c.json", folders[0], "-o", tmp_path / "out")
    margin = Calibration.load(tmp_path / "c.json").margins["1"]
    for side, expected in [("outer", oracle.grow), ("inner", oracle.erode)]:
        written = cohorts.load(tmp_path / f"out/case00/1_{side}.nii.gz")
        assert np.array_equal(written, expected(pairs[0][0], margin))


def test_a_folder_is_locked_while_a_run_writes_to_it(long_run, cli):
    process, arguments = long_run
    process.send_signal(signal.SIGSTOP)
    assert "another apply is writing" in cli(*arguments, "--resume", code=2).err


def test_resume_keeps_a_mask_only_for_its_own_group(cli, tmp_path):
    calibrate([cohorts.line_pair(gap) for gap in (1, 7) * 9], groups="ab" * 9).save(
        tmp_path / "c.json"
    )
    np.save(tmp_path / "p.npy", cohorts.line_pair(0)[0])
    for group, length in [("a", 2), ("b", 8), ("a", 2)]:
        cli(
            "apply",
            tmp_path / "c.json",
            tmp_path / "p.npy",
            "-o",
            tmp_path / "out",
            "--in-group",
            group,
            "--resume",
        )
        assert np.load(tmp_path / "out/p.npy")[1].sum() == length


def test_resume_makes_a_changed_mask_anew_and_keeps_the_change(
    cli, cohort, calibration_file, tmp_path
):
    apply = "apply", calibration_file, cohort[0], "-o", tmp_path / "out"
    cli(*apply)
    right = (path := tmp_path / "out/case03/1.nii.gz").read_bytes()
    edited = cohorts.save(path, cohorts.pair(0)[0]).read_bytes()
    assert "Already done: 11 cases" in cli(*apply, "--resume").out
    assert [file.read_bytes() for file in (path, *path.parent.glob(".changed*"))] == [right, edited]


def test_a_resumed_run_reports_all_that_an_unbroken_one_would(
    cli, cohort, calibration_file, tmp_path
):
    cohorts.save(cohort[0] / "case02.nii.gz", np.zeros(cohorts.SHAPE, np.uint8))
    cohorts.save(cohort[0] / "case03.nii.gz", cohorts.pair(3)[0], np.diag([3, 3, 3, 1]))
    apply = "apply", calibration_file, cohort[0], "-o", tmp_path / "out"
    runs = cli(*apply), cli(*apply, "--resume")
    first, second = (
        [line for line in (r.out + r.err).splitlines() if line.startswith(("warning", "Flag"))]
        for r in runs
    )
    assert first == second
    assert len(first) == 3


@pytest.fixture
def reviewing(tmp_path):
    """The arguments of an apply that writes review.csv and a table."""
    pairs = [cohorts.soft_pair(seed) for seed in range(12)]
    calibrate(pairs, threshold=0.5, review=0.3, alpha=0.3).save(tmp_path / "c.json")
    cohorts.write_cohort(tmp_path, pairs[:3])
    return "apply", tmp_path / "c.json", tmp_path / "pred", "--table", tmp_path / "t.csv", "-o"


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_written_to(code, reviewing, cli, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    assert "has no locks" in cli(*reviewing, tmp_path / "out").err
    assert (tmp_path / "out/review.csv").exists()


def test_the_next_run_clears_what_a_kill_left_of_any_output(reviewing, cli, tmp_path):
    out = tmp_path / "out"
    ours = out / "review.csv", out / ".monai-consema-journal", tmp_path / "t.csv", tmp_path / "e"
    # Never leaving these blocks is what a kill does.
    unfinished = [atomic_path(path) for path in (*ours, tmp_path / "another's.csv")]
    *_, other = files = [writing.__enter__() for writing in unfinished]
    for file in files:
        file.write_text("half")
    cli(*reviewing, out)
    cli("evaluate", *reviewing[1:3], tmp_path / "truth", "--json", tmp_path / "e")
    assert list(tmp_path.rglob(".consema-partial*")) == [other]


def test_resume_loses_no_table(reviewing, cli, tmp_path):
    cli(*reviewing, tmp_path / "out")
    first = (tmp_path / "t.csv").read_text()
    assert "exists already" in cli(*reviewing, tmp_path / "other", "--resume", code=2).err
    assert "kept" not in cli(*reviewing, tmp_path / "out", "--resume").err
    (tmp_path / "pred/case01.nii.gz").unlink()
    assert "kept" in cli(*reviewing, tmp_path / "out", "--resume").err
    assert [path.read_text() for path in tmp_path.glob(".changed*t.csv")] == [first]


def test_resume_heeds_a_changed_doubt(cli, tmp_path):
    calibrate(map(cohorts.line_pair, range(19)), doubt=range(19), review=0.2).save(tmp_path / "c")
    np.save(tmp_path / "p.npy", cohorts.line_pair(0)[0])
    for doubt, accepted in [(1, True), (30, False), (2, True)]:
        (tmp_path / "t.csv").write_text(f"pred,d\np.npy,{doubt}")
        table = "--cases", tmp_path / "t.csv", "--doubt", "d"
        cli("apply", tmp_path / "c", *table, "-o", tmp_path / "out", "--resume")
        assert (tmp_path / "out/p.npy").exists() == accepted


def test_masks_whose_background_is_1_are_applied_as_they_were_calibrated(calibrated, cli, tmp_path):
    pairs = cohorts.pairs(9, values=(1,))
    pred, _ = cohorts.write_cohort(tmp_path, [(1 - pred, 1 - truth) for pred, truth in pairs])
    margin = calibrated("--background", 1).margins["1"]
    cli("apply", tmp_path / "c.json", pred, "-o", tmp_path / "out")
    written = cohorts.load(tmp_path / "out/case00.nii.gz")
    assert np.array_equal(written, oracle.grow(pairs[0][0], margin))


def test_a_table_never_takes_the_review_lists_name(calibration_file, cohort, cli, tmp_path):
    flags = "-o", tmp_path / "out", "--table", tmp_path / "out/review.csv"
    assert "this one file" in cli("apply", calibration_file, cohort[0], *flags, code=2).err
    assert not (tmp_path / "out").exists()
