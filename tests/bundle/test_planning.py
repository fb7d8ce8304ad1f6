import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from monai_consema import Calibration, ConsemaWarning
from monai_consema.bundle.overlay_content import OverlayPlan, calibrate_overlay, inference_overlay
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here

SOFTMAX = zoo.KINDS["softmax"]


def test_the_generic_overlays_are_the_default_plan():
    configs = Path(__file__).parents[2] / "configs"
    for name, make in [("calibrate", calibrate_overlay), ("inference", inference_overlay)]:
        assert json.loads((configs / f"conformal_{name}.json").read_text()) == make(OverlayPlan())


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
        (with_steps([{"_target_": "scripts.ToInstancesd"}]), "calibrate --instances"),
        (with_steps([zoo.SOFTMAX, zoo.saver()]), "no AsDiscreted"),
        (with_steps([{**zoo.ARGMAX, "keys": "other"}]), "no AsDiscreted"),
        (with_steps([zoo.ARGMAX, zoo.step("ConformalDilationD", margin=1)]), "grown again"),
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


PROMPTING = """
from monai import engines as monai_engines
open("imported", "w").close()

class Base(monai_engines.SupervisedEvaluator):
    pass

class Prompting(Base):
    '''Gives the scores of the labels that the sample asks for, above those of the background.'''

    def _iteration(self, engine, batch):
        import torch
        from monai.engines import IterationEvents
        prompt = torch.tensor([int(value) for value in batch["label_prompt"]])
        with torch.no_grad():
            scores = engine.network(batch["image"])
        pred = scores[:, prompt] - scores[:, :1]
        engine.state.output = {"image": batch["image"], "pred": pred, "label_prompt": prompt[None]}
        engine.fire_event(IterationEvents.MODEL_COMPLETED)
        return engine.state.output

class Unrelated(dict):
    pass
"""


def prompted_bundle(root, target, sample="{'image': path, 'label_prompt': [2, 1]}"):
    """Laid out as VISTA3D's bundle is, with its postprocessing."""
    steps = [
        zoo.step("monai.apps.vista3d.transforms.VistaPostTransformd"),
        zoo.invert(True),
        zoo.step("Lambdad", func="$lambda x: torch.nan_to_num(x, nan=255)"),
        zoo.saver(),
    ]
    config = zoo.config_of(zoo.Kind(steps))
    config["evaluator"]["_target_"] = target
    config["dataset"]["data"] = config["dataset"]["data"].replace("{'image': path}", sample)
    zoo.write_bundle(root, zoo.Kind(steps), config)
    (root / "own_scripts").mkdir()
    (root / "own_scripts/__init__.py").write_text("from .evaluator import Prompting as Again")
    (root / "own_scripts/evaluator.py").write_text(PROMPTING)
    return root


@pytest.mark.parametrize("target", ["own_scripts.evaluator.Prompting", "own_scripts.Again"])
def test_a_subclass_of_the_evaluator_with_fixed_prompts_is_taken(
    target, cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    root = prompted_bundle(tmp_path / "b", target)
    said = cli("bundle", root).out
    assert "one fixed prompt" in " ".join(said.split())
    assert not (tmp_path / "imported").exists()

    monkeypatch.syspath_prepend(root)
    calibrating, inferring = printed_commands(said, *zoo.write_data(tmp_path, SOFTMAX))
    run_here(calibrating)
    with pytest.warns(ConsemaWarning, match="overlap"):
        run_here([*inferring, "--conformal_label_map", "true"])
    margins = oracle.margins(cohorts.pairs(10))
    found = Calibration.load(root / "models/conformal.json").margins
    assert found == {"head": margins["1"], "tail": margins["2"]}
    expected = oracle.grown_map(cohorts.pair(0)[0], margins, spacing=cohorts.SPACING)
    assert np.array_equal(cohorts.load(root / "eval_conformal/case00.nii.gz"), expected)


def test_another_class_and_point_prompts_are_refused(cli, tmp_path):
    root = prompted_bundle(tmp_path / "a", "own_scripts.evaluator.Unrelated")
    assert "custom evaluator" in cli("bundle", root, code=2).err
    clicked = "{'image': path, 'points': [[1, 2, 3]]}"
    root = prompted_bundle(tmp_path / "b", "own_scripts.Again", clicked)
    assert "point prompts" in cli("bundle", root, code=2).err
