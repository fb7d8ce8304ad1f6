"""What voxels mean is known, or asked for. Each piece of advice is followed."""

import json

import nibabel
import numpy as np
import pytest
import SimpleITK
from PIL import Image

from monai_consema import ConformalDilation, ConsemaError, ConsemaWarning, calibrate
from tests import cohorts, oracle
from tests.cohorts import AFFINE, SPACING

PAIRS = cohorts.pairs(10)
FLAT = [[np.pad(side, 4) for side in pair] for pair in cohorts.pairs(10, shape=(22, 18))]


def pictures(root, shades, suffix="png"):
    for index, pair in enumerate(FLAT):
        for side, data in zip(("pred", "truth"), pair, strict=True):
            (root / side).mkdir(exist_ok=True)
            Image.fromarray(np.choose(data, shades).astype("u1")).save(
                root / side / f"{index}.{suffix}"
            )


def test_a_white_background_is_asked_for_and_then_remembered(calibrated, cli, tmp_path):
    pictures(tmp_path, (255, 0, 128))
    assert "pass --background 255" in calibrated.refused()
    expected = oracle.margins(FLAT)
    assert calibrated("--background", 255).margins == {"0": expected["1"], "128": expected["2"]}
    assert calibrated("--background", 255, "--labels", "cup=0").margins == {"cup": expected["1"]}
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    assert np.array_equal(
        Image.open(tmp_path / "out/3.png"), 255 * oracle.grow(FLAT[3][0] == 1, expected["1"])
    )


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_black_on_white(suffix, calibrated, tmp_path):
    pictures(tmp_path, (255, 0, 0), suffix)
    assert "--background" in calibrated.refused()
    assert calibrated("--background", 255).scores["1"] == tuple(
        sorted(oracle.score(*pair) for pair in FLAT)
    )


@pytest.mark.filterwarnings(
    "ignore:.*(Do both sides|seem to) number", "ignore:.*margin is infinite"
)
def test_labels_counted_from_one():
    pairs = [(pred + 1, truth + 1) for pred, truth in PAIRS]
    with pytest.raises(ConsemaError, match="background=1"):
        calibrate(pairs)
    assert list(calibrate(pairs, background=1).margins.values()) == list(
        oracle.margins(PAIRS).values()
    )
    assert list(calibrate(pairs, background=0).margins) == ["1", "2", "3"]
    assert calibrate(pairs, labels=[3]).margins == {"3": oracle.margins(PAIRS)["2"]}
    with pytest.raises(ConsemaError, match="Both sides must use the same"):
        calibrate([(pred, truth + 1) for pred, truth in PAIRS], background=1)


def test_a_new_mask_that_is_inside_out_is_warned_of():
    transform = ConformalDilation(calibrate(cohorts.pairs(10, values=(1,))))
    with pytest.warns(ConsemaWarning, match="inside out"):
        transform(PAIRS[0][0][None] == 0)


@pytest.mark.parametrize("void", [2, 255, -100])
def test_ignored_voxels_count_on_neither_side(void):
    pred = np.pad(np.ones((12, 12), np.int16), 6)
    truth = np.where(np.arange(24) < 10, void, pred).astype(np.int16)
    truth[8:12, 18:21] = 1
    options = {"alpha": 0.5, "tau": 1, "ignore": void}
    assert calibrate([(pred, truth)], **options).margins == {"1": 3}
    assert calibrate([(pred, truth)], side="inner", **options).margins == {"1": 0}


def test_a_declared_ignore_label_is_used_and_kept_for_evaluate(calibrated, cli, tmp_path):
    pairs = [(truth, np.where(np.arange(10) % 2, truth, 9).astype("u1")) for _, truth in PAIRS]
    folders = cohorts.write_cohort(tmp_path, pairs)
    assert calibrated("--side", "inner", "--labels", 1).margins["1"] > 0
    (folders[0] / "dataset.json").write_text(json.dumps({"labels": {"background": 0, "ignore": 9}}))
    assert calibrated("--side", "inner").margins == {"1": 0, "2": 0}
    assert "declares --ignore 9" in calibrated.said.err
    (folders[0] / "dataset.json").unlink()
    cli("evaluate", tmp_path / "c.json", *folders, "--json", tmp_path / "e.json")
    assert json.loads((tmp_path / "e.json").read_text())["labels"]["1"]["coverage"] == 1


def test_a_void_of_255_is_asked_about(calibrated, tmp_path):
    pictures(tmp_path, (0, 1, 255))
    Image.fromarray((FLAT[0][1] == 2) * np.uint8(255)).save(tmp_path / "truth/0.png")
    Image.fromarray((FLAT[0][0] == 1).astype("u1")).save(tmp_path / "pred/0.png")
    assert "--ignore 255" in calibrated.refused()
    assert calibrated("--ignore", 255).margins == oracle.margins(FLAT[1:], values=[1])


def test_frames_are_not_channels(tmp_path):
    frames = np.stack([PAIRS[0][1] == 1, PAIRS[0][0] == 1], -1).astype("u1")
    image = nibabel.Nifti1Image(frames, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / "a.nii")
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(frames.T, isVector=False), tmp_path / "a.nrrd")
    for path in (tmp_path / "a.nii", tmp_path / "a.nrrd"):
        with pytest.raises(ConsemaError, match="time.*each frame.*--channels"):
            calibrate([(path, cohorts.copy_of(path))], alpha=0.5)
        assert (
            len(
                calibrate(
                    [(path, cohorts.copy_of(path))], alpha=0.5, channels="no_background"
                ).margins
            )
            == 2
        )


def test_one_hot_channels_under_a_unit_of_time_are_still_channels(tmp_path):
    image = nibabel.Nifti1Image(np.moveaxis(cohorts.one_hot(PAIRS[0][0]), 0, -1), AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(tmp_path / "a.nii")
    assert calibrate([(tmp_path / "a.nii", PAIRS[0][1])], alpha=0.5).margins == oracle.margins(
        PAIRS[:1], alpha=0.5
    )


@pytest.mark.parametrize("shape", [(22, 22, 22), (22, 18, 10)])
def test_a_bare_arrays_axis_order(shape, calibrated, tmp_path):
    pairs = cohorts.pairs(10, shape=shape)
    expected = oracle.margins(pairs, element="ball", spacing=SPACING)
    cohorts.write_cohort(tmp_path, pairs)
    for order, turn in [("xyz", np.asarray), ("zyx", np.transpose)]:
        (tmp_path / order).mkdir()
        for index, (pred, _) in enumerate(pairs):
            np.save(tmp_path / order / f"case{index:02d}.npy", turn(pred))
    assert calibrated("--element", "ball", folders=("xyz", "truth")).margins == pytest.approx(
        expected
    )
    assert "warning" not in calibrated.said.err
    assert "--axis-order reversed" in calibrated.refused(folders=("zyx", "truth"))
    found = calibrated("--element", "ball", "--axis-order", "reversed", folders=("zyx", "truth"))
    assert found.margins == pytest.approx(expected)
