import itertools

import nibabel
import numpy as np
import pytest
from monai.transforms import LoadImage
from scipy.spatial.transform import Rotation

from monai_consema import ConformalDilation, ConsemaError, ConsemaWarning, calibrate
from tests import cohorts, oracle
from tests.cohorts import AFFINE, SPACING, save

PRED, TRUTH = cohorts.pair(5)
EXPECTED = oracle.margins([(PRED, TRUTH)], alpha=0.5, element="ball", spacing=SPACING)
OBLIQUE = nibabel.affines.from_matvec(Rotation.from_rotvec([0.3, 0.2, 0.5]).as_matrix()) @ AFFINE


@pytest.fixture
def margins(tmp_path):
    def run(pred_affine, truth_affine, truth=TRUTH, element="ball", **options):
        files = (
            save(tmp_path / "p.nii", PRED, pred_affine),
            save(tmp_path / "y.nii", truth, truth_affine),
        )
        return calibrate([files], alpha=0.5, element=element, **options).margins

    return run


def changed(row, column, by):
    affine = AFFINE.copy()
    affine[row, column] += by
    return affine


@pytest.mark.parametrize("affine", [AFFINE, OBLIQUE])
def test_all_48_orientations_of_the_truth_are_aligned(affine, margins):
    for axes in itertools.permutations(range(3)):
        for flips in itertools.product((1, -1), repeat=3):
            turned = nibabel.Nifti1Image(TRUTH, affine).as_reoriented(np.transpose([axes, flips]))
            found = margins(affine, turned.affine, np.asarray(turned.dataobj))
            assert found == pytest.approx(EXPECTED)


def test_rounding_noise_and_a_slight_skew_are_accepted(margins):
    assert margins(OBLIQUE, OBLIQUE.round(3)) == pytest.approx(EXPECTED)
    assert margins(changed(0, 2, 1e-3), AFFINE) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "other", [changed(0, 3, 0.375), changed(2, 2, 0.1), changed(0, 0, -1.5), OBLIQUE]
)
def test_different_grids_are_refused_with_both_shown_unless_trusted(other, margins):
    with pytest.raises(
        ConsemaError, match=r"(?s)p.nii: shape.*0.75 x 1 x 2.5.*y.nii.*--trust-grid"
    ):
        margins(AFFINE, other)
    assert margins(AFFINE, other, trust_grid=True) == pytest.approx(EXPECTED)


def test_trust_does_not_extend_to_other_shapes(margins):
    with pytest.raises(ConsemaError, match=r"(?s)\(22, 18, 10\).*\(22, 18, 9\)"):
        margins(AFFINE, AFFINE, TRUTH[..., :9], trust_grid=True)


def test_a_real_shear_is_refused_under_ball_only(margins):
    tilted = changed(1, 2, 0.8)
    with pytest.raises(ConsemaError, match="sheared"):
        margins(tilted, tilted)
    assert margins(tilted, tilted, element="cross") == oracle.margins([(PRED, TRUTH)], alpha=0.5)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3)])
def test_units_are_converted_for_files_and_for_monai(unit, per_mm, tmp_path):
    image = nibabel.Nifti1Image(PRED, np.diag([per_mm] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path := tmp_path / "p.nii")
    truth = save(tmp_path / "y.nii", TRUTH)
    for pred in (path, LoadImage(ensure_channel_first=True)(path)):
        assert calibrate([(pred, truth)], alpha=0.5, element="ball").margins == pytest.approx(
            EXPECTED
        )


@pytest.mark.parametrize("qform_code", [0, 1])
@pytest.mark.parametrize("tail", [(), (1,)])
def test_where_qform_and_sform_disagree_command_and_transform_agree(
    qform_code, tail, cli, tmp_path
):
    image = nibabel.Nifti1Image(PRED.reshape(PRED.shape + tail), None)
    image.header.set_sform(AFFINE, 2)
    image.header.set_qform(np.diag([2, 2, 1, 1]), qform_code)
    image.to_filename(path := tmp_path / "p.nii")
    calibration = calibrate([(PRED, TRUTH)], alpha=0.5, element="ball", spacing=SPACING, labels=[2])
    calibration.save(tmp_path / "c.json")
    result = cli("apply", tmp_path / "c.json", path, "-o", tmp_path / "out")
    assert "sform gives the spacing" in result.err

    tensor = LoadImage(ensure_channel_first=True)(path)
    with pytest.warns(ConsemaWarning, match="sform gives the spacing"):
        grown = ConformalDilation(calibration)(tensor)[0].numpy()
    assert np.array_equal(
        grown, oracle.grow(PRED == 2, EXPECTED["2"], "ball", tensor.pixdim.tolist())
    )
    assert np.array_equal(grown, cohorts.load(tmp_path / "out/p.nii.gz").reshape(PRED.shape))


def test_an_asymmetric_element_is_tied_to_its_orientation(cohort, tmp_path):
    element = np.ones((5, 3, 3))
    element[0] = 0
    files = zip(*(sorted(folder.iterdir()) for folder in cohort), strict=True)
    transform = ConformalDilation(calibrate(files, element=element))
    flipped = save(tmp_path / "f.nii", PRED, np.diag([-1, 1, 1, 1]) @ AFFINE)
    with pytest.raises(ConsemaError, match="axes point LAS.*calibrated on RAS"):
        transform(LoadImage(ensure_channel_first=True)(flipped))
