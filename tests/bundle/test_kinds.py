import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from monai.data import MetaTensor
from monai.transforms import InvertibleTransform, NormalizeIntensityd
from PIL import Image

from monai_consema import Calibration, ConsemaError, calibrate
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here, run_process

CONFIGS = Path(__file__).parents[2] / "configs"
LABELS = {
    "whole body": {"organ_7": (7,), "organ_104": (104,)},
    "brats": {"Tumor core": (1, 4), "Whole tumor": (1, 2, 4), "Enhancing tumor": (4,)},
    "foreground": {"tools": (1,)},
}


def read(path):
    return np.asarray(Image.open(path)) // 255 if path.suffix == ".png" else cohorts.load(path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def prepare(cli, tmp_path):
    def run(kind, config=None, **options):
        root = zoo.write_bundle(tmp_path / "my bundle", kind, config, **options)
        folders = zoo.write_data(tmp_path, kind)
        before = contents(root)
        commands = printed_commands(cli("bundle", root).out, *folders)
        assert contents(root).items() > before.items()
        return root, folders, commands

    return run


@pytest.mark.parametrize("name", zoo.KINDS)
@pytest.mark.filterwarnings("ignore:these labels are left uncalibrated")
# The kind "fractional" blurs its second label into the first.
@pytest.mark.filterwarnings("ignore:.*label tail has a mean Dice")
def test_the_margins_and_masks_follow_from_the_bundles_own_files(name, prepare):
    root, (_, truths), (calibrating, inferring) = prepare(zoo.KINDS[name])
    run_here(calibrating)
    run_here(inferring)
    calibration = Calibration.load(root / "models/conformal.json")
    assert calibration.labels == LABELS.get(name, {"head": (1,), "tail": (2,)})

    own_files = sorted((root / "eval").iterdir())
    assert len(own_files) == 10
    for label, values in calibration.labels.items():
        preds = [np.isin(read(path).round(3), values) for path in own_files]
        targets = [np.isin(read(truths / path.name), values) for path in own_files]
        scores = sorted(map(oracle.score, preds, targets))
        assert list(calibration.scores[label]) == scores
        for path, pred in zip(own_files, preds, strict=True):
            inside = (
                path.name if len(calibration.labels) == 1 else f"{path.name[:6]}/{label}.nii.gz"
            )
            written = root / "eval_conformal" / inside
            assert np.array_equal(read(written), oracle.grow(pred, oracle.quantile(scores)))
            assert path.suffix == ".png" or np.allclose(
                nibabel.load(written).affine, cohorts.AFFINE
            )


def test_labels_are_taken_from_before_an_invert_that_would_ruin_them(prepare):
    steps = [
        zoo.ARGMAX,
        {**zoo.step("FillHolesd"), "_disabled_": True},
        zoo.invert(True),
        zoo.saver(),
    ]
    normalise = zoo.step("NormalizeIntensityd", "image", subtrahend=0.1, divisor=0.9)
    root, _, (calibrating, _) = prepare(zoo.Kind(steps, [zoo.TURN, normalise]))
    run_here(calibrating)
    # Later releases of MONAI undo the normalisation on the labels, and earlier ones do not.
    ruined = issubclass(NormalizeIntensityd, InvertibleTransform)
    saved = np.unique(cohorts.load(root / "eval/case00.nii.gz")).tolist()
    assert saved == pytest.approx([0.1, 1, 1.9] if ruined else [0, 1, 2])
    margins = Calibration.load(root / "models/conformal.json").margins
    assert list(margins.values()) == list(oracle.margins(cohorts.pairs(10)).values())


def test_yaml_with_inline_parts_and_another_run_id(prepare):
    kind = zoo.Kind([zoo.ARGMAX, zoo.invert(True)])
    config = zoo.config_of(kind)
    config["evaluator"] |= {
        "postprocessing": config.pop("postprocessing"),
        "val_handlers": "$@handlers[:]",
    }
    config["evaluating"] = config.pop("run")
    root, _, (calibrating, inferring) = prepare(kind, config, suffix="yaml")
    run_here([*calibrating, "--conformal_alpha", 0.3, "--conformal_labels", "{'all': [1, 2]}"])
    run_here(inferring)
    margin = oracle.quantile([oracle.score(*pair) for pair in cohorts.pairs(10)], 0.3)
    written = cohorts.load(root / "eval_conformal/case00.nii.gz")
    assert np.array_equal(written, oracle.grow(cohorts.pair(0)[0], margin))


def test_text_from_the_command_line_is_converted_in_a_process_of_its_own(prepare):
    root, _, (calibrating, _) = prepare(zoo.KINDS["softmax"])
    texts = {"probabilities": "false", "joint": "false", "per_lesion": "true", "alpha": "'0.2'"}
    texts |= dict.fromkeys(["delta", "labels", "channels", "spacing", "group_key", "cases"], "null")
    words = [word for key, text in texts.items() for word in (f"--conformal_{key}", text)]
    assert "with probability at least 80%" in run_process([*calibrating, *words]).stdout
    found = Calibration.load(root / "models/conformal.json")
    assert (found.threshold, found.terms.joint, found.terms.per_lesion) == (None, False, True)
    assert list(found.labels) == ["head", "tail"]


def test_changed_weights_stop_inference_unless_the_user_opts_out(prepare):
    root, _, (calibrating, inferring) = prepare(zoo.KINDS["softmax"])
    run_here(calibrating)
    state = torch.load(root / "models/model.pt")
    torch.save({**state, "bias": state["bias"] + 1}, root / "models/model.pt")
    with pytest.raises(RuntimeError) as caught:
        run_here(inferring)
    assert isinstance(caught.value.__cause__, ConsemaError)
    assert "weights have changed" in str(caught.value.__cause__)
    assert not (root / "eval_conformal").exists()
    run_here([*inferring, "--conformal_check_weights", "false"])
    assert len(list((root / "eval_conformal").iterdir())) == 10


@pytest.mark.parametrize(
    "options",
    [{"family": "blend"}, {"family": "hybrid", "floor": 0.1}, {"side": "both", "joint": True}],
)
@pytest.mark.filterwarnings("ignore:.*the prediction is empty")
def test_other_families_and_promises_through_the_overlays(options, prepare):
    root, _, (calibrating, inferring) = prepare(
        zoo.Kind([zoo.SOFTMAX, zoo.invert(False), zoo.ARGMAX])
    )
    run_here(
        [
            *calibrating,
            *(word for key, value in options.items() for word in (f"--conformal_{key}", value)),
        ]
    )
    run_here(inferring)

    def as_the_network_gives_it(labels):
        scores = torch.tensor(np.stack([2.0 * v * labels - v**2 for v in range(3)]))
        return MetaTensor(
            scores.softmax(0) if "family" in options else labels[None], affine=cohorts.AFFINE
        )

    expected = calibrate(
        [(as_the_network_gives_it(pred), truth) for pred, truth in cohorts.pairs(10)], **options
    )
    found = Calibration.load(root / "models/conformal.json")
    assert list(found.margins.values()) == pytest.approx(list(expected.margins.values()))
    assert len(list((root / "eval_conformal/case00").iterdir())) == (4 if "side" in options else 2)


def test_the_generic_overlays_leave_the_bundles_own_output_as_it_was(cli, tmp_path):
    root = zoo.write_bundle(tmp_path / "bundle", zoo.KINDS["softmax"])
    images, truths = zoo.write_data(tmp_path, zoo.KINDS["softmax"])

    def run(*overlay, **keys):
        files = json.dumps(
            [str(root / "configs/inference.json"), *(str(CONFIGS / name) for name in overlay)]
        )
        words = [word for key, value in keys.items() for word in (f"--{key}", value)]
        run_here(["--bundle_root", root, "--dataset_dir", images, "--config_file", files, *words])
        return contents(root / "eval")

    own = run()
    assert (
        run(
            "conformal_calibrate.json",
            conformal_truth=truths,
            conformal_element="ball",
            conformal_tau=0.9,
        )
        == own
    )
    assert run("conformal_inference.json", conformal_output_dir=tmp_path / "out") == own
    cli(
        "calibrate",
        root / "eval",
        truths,
        "-o",
        tmp_path / "c.json",
        "--element",
        "ball",
        "--tau",
        0.9,
    )
    cli("apply", tmp_path / "c.json", root / "eval", "-o", tmp_path / "cli")
    assert Calibration.load(root / "models/conformal.json").margins == pytest.approx(
        Calibration.load(tmp_path / "c.json").margins
    )
    for path in (tmp_path / "cli").rglob("*.nii.gz"):
        assert np.array_equal(
            read(path), read(tmp_path / "out" / path.relative_to(tmp_path / "cli"))
        )
