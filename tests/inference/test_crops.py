import csv
import re

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from monai.transforms import LoadImaged
from PIL import Image

from monai_consema import SaveConformalMasksd, calibrate
from tests import cohorts, oracle, series

PRED = np.zeros(cohorts.SHAPE, np.uint8)
PRED[8:10, 5:7, 4], PRED[12, 9, 5] = 1, 2
SCAN = np.random.default_rng(0).integers(0, 3000, cohorts.SHAPE).astype(np.int16)
OBLIQUE = series.AFFINES["oblique"]


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    """The calibration's file, and the crop of ``PRED`` by the oracle."""
    path = tmp_path_factory.mktemp("boxes") / "c.json"
    calibration = calibrate(cohorts.pairs(12), family="box", spacing=cohorts.SPACING, alpha=0.8)
    calibration.save(path)
    sets = [
        oracle.box_levels(int(label) == PRED, cohorts.SPACING) <= margin
        for label, margin in calibration.margins.items()
    ]
    return path, tuple(slice(own.min(), own.max() + 1) for own in np.nonzero(np.any(sets, axis=0)))


@pytest.fixture
def crop(cli, boxes, tmp_path):
    cohorts.save(tmp_path / "pred/case1.nii.gz", PRED, OBLIQUE)
    (tmp_path / "images").mkdir()

    def run(*flags, code=0, calibration=boxes[0], out="out"):
        folders = tmp_path / "pred", "-o", tmp_path / out, "--images", tmp_path / "images"
        return cli("apply", calibration, *folders, "--format", "crop", *flags, code=code)

    return run


def assert_is_part(path, scan, box):
    """As ITK reads both."""
    found, expected = (
        SimpleITK.ReadImage(path),
        scan[tuple(slice(int(s.start), int(s.stop)) for s in box)],
    )
    assert found.GetPixelID() == expected.GetPixelID()
    assert np.array_equal(*map(SimpleITK.GetArrayFromImage, (found, expected)))
    for name in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(found, name)() == pytest.approx(getattr(expected, name)(), abs=1e-4)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha"])
def test_a_crop_has_its_scans_type_and_place(suffix, crop, boxes, tmp_path):
    scan = SimpleITK.ReadImage(cohorts.save(tmp_path / "scan.nii", SCAN, OBLIQUE))
    SimpleITK.WriteImage(scan, tmp_path / f"images/case1_0000{suffix}")
    said = crop("--table", tmp_path / "t.csv").out
    assert_is_part(tmp_path / f"out/case1{suffix}", scan, boxes[1])
    assert f"keeps {SCAN[boxes[1]].size / SCAN.size:.1%} of its scan" in said

    table = (tmp_path / "t.csv").read_text()
    for row in csv.DictReader(table.splitlines()):
        box = (slice(int(row[f"start_{a}"]), int(row[f"end_{a}"])) for a in range(3))
        assert tuple(box) == boxes[1]
    assert "Already done: 1" in crop("--table", tmp_path / "t.csv", "--resume").out
    assert (tmp_path / "t.csv").read_text() == table


@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz", ".nrrd", ".mha"])
def test_a_damaged_scan_is_not_cropped(suffix, crop, tmp_path):
    scan, path = tmp_path / "scan.nii.gz", tmp_path / f"images/case1{suffix}"
    cohorts.save(scan, np.random.default_rng(0).integers(256, size=PRED.shape, dtype="u1"), OBLIQUE)
    if suffix == ".mgz":
        nibabel.save(nibabel.load(scan), path)
    else:
        SimpleITK.WriteImage(SimpleITK.ReadImage(scan), path, True)
    content = bytearray(path.read_bytes())
    content[-len(content) // 4] ^= 1
    path.write_bytes(content)
    assert re.search(f"{path.name}: .*checksum", crop(code=2).err)


def test_a_turned_and_scaled_scan_keeps_its_own_axes_and_numbers(crop, boxes, tmp_path):
    turn = [[2, -1], [0, 1], [1, -1]]
    scan = nibabel.Nifti1Image(np.stack([SCAN, -SCAN], -1), OBLIQUE).as_reoriented(turn)
    scan.header.set_slope_inter(0.5, -1024)
    scan.set_qform(scan.affine, code=1)
    scan.to_filename(tmp_path / "images/case1.nii")
    crop()
    found = nibabel.load(tmp_path / "out/case1.nii.gz")
    expected = nibabel.Nifti1Image(np.stack([SCAN, -SCAN], -1), OBLIQUE).slicer[boxes[1]]
    expected = expected.as_reoriented(turn)
    assert found.get_data_dtype() == np.int16
    assert np.array_equal(found.get_fdata(), expected.get_fdata() / 2 - 1024)
    assert np.allclose([found.get_sform(), found.get_qform()], expected.affine, atol=1e-4)


def test_a_scan_that_states_no_place_is_cropped_with_a_warning(crop, boxes, tmp_path):
    for folder, data in [("pred", PRED), ("images", SCAN)]:
        image = nibabel.Nifti1Image(data, None)
        image.header.set_zooms(cohorts.SPACING)
        image.to_filename(tmp_path / folder / "case1.nii.gz")
    assert "but not in ITK" in crop().err
    expected = nibabel.load(tmp_path / "images/case1.nii.gz").slicer[boxes[1]]
    assert np.allclose(nibabel.load(tmp_path / "out/case1.nii.gz").affine, expected.affine)


def test_a_prediction_that_is_itself_cropped_gives_the_same_crop(crop, boxes, tmp_path):
    nibabel.Nifti1Image(PRED, OBLIQUE).slicer[8:13, 5:10, 4:6].to_filename(
        tmp_path / "pred/case1.nii.gz"
    )
    nibabel.MGHImage(SCAN, OBLIQUE).to_filename(tmp_path / "images/case1.mgz")
    crop()
    found = nibabel.load(tmp_path / "out/case1.mgz")
    assert np.array_equal(found.dataobj, SCAN[boxes[1]])
    assert np.allclose(found.affine[:, 3], OBLIQUE @ [*(s.start for s in boxes[1]), 1], atol=1e-4)


@pytest.mark.parametrize("names", [("case1_0000", "case1_0001"), ("case1/CT", "case1/SUV")])
def test_every_modality_is_cropped(names, crop, boxes, tmp_path):
    for number, name in enumerate(names):
        cohorts.save(tmp_path / f"images/{name}.nii.gz", SCAN + number, OBLIQUE)
    crop()
    for number, path in enumerate(sorted((tmp_path / "out/case1").iterdir())):
        assert np.array_equal(cohorts.load(path), SCAN[boxes[1]] + number)
    assert number == 1


def test_a_dicom_series_becomes_a_nifti_in_its_true_units(crop, boxes, tmp_path):
    series.write_series(
        tmp_path / "images/case1", OBLIQUE, SCAN, RescaleSlope=2, RescaleIntercept=-9
    )
    crop()
    found = nibabel.load(tmp_path / "out/case1.nii.gz")
    assert np.asanyarray(found.dataobj).dtype == np.int16
    assert np.array_equal(found.get_fdata(), 2 * SCAN[boxes[1]] - 9)
    assert np.allclose(
        found.affine, nibabel.Nifti1Image(SCAN, OBLIQUE).slicer[boxes[1]].affine, atol=1e-3
    )


@pytest.mark.parametrize(
    ("suffix", "written"), [(".png", ".png"), (".jpg", ".png"), (".tif", ".tif")]
)
def test_a_photograph_keeps_its_colours(suffix, written, crop, tmp_path):
    calibrate([cohorts.line_pair(2)] * 9, family="box", tau=1).save(tmp_path / "flat.json")
    (tmp_path / "pred/case1.nii.gz").unlink()
    Image.fromarray(255 * (PRED[..., 4] > 0).astype(np.uint8)).resize((18, 22)).save(
        tmp_path / "pred/case1.png"
    )
    Image.fromarray(SCAN[..., :3].astype(np.uint8)).save(tmp_path / f"images/case1{suffix}")
    crop(calibration=tmp_path / "flat.json")
    photograph = np.asarray(Image.open(tmp_path / f"images/case1{suffix}"))
    assert np.array_equal(Image.open(tmp_path / f"out/case1{written}"), photograph[6:12, 3:9])


@pytest.mark.parametrize(
    ("suffix", "save", "load"),
    [(".npy", np.save, np.load), (".tif", tifffile.imwrite, tifffile.imread)],
)
def test_arrays_and_stacks_keep_their_type(suffix, save, load, crop, boxes, tmp_path):
    (tmp_path / "pred/case1.nii.gz").unlink()
    save(tmp_path / f"pred/case1{suffix}", PRED)
    save(tmp_path / f"images/case1{suffix}", SCAN)
    crop("--spacing", *cohorts.SPACING)
    found = load(tmp_path / f"out/case1{suffix}")
    assert found.dtype == SCAN.dtype
    assert np.array_equal(found, SCAN[boxes[1]])


def test_a_case_without_a_label_is_kept_whole_and_named(crop, tmp_path):
    cohorts.save(tmp_path / "pred/case1.nii.gz", PRED % 2, OBLIQUE)
    cohorts.save(tmp_path / "images/case1.nii.gz", SCAN, OBLIQUE)
    assert "empty prediction, which may keep all: case1" in crop().out
    assert np.array_equal(cohorts.load(tmp_path / "out/case1.nii.gz"), SCAN)


def test_what_cannot_be_cropped_is_refused(crop, cli, boxes, tmp_path):
    cohorts.save(tmp_path / "images/case1.nii.gz", SCAN[::2], OBLIQUE @ np.diag([2, 1, 1, 1]))
    assert "different grids" in crop(code=2).err
    assert "replace the scans" in crop(code=2, out="images/crops").err
    flags = tmp_path / "pred", "-o", tmp_path / "out", "--format", "crop"
    assert "--images" in cli("apply", boxes[0], *flags, code=2).err
    assert not list(tmp_path.glob("out/case*"))


def test_the_overlays_saver_crops_the_loaded_image(boxes, tmp_path):
    image = cohorts.save(tmp_path / "case1.nii.gz", SCAN, OBLIQUE)
    pred = LoadImaged("image", ensure_channel_first=True)({"image": image})["image"]
    pred[0] = pred.new_tensor(PRED)
    SaveConformalMasksd("pred", boxes[0], output_dir=tmp_path / "out", format="crop")(
        {"pred": pred}
    )
    assert_is_part(tmp_path / "out/case1.nii.gz", SimpleITK.ReadImage(image), boxes[1])
