"""dciodvfy finds no error in our RTSTRUCT, and plastimatch and we read each other's."""

import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK

from monai_consema import calibrate
from tests import cohorts, oracle
from tests.dicom_tools import errors_in, on_grid
from tests.series import AFFINES, QUIRKS, write_series
from tests.structure_sets import awkward_mask

pytestmark = pytest.mark.tools


def plastimatch(*arguments):
    program = Path(sys.executable).with_name("plastimatch")
    if not program.exists():
        pytest.skip("plastimatch is not installed: run make test-tools")
    subprocess.run([program, "convert", *arguments], check=True, capture_output=True)


def assert_survives(cli, pred_file, series, calibration, *, compare=True):
    """Each label's prediction and set, read with plastimatch's default flags."""
    calibration.save("c.json")
    cli("apply", "c.json", pred_file, "--format", "rtstruct", "--images", series, "-o", "out")
    (written,) = Path("out").glob("*.dcm")
    assert errors_in(written, "RTStructureSet") == []
    if not compare:
        return
    plastimatch("--input", written, "--referenced-ct", series, "--output-prefix", "read")
    pred = cohorts.load(pred_file)
    for name, (value,) in calibration.labels.items():
        grown = oracle.grow(pred == value, calibration.margins[name])
        for role, expected in [("prediction", pred == value), ("conformal set", grown)]:
            found = on_grid(SimpleITK.ReadImage(f"read/{name} {role}.mha"), pred_file) > 0
            assert np.array_equal(found, expected), (name, role)


def calibration_for(*names):
    values = range(1, len(names) + 1)
    pairs = cohorts.pairs(9, shape=(9 * len(names), 9, 9), values=values)
    return calibrate(pairs, tau=0.3, labels=dict(zip(names, values, strict=True)))


@pytest.mark.parametrize("kind", [*AFFINES, *QUIRKS])
def test_holes_islands_corners_and_single_voxels_survive(kind, cli):
    affine = AFFINES.get(kind, cohorts.AFFINE)
    QUIRKS.get(kind, lambda folder: write_series(folder, affine))(Path("scans/a"))
    pred = cohorts.save(Path("a.nii.gz"), awkward_mask(), affine)
    assert_survives(cli, pred, "scans/a", calibration_for("tail"), compare=kind in AFFINES)


def test_a_contour_that_is_too_long_survives_in_pieces(cli):
    pred = (np.random.default_rng(0).random((120, 100, 3)) < 0.8).astype(np.uint8)
    pred[:, :9] = pred[:9] = pred[-9:] = 0
    write_series(Path("scans/a"), data=pred)
    assert_survives(cli, cohorts.save(Path("a.nii.gz"), pred), "scans/a", calibration_for("sponge"))


@pytest.mark.parametrize("modality", ["CT", "MR_T1", "PET"])
@pytest.mark.parametrize("patient", ["002", "008", "012"])
def test_on_the_real_series(patient, modality, real_data, cli):
    folder, name = real_data / "rtstruct", f"STS_{patient}_{modality}"
    mask, series = folder / f"masks/{name}.nii.gz", folder / "series" / name
    assert_survives(cli, mask, series, calibration_for("tumour"))


@pytest.mark.parametrize("grid", ["flipped", "oblique"])
def test_the_shapes_of_the_head_and_neck(grid, real_data, cli):
    folder = real_data / "head-neck/oncologist/0522c0017/segmentations"
    names = ["Brain", "Mandible", "Lung-Lt", "Optic-Nerve-Rt", "Cochlea-Lt"]
    masks = [
        SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(folder / f"{n}.nrrd")).T for n in names
    ]
    labels = np.max([value * mask for value, mask in enumerate(masks, start=1)], axis=0)
    labels = labels[tuple(slice(max(own.min() - 5, 0), own.max() + 5) for own in labels.nonzero())]
    write_series(Path("scans/a"), AFFINES[grid], labels)
    pred = cohorts.save(Path("a.nii.gz"), labels.astype(np.uint8), AFFINES[grid])
    assert_survives(cli, pred, "scans/a", calibration_for(*names))


def test_plastimatchs_own_contours_are_read():
    mask = oracle.grow(np.pad(np.ones((1, 1, 1)), [(10, 11), (8, 9), (4, 5)]), 6, "ball", (1, 1, 2))
    mask[9:12, 7:10, 4] = False
    series, image = (
        write_series(Path("scans")),
        nibabel.Nifti1Image(mask.astype("u1"), cohorts.AFFINE),
    )
    Path("masks").mkdir()
    image.to_filename("masks/ring.nii.gz")
    plastimatch("--input-prefix", "masks", "--referenced-ct", series, "--output-dicom", "theirs")
    (theirs,) = Path("theirs").glob("rtss*.dcm")
    for pair in ((theirs, "masks/ring.nii.gz"), ("masks/ring.nii.gz", theirs)):
        assert calibrate([pair], alpha=0.5, tau=1, images=series).margins == {"ring": 0}
