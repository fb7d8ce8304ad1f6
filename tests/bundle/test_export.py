"""bundle --export: a copy that grows its masks wherever its postprocessing is run."""

import json
import shutil

import numpy as np
import pytest
import torch
from monai.bundle import ConfigParser, ckpt_export
from monai.data import MetaTensor, load_net_with_metadata
from PIL import Image

from monai_consema import Calibration, ConsemaError, calibrate
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here
from tests.bundle.test_kinds import contents, read

pytestmark = pytest.mark.filterwarnings(
    "ignore:the grown masks of some labels overlap", "ignore:.* too few cases"
)

PAIRS = cohorts.pairs(10)
PLAIN = zoo.Kind([zoo.SOFTMAX, zoo.invert(False), zoo.ARGMAX, zoo.saver()])
EXPECTED = oracle.grown_map(PAIRS[0][0], oracle.margins(PAIRS), spacing=cohorts.SPACING)
NORMALISE = zoo.step("NormalizeIntensityd", "image", subtrahend=0.1, divisor=0.9)
KINDS = {name: kind for name, kind in zoo.KINDS.items() if name != "brats"} | {
    "one-hot": zoo.Kind([zoo.invert(False), {**zoo.ARGMAX, "to_onehot": 3}, zoo.saver()]),
    "an invert that ruins labels": zoo.Kind(
        [zoo.ARGMAX, zoo.invert(True), zoo.saver()], [zoo.TURN, NORMALISE]
    ),
}


@pytest.fixture
def calibrated(cli, tmp_path):
    """Writes a bundle and its data, and calibrates it through the overlay."""

    def run(kind, config=None, *keys, **options):
        root = zoo.write_bundle(tmp_path / "bundle", kind, config, **options)
        folders = zoo.write_data(tmp_path, kind)
        calibrating, run.inferring = printed_commands(cli("bundle", root).out, *folders)
        run_here([*calibrating, *keys])
        return root

    return run


@pytest.fixture
def export(cli, tmp_path):
    """Exports a bundle, and returns the arguments that run the copy."""

    def run(root, *flags):
        run.said = cli("bundle", root, "--export", tmp_path / "out", *flags)
        return printed_commands(run.said.out, tmp_path / "pred", None)[0]

    return run


@pytest.mark.parametrize("name", [*KINDS, "from probabilities"])
@pytest.mark.filterwarnings("ignore:these labels are left uncalibrated")
# The kind "fractional" blurs its second label into the first.
@pytest.mark.filterwarnings("ignore:.*label tail has a mean Dice")
def test_it_saves_the_label_maps_of_the_overlay(name, calibrated, export, tmp_path):
    keys = [] if name in KINDS else ["--conformal_family", "blend"]
    root = calibrated(KINDS.get(name, PLAIN), None, *keys)
    run_here([*calibrated.inferring, "--conformal_label_map", "true"])
    before = contents(root)
    run_here(export(root))
    assert contents(root) == before

    saved = sorted((tmp_path / "out/eval").iterdir())
    assert len(saved) == 10
    for path in saved:
        by_overlay = root / "eval_conformal" / path.name
        # The bundle's saver scales a picture to white, where ours keeps the label's value.
        expected = np.asarray(Image.open(by_overlay)) if path.suffix == ".png" else read(by_overlay)
        assert expected.any()
        assert np.array_equal(read(path), expected)


def test_the_copy_stands_alone_states_its_guarantee_and_checks_its_weights(
    calibrated, export, tmp_path
):
    root = calibrated(PLAIN)
    calibration = Calibration.load(root / "models/conformal.json")
    command = [
        word.replace(str(tmp_path / "out"), str(tmp_path / "moved")) for word in export(root)
    ]
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    shutil.rmtree(root)
    (moved / "models/conformal.json").unlink()
    assert sorted(path.name for path in contents(moved)) == [
        "inference.json",
        "metadata.json",
        "model.pt",
    ]
    run_here(command)
    assert np.array_equal(cohorts.load(moved / "eval/case00.nii.gz"), EXPECTED)

    metadata = json.loads((moved / "configs/metadata.json").read_text())
    for text in (metadata["conformal"]["guarantee"], metadata["description"], export.said.out):
        assert calibration.guarantee in text
        assert "lies in the map's foreground" in text
    tail = {"name": "tail", "value": 2, "margin": oracle.margins(PAIRS)["2"]}
    assert metadata["conformal"]["labels"][1] == tail

    torch.save(
        {k: v + 1 for k, v in torch.load(moved / "models/model.pt").items()},
        moved / "models/model.pt",
    )
    with pytest.raises(RuntimeError) as caught:
        run_here(command)
    assert isinstance(caught.value.__cause__, ConsemaError)


def test_yaml_with_inline_parts(calibrated, export, tmp_path):
    config = zoo.config_of(PLAIN)
    config["evaluator"] |= {
        "postprocessing": config.pop("postprocessing"),
        "val_handlers": "$@handlers[:]",
    }
    run_here(export(calibrated(PLAIN, config, suffix="yaml")))
    assert np.array_equal(cohorts.load(tmp_path / "out/eval/case00.nii.gz"), EXPECTED)
    parser = ConfigParser()
    parser.read_config(tmp_path / "out/configs/inference.yaml")
    steps = parser.get_parsed_content("postprocessing").transforms
    assert "ConformalDilationd" in [type(step).__name__ for step in steps]


def to_torchscript(root):
    files = [str(root / name) for name in ("models/model.ts", "models/model.pt")]
    configs = [str(root / "configs" / name) for name in ("metadata.json", "inference.json")]
    ckpt_export("network", *files, *configs, input_shape=(1, 1, 4, 4, 4))


def as_monai_deploy_would(archive, volume):
    """Its bundle operator reads the archive alone, drops loading and saving, and has no file."""
    network, metadata, files = load_net_with_metadata(archive, more_extra_files=["inference.json"])
    parser = ConfigParser(json.loads(files["inference.json"]))
    parser.read_meta(metadata)
    before, after = map(parser.get_parsed_content, ("preprocessing", "postprocessing"))
    for compose in (before, after):
        compose.transforms = tuple(
            step
            for step in compose.transforms
            if type(step).__name__[:9] not in ("LoadImage", "SaveImage")
        )
    meta = {
        "affine": cohorts.AFFINE,
        "original_affine": cohorts.AFFINE,
        "spacing": np.array(cohorts.SPACING),
        "spatial_shape": np.array(volume.shape),
    }
    image = before({"image": MetaTensor(volume[None].astype(np.float32), meta=meta)})["image"]
    with torch.no_grad():
        return after({"pred": network(image[None])[0], "image": image})["pred"][0], metadata


@pytest.mark.parametrize("order", ["ckpt_export after", "ckpt_export before"])
def test_the_margin_travels_in_the_torchscript_file(order, calibrated, export, tmp_path):
    pad = zoo.step("SpatialPadd", "image", spatial_size=[24, 24, 12])
    root = calibrated(zoo.Kind(PLAIN.postprocessing, [zoo.TURN, pad]))
    if order == "ckpt_export before":
        to_torchscript(root)
    export(root)
    if order == "ckpt_export after":
        to_torchscript(tmp_path / "out")
    found, metadata = as_monai_deploy_would(str(tmp_path / "out/models/model.ts"), PAIRS[0][0])
    assert np.array_equal(found, EXPECTED)
    assert "at least 90%" in metadata["conformal"]["guarantee"]


@pytest.fixture
def bundle(tmp_path):
    """Writes a bundle, with a calibration that was made without it."""

    def run(changes=None, pairs=PAIRS, **options):
        root = zoo.write_bundle(tmp_path / "bundle", PLAIN, zoo.config_of(PLAIN) | (changes or {}))
        calibrate(pairs, **options).save(root / "models/conformal.json")
        return root

    return run


def test_a_group_and_a_spacing_go_into_the_copy(bundle, export, cli, tmp_path):
    sites = ["$north"] * 10 + ["south"] * 10
    root = bundle(pairs=cohorts.pairs(20), groups=sites, element="ball", spacing=2)
    refused = ["bundle", root, "--export", tmp_path / "out"]
    assert "--in-group NAME" in cli(*refused, code=2).err
    assert "with --spacing" in cli(*refused, "--in-group", "$north", code=2).err

    zoo.write_data(tmp_path, PLAIN)
    command = export(root, "--in-group", "$north", "--spacing", "2")
    assert "records no weights" in export.said.err
    with pytest.warns(match="using the given spacing"):
        run_here(command)
    margins = oracle.margins(PAIRS, element="ball", spacing=2)
    expected = oracle.grown_map(PAIRS[0][0], margins, "ball", 2)
    assert np.array_equal(cohorts.load(tmp_path / "out/eval/case00.nii.gz"), expected)


def steps(*listed):
    return {"postprocessing": {"_target_": "Compose", "transforms": [zoo.ARGMAX, *listed]}}


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        ({}, {"labels": {"all": [1, 2]}}, "unions of values"),
        ({}, {"side": "both"}, "inner sets"),
        ({}, {"review": 0.2, "doubt": range(10), "alpha": 0.3}, "cannot show"),
        ({}, {"members": [[np.roll(p, 1, 1)] for p, _ in PAIRS]}, "several networks"),
        (steps(zoo.saver(), zoo.step("KeepLargestConnectedComponentd")), {}, "comes after 'pred'"),
        (steps({"_target_": "Compose", "transforms": [zoo.saver()]}), {}, "nested Compose"),
        (steps(zoo.saver(scale=255)), {}, "remove its scale"),
        (steps(zoo.step("monai_consema.ConformalDilationd", margin=1)), {}, "already has"),
        (steps(zoo.step("CopyItemsd", names="seg"), zoo.saver() | {"keys": "seg"}), {}, "none of"),
        ({"handlers": [{"_target_": "PostProcessing", "transform": zoo.ARGMAX}]}, {}, "handler"),
        ({"saver": "@postprocessing#transforms#3"}, {}, "by its position"),
        (
            {"evaluator": zoo.config_of(PLAIN)["evaluator"] | steps(zoo.saver())},
            {},
            "does not use the key 'postprocessing'",
        ),
    ],
)
def test_what_would_give_other_masks_than_those_guaranteed_is_refused(
    changes, options, reason, bundle, cli, tmp_path
):
    error = cli("bundle", bundle(changes, **options), "--export", tmp_path / "out", code=2).err
    assert "cannot be exported" in error
    assert reason in error
    assert [path.name for path in tmp_path.iterdir()] == ["bundle"]


def test_weights_that_changed_after_calibration_are_refused(calibrated, export, cli, tmp_path):
    root = calibrated(PLAIN)
    state = torch.load(root / "models/model.pt")
    torch.save({"model": state, "epoch": 3}, root / "models/model.pt")
    export(root)
    torch.save({**state, "bias": state["bias"] + 1}, root / "models/model.pt")
    error = cli("bundle", root, "--export", tmp_path / "other", code=2).err
    assert "model.pt: does not hold the weights that were calibrated" in error
    cli("bundle", root, "--export", tmp_path / "other", "--trust-weights")


def test_nothing_is_lost_and_nothing_grows_twice(bundle, export, cli, tmp_path):
    root, out = bundle(), tmp_path / "out"

    def refusal(source, *flags):
        return cli("bundle", source, *flags, code=2).err

    assert "must lie apart" in refusal(root, "--export", root / "copy")
    assert "goes with --export" in refusal(root, "--trust-weights")
    assert "Calibrate first" in refusal(root, "--export", out, "--calibration", "none.json")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    assert "no exported bundle" in refusal(root, "--export", tmp_path / "mine", "--overwrite")

    export(root)
    assert "already grows its masks" in refusal(out)
    assert "--overwrite" in refusal(root, "--export", out)
    export(root, "--overwrite")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["bundle", "mine", "out"]
    (out / "notes.txt").write_text("mine")
    export(root, "--overwrite")
    assert [path.read_text() for path in tmp_path.glob("out-replaced-*/notes.txt")] == ["mine"]


def test_a_bundle_that_may_save_in_a_way_of_its_own_gets_a_warning(bundle, export):
    export(bundle(steps(zoo.step("scripts.Writed"))))
    assert "Any file that an earlier step writes is not grown" in " ".join(export.said.err.split())
