"""apply --label-map, and the transform that saves the same files."""

import csv

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
from monai.transforms import Compose, LoadImaged
from PIL import Image

from monai_consema import Calibration, SaveConformalMasksd, calibrate
from tests import cohorts, oracle

pytestmark = pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")

PAIRS = cohorts.pairs(12)
MARGINS = oracle.margins(PAIRS)
MAPS = [oracle.grown_map(pred, MARGINS, spacing=cohorts.SPACING) for pred, _ in PAIRS]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_each_case_gets_one_file_and_the_guarantee_says_what_it_gives_up(
    cli, cohort, calibration_file, tmp_path
):
    flags = ["--label-map", "--table", "t.csv", "--report", "r.html"]
    said = cli("apply", calibration_file, cohort[0], "-o", "out", *flags)
    files = sorted((tmp_path / "out").glob("[!.]*"))
    assert np.array_equal([cohorts.load(file) for file in files], MAPS)
    assert np.array_equal(nibabel.load(files[0]).affine, cohorts.AFFINE)
    assert said.err.count("the grown masks of some labels overlap") == 1
    assert "lies in the map's foreground" in said.out
    assert "lies in the map&#39;s foreground" in (tmp_path / "r.html").read_text("utf-8")
    rows = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    counts = [np.sum(found == value) for found in MAPS for value in (1, 2)]
    assert [int(row["grown_voxels"]) for row in rows] == counts

    again = ["apply", calibration_file, cohort[0], "-o", "out", "--resume"]
    assert "Already done: 12" in cli(*again, "--label-map").out
    assert "other options" in cli(*again, code=2).err


def itk_file(path, data):
    image = SimpleITK.GetImageFromArray(data.T)
    image.SetSpacing(cohorts.SPACING)
    SimpleITK.WriteImage(image, path)


def from_itk(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)).T


def mgh_file(path, data):
    nibabel.MGHImage(data.astype(np.int32), cohorts.AFFINE).to_filename(path)


#: By ending: how another library writes and reads it, its number of axes, and its spacing.
FORMATS = {
    ".nii.gz": (itk_file, from_itk, 3, cohorts.SPACING),
    ".nrrd": (itk_file, from_itk, 3, cohorts.SPACING),
    ".mha": (itk_file, from_itk, 3, cohorts.SPACING),
    ".mgz": (mgh_file, cohorts.load, 3, cohorts.SPACING),
    ".npy": (np.save, np.load, 3, None),
    ".tif": (tifffile.imwrite, tifffile.imread, 3, None),
    ".png": (lambda path, data: Image.fromarray(data).save(path), Image.open, 2, None),
}


@pytest.mark.parametrize("values", [(3, 7), (7, 300)], ids=["one byte", "two bytes"])
@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("is_empty", [False, True])
def test_every_format_keeps_the_labels_values(suffix, values, is_empty, cli):
    write, read, ndim, spacing = FORMATS[suffix]
    numbers = np.array([0, *values], np.min_scalar_type(max(values)))
    pairs = [(numbers[p], numbers[y]) for p, y in cohorts.pairs(9, shape=cohorts.SHAPE[:ndim])]
    calibrate(pairs).save("c.json")
    pred = 0 * pairs[0][0] if is_empty else pairs[0][0]
    write(f"a{suffix}", pred)
    cli("apply", "c.json", f"a{suffix}", "-o", "out", "--label-map")
    expected = oracle.grown_map(pred, oracle.margins(pairs, values), spacing=spacing)
    assert np.array_equal(read(f"out/a{suffix}"), expected)


@pytest.mark.parametrize("suffix", [".nii.gz", ".png"])
def test_the_saving_transform_writes_the_same(suffix, cli):
    write, read, ndim, _ = FORMATS[suffix]
    pairs = cohorts.pairs(9, shape=cohorts.SHAPE[:ndim])
    calibrate(pairs).save("c.json")
    write(f"a{suffix}", pairs[0][0])
    cli("apply", "c.json", f"a{suffix}", "-o", "command", "--label-map")
    save = SaveConformalMasksd("pred", "c.json", output_dir="step", label_map=True)
    Compose([LoadImaged("pred", ensure_channel_first=True), save])({"pred": f"a{suffix}"})
    assert np.unique(read(f"step/a{suffix}")).tolist() == [0, 1, 2]
    assert np.array_equal(read(f"step/a{suffix}"), read(f"command/a{suffix}"))


def test_a_label_in_review_stays_as_predicted(cli, cohort, tmp_path):
    calibration = calibrate(cohorts.pairs(30), doubt=range(30), review=0.2)
    calibration.save("c.json")
    (tmp_path / "t.csv").write_text("pred,u\npred/case00.nii.gz,0\npred/case01.nii.gz,99")
    said = cli("apply", "c.json", "--cases", "t.csv", "--doubt", "u", "-o", "out", "--label-map")
    sure = oracle.grown_map(PAIRS[0][0], calibration.margins, spacing=cohorts.SPACING)
    assert np.array_equal(cohorts.load("out/case00.nii.gz"), sure)
    assert np.array_equal(cohorts.load("out/case01.nii.gz"), PAIRS[1][0])
    assert "in the map as predicted, not grown" in said.out
    assert "case01,2" in (tmp_path / "out/review.csv").read_text()


@pytest.mark.parametrize(
    ("calibrating", "applying", "reason"),
    [
        (["--labels", "1", "all=1+2"], [], "unions of values: all"),
        (["--side", "both"], [], "cannot hold inner sets"),
        ([], ["--format", "slicer"], "holds no label map"),
    ],
)
def test_what_has_no_label_map_is_refused_before_anything_is_written(
    calibrating, applying, reason, cli, cohort, tmp_path
):
    cli("calibrate", *cohort, "-o", "c.json", *calibrating)
    error = cli("apply", "c.json", cohort[0], "-o", "out", "--label-map", *applying, code=2).err
    assert error.count(reason) == 1
    assert not (tmp_path / "out").exists()


def test_structures_in_files_of_their_own_need_the_values_that_the_error_asks_for(cli, tmp_path):
    for index, pair in enumerate(PAIRS):
        for side, mask in zip(("pred", "truth"), pair, strict=True):
            for name, value in [("liver", 1), ("spleen", 2)]:
                cohorts.save(tmp_path / f"{side}/s{index}/{name}.nii.gz", np.uint8(mask == value))
    applying = ["apply", "c.json", "pred", "-o", "out", "--label-map"]
    cli("calibrate", "pred", "truth", "-o", "c.json")
    assert "--labels 'liver=1'" in cli(*applying, code=2).err

    numbered = ["--labels", "liver=1", "spleen=2", "--overwrite"]
    cli("calibrate", "pred", "truth", "-o", "c.json", *numbered)
    assert list(Calibration.load("c.json").margins.values()) == list(MARGINS.values())
    assert "liver = 1, spleen = 2" in cli(*applying).out
    assert np.array_equal(cohorts.load("out/s0.nii.gz"), MAPS[0])
