"""A loaded file gives the transform what it gives apply, for as long as the tensor is that file."""

import json

import nibabel
import numpy as np
import pytest
from monai import transforms as mt
from monai.data import DataLoader, Dataset, decollate_batch

from monai_consema import (
    ConformalDilation,
    ConformalDilationd,
    ConsemaError,
    ConsemaWarning,
    calibrate,
)
from tests import cohorts, oracle
from tests.dataset.test_data_sets import SCAN, slicer_file

pytestmark = pytest.mark.filterwarnings("ignore:the prediction is one-hot with a background")

PAIRS = cohorts.pairs(10)
PRED = PAIRS[0][0]
CALIBRATION = calibrate(PAIRS, labels={"liver": [1], "spleen": [2]})
#: The files call their value 2 the liver.
EXPECTED = [
    oracle.grow(value == PRED, CALIBRATION.margins[name])
    for name, value in (("liver", 2), ("spleen", 1))
]
LOAD = mt.LoadImage(ensure_channel_first=True)


def with_label_table(folder, data=PRED):
    image = nibabel.Nifti1Image(data, cohorts.AFFINE)
    labels = enumerate(["spleen", "liver"], start=1)
    table = "".join(f'<Label Key="{key}"><![CDATA[{name}]]></Label>' for key, name in labels)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(0, table.encode()))
    image.to_filename(folder / "a.nii.gz")
    return folder / "a.nii.gz"


def with_dataset_json(folder, data=PRED):
    (folder / "dataset.json").write_text(json.dumps({"labels": {"spleen": 1, "liver": 2}}))
    return cohorts.save(folder / "a.nii.gz", data)


def from_slicer(folder):
    return slicer_file(folder / "a.seg.nrrd", PRED, {"spleen": 1, "liver": 2})


@pytest.mark.parametrize("write", [with_label_table, with_dataset_json, from_slicer])
@pytest.mark.parametrize(
    "step",
    [mt.Identity(), mt.MapLabelValue([1, 2], [2, 1]), mt.AsDiscrete(to_onehot=3), mt.Flip(0)],
    ids=lambda step: type(step).__name__,
)
def test_names_follow_the_voxels(write, step, tmp_path):
    grown = ConformalDilation(CALIBRATION)(step(LOAD(write(tmp_path))))
    assert np.array_equal(step(grown) if isinstance(step, mt.Flip) else grown, EXPECTED)


def test_by_value_passes_them_over(tmp_path):
    grown = ConformalDilation(CALIBRATION, by_value=True)(LOAD(with_label_table(tmp_path)))
    assert np.array_equal(grown[0], oracle.grow(PRED == 1, CALIBRATION.margins["liver"]))


@pytest.mark.parametrize("step", [mt.Identity(), mt.AsDiscrete(to_onehot=3)])
def test_a_file_that_is_named_after_a_label_is_that_label(step, cli, tmp_path):
    path = cohorts.save(tmp_path / "c1_spleen.nii.gz", (PRED == 1).view("u1"))
    CALIBRATION.save(tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", path, "-o", tmp_path / "out")
    with pytest.warns(ConsemaWarning, match="liver"):
        grown = ConformalDilation(CALIBRATION)(step(LOAD(path)))
    assert np.array_equal(grown[1], EXPECTED[1])
    assert np.array_equal(grown[1], cohorts.load(tmp_path / "out/c1_spleen/spleen.nii.gz"))


def test_tensors_whose_files_number_the_labels_otherwise_are_not_matched_by_value(tmp_path):
    pred = with_dataset_json(tmp_path)
    truth = cohorts.save(
        tmp_path / "truth/a.nii.gz", np.choose(PAIRS[0][1], (0, 2, 1)).astype("u1")
    )
    (truth.parent / "dataset.json").write_text(json.dumps({"labels": {"liver": 1, "spleen": 2}}))
    for other in (truth, LOAD(truth)):
        with pytest.raises(ConsemaError, match="give spleen different values"):
            calibrate([(LOAD(pred), other)], alpha=0.5)


def test_a_networks_output_has_not_the_names_of_its_scan(tmp_path):
    output = LOAD(with_dataset_json(tmp_path, SCAN))
    output.array = PRED[None]
    with pytest.warns(ConsemaWarning, match="cannot be checked against it"):
        grown = ConformalDilation(CALIBRATION)(output)
    assert np.array_equal(grown[0], oracle.grow(PRED == 1, CALIBRATION.margins["liver"]))


@pytest.mark.parametrize("by_name", [False, True])
def test_what_apply_refuses_is_a_warning_here(by_name, tmp_path):
    path = with_label_table(tmp_path)
    if by_name:
        path = cohorts.save(tmp_path / "c1_spleen.nii.gz", (PRED == 1).view("u1"))
    grow = ConformalDilation(calibrate(PAIRS, labels={"pancreas": [1]}))
    with pytest.warns(ConsemaWarning, match="spleen.*pancreas"):
        assert grow(LOAD(path))[0][PRED == 1].all()


@pytest.mark.parametrize("reader", ["NibabelReader", "ITKReader"])
@pytest.mark.parametrize("change", ["resampled", "replaced"])
def test_a_header_that_no_longer_describes_the_tensor_is_not_trusted(change, reader, tmp_path):
    load, coarse = mt.LoadImage(reader, ensure_channel_first=True), cohorts.AFFINE * [2, 3, 1, 1]
    tensor = load(cohorts.save(tmp_path / "a.nii.gz", (PRED == 1).view("u1")))
    other = load(cohorts.save(tmp_path / "b.nii.gz", PRED, coarse))
    if change == "resampled":
        tensor = mt.ResampleToMatch(mode="nearest")(tensor, other)
    else:
        cohorts.save(tmp_path / "a.nii.gz", PRED, coarse)
    expected = oracle.grow(tensor[0], 3, "ball", tensor.pixdim)
    assert np.array_equal(ConformalDilation(margin=3, element="ball")(tensor)[0], expected)


@pytest.mark.filterwarnings("ignore:.*review")
def test_samples_of_which_only_some_are_in_review_make_a_batch():
    calibration = calibrate(cohorts.pairs(30), doubt=range(30), review=0.2)
    items = [{"pred": PRED[None], "doubt": doubt} for doubt in (0, 99, 1)]
    grow = ConformalDilationd("pred", calibration, doubt="doubt")
    (batch,) = DataLoader(Dataset(items, grow), batch_size=3)
    assert batch["pred_review"] == ["", "1, 2", ""]
    found = [sample["pred_review"] for sample in decollate_batch(batch)]
    assert found in ([[], ["1", "2"], []], batch["pred_review"])
