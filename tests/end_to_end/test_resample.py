"""Predictions on a grid of their own, through every way in and out."""

import csv
import json
import shutil
from pathlib import Path

import nibabel
import nibabel.processing
import numpy as np
import pytest
import SimpleITK
from monai.data import MetaTensor
from monai.transforms import Compose, LoadImaged, Orientationd, Spacingd, SqueezeDimd
from PIL import Image
from scipy.spatial.transform import Rotation

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalCropForegroundd,
    ConformalDilation,
    ConformalDilationd,
    ConformalMarginCalibrator,
    ConsemaError,
    SaveConformalMasksd,
    calibrate,
    evaluate,
    monitor,
    study,
)
from tests import cohorts, oracle, structure_sets
from tests.bundle import zoo
from tests.bundle.running import run_here
from tests.dicom_tools import foreign_segmentation, read_dicom
from tests.handlers.engines import dataset, evaluator
from tests.inference.test_viewers import read_slicer
from tests.other_grids import CONFORMED, by_itk, conformed, itk_image, stored_as, write_cases
from tests.series import write_series
from tests.variants import slow
from tests.warned import warnings_of

CONFIGS = Path(__file__).parents[2] / "configs"
BALL = {"element": "ball", "spacing": cohorts.SPACING}


def paths(root=Path()):
    preds = sorted((root / "pred").iterdir())
    return [(path, root / "truth" / f"{path.name[:6]}.nii.gz") for path in preds]


def assert_same_scores(found, expected):
    assert list(found.scores) == list(expected.scores)
    for name, scores in expected.scores.items():
        assert found.scores[name] == pytest.approx(scores, rel=1e-3)


@pytest.fixture
def pairs(tmp_path, monkeypatch):
    """Twelve cases in the working folder, and their pairs on the scans' grid, by ITK."""
    monkeypatch.chdir(tmp_path)
    return write_cases(tmp_path)


@pytest.fixture
def calibration(pairs):
    result = calibrate(paths(), resample=True, element="ball")
    result.save("c.json")
    return result


@pytest.fixture
def sets(pairs, calibration):
    """The first case's sets on its scan's grid, by label. It is alone in the folder new."""
    Path("new").mkdir()
    shutil.copy("pred/case00.nii.gz", "new")
    return {
        name: oracle.grow(pairs[0][0] == int(name), margin, **BALL)
        for name, margin in calibration.margins.items()
    }


def test_the_margins_are_those_of_the_predictions_that_itk_resamples(pairs, calibrated):
    assert "--resample" in calibrated.refused()
    found = calibrated("--resample", "--element", "ball")
    assert found.resample
    assert found.margins == pytest.approx(oracle.margins(pairs, **BALL))
    assert "after the prediction is resampled" in calibrated.said.out
    assert not calibrated.said.err.count("arning")


@pytest.mark.parametrize("form", ["overlapping channels", "a file for each structure", "slices"])
def test_each_form_of_mask_is_resampled(form, pairs, calibrated):
    shutil.rmtree("pred")
    flags, expected = ["--labels", "a=1", "b=2"], pairs
    for index, (pred, truth) in enumerate(cohorts.pairs(12)):
        name, stored = f"case{index:02d}", conformed(pred)
        if form == "overlapping channels":
            channels = np.stack([stored > 0, stored == 2], -1).astype(np.uint8)
            cohorts.save(Path(f"pred/{name}.nii.gz"), channels, CONFORMED)
            flags = ["--labels", "a=1+2", "b=2", "--channels", "per_label"]
        elif form == "a file for each structure":
            for value, structure in [(1, "a"), (2, "b")]:
                mask = (stored == value).astype(np.uint8)
                cohorts.save(Path(f"pred/{name}/{structure}.nii.gz"), mask, CONFORMED)
        else:
            affine = np.array([[0, -0.6, 0, 9.1], [0.7, 0, 0, 2.2], [0, 0, 1, 12], [0, 0, 0, 1]])
            stored = by_itk(pred[..., 2], cohorts.AFFINE, (28, 30), affine)
            cohorts.save(Path(f"pred/{name}.nii.gz"), stored, affine)
            cohorts.save(Path(f"truth/{name}.nii.gz"), truth[..., 2:3])
            expected[index] = by_itk(stored, affine, cohorts.SHAPE[:2]), truth[..., 2]
    first = [1, 2] if form == "overlapping channels" else [1]
    found = calibrated("--resample", *flags)
    assert_same_scores(found, calibrate(expected, labels={"a": first, "b": [2]}))


@pytest.mark.parametrize("softmax", [False, True])
def test_probabilities_are_interpolated_before_the_threshold(softmax):
    coarse = np.array([[0, 1.7, 0, -1.1], [-1.3, 0, 0, 34.2], [0, 0, 1, 0], [0, 0, 0, 1]])
    fine = np.diag([1.05, 1.05, 1, 1])
    given, expected = [], []
    for probability, truth in map(cohorts.soft_pair, range(12)):
        stored = by_itk(probability * (probability > 0.05), fine, (28, 21), coarse)
        channels = np.stack([1 - stored, stored]) if softmax else stored[None]
        truth_tensor = MetaTensor(truth[None], affine=fine)
        given.append((MetaTensor(channels, affine=coarse), truth_tensor))
        expected.append((by_itk(stored, coarse, truth.shape, fine), truth))
    for family in ("blend", "dilation"):
        options = {"family": family, "threshold": 0.5}
        found = calibrate(given, resample=True, **options)
        assert_same_scores(found, calibrate(expected, spacing=1.05, **options))


def test_each_member_comes_from_its_own_grid(pairs, calibrated):
    members = [np.roll(pred, 2, axis=1) for pred, _ in cohorts.pairs(12)]
    finer = cohorts.AFFINE @ np.diag([0.45, 0.9, 0.7, 1])
    expected = []
    for index, member in enumerate(members):
        stored = by_itk(member, cohorts.AFFINE, (49, 20, 15), finer)
        cohorts.save(Path(f"other/case{index:02d}.nii.gz"), stored, finer)
        expected.append([by_itk(stored, finer)])
    assert_same_scores(
        calibrated("--resample", "--members", "other"), calibrate(pairs, members=expected)
    )


def test_ground_truth_beyond_the_predictions_field_of_view_counts_as_missed():
    truth = MetaTensor(np.ones((1, 20, 3), np.uint8), affine=np.diag([0.5, 0.5, 1, 1]))
    # It reaches as far as 4.2 mm, and so holds the first 9 of the 20 rows.
    pred = MetaTensor(np.ones((1, 4, 2), np.uint8), affine=np.diag([1.2, 1.2, 1, 1]))
    found = calibrate([(pred, truth)] * 9, resample=True, tau=1, background=0, independent=True)
    assert found.margins == {"1": 11}


def test_evaluate_monitor_and_study_follow_it(pairs, calibration, cli):
    native = calibrate(pairs, **BALL)
    on_scan = write_cases(Path("later"), first=20)
    new = paths(Path("later"))
    found = evaluate(calibration, new).to_dict()["labels"]
    expected = evaluate(native, on_scan, spacing=cohorts.SPACING).to_dict()["labels"]
    for key in ("coverage", "added", "stretch"):
        assert found["1"][key] == pytest.approx(expected["1"][key])
    assert not monitor(calibration, new).alarm
    with pytest.raises(ConsemaError, match="--images"):
        monitor(calibration, [pred for pred, _ in new])
    cli("monitor", "c.json", "later/pred", "--images", "later/scans", "--log", "log.csv")
    (row,) = study(paths(), resample=True, alpha=0.3, tau=0.9, runs=2, labels=[1])
    cohorts.write_cohort(Path("native"), pairs)
    (same,) = study(paths(Path("native")), alpha=0.3, tau=0.9, runs=2, labels=[1])
    assert row["margin"] == same["margin"]


@pytest.mark.slow
def test_the_reports_draw_each_case_over_its_scan(calibration, cli):
    write_cases(Path("later"), 4, first=20)
    scans = "--images", "later/scans"
    said = cli("evaluate", "c.json", "later/pred", "later/truth", *scans, "--report", "e.html").err
    said += cli("apply", "c.json", "later/pred", "-o", "out", *scans, "--report", "a.html").err
    assert "without its image" not in said
    for page in ("e.html", "a.html"):
        assert "after the prediction is resampled" in Path(page).read_text()


@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz", ".nrrd", ".mha"])
def test_apply_writes_in_the_predictions_format_on_the_scans_grid(suffix, pairs, sets, cli):
    stored = cohorts.load("new/case00.nii.gz")
    Path("new/case00.nii.gz").unlink()
    if suffix in (".nrrd", ".mha"):
        SimpleITK.WriteImage(itk_image(stored, CONFORMED), f"new/case00{suffix}")
    else:
        nibabel.save(nibabel.Nifti1Image(stored, CONFORMED), f"new/case00{suffix}")
    cli("apply", "c.json", "new", "-o", "out", "--images", "scans", "--table", "t.csv")
    for name, expected in sets.items():
        path = f"out/case00/{name}{suffix}"
        if suffix in (".nrrd", ".mha"):
            SimpleITK.WriteImage(SimpleITK.ReadImage(path), path := "converted.nii")
        assert np.allclose(nibabel.load(path).affine, cohorts.AFFINE)
        assert np.array_equal(cohorts.load(path), expected)
    cells = next(csv.DictReader(Path("t.csv").read_text().splitlines())).values()
    volume = sets["1"].sum() * np.prod(cohorts.SPACING) / 1000
    assert any(cell[:1].isdigit() and float(cell) == pytest.approx(volume, 1e-3) for cell in cells)


def test_the_other_formats_lie_on_the_scans_grid_too(pairs, calibration, sets, cli):
    scan = Path("scans/case00.nii.gz")
    write_series(Path("series/case00"))

    def apply(out, *flags, images="scans"):
        cli("apply", "c.json", "new", "-o", out, "--images", images, *flags)

    apply("map", "--label-map")
    expected = oracle.grown_map(pairs[0][0], calibration.margins, **BALL)
    assert np.array_equal(cohorts.load("map/case00.nii.gz"), expected)
    apply("crop", "--format", "crop")
    box = tuple(slice(own.min(), own.max() + 1) for own in np.nonzero(expected))
    assert np.array_equal(cohorts.load("crop/case00.nii.gz"), cohorts.load(scan)[box])
    apply("slicer", "--format", "slicer")
    apply("dicom", "--format", "dicom", images="series")
    apply("rtstruct", "--format", "rtstruct", images="series")
    segment = "label 2 conformal set"
    contours = structure_sets.read(Path("rtstruct/case00.dcm"))[segment]
    for found in (
        read_slicer(Path("slicer/case00.seg.nrrd"), scan)[segment],
        read_dicom(Path("dicom/case00.dcm"), scan)[segment],
        structure_sets.inside(contours, cohorts.SHAPE),
    ):
        assert np.array_equal(found, sets["2"])


def test_a_resumed_run_follows_a_changed_scan(sets, cli):
    command = "apply", "c.json", "new", "-o", "out"
    assert "--images" in cli(*command, code=2).err
    assert not Path("out").exists()
    cli(*command, "--images", "scans")
    assert "Already done: 1 case" in cli(*command, "--images", "scans", "--resume").out
    orientation = [[2, -1], [0, 1], [1, -1]]
    scan = Path("scans/case00.nii.gz")
    cohorts.save(scan, *stored_as(cohorts.load(scan), cohorts.AFFINE, orientation))
    cli(*command, "--images", "scans", "--resume")
    expected, _ = stored_as(sets["1"].view(np.uint8), cohorts.AFFINE, orientation)
    assert np.array_equal(cohorts.load("out/case00/1.nii.gz"), expected)


def test_conformed_copies_in_place_of_the_scans_are_warned_of(sets, cli):
    command = "apply", "c.json", "new", "--overwrite", "-o", "out", "--images"
    assert "warning" not in cli(*command, "scans").err
    assert "pass the original scans" in cli(*command, "pred").err


def test_a_cropped_ground_truth_needs_its_scan(pairs):
    # With the sides swapped, the predictions overhang the ground truths, and the crops too.
    swapped = []
    for (pred_file, truth_file), (truth, pred) in zip(paths(), cohorts.pairs(12), strict=True):
        cohorts.save(pred_file, conformed(pred), CONFORMED)
        box = tuple(slice(own.min(), own.max() + 1) for own in np.nonzero(truth))
        nibabel.Nifti1Image(truth, cohorts.AFFINE).slicer[box].to_filename(truth_file)
        swapped.append((by_itk(conformed(pred), CONFORMED), truth))
    assert "crop of its scan" in warnings_of(lambda: calibrate(paths(), resample=True))[0]
    found = calibrate(paths(), resample=True, images="scans", side="inner")
    assert_same_scores(found, calibrate(swapped, side="inner"))
    with pytest.raises(ConsemaError, match="does not lie on its scan's grid"):
        calibrate(paths(), resample=True, images="pred")


def test_the_command_takes_the_scans_for_a_cropped_ground_truth(pairs, calibrated):
    for (_, path), (pred, truth) in zip(paths(), pairs, strict=True):
        box = tuple(slice(own.min(), own.max()) for own in np.nonzero(pred))
        nibabel.Nifti1Image(truth, cohorts.AFFINE).slicer[box].to_filename(path)
    calibrated("--resample")
    assert "--images" in calibrated.said.err
    calibrated("--resample", "--images", "scans")
    assert "--images" not in calibrated.said.err


def test_a_dry_run_shows_the_grid_that_is_resampled_onto(pairs, cli):
    command = "calibrate", "pred", "truth", "--resample", "--dry-run"
    assert "with spacing 0.75 x 1 x 2.5 mm" in cli(*command).out
    without_codes(Path("pred/case11.nii.gz"))
    assert "no origin" in cli(*command, code=2).err


@pytest.mark.parametrize("kind", [slow("segmentation"), "structure set"])
def test_a_dicom_ground_truth_is_read_on_its_series(kind, pairs, calibrated):
    shutil.rmtree("truth")
    Path("truth").mkdir()
    for index, (_, truth) in enumerate(pairs):
        path = Path(f"truth/case{index:02d}.dcm")
        series = write_series(Path("series", path.stem), patient=path.stem)
        if kind == "segmentation":
            foreign_segmentation(path, truth, series)
        else:
            rois = {"head": structure_sets.squares(truth == 1)}
            structure_sets.write(path, rois, series)
    flags = "--resample", "--labels", "head=1"
    assert "--images" in calibrated.refused(*flags)
    found = calibrated(*flags, "--images", "series")
    assert_same_scores(found, calibrate(pairs, labels={"head": 1}))


def without_codes(path):
    image = nibabel.load(path)
    image.set_qform(None, code=0)
    image.set_sform(None, code=0)
    nibabel.Nifti1Image(cohorts.load(path), None, image.header).to_filename(path)


def replaced(suffix, write):
    def spoil(path):
        data = cohorts.load(path)
        path.unlink()
        write(path.with_name(path.name.replace(".nii.gz", suffix)), data)

    return spoil


def with_text_header(text):
    def write(path, data):
        sizes = " ".join(map(str, data.shape))
        path.write_bytes(text.format(sizes).encode() + data.astype(np.uint8).tobytes("F"))

    return write


NRRD = "NRRD0004\ntype: uint8\ndimension: 3\nsizes: {}\nspacings: 2 2 2\nencoding: raw\n\n"
MHA = (
    "NDims = 3\nDimSize = {}\nElementSpacing = 2 2 2\nElementType = MET_UCHAR\n"
    "ElementDataFile = LOCAL\n"
)
UNPLACED = {
    "identity": lambda path: cohorts.save(path, cohorts.load(path), np.eye(4)),
    "no codes": without_codes,
    "array": replaced(".npy", np.save),
    "picture": replaced(".png", lambda path, data: Image.fromarray(data[..., 2] > 0).save(path)),
    "nrrd": replaced(".nrrd", with_text_header(NRRD)),
    "metaimage": replaced(".mha", with_text_header(MHA)),
}


@pytest.mark.parametrize("spoil", UNPLACED)
def test_a_file_that_states_no_affine_is_refused(spoil, calibration, calibrated, cli):
    shutil.copytree("pred", "other")
    for number, folder in enumerate(["pred", "truth", "other"]):
        UNPLACED[spoil](Path(f"{folder}/case0{number}.nii.gz"))
    UNPLACED[spoil](Path("scans/case03.nii.gz"))
    said = calibrated.refused("--resample", "--members", "other")
    assert "3 cases cannot be used" in said
    assert "cannot be told where its voxels lie" in said
    said = cli("apply", "c.json", "pred", "-o", "out", "--images", "scans", code=2).err
    assert "2 cases cannot be used" in said
    assert "cannot be told where its voxels lie" in said


def test_an_identity_counts_if_it_is_the_scans_own(pairs):
    expected = []
    for (pred_file, truth_file), (pred, truth) in zip(paths(), pairs, strict=True):
        coarse = nibabel.processing.conform(
            nibabel.Nifti1Image(pred, np.eye(4)), (24, 24, 24), (1.3,) * 3, 0, orientation="LIA"
        )
        coarse.to_filename(pred_file)
        for path in (truth_file, Path("scans", truth_file.name)):
            cohorts.save(path, cohorts.load(path), np.eye(4))
        back = nibabel.processing.resample_from_to(coarse, nibabel.load(truth_file), order=0)
        expected.append((np.asarray(back.dataobj), truth))
    with pytest.raises(ConsemaError, match="pass the scans with --images"):
        calibrate(paths(), resample=True)
    assert_same_scores(calibrate(paths(), resample=True, images="scans"), calibrate(expected))
    cohorts.save(pred_file, pred, np.diag([0.7, 0.7, 2, 1]))
    with pytest.raises(ConsemaError, match="another field of view"):
        calibrate(paths(), resample=True, images="scans")


def test_grids_with_nothing_in_common_are_refused(pairs, calibrated):
    elsewhere = CONFORMED.copy()
    elsewhere[2, 3] += 100
    pred, truth = Path("pred/case00.nii.gz"), Path("truth/case00.nii.gz")
    cohorts.save(pred, cohorts.load(pred), elsewhere)
    assert "lie in different places" in calibrated.refused("--resample")
    cohorts.save(pred, pairs[0][0][..., 2])
    assert "2D and the other 3D" in calibrated.refused("--resample")
    next_slice = cohorts.AFFINE.copy()
    next_slice[2, 3] += cohorts.SPACING[2]
    cohorts.save(truth, pairs[0][1][..., 3], next_slice)
    assert "lie in different places" in calibrated.refused("--resample")


@pytest.mark.parametrize("flags", [["--trust-grid"], ["--spacing", "1"], ["--axis-order", "same"]])
def test_no_option_may_overrule_the_affines(flags, calibration, calibrated, cli):
    assert f"but {flags[0]}" in calibrated.refused("--resample", *flags)
    assert f"but {flags[0]}" in cli("evaluate", "c.json", "pred", "truth", *flags, code=2).err


def test_a_calibration_without_it_is_not_tested_with_it(pairs):
    with pytest.raises(ConsemaError, match="Calibrate again with --resample"):
        evaluate(calibrate(pairs, **BALL), paths(), resample=True)


def test_the_calibrator_and_the_handler_agree_with_the_files(calibration):
    handler = ConformalCalibrationHandler(truth="truth", resample=True, element="ball")
    evaluator(dataset(Path("pred")), val_handlers=[handler]).run()
    calibrator = ConformalMarginCalibrator(resample=True, element="ball")
    for case in dataset(Path("pred"), Path("truth")):
        turned = Orientationd("image", "SAL", labels=None)(case)
        calibrator.accumulate([turned["image"]], [turned["label"]])
    for found in (handler.calibration, calibrator.calibrate()):
        assert found.resample
        assert_same_scores(found, calibration)


def test_a_tensor_that_spacingd_made_comes_back_through_its_affine(tmp_path):
    cohorts.write_cohort(tmp_path, cohorts.pairs(12))
    spacing = Spacingd("image", (0.55, 0.7, 1.1), mode="nearest")
    cases = [spacing(case) for case in dataset(tmp_path / "pred", tmp_path / "truth")]
    found = calibrate([(case["image"], case["label"]) for case in cases], resample=True)
    expected = [
        (by_itk(case["image"][0].numpy().astype(np.uint8), case["image"].affine.numpy()), truth)
        for case, (_, truth) in zip(cases, cohorts.pairs(12), strict=True)
    ]
    assert_same_scores(found, calibrate(expected))


def test_a_slice_whose_affine_has_lost_a_row_is_refused(tmp_path):
    path = cohorts.save(tmp_path / "slice.nii.gz", cohorts.pair(0)[0][..., 2:3])
    steps = Compose([LoadImaged("pred", ensure_channel_first=True), SqueezeDimd("pred", -1)])
    with pytest.raises(ConsemaError, match="SqueezeDim"):
        calibrate([(steps({"pred": path})["pred"], path)], resample=True)


def test_the_saver_writes_on_the_scans_grid_and_the_other_transforms_refuse(sets):
    case = LoadImaged("pred", ensure_channel_first=True)({"pred": "new/case00.nii.gz"})
    SaveConformalMasksd("pred", "c.json", output_dir="out", images="scans")(case)
    assert np.allclose(nibabel.load("out/case00/1.nii.gz").affine, cohorts.AFFINE)
    assert np.array_equal(cohorts.load("out/case00/1.nii.gz"), sets["1"])
    for transform in (
        SaveConformalMasksd("pred", "c.json", output_dir="out"),
        ConformalDilationd("pred", "c.json"),
        ConformalCropForegroundd("pred", "pred", "c.json"),
        lambda case: ConformalDilation("c.json")(case["pred"]),
    ):
        with pytest.raises(ConsemaError, match="grid of each case's scan"):
            transform(case)


def test_a_bundle_that_runs_on_conformed_images(pairs, cli):
    root = zoo.write_bundle(Path("bundle").absolute(), zoo.KINDS["softmax"])

    def run(overlay, images, *words):
        files = json.dumps([str(root / "configs/inference.json"), str(CONFIGS / overlay)])
        run_here(["--bundle_root", root, "--dataset_dir", images, "--config_file", files, *words])

    keys = "--conformal_truth truth --conformal_element ball --conformal_resample true"
    run("conformal_calibrate.json", "pred", *keys.split())
    margins = Calibration.load(root / "models/conformal.json").margins
    saved = [cohorts.load(path).astype(np.uint8) for path in sorted(root.glob("eval/*"))]
    preds = [by_itk(pred, CONFORMED) for pred in saved]
    truths = [truth for _, truth in pairs]
    assert margins == pytest.approx(oracle.margins([*zip(preds, truths, strict=True)], **BALL))
    run("conformal_inference.json", "pred", "--conformal_images", "scans")
    expected = oracle.grow(preds[0] == 2, margins["2"], **BALL)
    assert np.array_equal(cohorts.load(root / "eval_conformal/case00/2.nii.gz"), expected)
    assert "a host does not have" in cli("bundle", root, "--export", "copy", code=2).err


def ball_in(shape, affine, centre, radius):
    places = np.tensordot(affine[:3, :3], np.indices(shape), 1).T + affine[:3, 3]
    return (np.linalg.norm(places - centre, axis=-1) <= radius).T.astype(np.uint8)


def write_random_case(root, name, rng):
    """Each side has a grid of its own, and the scan is stored in another order than the truth."""
    grids = []
    for spacing, length in [(rng.uniform(0.7, 1.6, 3), 20), (np.full(3, 1.5), 14)]:
        affine = np.eye(4)
        affine[:3, :3] = Rotation.from_rotvec(rng.normal(size=3)).as_matrix() * spacing
        affine[:3, 3] = rng.normal(size=3) - affine[:3, :3] @ np.full(3, length / 2)
        grids.append(((length,) * 3, affine))
    (shape, affine), (pred_shape, pred_affine) = grids
    truth = ball_in(shape, affine, 0, rng.uniform(3, 5))
    pred = ball_in(pred_shape, pred_affine, rng.normal(0, 1.2, 3), rng.uniform(3, 5))
    cohorts.save(root / f"pred/{name}.nii", pred, pred_affine)
    cohorts.save(root / f"truth/{name}.nii", truth, affine)
    orientation = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    cohorts.save(root / f"scans/{name}.nii", *stored_as(truth * 0, affine, orientation))


@pytest.mark.parametrize("rounds", [3, slow(100)])
def test_the_written_files_cover_as_often_as_is_guaranteed(rounds, tmp_path, cli):
    """With 9 cases and alpha = 0.3, a new one is covered with a chance of 0.7, but for ties."""
    rng, rates = np.random.default_rng(0), []
    for root in (tmp_path / str(number) for number in range(rounds)):
        old, new, file = root / "old", root / "new", root / "c.json"
        for index in range(9):
            write_random_case(old, f"case{index}", rng)
            write_random_case(new, f"case{index}", rng)
        options = "--resample", "--element", "ball", "--alpha", "0.3"
        cli("calibrate", old / "pred", old / "truth", "-o", file, *options)
        covered = {}
        for folder in (old, new):
            cli("apply", file, folder / "pred", "--images", folder / "scans", "-o", folder / "out")
            covered[folder] = []
            for path in sorted((folder / "truth").iterdir()):
                truth = nibabel.as_closest_canonical(nibabel.load(path))
                written = nibabel.load(folder / "out" / f"{path.name}.gz")
                written = nibabel.as_closest_canonical(written)
                assert np.allclose(written.affine, truth.affine, atol=1e-4)
                covered[folder].append(oracle.covers(written.get_fdata(), truth.get_fdata()))
        # The margin is the 7th of 9 scores, so this shows that both commands resample alike.
        assert sum(covered[old]) == 7
        rates.append(np.mean(covered[new]))
    # A round's rate has a standard deviation of 0.2.
    assert np.mean(rates) == pytest.approx(0.7, abs=3 * 0.2 / np.sqrt(rounds))


def test_a_scan_that_cuts_the_prediction_is_warned_of(sets, cli):
    (path,) = Path("scans").glob("case00*")
    scan = nibabel.load(path)
    half = scan.slicer[: scan.shape[0] // 2]
    cohorts.save(Path("halves") / path.name, np.asarray(half.dataobj), half.affine)
    whole = cli("apply", "c.json", "new", "--images", "scans", "-o", "whole")
    cut = cli("apply", "c.json", "new", "--images", "halves", "-o", "cut")
    assert ["outside its scan" in said.err for said in (whole, cut)] == [False, True]


def test_a_truth_cropped_to_its_box_is_warned_of_if_it_cuts_one_layer(tmp_path):
    pred = np.zeros(cohorts.SHAPE, np.uint8)
    pred[4:11, 4:10, 2:6] = 1
    start = nibabel.affines.from_matvec(np.eye(3), [4, 4, 2])
    truth = cohorts.save(
        tmp_path / "truth/c.nii.gz",
        np.tri(6, dtype="u1")[..., None].repeat(4, 2),
        cohorts.AFFINE @ start,
    )
    pair = cohorts.save(tmp_path / "pred/c.nii.gz", pred), truth
    said = warnings_of(lambda: calibrate([pair], resample=True, alpha=0.5, background=0))
    assert "outside this ground truth's grid" in said[0]
