"""Bundles that end in an instance map. Their image holds the IDs, and their network is none."""

import json

import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from monai.transforms import MapTransform
from PIL import Image

from monai_consema import Calibration, ConformalInstancesd, ConsemaError, calibrate
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here

LEVELS = "--conformal_alpha", 0.3, "--conformal_tau", 0.9
HERE = "tests.bundle.test_instances"


class OwnLoaderd(MapTransform):
    """Records nothing but the file's name and shape."""

    def __init__(self, keys, transposed=False):
        super().__init__(keys)
        self.transposed = transposed

    def __call__(self, data):
        pixels = np.asarray(Image.open(data["image"]), np.float32)
        meta = {"filename_or_obj": data["image"], "spatial_shape": pixels.shape}
        pixels = pixels.T if self.transposed else pixels
        return {"image": MetaTensor(torch.tensor(pixels.copy())[None], meta=meta)}


class OwnLabellerd(MapTransform):
    """Leaves a NumPy array without a channel axis."""

    def __call__(self, data):
        return {**data, "pred": np.asarray(data["pred"][0]).round().astype(np.uint16)}


def write(tmp_path, loader, steps, shape):
    kind = zoo.Kind(steps, [], names=["ids"], layer=([1], [0]), pictures=True)
    config = zoo.config_of(kind)
    if loader:
        config["preprocessing"]["transforms"] = [loader]
    pairs = [cohorts.instance_pair(seed, shape) for seed in range(8)]
    for index, pair in enumerate(pairs):
        for folder, ids in zip(("images", "truth"), pair, strict=True):
            (tmp_path / folder).mkdir(exist_ok=True)
            Image.fromarray(ids * np.uint16(300)).save(tmp_path / folder / f"case{index}.png")
    return zoo.write_bundle(tmp_path / "bundle", kind, config), pairs


@pytest.mark.parametrize("shape", [(36, 36), (30, 44)])
@pytest.mark.parametrize(
    "loader",
    [None, *(zoo.step(f"{HERE}.OwnLoaderd", "image", transposed=t) for t in (False, True))],
    ids=["LoadImaged", "rows first", "columns first"],
)
def test_the_overlays_give_what_the_functions_give(loader, shape, cli, tmp_path):
    root, pairs = write(tmp_path, loader, [zoo.step(f"{HERE}.OwnLabellerd")], shape)
    refusal = cli("bundle", root, code=2).err
    assert "pass --instances" in refusal
    assert "calibrate --instances" in refusal

    said = cli("bundle", root, "--instances").out
    assert "--export" not in said
    calibrating, inferring = printed_commands(said, tmp_path / "images", tmp_path / "truth")
    run_here([*calibrating, *LEVELS])
    run_here(inferring)
    found = Calibration.load(root / "models/conformal.json")
    expected = calibrate(pairs, instances=True, alpha=0.3, tau=0.9)
    assert (found.margins, found.scores) == (expected.margins, expected.scores)
    for index, (pred, _) in enumerate(pairs):
        written = np.asarray(Image.open(root / f"eval_conformal/case{index}.png"))
        assert np.array_equal(
            written, 300 * oracle.grown_instances(pred, found.margins["instances"])
        )
    assert "take each ID for a label" in cli("bundle", root, "--export", tmp_path / "x", code=2).err


@pytest.mark.parametrize(
    ("steps", "key", "before"),
    [
        ([{"_target_": "HoVerNetInstanceMapPostProcessingd"}, zoo.saver()], "instance_map", 1),
        ([zoo.step("Watershedd", ["d"]), zoo.step("FillHolesd", "d"), zoo.SOFTMAX], "d", 2),
        ([zoo.step("Watershedd"), zoo.saver(), zoo.step("FillHolesd")], "pred", 1),
        ([zoo.step("Watershedd"), zoo.invert(True), zoo.saver()], "pred", 2),
        ([zoo.step("Watershedd"), zoo.invert(False), zoo.saver()], "pred", 1),
    ],
)
def test_monais_own_steps_need_no_flag(steps, key, before, cli, tmp_path):
    root, _ = write(tmp_path, None, steps, (36, 36))
    assert f"under {key!r} are taken for the IDs" in cli("bundle", root).out
    overlay = json.loads((root / "configs/conformal_calibrate.json").read_text())
    targets = [step["_target_"] for step in overlay["evaluator#postprocessing"]["transforms"]]
    assert targets.index("monai_consema.ConformalInstancesd") == 2 + before
    assert overlay["conformal_instances"] is True


@pytest.mark.parametrize("change", [lambda x: x.flip(1), lambda x: x[:, ::2, ::2]])
def test_a_picture_that_its_loader_has_moved_is_refused(change, tmp_path):
    Image.fromarray(cohorts.instance_pair(0)[0]).save(tmp_path / "a.png")
    image = change(OwnLoaderd("image")({"image": str(tmp_path / "a.png")})["image"])
    with pytest.raises(ConsemaError, match="cannot be told where .* calibrate --instances"):
        ConformalInstancesd("pred", new_key="copy")({"image": image, "pred": image[0].numpy()})
