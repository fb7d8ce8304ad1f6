import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from monai_consema import Calibration
from monai_consema.bundle.overlays import Plan, calibrate_overlay, inference_overlay
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here

SOFTMAX = zoo.KINDS["softmax"]


def test_the_generic_overlays_are_the_default_plan():
    configs = Path(__file__).parents[2] / "configs"
    for name, make in [("calibrate", calibrate_overlay), ("inference", inference_overlay)]:
        assert json.loads((configs / f"conformal_{name}.json").read_text()) == make(Plan())


def test_no_expression_is_run_and_no_file_is_replaced(cli, tmp_path):
    trap = f"$open({str(tmp_path / 'ran')!r}, 'w')"
    kind = zoo.Kind([zoo.ARGMAX, zoo.step("Lambdad", func=trap), zoo.saver(output_dtype=trap)])
    root = zoo.write_bundle(
        tmp_path / "b", kind, zoo.config_of(kind) | {"imports": [trap], "bundle_root": trap}
    )
    assert "Lambdad does to the prediction is unknown" in cli("bundle", root).out
    assert not (tmp_path / "ran").exists()
    assert "up to date" in cli("bundle", root).out
    (root / "configs/conformal_inference.json").write_text("{}")
    assert "--overwrite" in cli("bundle", root, code=2).err
    assert (root / "configs/conformal_inference.json").read_text() == "{}"


def with_steps(steps):
    return {"postprocessing": {"_target_": "Compose", "transforms": steps}}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (
            {"evaluator": {"_target_": "scripts.Vista3dEvaluator"}},
            "custom evaluator (scripts.Vista3d",
        ),
        (with_steps([{"_target_": "HoVerNetInstanceMapPostProcessingd"}]), "instance map"),
        (with_steps([zoo.SOFTMAX, zoo.saver()]), "no AsDiscreted"),
        (with_steps([{**zoo.ARGMAX, "keys": "other"}]), "no AsDiscreted"),
        (with_steps("$make_steps()"), "an expression"),
        ({"postprocessing": "@postprocessing"}, "leads back to itself"),
        (
            {"run": None, "dataset": {"_target_": "PILReader", "reverse_indexing": False}},
            "transposed",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(changes, reason, cli, tmp_path):
    root = zoo.write_bundle(tmp_path / "b", SOFTMAX, zoo.config_of(SOFTMAX) | changes)
    error = cli("bundle", root, code=2).err
    assert "inference.json: cannot be made conformal" in error
    assert reason in error
    assert len(list((root / "configs").iterdir())) == 2


def test_a_missing_or_broken_config_is_named(cli, tmp_path):
    assert "has no inference config" in cli("bundle", tmp_path, code=2).err
    (zoo.write_bundle(tmp_path / "b", SOFTMAX) / "configs/inference.json").write_text("{")
    assert "inference.json: is not valid" in cli("bundle", tmp_path / "b", code=2).err


@pytest.mark.slow
def test_the_hippocampus_bundle_in_three_commands(real_data, cli, tmp_path):
    data = real_data / "hippocampus"
    root = shutil.copytree(data / "bundle", tmp_path / "bundle", copy_function=shutil.copyfile)
    for folder in (root, *root.iterdir()):
        folder.chmod(0o755)
    names = sorted(path.name for path in (data / "images").iterdir())
    for half, chosen in [("a", names[::2]), ("b", names[1::2])]:
        for side in ("images", "pred", "truth"):
            (tmp_path / half / side).mkdir(parents=True)
            for name in chosen:
                (tmp_path / half / side / name).symlink_to(data / side / name)

    output = cli("bundle", root).out
    for command in printed_commands(
        output, tmp_path / "a/images", data / "truth", tmp_path / "b/images"
    ):
        run_here(command)

    cli(
        "calibrate",
        tmp_path / "a/pred",
        tmp_path / "a/truth",
        "-o",
        tmp_path / "c.json",
        "--labels",
        "anterior=1",
        "posterior=2",
    )
    assert (
        Calibration.load(root / "models/conformal.json").margins
        == Calibration.load(tmp_path / "c.json").margins
    )
    for value, label in enumerate(("anterior", "posterior"), start=1):
        covered = []
        for name in names[1::2]:
            written = nibabel.load(
                root / "eval_conformal" / name.removesuffix(".nii.gz") / f"{label}.nii.gz"
            )
            assert np.allclose(written.affine, nibabel.load(data / "images" / name).affine)
            covered.append(
                oracle.covers(written.get_fdata(), cohorts.load(data / "truth" / name) == value)
            )
        assert np.mean(covered) >= 0.85
