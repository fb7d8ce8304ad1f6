"""A series with a missing slice or two spacings gives the even run that holds the contours."""

from pathlib import Path

import numpy as np
import pydicom
import pytest

from monai_consema import ConsemaError, ConsemaWarning, calibrate
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest_rows import make_row
from tests import cohorts, oracle
from tests import structure_sets as rt
from tests.formats.test_dicom import BLANK, segmentation
from tests.series import item, slices_in, write_series

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(highdicom|pydicom)")

SHAPE = (22, 18, 30)
#: A short run of thin slices, then a longer one of slices that are twice as far apart.
TWO_SPACINGS = [*range(10), *range(11, 30, 2)]
ONE_MISSING = [*range(10), *range(11, 30)]
ONLY_A_RUN = "only a run of 10 of its"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan(kept):
    """Return the folder, and the images that the series had before some were deleted."""
    data = np.random.default_rng(0).integers(0, 99, SHAPE)
    folder = write_series(Path("scans"), data=data, **BLANK)
    images = slices_in(folder)
    for index, image in enumerate(images):
        if index not in kept:
            Path(image.filename).unlink()
    return folder, images


def box(slices, width=6):
    mask = np.zeros(SHAPE, np.uint8)
    mask[4 : 4 + width, 5:12, slices] = 1
    return mask


def contours(path, slices, width=6, kept=ONE_MISSING):
    """The body's outline lies on every slice."""
    body = [rt.square(1, 1, 20, 16, z) for z in kept]
    rois = {"body": body, "gtv": [rt.square(4, 5, width, 7, z) for z in slices]}
    return rt.write(Path(path), rois, Path("scans"))


def margin(pred, truth, **options):
    options = {"alpha": 0.5, "tau": 1, "labels": ["gtv"], "element": "ball"} | options
    return calibrate([(pred, truth)], images="scans", **options).margins["gtv"]


def expected(pred, truth):
    return pytest.approx(oracle.score(pred, truth, 1, "ball", cohorts.SPACING))


@pytest.mark.parametrize("kept", [TWO_SPACINGS, ONE_MISSING])
def test_the_run_that_holds_the_contours_counts_and_not_the_longest(kept):
    scan(kept)
    pred, truth = contours("p.dcm", [3, 4], kept=kept), contours("y.dcm", range(3, 8), 8, kept)
    with pytest.warns(ConsemaWarning, match=ONLY_A_RUN):
        assert margin(pred, truth) == expected(box([3, 4]), box(range(3, 8), 8))


def test_the_scan_is_read_on_the_same_run():
    folder, images = scan(ONE_MISSING)
    row = ImageFolder(folder).added_to(make_row("a", contours("p.dcm", [13, 14])))
    plan = ReadPlan(ReadOptions(labels=(Label("gtv", (), ("gtv",)),)), needs_scan=True)
    with pytest.warns(ConsemaWarning, match="only a run of 19"):
        found = load_case(row, plan).read_scan().data[0]
    assert np.array_equal(found, np.stack([image.pixel_array.T for image in images[11:]], -1))


def test_each_run_has_its_own_spacing():
    scan(TWO_SPACINGS)
    with pytest.warns(ConsemaWarning, match="only a run of 11 of its 20"):
        assert margin(contours("p.dcm", [15, 17]), contours("y.dcm", [15, 17, 19, 21])) == 10


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
def test_an_empty_prediction_takes_its_truths_run():
    scan(ONE_MISSING)
    assert margin(contours("p.dcm", []), contours("y.dcm", [3, 4])) == np.inf


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
@pytest.mark.parametrize(
    ("pred", "truth", "named"),
    [([8, 9, 11, 12], [8, 9], "p"), ([8, 9], [8, 9, 11], "y"), ([3, 4], [15, 16], "y")],
    ids=["a gap inside the prediction", "inside the truth", "between the two"],
)
def test_masks_that_no_one_run_holds_are_refused(pred, truth, named):
    _, images = scan(ONE_MISSING)
    cause = f"{named}.dcm: .* not evenly spaced"
    with pytest.raises(ConsemaError, match=cause):
        margin(contours("p.dcm", pred), contours("y.dcm", truth))
    segmentation("p.dcm", images, [("gtv", box(pred))])
    segmentation("y.dcm", images, [("gtv", box(truth))])
    with pytest.raises(ConsemaError, match=cause):
        margin("p.dcm", "y.dcm", labels=None)


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
def test_a_volume_cannot_have_been_made_on_uneven_slices():
    scan(ONE_MISSING)
    drawn, volume = contours("a.dcm", [3, 4]), cohorts.save(Path("b.nii"), box([3, 4]))
    with pytest.raises(ConsemaError, match="not evenly spaced"):
        margin(volume, drawn, labels={"gtv": [1]})
    with pytest.raises(ConsemaError, match="reaches beyond that run"):
        margin(drawn, volume, labels={"gtv": [1]})


@pytest.fixture
def apply(cli):
    """Grows new/a.dcm by two voxels."""
    calibrate([(box([3]), box([3], 8))], alpha=0.5, tau=1, labels={"gtv": [1]}).save("c.json")

    def run(format, code=0):
        flags = "--images", "scans", "-o", format, "--format", format
        return cli("apply", "c.json", "new", *flags, code=code).err

    return run


def test_a_set_is_written_on_its_run_in_each_format(apply):
    scan(ONE_MISSING)
    contours("new/a.dcm", [1, 2, 3])
    grown = oracle.grow(box([1, 2, 3]), 2)
    for format in ("rtstruct", "dicom", "nifti"):
        assert "cut off" not in apply(format)
    assert np.array_equal(rt.inside(rt.read("rtstruct/a.dcm")["gtv conformal set"], SHAPE), grown)
    assert np.array_equal(cohorts.load("nifti/a.nii.gz"), grown[..., :10])
    with pytest.warns(ConsemaWarning, match=ONLY_A_RUN):
        found = margin(
            "dicom/a.dcm", "rtstruct/a.dcm", labels=["gtv=gtv conformal set"], element="cross"
        )
    assert found == 0


@pytest.mark.parametrize("format", ["rtstruct", "nifti"])
@pytest.mark.parametrize("slices", [[7, 8], [12, 13]])
def test_a_set_that_would_grow_past_its_run_is_refused(slices, format, apply):
    scan(ONE_MISSING)
    contours("new/a.dcm", slices)
    assert "the scan goes on, so it would be cut off" in apply(format, code=2)
    assert not list(Path(format).glob("a.*"))


def test_images_that_were_lost_may_lie_beyond_either_end(apply):
    _, images = scan(ONE_MISSING[:-3])
    file = pydicom.dcmread(contours("new/a.dcm", [25, 26], kept=[]))
    study = file.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
    study.RTReferencedSeriesSequence[0].ContourImageSequence = [
        item(ReferencedSOPInstanceUID=image.SOPInstanceUID) for image in images
    ]
    file.save_as("new/a.dcm")
    assert "would be cut off" in apply("nifti", code=2)
