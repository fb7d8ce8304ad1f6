"""nnU-Net exports masks and probabilities with each of its readers, and reads our masks back."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from monai_consema import Calibration
from tests import cohorts, oracle
from tests.series import turned

pytestmark = pytest.mark.tools

ENDINGS = {
    "SimpleITKIO": ".nii.gz",
    "SimpleITKIOWithReorient": ".nii.gz",
    "NibabelIO": ".nii.gz",
    "NibabelIOWithReorient": ".nii.gz",
    "Tiff3DIO": ".tif",
    "NaturalImage2DIO": ".png",
}
LABELS = {
    "labels": {"labels": {"background": 0, "head": 1, "tail": 2}},
    "regions": {
        "labels": {"background": 0, "whole": [1, 2], "tail": 2},
        "regions_class_order": [1, 2],
    },
}
GRIDS = [turned(0, 0, 0, flips=(-1, 1, 1)), turned(90, 0, 90), turned(10, 5, 170), cohorts.AFFINE]
COUNT, FLOOR = 9, 0.1


def shape_for(reader):
    return cohorts.SHAPE[: 2 if reader == "NaturalImage2DIO" else 3]


def chances(reader, index):
    """Of the labels 1 and 2. The last case is too faint for a mask."""
    pred = cohorts.pair(index, shape_for(reader))[0]
    peak = 0.8 if index < COUNT else 0.4
    return [np.where(pred == v, peak, 0.2 * oracle.grow(pred == v, 1)) for v in (1, 2)]


def save(path, data, index):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, data)
    elif path.suffix == ".png":
        Image.fromarray(data).save(path)
    else:
        cohorts.save(path, data, GRIDS[index % len(GRIDS)])


@pytest.fixture(scope="module")
def exported(drive, tmp_path_factory):
    root, calls = tmp_path_factory.mktemp("nnunet"), []
    for (reader, suffix), index in itertools.product(ENDINGS.items(), range(COUNT + 1)):
        for channel, chance in enumerate(chances(reader, index)):
            scan = root / reader / f"scans/case{index}_{channel:04d}{suffix}"
            save(scan, np.rint(250 * chance).astype(np.uint8), index)
        if index < COUNT:
            truth = cohorts.pair(index, shape_for(reader))[1]
            save(root / reader / f"truth/case{index}{suffix}", truth, index)
    for (reader, suffix), (kind, labels) in itertools.product(ENDINGS.items(), LABELS.items()):
        dataset = labels | {"file_ending": suffix}
        calls.append((root / reader / "scans", root / reader / kind, reader, dataset))
    drive("nnunet", "predict", *calls)
    return root


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("reader", ENDINGS)
def test_masks_and_probabilities(reader, kind, exported, cli, drive):
    folders = exported / reader / kind, exported / reader / "truth"
    truths = [cohorts.pair(index, shape_for(reader))[1] == 2 for index in range(COUNT)]
    how = {"element": "ball", "spacing": cohorts.SPACING if "nii" in ENDINGS[reader] else None}

    def calibrated(*flags):
        flags = "-o", "c.json", "--overwrite", "--allow-unlabelled", "--labels", "tail=2", *flags
        cli("calibrate", *folders, *flags)
        return Calibration.load("c.json").margins["tail"]

    def expected(above):
        seeds = [chances(reader, index)[1] > above for index in range(COUNT)]
        return max(oracle.score(*pair, **how) for pair in zip(seeds, truths, strict=True))

    assert calibrated("--element", "ball") == pytest.approx(expected(0.5))
    margin = calibrated("--family", "hybrid", "--floor", FLOOR)
    assert margin == pytest.approx(expected(FLOOR))

    cli("apply", "c.json", folders[0], "-o", "out")
    name = f"case{COUNT}{ENDINGS[reader]}"
    grown = oracle.grow(chances(reader, COUNT)[1] > FLOOR, margin, **how)
    save(Path("right", name), grown.astype(np.uint8), COUNT)
    drive("nnunet", "read", *[(reader, f"{side}/{name}", side) for side in ("out", "right")])
    ours, right = np.load("out.npz"), np.load("right.npz")
    assert np.array_equal(ours["voxels"] > 0, right["voxels"] > 0)
    assert np.allclose(ours["spacing"], right["spacing"])


def test_its_summaries_and_its_pooled_folder_give_each_cases_fold(drive, calibrated, monkeypatch):
    """The third fold was never trained, so only the summaries show that the others are whole."""
    pairs, truths = cohorts.pairs(27), "raw/Dataset001_Toy/labelsTr"
    for index, (pred, truth) in enumerate(pairs):
        cohorts.save(Path(truths, f"toy_{index}.nii.gz"), truth)
        if index % 3 < 2:
            cohorts.save(Path(f"model/fold_{index % 3}/validation/toy_{index}.nii.gz"), pred)
    Path("model/dataset.json").write_text(json.dumps(LABELS["labels"] | {"file_ending": ".nii.gz"}))
    plans = {"dataset_name": "Dataset001_Toy", "image_reader_writer": "NibabelIO"}
    Path("model/plans.json").write_text(json.dumps(plans))
    monkeypatch.setenv("nnUNet_raw", "raw")
    drive("nnunet", "pool_folds", ["model", truths])
    Path("model/crossval_results_folds_0_1").rename("pooled")
    for folder in ("model", "pooled"):
        assert "--fold all" in calibrated.refused(folders=(folder, truths))
        assert calibrated("--fold", 1, folders=(folder, truths)).margins == oracle.margins(
            pairs[1::3]
        )
