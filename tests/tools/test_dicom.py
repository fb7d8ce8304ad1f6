"""dciodvfy finds no error in our DICOM-SEG, and dcmqi and we read each other's."""

from pathlib import Path

import numpy as np
import pytest

from monai_consema import calibrate
from tests import cohorts, oracle
from tests.dicom_tools import dcmqi, errors_in, foreign_segmentation, read_dicom
from tests.series import AFFINES, QUIRKS, write_series

pytestmark = pytest.mark.tools


@pytest.mark.parametrize("kind", [*QUIRKS, *AFFINES])
def test_our_segmentation_is_valid_and_read_on_the_right_grid(kind, cli):
    affine = AFFINES.get(kind, cohorts.AFFINE)
    QUIRKS.get(kind, lambda folder: write_series(folder, affine))(Path("scans/a"))
    # A name that needs UTF-8 makes long Cyrillic text outgrow the bytes that dciodvfy allows.
    name = "tail" if kind == "cyrillic" else "täil"
    labels, group = {"head": [1], name: [2]}, "site\x1b[31m\n"
    options = {"found_lesions": True, "min_lesion": 2, "side": "both", "groups": [group] * 9}
    calibration = calibrate(cohorts.pairs(9), labels=labels, spacing=cohorts.SPACING, **options)
    calibration.save("c.json")
    pred = cohorts.pair(0)[0]
    path = cohorts.save(Path("new/a.nii.gz"), pred, affine)
    flags = "--format", "dicom", "--images", "scans", "--in-group", calibration.groups[0]
    cli("apply", "c.json", "new", "-o", "out", *flags)
    assert errors_in("out/a.dcm") == []
    found = read_dicom(Path("out/a.dcm"), path, f"{name} conformal set")
    assert np.array_equal(
        found[f"{name} conformal set"], oracle.grow(pred == 2, calibration.margins[name])
    )


def test_a_real_series_gives_a_valid_segmentation(real_data, cli):
    files = real_data / "dicom/liver.dcm", cohorts.copy_of(real_data / "dicom/liver.dcm")
    images = "--images", real_data / "dicom/ct"
    cli("calibrate", *files, *images, "--alpha", 0.5, "-o", "c.json")
    cli("apply", "c.json", files[0], *images, "-o", "out")
    assert errors_in("out/liver.dcm") == []


@pytest.mark.parametrize("as_label_map", [False, True], ids=["binary", "label map"])
@pytest.mark.parametrize("grid", AFFINES)
def test_dcmqis_segmentations_are_read(grid, as_label_map):
    pred, truth = cohorts.pair(3)
    series = write_series(Path("scans"), AFFINES[grid])
    path = foreign_segmentation(Path("truth/a.dcm"), truth, series, AFFINES[grid])
    if as_label_map:
        dcmqi("bin2labelsegimage", "--inputDICOM", path, "--outputDICOM", path := Path("map.dcm"))
    pair = cohorts.save(Path("a.nii.gz"), pred, AFFINES[grid]), path
    found = calibrate([pair], alpha=0.5, labels={"head": [1], "tail": [2]}).margins
    assert list(found.values()) == list(oracle.margins([(pred, truth)], alpha=0.5).values())
    assert sorted(calibrate([(path, cohorts.copy_of(path))], alpha=0.5, images=series).margins) == [
        "head",
        "tail",
    ]
