"""The family guided gets the same scan through every interface, or refuses the case."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
from monai.data import DataLoader, Dataset
from monai.transforms import (
    Compose,
    LoadImaged,
    NormalizeIntensityd,
    Orientationd,
    ScaleIntensityRanged,
    Spacingd,
)
from PIL import Image

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalCropForegroundd,
    ConformalDilation,
    ConformalDilationd,
    ConformalMarginCalibrator,
    ConsemaError,
    ConsemaWarning,
    SaveConformalMasksd,
    calibrate,
    evaluate,
    monitor,
)
from monai_consema.report import plot_tradeoff
from tests import cohorts, oracle, series
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here
from tests.handlers.engines import evaluator
from tests.variants import slow

PAIRS = cohorts.pairs(10)
SCANS = [cohorts.scan_of(truth, seed) for seed, (_, truth) in enumerate(PAIRS)]
NAMES = [f"case{index:02d}" for index in range(10)]
LOAD = LoadImaged(["pred", "label", "scan"], ensure_channel_first=True, allow_missing_keys=True)
CLIP = ScaleIntensityRanged("scan", 70, 120, 0, 1, clip=True)


def expected_scores(scans=SCANS, pairs=PAIRS, spacing=cohorts.SPACING):
    scores = [
        oracle.score_of(oracle.guided_levels(pred == 1, scan, spacing), truth == 1)
        for (pred, truth), scan in zip(pairs, scans, strict=True)
    ]
    return pytest.approx(sorted(scores), rel=1e-5)


def expected_set(calibration, index, value=1, scan=None):
    scan = SCANS[index] if scan is None else scan
    levels = oracle.guided_levels(PAIRS[index][0] == value, scan, cohorts.SPACING)
    return levels <= calibration.margins[str(value)] * (1 + 1e-6)


@pytest.fixture
def items(tmp_path):
    """Writes the folders pred, truth and images, and returns each case's files."""
    cohorts.write_cohort(tmp_path, PAIRS)
    for name, scan in zip(NAMES, SCANS, strict=True):
        cohorts.save(tmp_path / f"images/{name}.nii.gz", scan)
    folders = {"pred": "pred", "label": "truth", "scan": "images"}
    return [
        {key: str(tmp_path / folder / f"{name}.nii.gz") for key, folder in folders.items()}
        for name in NAMES
    ]


@pytest.fixture
def guided(items, calibrated, tmp_path):
    return calibrated("--family", "guided", "--images", tmp_path / "images")


def from_loop(items, transform, **options):
    calibrator = ConformalMarginCalibrator(family="guided", **options)
    for batch in DataLoader(Dataset(items, transform), batch_size=4):
        calibrator.accumulate(batch["pred"], batch["label"], batch=batch)
    return calibrator.calibrate()


def test_every_way_to_calibrate_agrees(items, guided, tmp_path):
    assert guided.scores["1"] == expected_scores()
    pairs = [(item["pred"], item["label"]) for item in items]
    for images in (tmp_path / "images", [item["scan"] for item in items]):
        assert calibrate(pairs, family="guided", images=images) == guided
    in_memory = calibrate(PAIRS, family="guided", images=SCANS, spacing=cohorts.SPACING)
    assert in_memory.scores["1"] == expected_scores()

    masks_only = LoadImaged(["pred", "label"], ensure_channel_first=True)
    turned = Compose([LOAD, Orientationd(["pred", "label"], "PSL"), NormalizeIntensityd("scan")])
    for transform, options in [
        (LOAD, {"image_key": "scan"}),
        (turned, {"image_key": "scan"}),
        (masks_only, {"image_key": "scan"}),
        (masks_only, {"images": tmp_path / "images"}),
    ]:
        calibration = from_loop(items, transform, **options)
        assert calibration.scores["1"] == expected_scores()
        assert calibration.scan == guided.scan

    handler = ConformalCalibrationHandler(family="guided", image_key="scan")
    load = LoadImaged(["image", "label", "scan"], ensure_channel_first=True)
    data = Dataset([item | {"image": item["pred"]} for item in items], load)
    evaluator(data, batch_size=3, val_handlers=[handler]).run()
    assert handler.calibration.scores == guided.scores


def test_every_way_to_grow_agrees(items, guided, cli, tmp_path):
    images = "--images", tmp_path / "images"
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out", *images)
    sample = LOAD(items[4])
    SaveConformalMasksd("pred", guided, output_dir=tmp_path / "a", image_key="scan")(sample)
    SaveConformalMasksd("pred", guided, output_dir=tmp_path / "b", images=images[1])(sample)
    results = [
        ConformalDilationd("pred", guided, image_key="scan")(sample)["pred"],
        ConformalDilationd("pred", guided, image_key="path")(sample | {"path": items[4]["scan"]})[
            "pred"
        ],
        ConformalDilation(guided)(sample["pred"], image=sample["scan"]),
        ConformalDilation(guided, spacing=cohorts.SPACING)(PAIRS[4][0][None], image=SCANS[4][None]),
    ]
    for folder in ("out", "a", "b"):
        results.append([cohorts.load(tmp_path / f"{folder}/case04/{v}.nii.gz") for v in (1, 2)])
    expected = np.array([expected_set(guided, 4, value) for value in (1, 2)])
    for result in results:
        assert np.array_equal(result, expected)

    fixed = ConformalDilationd(
        "pred", margin=guided.margins["1"], family="guided", image_key="scan"
    )
    assert np.array_equal(fixed(sample)["pred"][0], expected[0])
    cropped = ConformalCropForegroundd("label", "pred", guided, image_key="scan")(sample)
    assert cropped["label"].shape[1:] == tuple(
        np.ptp(np.argwhere(expected.any(axis=0)), axis=0) + 1
    )


@pytest.mark.filterwarnings("ignore:.*calibration case")
def test_evaluate_study_and_monitor_follow_the_scans(items, guided, cli, tmp_path):
    folders = tmp_path / "pred", tmp_path / "truth", "--images", tmp_path / "images"
    outputs = "--json", tmp_path / "e.json", "--report", tmp_path / "e.html"
    cli("evaluate", tmp_path / "c.json", *folders, *outputs)
    added = [expected_set(guided, i).sum() - (PAIRS[i][0] == 1).sum() for i in range(10)]
    found = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]
    assert found["added"] == pytest.approx(np.mean(added))
    assert (tmp_path / "e.html").read_text().count("level ") > 5
    tested = evaluate(guided, PAIRS, images=SCANS, spacing=cohorts.SPACING).to_dict()
    assert tested["labels"]["1"]["added"] == found["added"]

    def compared(*words):
        table = "--compare", "--alpha", 0.2, "--runs", 2, "--csv", tmp_path / "s.csv"
        said = cli("study", *words, *table, "--overwrite")
        with open(tmp_path / "s.csv") as file:
            return {row["flags"].lstrip("'") for row in csv.DictReader(file)}, said.err

    assert "--family guided" in compared(*folders)[0]
    assert "--family guided" not in compared(*folders[:2])[0]

    assert not monitor(guided, PAIRS, images=SCANS, spacing=cohorts.SPACING).alarm
    assert not monitor(guided, [item["pred"] for item in items]).alarm

    (tmp_path / "images/case03.nii.gz").unlink()
    flags, warnings = compared(*folders)
    assert "--family guided" not in flags
    assert "case03: leaves --family guided out of the comparison" in warnings


def test_no_scan_is_one_error_everywhere(items, guided, calibrated, cli, tmp_path):
    folders = tmp_path / "pred", tmp_path / "truth"
    for error in [
        calibrated.refused("--family", "guided"),
        cli("study", *folders, "--family", "guided", code=2).err,
        cli("evaluate", tmp_path / "c.json", *folders, code=2).err,
        cli("apply", tmp_path / "c.json", folders[0], "-o", tmp_path / "out", code=2).err,
    ]:
        assert error.count("--images") == 1
    # The prediction's own file is a mask, and must not stand in for the scan.
    sample = LOAD(items[0])
    for step in (
        ConformalDilationd("pred", guided),
        SaveConformalMasksd("pred", guided, output_dir=tmp_path / "out"),
        ConformalDilationd("pred", guided, image_key="image"),
    ):
        for pred in (sample["pred"], sample["pred"] * 0):
            with pytest.raises(ConsemaError, match="image_key"):
                step({"pred": pred})
    with pytest.raises(ConsemaError, match="image_key"):
        from_loop(items, LOAD)


def shifted(voxels):
    affine = cohorts.AFFINE.copy()
    affine[0, 3] += voxels * cohorts.SPACING[0]
    return affine


@pytest.mark.parametrize(
    ("scan", "affine", "reason"),
    [
        (None, None, "unmatched"),
        (SCANS[3], shifted(0.5), "different grids"),
        (SCANS[3][:, :-1], cohorts.AFFINE, "different grids"),
        (SCANS[3][2:], shifted(2), "covers only a part"),
        (np.where(SCANS[3] > 40, SCANS[3], np.nan), cohorts.AFFINE, "NaN or infinite"),
        (np.where(SCANS[3] > 40, SCANS[3], np.inf), cohorts.AFFINE, "NaN or infinite"),
        (np.stack([SCANS[3]] * 2, -1), cohorts.AFFINE, "channels"),
    ],
)
def test_a_bad_scan_is_refused_by_name(scan, affine, reason, guided, calibrated, cli, tmp_path):
    file, images = tmp_path / "images/case03.nii.gz", ("--images", tmp_path / "images")
    file.unlink()
    if scan is not None:
        cohorts.save(file, scan, affine)
    applying = "apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out", *images
    for error in (
        calibrated.refused("--family", "guided", "--trust-grid", *images),
        cli(*applying, code=2).err,
    ):
        assert reason in error
        assert "case03" in error
    assert not (tmp_path / "out/case03/1.nii.gz").exists()


def test_a_mask_is_never_the_scan(items, calibrated, tmp_path):
    for folder in ("pred", "truth"):
        error = calibrated.refused("--family", "guided", "--images", tmp_path / folder)
        assert "is one of its case's masks" in error
    with pytest.raises(ConsemaError, match="is one of its case's masks"):
        from_loop(items, LOAD, image_key="label")
    with pytest.raises(ConsemaError, match="is one of its case's masks"):
        calibrate(PAIRS, family="guided", images=[truth for _, truth in PAIRS])


def test_a_clipped_scan_and_an_unclipped_one_do_not_mix(items, guided, cli, tmp_path):
    clipping = Compose([LOAD, CLIP])
    with pytest.raises(ConsemaError, match="changed since it was loaded"):
        ConformalDilationd("pred", guided, image_key="scan")(clipping(items[0]))

    on_clipped = from_loop(items, clipping, image_key="scan")
    assert on_clipped.scores["1"] == expected_scores([scan.clip(70, 120) for scan in SCANS])
    grown = ConformalDilationd("pred", on_clipped, image_key="scan")(clipping(items[0]))["pred"]
    assert np.array_equal(grown[0], expected_set(on_clipped, 0, scan=SCANS[0].clip(70, 120)))
    on_clipped.save(tmp_path / "clipped.json")
    words = tmp_path / "pred", "-o", tmp_path / "out", "--images", tmp_path / "images"
    assert "had been changed" in cli("apply", tmp_path / "clipped.json", *words, code=2).err


def test_an_edited_file_is_refused(guided):
    content = guided.to_dict()
    assert (content["scan_channels"], content["scan_processed"]) == (1, False)
    for change in ({"scan_channels": 3}, {"scan_channels": None}, {"scan_processed": None}):
        with pytest.raises(ConsemaError, match="not a valid calibration"):
            Calibration.from_dict(content | change)


def test_a_scan_that_plays_no_part_is_warned_of(items):
    plain = calibrate(PAIRS)
    with pytest.warns(ConsemaWarning, match="image_key: has no effect"):
        ConformalDilationd("pred", plain, image_key="scan")(LOAD(items[0]))
    with pytest.warns(ConsemaWarning, match="image_key: has no effect"):
        ConformalMarginCalibrator(image_key="scan")
    with pytest.warns(ConsemaWarning, match="images: has no effect"):
        calibrate(PAIRS, images=SCANS)


@pytest.mark.parametrize("layout", ["one file", "nnU-Net", "folders"])
def test_several_sequences_are_channels(layout, items, calibrated, tmp_path):
    scans = [cohorts.scan_of(truth, seed, 4) for seed, (_, truth) in enumerate(PAIRS)]
    for name, scan, item in zip(NAMES, scans, items, strict=True):
        files = {
            "one file": {name: np.moveaxis(scan, 0, -1)},
            "nnU-Net": {f"{name}_{index:04d}": scan[index] for index in range(4)},
            "folders": {f"{name}/{m}": scan[i] for i, m in enumerate(("t1", "t2", "flair", "adc"))},
        }[layout]
        item["paths"] = [str(cohorts.save(tmp_path / f"mri/{k}.nii", v)) for k, v in files.items()]
    calibration = calibrated("--family", "guided", "--images", tmp_path / "mri")
    assert calibration.scores["1"] == expected_scores(scans)
    assert from_loop(items, LOAD, image_key="paths").scores["1"] == expected_scores(scans)


@pytest.mark.parametrize("kind", ["RGB.png", "RGBA.png", "RGB.tif", "deep.tif"])
@pytest.mark.filterwarnings("ignore:.*the very masks of another")
def test_a_square_colour_picture_is_read_alike_by_us_and_by_monai(kind, calibrated, tmp_path):
    pairs = [
        tuple(np.roll(mask, 7, axis=1) for mask in pair)
        for pair in cohorts.pairs(10, shape=(20, 20), values=(1,))
    ]
    scans = [cohorts.scan_of(truth, seed, 3) for seed, (_, truth) in enumerate(pairs)]
    mode, suffix = kind.split(".")
    items = []
    for folder in ("pred", "truth", "images"):
        (tmp_path / folder).mkdir()
    for name, (pred, truth), scan in zip(NAMES, pairs, scans, strict=True):
        item = {"pred": f"pred/{name}.png", "label": f"truth/{name}.png"}
        item = {k: tmp_path / v for k, v in (item | {"scan": f"images/{name}.{suffix}"}).items()}
        Image.fromarray(pred).save(item["pred"])
        Image.fromarray(truth).save(item["label"])
        colours = np.moveaxis(scan, 0, -1)
        if mode == "deep":
            tifffile.imwrite(item["scan"], colours.astype(np.uint16) * 9, photometric="rgb")
        else:
            Image.fromarray(colours).convert(mode).save(item["scan"])
        items.append(item)
    calibration = calibrated("--family", "guided", "--images", tmp_path / "images")
    assert calibration.scores["1"] == expected_scores(scans, pairs, None)
    if suffix == "png":
        from_monai = from_loop(items, LOAD, image_key="scan")
        assert from_monai.scores["1"] == expected_scores(scans, pairs, None)
        assert from_monai.scan == calibration.scan


def test_a_dicom_series_is_rescaled_slice_by_slice(items, calibrated, tmp_path):
    rescaled = []
    for name, scan in zip(NAMES, SCANS, strict=True):
        slopes = np.arange(1, 11)
        folder = series.write_series(tmp_path / "pet" / name, data=scan, patient=name)
        for image, path in zip(series.slices_in(folder), sorted(folder.iterdir()), strict=True):
            index = round((image.ImagePositionPatient[2] - 12) / 2.5)
            image.RescaleSlope, image.RescaleIntercept = int(slopes[index]), 0
            image.save_as(path)
        rescaled.append(scan * slopes)
    calibration = calibrated("--family", "guided", "--images", tmp_path / "pet")
    assert calibration.scores["1"] == expected_scores(rescaled)


@pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")
def test_the_overlays_and_an_export_follow_the_file_and_not_the_pipelines_image(cli, tmp_path):
    # The network reads each voxel's class off the image, which the pipeline rounds down first.
    images = [
        (pred + 0.9 * scan / 255).astype(np.float32)
        for (pred, _), scan in zip(PAIRS, SCANS, strict=True)
    ]
    cases = [(image, truth) for image, (_, truth) in zip(images, PAIRS, strict=True)]
    folders = cohorts.write_cohort(tmp_path, cases)
    floor = zoo.step("Lambdad", "image", func="$lambda x: x.floor()")
    kind = zoo.Kind([zoo.SOFTMAX, zoo.ARGMAX, zoo.saver()], [zoo.TURN, floor])
    root = zoo.write_bundle(tmp_path / "bundle", kind)
    calibrating, inferring = printed_commands(cli("bundle", root).out, *folders)
    run_here([*calibrating, "--conformal_family", "guided"])
    run_here(inferring)
    calibration = Calibration.load(root / "models/conformal.json")
    assert calibration.scores["head"] == expected_scores(images)
    levels = oracle.guided_levels(PAIRS[2][0] == 1, images[2], cohorts.SPACING)
    expected = levels <= calibration.margins["head"] * (1 + 1e-6)
    assert np.array_equal(cohorts.load(root / "eval_conformal/case02/head.nii.gz"), expected)

    said = cli("bundle", root, "--export", tmp_path / "copy").out
    assert "follows the scan" in said
    run_here(printed_commands(said, *folders)[0])
    exported = cohorts.load(tmp_path / "copy/eval/case02.nii.gz")
    levels = oracle.guided_levels(PAIRS[2][0] == 2, images[2], cohorts.SPACING)
    expected |= levels <= calibration.margins["tail"] * (1 + 1e-6)
    assert np.array_equal(exported > 0, expected)

    for name, scan in zip(NAMES, SCANS, strict=True):
        cohorts.save(tmp_path / f"others/{name}.nii.gz", scan)
    others = "--conformal_family", "guided", "--conformal_images", tmp_path / "others"
    run_here([*calibrating, *others])
    assert Calibration.load(root / "models/conformal.json").scores["head"] == expected_scores()


@pytest.mark.parametrize("name", ["nuclei", slow("hippocampus")])
def test_the_known_margins(name, real_data):
    preds = sorted((real_data / name / "pred").iterdir())
    pairs = [(pred, real_data / name / "truth" / pred.name) for pred in preds]
    images = real_data / name / "images"
    if name == "nuclei":
        images = [images / pred.name for pred, _ in pairs]
        pairs = [tuple(np.asarray(Image.open(path)) > 0 for path in pair) for pair in pairs]
    margins = calibrate(pairs, family="guided", images=images).margins
    known = {"nuclei": {"1": 86.3914}, "hippocampus": {"1": 2.8490, "2": 3.4635}}
    assert margins == pytest.approx(known[name], abs=1e-4)


def test_the_sample_file_opens_whole():
    sample = Calibration.load(Path(__file__).parents[1] / "samples/calibration_v4_guided.json")
    scans = [cohorts.scan_of(truth, seed, 2) for seed, (_, truth) in enumerate(PAIRS[:9])]
    assert sample.scores["1"] == expected_scores(scans, PAIRS[:9])
    assert sample.scan == (2, None)


def square_pictures(root, channels=None):
    """Writes nine cases as PNG. Returns the pairs, the scans, and a calibration on the files."""
    pairs = [
        tuple(np.roll(mask, 20, axis=1) for mask in pair)
        for pair in cohorts.pairs(9, shape=(36, 36), values=(1,))
    ]
    scans = [cohorts.scan_of(truth, seed, channels) for seed, (_, truth) in enumerate(pairs)]
    for index, scan in enumerate(scans):
        Image.fromarray(np.moveaxis(scan, 0, -1) if channels else scan).save(root / f"{index}.png")
    paths = [root / f"{index}.png" for index in range(9)]
    return pairs, scans, calibrate(pairs, family="guided", images=paths)


@pytest.mark.parametrize("channels", [None, 3])
@pytest.mark.parametrize("reverse", [True, False])
def test_a_networks_output_lies_on_its_image_whatever_the_reader(reverse, channels, tmp_path):
    pairs, scans, calibration = square_pictures(tmp_path, channels)
    load = LoadImaged("scan", "PILReader", ensure_channel_first=True, reverse_indexing=reverse)
    sample, (pred, _) = load({"scan": tmp_path / "0.png"}), pairs[0]
    sample["pred"] = 0 * sample["scan"][:1] + torch.tensor(pred.T.copy() if reverse else pred)
    grown = ConformalDilationd("pred", calibration, image_key="scan")(sample)["pred"][0].numpy()
    expected = oracle.guided_levels(pred, scans[0]) <= calibration.margins["1"] * (1 + 1e-6)
    assert np.array_equal(grown.T if reverse else grown, expected)


def test_a_bare_array_that_fits_either_way_is_refused(tmp_path):
    pairs, scans, calibration = square_pictures(tmp_path)
    loaded = LOAD({"pred": tmp_path / "0.png"})["pred"]
    grow = ConformalDilation(calibration)
    for pred, image in [(pairs[0][0][None], tmp_path / "0.png"), ((loaded > 99) * 1, scans[0])]:
        with pytest.raises(ConsemaError, match="axes in either order"):
            grow(pred, image=image)
    cubes = cohorts.pairs(9, shape=(12, 12, 12))
    volumes = [cohorts.scan_of(truth, 0) for _, truth in cubes]
    files = [cohorts.save(tmp_path / f"{index}.nii", scan) for index, scan in enumerate(volumes)]
    with pytest.raises(ConsemaError, match="axes in either order"):
        calibrate(cubes, family="guided", images=files)


def test_sequences_that_were_each_normalised_are_changed_scans(items, tmp_path):
    for seed, (item, (_, truth)) in enumerate(zip(items, PAIRS, strict=True)):
        first, second = cohorts.scan_of(truth, seed, 2) * np.reshape([1, 1e-3], (2, 1, 1, 1))
        item["scan"] = [
            str(cohorts.save(tmp_path / f"mri/{seed}_{index}.nii", sequence))
            for index, sequence in enumerate((first, second))
        ]
    calibration = from_loop(items, LOAD, image_key="scan")
    normalised = Compose([LOAD, NormalizeIntensityd("scan", channel_wise=True)])(items[0])
    with pytest.raises(ConsemaError, match="changed since it was loaded"):
        ConformalDilationd("pred", calibration, image_key="scan")(normalised)


def test_a_window_that_clips_only_some_scans_still_counts(items):
    rarely = Compose([LOAD, ScaleIntensityRanged("scan", 0, 190, 0, 1, clip=True)])
    inside = [index for index, scan in enumerate(SCANS) if scan.max() <= 190]
    assert 0 < len(inside) < len(SCANS)
    grow = ConformalDilationd("pred", from_loop(items, rarely, image_key="scan"), image_key="scan")
    with pytest.warns(ConsemaWarning, match="only if it went through the same steps"):
        sample = grow(rarely(items[inside[0]]))
    with pytest.raises(ConsemaError, match="had been changed"):
        grow(LOAD(items[0]) | {"scan": items[0]["scan"]})
    assert sample["pred"].any()


def test_a_copy_of_a_mask_is_warned_of_and_a_dry_run_shows_the_scans(
    items, calibrated, cli, tmp_path
):
    shutil.copytree(tmp_path / "truth", tmp_path / "copies")
    calibrated("--family", "guided", "--images", tmp_path / "copies")
    assert "as few values as a mask" in calibrated.said.err
    dry = "calibrate", tmp_path / "pred", tmp_path / "truth", "--family", "guided", "--dry-run"
    assert "copies/case03" in cli(*dry, "--images", tmp_path / "copies").out
    assert "--images" in cli(*dry, code=2).err


@pytest.mark.parametrize("order", [[*range(1, 10), 0], [0] * 10, [9] * 10])
def test_scans_in_another_order_than_the_pairs_are_refused(order, items):
    pairs = [(item["pred"], item["label"]) for item in items]
    with pytest.raises(ConsemaError, match="named after another pair"):
        calibrate(pairs, family="guided", images=[items[index]["scan"] for index in order])


@pytest.mark.parametrize("kind", ["16-bit PNG", "TIFF of four samples", "npy", "slices"])
def test_rarer_ways_to_store_channels_and_series(kind, tmp_path):
    pred, truth = cohorts.pair(0, shape=cohorts.SHAPE if kind == "slices" else (30, 22))
    channels = {"16-bit PNG": 3, "slices": 1}.get(kind, 4)
    scan = cohorts.scan_of(truth, 0, channels).astype(np.uint16) * 3
    last, masks, spacing = np.moveaxis(scan, 0, -1), (pred, truth), None
    if kind == "16-bit PNG":
        image = tmp_path / "a.png"
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(last, isVector=True), image)
    elif kind == "npy":
        np.save(image := tmp_path / "a.npy", last)
    elif kind == "slices":
        image = sorted(series.write_series(tmp_path / "a", data=scan[0]).iterdir())
        masks, spacing = (
            next(zip(*map(Path.iterdir, cohorts.write_cohort(tmp_path, [masks])), strict=True)),
            cohorts.SPACING,
        )
    else:
        image = tmp_path / "a.tif"
        tifffile.imwrite(image, last, photometric="minisblack", planarconfig="contig")
    found = calibrate([masks], alpha=0.5, family="guided", images=[image])
    assert found.scores["1"] == expected_scores([scan], [(pred, truth)], spacing)


def test_the_chart_of_costs_ends_where_wider_sets_would_be_slow(monkeypatch):
    calibration = calibrate(PAIRS, family="guided", images=SCANS, alpha=0.3)
    new = cohorts.pairs(3, first=50)

    def curve():
        scans = [cohorts.scan_of(truth, 0) for _, truth in new]
        return plot_tradeoff(evaluate(calibration, new, images=scans)).axes[1].lines[0].get_data()

    levels, whole = curve()
    monkeypatch.setattr("monai_consema.conformal.families.guided._MANY_VOXELS", 10)
    _, short = curve()
    up_to_calibrated = np.array(levels) <= 0.7
    assert np.array_equal(short[up_to_calibrated], whole[up_to_calibrated])
    assert np.isnan(short[-1])
    assert np.isfinite(whole).all()


def test_a_resampled_prediction_follows_the_scan_on_the_truths_grid(items, tmp_path):
    def coarse(sample):
        # As a network's output does, the prediction takes the metadata of its input.
        sample = Spacingd(["pred", "scan"], (2.25, 1, 2.5), mode="nearest")(sample)
        return sample | {"pred": 0 * sample["scan"] + sample["pred"].as_tensor()}

    with pytest.raises(ConsemaError, match="different grids"):
        from_loop(items, Compose([LOAD, coarse]), image_key="scan", resample=True)
    found = from_loop(items, Compose([LOAD, coarse]), images=tmp_path / "images", resample=True)
    # Each coarse voxel lies on three fine ones.
    pairs = [(np.repeat(pred[::3], 3, axis=0)[1:23], truth) for pred, truth in PAIRS]
    assert found.scores["1"] == expected_scores(SCANS, pairs)
