"""The keys of 3D Slicer and MITK. ``tests/tools`` has the editors themselves write them."""

import json

import nibabel
import nrrd
import numpy as np
import pytest
from monai.transforms import LoadImage

from monai_consema import ConformalDilation, ConsemaError, ConsemaWarning, calibrate
from tests import cohorts, oracle
from tests.series import LPS

PRED, TRUTH = cohorts.pair(5)
LABELS = {"head": [1], "tail": [2]}
EXPECTED = dict(zip(LABELS, oracle.margins([(PRED, TRUTH)], alpha=0.5).values(), strict=True))
GEOMETRY = ";".join(map(str, [*cohorts.AFFINE.ravel(), 0, 21, 0, 17, 0, 9]))
SLICER = {
    "Segmentation_ConversionParameters": f"Reference image geometry|{GEOMETRY};|Geometry&",
    "Segment0_Name": "head",
    "Segment0_Layer": 0,
    "Segment0_LabelValue": 1,
}


def write(path, data, keys, start=(0, 0, 0), affine=cohorts.AFFINE):
    lps = LPS @ affine
    layered = data.ndim == 4
    header = {
        "space": "left-posterior-superior",
        "space directions": [[np.nan] * 3] * layered + lps[:3, :3].T.tolist(),
        "space origin": (lps @ [*start, 1])[:3],
        "kinds": ["vector"] * layered + ["domain"] * 3,
    }
    nrrd.write(str(path), data.astype(np.uint8), header | keys)
    return path


def mitk_keys(*groups):
    listed = [{"labels": [{"name": n, "value": v} for n, v in group.items()]} for group in groups]
    return {"org.mitk.multilabel.segmentation.labelgroups": json.dumps(listed)}


def older_mitk_keys(*groups):
    return {
        f"org.mitk.label_{layer:03d}_{index:05d}": (
            '<?xml version="1.0" ?>\\n<Label>'
            f'<property key="name" type="StringProperty"><string value="{name}" /></property>'
            f'<property key="value" type="UShortProperty"><unsigned value="{value}" /></property>'
            "</Label>"
        )
        for layer, group in enumerate(groups)
        for index, (name, value) in enumerate({"Exterior": 0, **group}.items())
    }


@pytest.mark.parametrize("keys", [mitk_keys, older_mitk_keys])
def test_mitks_labels_go_by_name_in_one_group_or_two(keys, tmp_path):
    swapped = write(tmp_path / "a.nrrd", np.choose(TRUTH, [0, 2, 1]), keys({"head": 2, "tail": 1}))
    layers = np.stack([(TRUTH == 2) * 1, (TRUTH == 1) * 5])
    grouped = write(tmp_path / "b.nrrd", layers, keys({"tail": 1}, {"head": 5}))
    pred = cohorts.save(tmp_path / "p.nii.gz", PRED)
    for truth in (swapped, grouped):
        assert calibrate([(pred, truth)], alpha=0.5, labels=LABELS).margins == EXPECTED
    for reader in ("NrrdReader", "ITKReader"):
        tensor = LoadImage(ensure_channel_first=True, reader=reader)(swapped)
        assert calibrate([(pred, tensor)], alpha=0.5, labels=LABELS).margins == EXPECTED


def test_a_damaged_list_of_mitk_labels_is_refused(tmp_path):
    keys = {key: text[:-9] for key, text in mitk_keys({"head": 1}).items()}
    with pytest.raises(ConsemaError, match="a.nrrd: its list of MITK labels"):
        calibrate([(PRED, write(tmp_path / "a.nrrd", TRUTH, keys))], alpha=0.5)


@pytest.mark.parametrize("box", [np.s_[:4, :5, :5], np.s_[1:4, 1:5, 2:3], None])
@pytest.mark.filterwarnings("ignore:.*prediction is empty")
def test_slicers_crop_or_empty_voxel_lies_on_its_reference_image(box, cli, tmp_path):
    pred = np.zeros_like(PRED)
    if box:
        pred[box] = PRED[box]
        write(tmp_path / "a.seg.nrrd", pred[box], SLICER, [side.start or 0 for side in box])
    else:
        write(tmp_path / "a.seg.nrrd", pred[:1, :1, :1], SLICER, affine=np.eye(4))
    calibrate([(PRED, TRUTH)], alpha=0.5, labels={"head": [1]}).save(tmp_path / "c.json")
    cli(
        "apply",
        tmp_path / "c.json",
        tmp_path / "a.seg.nrrd",
        "-o",
        tmp_path / "o",
        "--format",
        "nifti",
    )
    written = nibabel.load(tmp_path / "o/a.nii.gz")
    assert np.allclose(written.affine, cohorts.AFFINE)
    assert np.array_equal(written.dataobj, oracle.grow(pred == 1, EXPECTED["head"]))


def test_a_crop_that_monai_loads_is_known_to_be_one(tmp_path):
    path = write(tmp_path / "a.seg.nrrd", PRED[:15, :9, :5] == 1, SLICER)
    tensor = LoadImage(ensure_channel_first=True, reader="NrrdReader")(path)
    with pytest.warns(ConsemaWarning, match="cut off"):
        ConformalDilation(calibrate([(PRED, TRUTH)], alpha=0.5, labels=[1]))(tensor)


def test_each_segment_gets_its_layers_extent_and_a_name_on_one_line(cli, tmp_path):
    keys = SLICER | {"Segment0_Name": "a\x1b[2J\\nb", "Segment1_Name": "tail"}
    path = write(
        tmp_path / "a.seg.nrrd", PRED, keys | {"Segment1_Layer": 0, "Segment1_LabelValue": 2}
    )
    said = cli("calibrate", path, cohorts.copy_of(path), "--alpha", 0.5, "-o", tmp_path / "c.json")
    assert "\x1b" not in said.out + said.err
    for format in ("same", "slicer"):
        cli("apply", tmp_path / "c.json", path, "-o", tmp_path / format, "--format", format)
    assert nrrd.read_header(str(tmp_path / "same/a/1.nrrd"))["Segment0_Name"] == r"a\\x1b[2J\\nb"
    voxels, header = nrrd.read(str(tmp_path / "slicer/a.seg.nrrd"))
    for number in range(4):
        filled = np.argwhere(voxels[int(header[f"Segment{number}_Layer"])])
        extent = np.column_stack([filled.min(axis=0), filled.max(axis=0)]).ravel()
        assert header[f"Segment{number}_Extent"] == " ".join(map(str, extent))
