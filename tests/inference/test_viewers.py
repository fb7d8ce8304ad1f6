"""3D Slicer's files and DICOM-SEG, in and out, checked by readers and writers that are not ours."""

import shutil
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import slicerio
from monai.transforms import LoadImaged

from monai_consema import Calibration, SaveConformalMasksd, calibrate
from tests import cohorts, oracle
from tests.dicom_tools import foreign_segmentation, read_dicom
from tests.series import AFFINES, LPS, write_series

LABELS = {"head": [1], "täil": [2]}


def read_slicer(path, reference):
    found = slicerio.read_segmentation(str(path))
    voxels = found["voxels"] if found["voxels"].ndim == 4 else found["voxels"][None]
    assert np.allclose(LPS @ found["ijkToLPS"], nibabel.load(reference).affine, atol=1e-4)
    assert len({tuple(segment["color"]) for segment in found["segments"]}) == len(found["segments"])
    # It drops what is not ASCII from names, which Slicer itself keeps as UTF-8.
    names = SimpleITK.ReadImage(path)
    return {
        names.GetMetaData(f"Segment{i}_Name"): voxels[s["layer"]] == s["labelValue"]
        for i, s in enumerate(found["segments"])
    }


@pytest.fixture
def calibration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = calibrate(cohorts.pairs(9), labels=LABELS, spacing=cohorts.SPACING)
    result.save("c.json")
    return result


def segments_for(pred, calibration):
    found = {}
    for name, (value,) in LABELS.items():
        found[f"{name} prediction"] = pred == value
        found[f"{name} conformal set"] = oracle.grow(pred == value, calibration.margins[name])
    return found


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name in expected:
        assert np.array_equal(found[name], expected[name]), name


@pytest.mark.parametrize("grid", AFFINES)
def test_other_readers_find_our_segments_voxel_for_voxel(grid, calibration, cli, tmp_path):
    write_series(tmp_path / "scans/a", AFFINES[grid], suffix="")
    # The mask has the series' grid, but its axes in another order and direction.
    stored = nibabel.Nifti1Image(np.roll(cohorts.pair(0)[0], 3, 2), AFFINES[grid]).as_reoriented(
        [[2, -1], [0, 1], [1, -1]]
    )
    pred = cohorts.save(tmp_path / "new/a.nii.gz", np.asarray(stored.dataobj), stored.affine)
    expected = segments_for(cohorts.load(pred), calibration)
    cli("apply", "c.json", "new", "-o", "dicom", "--format", "dicom", "--images", "scans")
    cli("apply", "c.json", "new", "-o", "slicer", "--format", "slicer")
    assert_same(read_dicom(tmp_path / "dicom/a.dcm", pred), expected)
    assert_same(read_slicer(tmp_path / "slicer/a.seg.nrrd", pred), expected)

    written, source = pydicom.dcmread("dicom/a.dcm"), pydicom.dcmread("scans/a/000")
    assert written.ReferencedSeriesSequence[0].SeriesInstanceUID == source.SeriesInstanceUID
    segment = written.SegmentSequence[1]
    assert (
        written.SegmentationType,
        segment.SegmentAlgorithmType,
        segment.SegmentAlgorithmName,
    ) == ("BINARY", "AUTOMATIC", "monai-consema")
    assert segment.SegmentDescription == calibration.guarantee

    # And we read both back, as predictions and as truths.
    for sides in (
        (tmp_path / "dicom/a.dcm", tmp_path / "slicer/a.seg.nrrd"),
        (tmp_path / "slicer/a.seg.nrrd", tmp_path / "dicom/a.dcm"),
    ):
        assert calibrate([sides], alpha=0.5, tau=1, images="scans").margins == dict.fromkeys(
            expected, 0
        )


def test_a_set_grows_into_the_slices_that_a_segmentation_left_out(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pred, truth = np.zeros((2, *cohorts.SHAPE), np.uint8)
    pred[3:6, 3:6, 2:6:3], pred[14:16, 3:6, 5], truth[3:6, 3:6, 2:8], truth[14:16, 3:6, 5] = (
        1,
        2,
        1,
        2,
    )
    series = write_series(tmp_path / "scans/unrelated name")
    write_series(tmp_path / "scans/a")
    foreign_segmentation(tmp_path / "pred/a.dcm", pred, series)
    foreign_segmentation(tmp_path / "truth/a.dcm", truth, series)
    assert int(pydicom.dcmread("pred/a.dcm").NumberOfFrames) < pred.shape[2]

    arguments = "calibrate", "pred", "truth", "-o", "c.json", "--alpha", 0.5, "--element", "ball"
    assert "--images" in cli(*arguments, code=2).err
    assert "source series" in cli(*arguments, "--images", "scans/a", code=2).err
    cli(*arguments, "--images", "scans")
    assert sorted(Calibration.load("c.json").margins.values()) == pytest.approx([0, 5])
    cli("apply", "c.json", "pred", "-o", "out", "--images", "scans")
    found = read_dicom(tmp_path / "out/a.dcm", "mask.nii.gz")
    assert np.array_equal(
        found["head conformal set"], oracle.grow(pred == 1, 5, "ball", cohorts.SPACING)
    )
    cli("evaluate", "c.json", "pred", "truth", "--images", "scans", "--report", "r.html")

    foreign_segmentation(tmp_path / "truth/a.dcm", truth, tmp_path / "scans/a")
    assert "different scans" in cli(*arguments, "--images", "scans", "--overwrite", code=2).err


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("shifted", "different grids"),
        ("larger", "whole grid"),
        ("slice lost", "evenly spaced"),
        ("two series", "ambiguous"),
        ("another case", "unmatched"),
    ],
)
def test_a_series_that_is_not_the_masks_own_is_refused(fault, words, calibration, cli, tmp_path):
    series = write_series(
        tmp_path / ("scans/case2" if fault == "another case" else "scans/case1/ct")
    )
    pred, affine = cohorts.pair(0)[0], cohorts.AFFINE.copy()
    affine[2, 3] += {"shifted": 1, "larger": -2.5}.get(fault, 0)
    cohorts.save(
        tmp_path / "new/case1.nii.gz",
        np.pad(pred, [(0, 0), (0, 0), (int(fault == "larger"),) * 2]),
        affine,
    )
    if fault == "slice lost":
        (series / "000.dcm").unlink()
    if fault == "two series":
        write_series(tmp_path / "scans/case1/contrast")
    assert (
        words
        in cli(
            "apply", "c.json", "new", "-o", "out", "--format", "dicom", "--images", "scans", code=2
        ).err
    )
    assert not list(tmp_path.glob("out/*.dcm"))


@pytest.mark.filterwarnings("ignore:.*is read as stripes")
def test_gaps_between_a_segmentations_slices_are_not_its_spacing(calibration, cli, tmp_path):
    pred = np.zeros(cohorts.SHAPE, np.uint8)
    pred[3:6, 3:6, 1::4] = 1
    write_series(tmp_path / "scans/a")
    calibrate([(pred, pred)], alpha=0.5, spacing=cohorts.SPACING).save("zero.json")
    path = cohorts.save(tmp_path / "new/a.nii.gz", pred)
    cli("apply", "zero.json", "new", "-o", "out", "--format", "dicom", "--images", "scans")
    sparse = pydicom.dcmread("out/a.dcm")
    sparse.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].pop(
        "SpacingBetweenSlices", None
    )
    sparse.save_as("out/a.dcm")
    assert int(sparse.NumberOfFrames) == 2 * 3
    shutil.copytree("scans", "short")
    max(
        tmp_path.glob("short/a/*"), key=lambda path: pydicom.dcmread(path).ImagePositionPatient[2]
    ).unlink()
    assert (
        "lacks 1 image"
        in cli("apply", "zero.json", "out", "-o", "cut", "--images", "short", code=2).err
    )
    labels = {"label 1 prediction": [1]}
    for sides in ((tmp_path / "out/a.dcm", path), (path, tmp_path / "out/a.dcm")):
        assert calibrate([sides], alpha=0.5, tau=1, images="scans", labels=labels).margins == {
            "label 1 prediction": 0
        }


def test_a_lesion_in_one_slice_whose_frames_do_not_fill_their_bytes(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pred = np.zeros((23, 29, 8), np.uint8)
    pred[3:6, 3:6, 4], pred[20:, 26:, 4] = 1, 2
    series = write_series(tmp_path / "scans/a", data=pred)
    foreign_segmentation(tmp_path / "new/a.dcm", pred, series)
    calibration = calibrate(
        cohorts.pairs(9), labels={"head": [1], "tail": [2]}, spacing=cohorts.SPACING
    )
    calibration.save("c.json")
    cli("apply", "c.json", "new", "-o", "out", "--images", "scans", "--format", "nifti")
    for name, value in (("head", 1), ("tail", 2)):
        written = nibabel.as_closest_canonical(nibabel.load(f"out/a/{name}.nii.gz"))
        assert np.array_equal(
            written.dataobj, oracle.grow(pred == value, calibration.margins[name])
        )

    last = max(series.iterdir(), key=lambda path: pydicom.dcmread(path).ImagePositionPatient[2])
    last.write_bytes(b"")
    assert "is empty" in cli("apply", "c.json", "new", "-o", "cut", "--images", "scans", code=2).err


def test_a_core_is_a_segment_and_pictures_have_no_place(cli, cohort, tmp_path):
    cli("calibrate", *cohort, "-o", tmp_path / "c.json", "--side", "both", "--labels", "head=1")
    cli("apply", tmp_path / "c.json", cohort[0], "-o", tmp_path / "out", "--format", "slicer")
    found = read_slicer(tmp_path / "out/case00.seg.nrrd", cohort[0] / "case00.nii.gz")
    assert list(found) == ["head prediction", "head conformal set", "head core"]
    np.save(tmp_path / "a.npy", cohorts.pair(0)[0])
    assert (
        "no place in space"
        in cli(
            "apply",
            tmp_path / "c.json",
            tmp_path / "a.npy",
            "-o",
            tmp_path / "o",
            "--format",
            "nifti",
            code=2,
        ).err
    )


@pytest.mark.parametrize("format", ["slicer", "dicom"])
def test_the_saving_transform_writes_both_from_a_series(format, calibration, tmp_path):
    pred = cohorts.pair(0)[0]
    series = write_series(tmp_path / "scans/a", AFFINES["oblique"], pred)
    data = LoadImaged("pred", reader="ITKReader", ensure_channel_first=True)({"pred": series})
    SaveConformalMasksd("pred", calibration, output_dir="out", format=format)(data)
    read = read_slicer if format == "slicer" else read_dicom
    reference = cohorts.save(tmp_path / "grid.nii.gz", pred, AFFINES["oblique"])
    assert_same(read(next(tmp_path.glob("out/a.*")), reference), segments_for(pred, calibration))


def test_the_real_segmentations(real_data, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(real_data / "dicom", tmp_path / "dicom"))
    for sides in (("liver.dcm", "liver_seg.nrrd"), ("liver_seg.nrrd", "liver.dcm")):
        cli(
            "calibrate",
            *sides,
            "-o",
            "c.json",
            "--alpha",
            0.5,
            "--tau",
            1,
            "--images",
            "ct",
            "--scores",
            "s.csv",
            "--overwrite",
        )
        assert Path("s.csv").read_text().endswith(",0,107098,107098\n")
    cli(
        "calibrate",
        "partial_overlaps.dcm",
        cohorts.copy_of("partial_overlaps.dcm"),
        "-o",
        "five.json",
        "--alpha",
        0.5,
        "--images",
        "ct",
    )
    cli("apply", "five.json", "partial_overlaps.dcm", "-o", "out", "--images", "ct")
    ours, theirs = (
        read_dicom(Path(folder, "partial_overlaps.dcm"), "liver_seg.nrrd")
        for folder in ("out", ".")
    )
    assert sum(mask.sum() for mask in theirs.values()) == 43639
    for name, mask in theirs.items():
        assert np.array_equal(ours[f"{name} conformal set"], mask)


@pytest.mark.parametrize("name", ["Segmentation", "SegmentationOverlapping"])
def test_the_real_slicer_files(name, real_data, cli, tmp_path):
    path = real_data / f"slicer/{name}.seg.nrrd"
    cli("calibrate", path, cohorts.copy_of(path), "-o", tmp_path / "c.json", "--alpha", 0.5)
    cli("apply", tmp_path / "c.json", path, "-o", tmp_path / "out", "--format", "slicer")
    theirs, ours = (
        slicerio.read_segmentation(str(file))
        for file in (path, next(tmp_path.glob("out/*.seg.nrrd")))
    )
    assert np.allclose(ours["ijkToLPS"], theirs["ijkToLPS"], atol=1e-4)

    def voxels(found, name):
        segment = slicerio.segment_from_name(found, name)
        return (
            found["voxels"][segment["layer"]] if found["voxels"].ndim == 4 else found["voxels"]
        ) == segment["labelValue"]

    for segment in theirs["segments"]:
        assert np.array_equal(
            voxels(ours, f"{segment['name']} conformal set"), voxels(theirs, segment["name"])
        )


@pytest.mark.parametrize("format", ["slicer", "dicom", "rtstruct"])
def test_memory_does_not_grow_with_the_number_of_segments(format, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Each grows over all others, so that none can share a layer.
    pred, truth = np.zeros((2, 512, 512, 24), np.uint8)
    pred[:12, 0, 0] = truth[20:32, 0, 0] = np.arange(1, 13)
    calibrate([(pred[:40, :2, :2], truth[:40, :2, :2])], alpha=0.5).save("c.json")
    cohorts.save(tmp_path / "new/a.nii.gz", pred)
    write_series(tmp_path / "scans/a", data=pred)
    arguments = "apply", "c.json", "new", "--format", format, "--images", "scans", "-o"
    cli(*arguments, "to load all libraries")
    tracemalloc.start()
    try:
        cli(*arguments, "out")
        assert tracemalloc.get_traced_memory()[1] < 2 * pred.size
    finally:
        tracemalloc.stop()
