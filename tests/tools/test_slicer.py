"""3D Slicer writes what we read, and reads what we write."""

from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest

from monai_consema import calibrate
from tests import cohorts, oracle
from tests.series import AFFINES

pytestmark = pytest.mark.tools

ODD = "täil: a|b \\n"


def masks_of(labels, overlapping):
    return {"head": labels == 1, ODD: labels > 0 if overlapping else labels == 2}


def written_by_slicer(drive, cases, affine, crop):
    for path, masks in cases.items():
        Path(path).parent.mkdir(exist_ok=True)
        np.savez(f".{Path(path).stem}", **masks)
    calls = [
        (path, f".{Path(path).stem}.npz", cohorts.SHAPE, affine.tolist(), crop) for path in cases
    ]
    drive("slicer", "write", *calls)


@pytest.mark.parametrize("crop", [False, True], ids=["whole", "cropped"])
@pytest.mark.parametrize("overlapping", [False, True], ids=["one layer", "two layers"])
@pytest.mark.parametrize("grid", ["plain", "sagittal", "oblique"])
def test_its_truths_and_predictions_give_the_right_sets(
    grid, overlapping, crop, drive, calibrated, cli
):
    pairs, nothing = cohorts.pairs(9), np.zeros(cohorts.SHAPE, np.uint8)
    corner, one_slice = nothing.copy(), nothing.copy()
    corner[:2, :2, :2], corner[3, 3, 2], one_slice[8:11, 6:9, 5] = 1, 2, 1
    new = {"corner": corner, "slice": one_slice, "empty": nothing}
    cases = {f"new/{name}.seg.nrrd": masks_of(mask, overlapping) for name, mask in new.items()}
    for index, (pred, truth) in enumerate([*pairs, (nothing, nothing), (pairs[0][0], nothing)]):
        for name, mask in masks_of(pred, overlapping).items():
            file = {"head": "head"}.get(name, "tail")
            cohorts.save(Path(f"pred/{index}/{file}.nii.gz"), mask.astype("u1"), AFFINES[grid])
        # The last has not even a segment.
        cases[f"truth/{index}.seg.nrrd"] = masks_of(truth, overlapping) if index < 10 else {}
    written_by_slicer(drive, cases, AFFINES[grid], crop)

    margins = calibrated("--labels", "head", f"tail=tail+{ODD}").margins
    for label, name in [("head", "head"), ("tail", ODD)]:
        own = [[masks_of(side, overlapping)[name] * 1 for side in pair] for pair in pairs]
        assert margins[label] == oracle.margins(own, values=(1,))["1"]
    cli("apply", "c.json", "new", "-o", "out", "--format", "nifti")
    for case, mask in new.items():
        found = nibabel.load(f"out/{case}/tail.nii.gz")
        assert np.allclose(found.affine, AFFINES[grid], atol=1e-4)
        expected = oracle.grow(masks_of(mask, overlapping)[ODD], margins["tail"])
        assert np.array_equal(found.dataobj, expected), case


@pytest.mark.parametrize("grid", AFFINES)
def test_it_reads_our_segments_and_saves_the_same_extents(grid, drive, cli):
    labels = {"head": [1], "täil": [2], "absent": [3]}
    calibration = calibrate(cohorts.pairs(9, values=(1, 2, 3)), labels=labels)
    calibration.save("c.json")
    pred = cohorts.pair(0)[0]
    cohorts.save(Path("new/a.nii.gz"), pred, AFFINES[grid])
    cli("apply", "c.json", "new", "-o", "out", "--format", "slicer")
    where = cohorts.SHAPE, AFFINES[grid].tolist()
    drive("slicer", "read", ("out/a.seg.nrrd", "found.npz", *where, "again.seg.nrrd"))
    found = np.load("found.npz")
    assert len(found) == 6
    for name, (value,) in labels.items():
        assert np.array_equal(found[f"{name} prediction"], pred == value)
        grown = oracle.grow(pred == value, calibration.margins[name])
        assert np.array_equal(found[f"{name} conformal set"], grown)
    ours, again = (nrrd.read_header(path) for path in ("out/a.seg.nrrd", "again.seg.nrrd"))
    keys = [key for key in ours if key.endswith(("_Extent", "_Layer"))]
    assert [ours[key] for key in keys] == [again[key] for key in keys]
