"""The example bundle in configs/ runs, and its files belong together."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from monai_consema import Calibration
from monai_consema.demo import synthetic_case, write_cohort
from monai_consema.demo.synthetic import SPACING
from tests import cohorts, oracle
from tests.bundle.running import run_here

pytestmark = pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")

EXAMPLE = Path(__file__).parents[2] / "configs/example_bundle"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(EXAMPLE, "b", ignore=shutil.ignore_patterns("eval"))

    def run_configs(*overlays, **keys):
        files = json.dumps([f"b/configs/{name}.yaml" for name in ("inference", *overlays)])
        words = [word for key, value in keys.items() for word in (f"--{key}", value)]
        run_here(["--bundle_root", "b", "--config_file", files, *words])

    return run_configs


def predictions(run):
    """The bundle's masks with the growing step turned off."""
    run(output_dir="bare", **{"postprocessing#transforms#2#_disabled_": True})
    return [cohorts.load(path) for path in sorted(Path("bare").iterdir())]


def test_it_grows_both_labels_of_the_demos_scans(run):
    write_cohort("consema-demo/test", range(100, 103))
    run()
    anterior, posterior = Calibration.load("b/models/conformal.json").margins.values()
    saved = [cohorts.load(path) for path in sorted(Path("b/eval").iterdir())]
    for seed, grown, pred in zip(range(100, 103), saved, predictions(run), strict=True):
        expected = oracle.grown_map(pred, {1: anterior, 2: posterior}, "ball", SPACING)
        assert np.array_equal(grown, expected)
        assert np.mean(grown[synthetic_case(seed)[1] > 0] > 0) > 0.95


def test_it_calibrates_and_trains(run):
    write_cohort("example-data/held_out", range(9), two_labels=True)
    shutil.copytree("example-data/held_out/images", "consema-demo/test/images")
    truths = [synthetic_case(seed, two_labels=True)[1] for seed in range(9)]
    expected = oracle.margins(
        list(zip(predictions(run), truths, strict=True)), element="ball", spacing=SPACING
    )
    run("calibrate")
    margins = Calibration.load("b/models/conformal.json").margins
    assert margins == pytest.approx({"anterior": expected["1"], "posterior": expected["2"]})

    write_cohort("example-data/training", range(200, 202), two_labels=True)
    with torch.random.fork_rng():
        run("train", epochs=1, initialize="[]")
    with pytest.raises(RuntimeError) as caught:
        run()
    assert "weights have changed" in str(caught.value.__cause__)
