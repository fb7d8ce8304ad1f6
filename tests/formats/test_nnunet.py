"""Probabilities as nnU-Net saves them. ``tests/tools`` has nnU-Net itself write them."""

import json

import nibabel
import numpy as np
import pytest

from tests import cohorts, oracle
from tests.series import turned

PAIRS = cohorts.pairs(9)
CLASSES = {"labels": {"background": 0, "head": 1, "tail": 2}}
REGIONS = {"labels": {"background": 0, "tail": 2, "whole": [1, 2]}}
HYBRID = "--family", "hybrid", "--floor", 0.1


def halo(pred, values):
    return oracle.grow(np.isin(pred, values), 1)


def export(root, declared, affines=(cohorts.AFFINE,), reader=None, peak=0.8):
    for index, (pred, truth) in enumerate(PAIRS):
        affine = affines[index % len(affines)]
        wanted = [[1], [2]] if declared is CLASSES else [[2], [1, 2]]
        soft = [np.where(np.isin(pred, own), peak, 0.2 * halo(pred, own)) for own in wanted]
        soft = np.stack([1 - sum(soft), *soft] if declared is CLASSES else soft, axis=-1)
        if reader:
            soft = nibabel.as_closest_canonical(nibabel.Nifti1Image(soft, affine)).get_fdata()
        cohorts.save(root / f"pred/c{index}.nii.gz", pred * np.uint8(peak > 0.5), affine)
        np.savez(root / f"pred/c{index}.npz", probabilities=soft.T.astype("f4"))
        (root / f"pred/c{index}.pkl").write_bytes(b"not even a pickle")
        cohorts.save(root / f"truth/c{index}.nii.gz", truth, affine)
    (root / "pred/dataset.json").write_text(json.dumps(declared))
    if reader:
        (root / "pred/plans.json").write_text(json.dumps({"image_reader_writer": reader}))


def expected(*values):
    how = {"element": "ball", "spacing": cohorts.SPACING}
    scores = [oracle.score(halo(p, values), np.isin(y, values), **how) for p, y in PAIRS]
    return pytest.approx(max(scores))


@pytest.mark.parametrize("declared", [CLASSES, REGIONS], ids=["classes", "regions"])
@pytest.mark.parametrize("files", ["pred", "pred/{case}.npz"])
def test_a_label_gets_the_channel_of_its_values(declared, files, calibrated, tmp_path):
    export(tmp_path, declared)
    folders = files, "truth" if files == "pred" else "truth/{case}.nii.gz"
    margins = calibrated(*HYBRID, "--labels", "back=2", "both=1+2", folders=folders).margins
    assert margins == {"back": expected(2), "both": expected(1, 2)}


@pytest.mark.parametrize("flags", [("--labels", "front=1"), ("--by-value",)])
def test_a_value_that_is_no_region_has_no_probability(flags, calibrated, tmp_path):
    export(tmp_path, REGIONS)
    assert "the regions tail (2), whole (1+2)" in calibrated.refused(*HYBRID, *flags)


def test_regions_are_not_applied_without_their_declaration(calibrated, cli, tmp_path):
    export(tmp_path, REGIONS)
    calibrated(*HYBRID, "--labels", "tail=2")
    export(tmp_path / "new", REGIONS, peak=0.4)
    (tmp_path / "new/pred/dataset.json").unlink()
    said = cli("apply", tmp_path / "c.json", tmp_path / "new/pred", "-o", tmp_path / "o", code=2)
    assert "which region" in said.err


@pytest.mark.parametrize("peak", [0.8, 0.4], ids=["masks", "empty masks"])
def test_reoriented_probabilities_are_turned_back(peak, calibrated, tmp_path):
    affines = turned(0, 0, 0, flips=(-1, 1, 1)), turned(90, 0, 90), cohorts.AFFINE
    export(tmp_path, CLASSES, affines, "NibabelIOWithReorient", peak)
    assert calibrated(*HYBRID).margins == {"1": expected(1), "2": expected(2)}
    bare = "pred/{case}.npz", "truth/{case}.nii.gz"
    assert "turned it to RAS" in calibrated.refused(*HYBRID, folders=bare)
    (tmp_path / "pred/plans.json").write_text("{")
    assert "plans.json: cannot be read" in calibrated.refused(*HYBRID)
    (tmp_path / "pred/plans.json").unlink()
    said = calibrated.refused(*HYBRID)
    assert "c1.npz" in said
    assert "plans.json" in said


def test_swapped_channels_do_not_match_their_mask(calibrated, tmp_path):
    export(tmp_path, CLASSES)
    soft = np.load(tmp_path / "pred/c4.npz")["probabilities"]
    np.savez(tmp_path / "pred/c4.npz", probabilities=soft[[0, 2, 1]])
    assert "c4.npz: does not match" in calibrated.refused(*HYBRID)
