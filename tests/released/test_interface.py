"""A program written against a release keeps working. Each folder here holds one release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from monai_consema import Calibration, calibrate, study
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import run_here
from tests.released import interface

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

DILATION = "margin element labels spacing channels group allow_negative family floor power by_value"
CROP = "k_divisible spacing channels group by_value pad_kwargs"
METRIC = "labels channels reduction get_not_nans"
#: Keywords that a release took through ``**``, and that a signature now names one by one.
SPELLED_OUT = {
    "ConformalDilationd.__init__": DILATION,
    "ConformalDilationD.__init__": DILATION,
    "ConformalDilationDict.__init__": DILATION,
    "ConformalCropForegroundd.__init__": CROP,
    "ConformalCropForegroundD.__init__": CROP,
    "ConformalCropForegroundDict.__init__": CROP,
    "ConformalCropForeground.compute_bounding_box": "group members doubt",
    "ConformalCoverageMetric.__init__": METRIC,
    "ConformalCoverageHandler.__init__": f"tau {METRIC}",
    "ConformalStretchHandler.__init__": METRIC,
}


def read(path):
    return json.loads(path.read_text())


def test_every_name_takes_its_arguments_as_it_did(release, monkeypatch):
    monkeypatch.chdir(ROOT)
    now = interface.names()
    for name, before in read(release / "names.json").items():
        if keywords := SPELLED_OUT.get(name.removeprefix("monai_consema.")):
            before = [parameter for parameter in before if "var_keyword" not in parameter]
            assert set(keywords.split()) <= {parameter.split()[0] for parameter in now[name]}, name
        assert set(before) <= set(now[name]), name
        positional = [parameter for parameter in before if " positional" in parameter]
        assert now[name][: len(positional)] == positional, name
        assert all(" = " in new or " var_" in new for new in set(now[name]) - set(before)), name


def test_every_flag_means_what_it_did(release):
    now, before = interface.flags(), read(release / "flags.json")
    for flag, then in before.items():
        assert set(then.pop("choices") or ()) <= set(now[flag]["choices"] or ()), flag
        assert then.pop("required") >= now[flag]["required"], flag
        assert then.items() <= now[flag].items(), flag
    commands = {flag.split()[0] for flag in before}
    added = [flag for flag in now.keys() - before.keys() if flag.split()[0] in commands]
    assert not [flag for flag in added if now[flag]["required"]]


def test_every_keyword_is_taken_with_its_default(release):
    overlay, pairs = read(release / "generic/conformal_calibrate.json"), cohorts.pairs(20)
    own = {"_target_", "save_path", "truth", "network", "output_transform", "cases"}
    names = overlay["conformal_handler"].keys() - own - {"subject_key", "group_key", "fold_key"}
    defaults = {name: overlay.get(f"conformal_{name}") for name in names} | {"require_labels": True}
    assert calibrate(pairs, **defaults).margins == oracle.margins(pairs)
    assert study(pairs, runs=2, **defaults) == study(pairs, runs=2, alpha=0.1, tau=0.99)


@pytest.mark.parametrize("name", ["conformal_calibrate.json", "conformal_inference.json"])
def test_the_overlays_keep_their_keys_and_defaults(release, name):
    before, now = read(release / "generic" / name), read(ROOT / "configs" / name)
    internal = ("conformal_bundle_", "conformal_handler")
    keys = [key for key in before if key.startswith("conformal_") and not key.startswith(internal)]
    # A later family may need probabilities too.
    soft = "conformal_probabilities"
    if soft in before and "blend" not in before[soft]:
        now[soft] = now[soft].replace("'blend', ", "")
    assert {key: now[key] for key in keys} == {key: before[key] for key in keys}


@pytest.mark.parametrize("kind", ["generic", "fitted"])
def test_the_overlays_in_users_bundles_still_run(release, kind, tmp_path):
    root = zoo.write_bundle(tmp_path / "bundle", zoo.KINDS["softmax"])
    images, truths = zoo.write_data(tmp_path, zoo.KINDS["softmax"])
    shutil.copytree(release / kind, root / "configs", dirs_exist_ok=True)
    for overlay, more in [
        ("calibrate", ["--conformal_truth", truths, "--conformal_element", "ball"]),
        ("inference", []),
    ]:
        files = [root / "configs/inference.json", root / f"configs/conformal_{overlay}.json"]
        listed = json.dumps(list(map(str, files)))
        run_here(["--bundle_root", root, "--dataset_dir", images, "--config_file", listed, *more])

    own = sorted((root / "eval").iterdir())
    pairs = [(cohorts.load(path), cohorts.load(truths / path.name)) for path in own]
    expected = oracle.margins(pairs, element="ball", spacing=cohorts.SPACING)
    margins = Calibration.load(root / "models/conformal.json").margins
    assert list(margins.values()) == pytest.approx(list(expected.values()))
    second = cohorts.load(root / f"eval_conformal/case00/{list(margins)[1]}.nii.gz")
    assert np.array_equal(
        second, oracle.grow(pairs[0][0] == 2, expected["2"], "ball", cohorts.SPACING)
    )
