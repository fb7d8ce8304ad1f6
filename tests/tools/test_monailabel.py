"""MONAI Label returns the label maps that apply --label-map writes."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from monai_consema.demo import write_cohort
from tests import cohorts
from tests.bundle.running import printed_commands, run_here
from tests.bundle.test_example import EXAMPLE

pytestmark = [
    pytest.mark.tools,
    pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap"),
]


def segmented(drive, bundle, images, folder):
    Path(folder).mkdir()
    outputs = [Path(folder, image.name).absolute() for image in images]
    drive("monailabel", "segment", (Path(bundle).absolute(), images, outputs))
    return outputs


def check_same(files, folder):
    for file in files:
        ours, theirs = nibabel.load(Path(folder, file.name)), nibabel.load(file)
        assert np.unique(theirs.get_fdata()).tolist() == [0, 1, 2]
        assert np.array_equal(ours.get_fdata(), theirs.get_fdata())
        assert np.allclose(ours.affine, theirs.affine)


def test_the_exported_hippocampus_bundle(drive, real_data, cli):
    data = real_data / "hippocampus"
    root = shutil.copytree(data / "bundle", Path("bundle"), copy_function=shutil.copyfile)
    for folder in (root, *root.iterdir()):
        folder.chmod(0o755)
    images = sorted((data / "images").iterdir())
    for half, chosen in [("held_out", images[::2]), ("new", images[1::2])]:
        Path(half).mkdir()
        for image in chosen:
            Path(half, image.name).symlink_to(image)
    run_here(printed_commands(cli("bundle", root).out, "held_out", data / "truth")[0])
    run_here(printed_commands(cli("bundle", root, "--export", "grown").out, "new", None)[0])

    bare = segmented(drive, root, images[1::2], "bare")
    cli("apply", root / "models/conformal.json", "bare", "-o", "applied", "--label-map")
    grown = segmented(drive, "grown", images[1::2], "by_monai_label")
    check_same(grown, "applied")
    check_same(grown, "grown/eval")
    assert np.count_nonzero(cohorts.load(grown[0])) > 2 * np.count_nonzero(cohorts.load(bare[0]))


def test_the_example_bundle(drive):
    write_cohort("new", range(100, 102))
    config = EXAMPLE / "configs/inference.yaml"
    folders = ["--dataset_dir", "new/images", "--output_dir", "by_monai"]
    run_here(["--bundle_root", EXAMPLE, "--config_file", config, *folders])
    images = sorted(Path("new/images").absolute().iterdir())
    check_same(segmented(drive, EXAMPLE, images, "by_monai_label"), "by_monai")
