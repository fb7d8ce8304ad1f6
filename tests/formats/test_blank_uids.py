"""Where UIDs and patient IDs tell no series apart, patterns and folders do."""

import numpy as np
import pydicom
import pytest

from monai_consema import ConsemaError
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.manifest_rows import make_row
from tests import structure_sets as rt
from tests.series import write_series

BOX = [rt.square(2, 2, 4, 4, 1)]


def export(root, patient, folders=("p1/CT", "p2/CT"), masks=("auto/p1.dcm", "auto/p2.dcm")):
    """Write a series and a structure set for each case, and blank all UIDs but their classes'."""

    def blank(_, element):
        if element.VR == "UI" and "Class" not in element.keyword:
            element.value = ""

    for folder, mask in zip(folders, masks, strict=True):
        series = write_series(root / "export" / folder, data=np.zeros((8, 8, 3)), patient=patient)
        rt.write(root / mask, {"gtv": BOX}, series)
    for path in root.rglob("*.dcm"):
        file = pydicom.dcmread(path)
        file.walk(blank)
        file.save_as(path)


def folder_found(images, mask, name, **fields):
    row = ImageFolder(images).added_to(make_row(name, mask, fields=fields))
    return row.image.files[0].parent


@pytest.mark.parametrize("patient", ["ANON", ""])
@pytest.mark.parametrize("images", ["", "{subject}", "{subject}/CT", "{subject}/CT/*.dcm"])
def test_a_pattern_or_the_cases_name_finds_its_series(images, patient, tmp_path):
    export(tmp_path, patient)
    for name in ("p1", "p2"):
        for fields in ({}, {"subject": name}):
            mask = tmp_path / f"auto/{name}.dcm"
            found = folder_found(tmp_path / "export" / images, mask, name, **fields)
            assert found == tmp_path / f"export/{name}/CT"


def test_a_mask_gets_the_series_beside_it(tmp_path):
    export(tmp_path, "ANON", masks=("export/p1/qua.dcm", "export/p2/zo.dcm"))
    found = folder_found(tmp_path / "export", tmp_path / "export/p2/zo.dcm", "zo")
    assert found == tmp_path / "export/p2/CT"


@pytest.mark.parametrize("patient", ["ANON", ""])
def test_the_advice_for_folders_that_say_nothing_works(patient, tmp_path):
    export(tmp_path, patient, folders=("qua", "zo"))
    mask, images = tmp_path / "auto/p2.dcm", tmp_path / "export"
    with pytest.raises(ConsemaError, match="p2.dcm: .*folder of the case's name") as refusal:
        folder_found(images, mask, "p2")
    advised = (images / "zo").rename(str(refusal.value).rpartition(": ")[2])
    assert folder_found(images, mask, "p2") == advised


def test_two_series_of_one_case_need_a_narrower_pattern(tmp_path):
    export(tmp_path, "ANON", folders=("p1/CT", "p1/PET"))
    mask = tmp_path / "auto/p1.dcm"
    with pytest.raises(ConsemaError, match="is ambiguous.*a pattern that matches only its series"):
        folder_found(tmp_path / "export/{subject}", mask, "p1")
    assert folder_found(tmp_path / "export/{subject}/PET", mask, "p1").name == "PET"
