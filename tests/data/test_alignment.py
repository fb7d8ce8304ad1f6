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
    "other", [changed(0, 3, 0.375), changed(0, 3, 3), changed(2, 2, 0.02), OBLIQUE]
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


def test_trust_takes_the_stated_spacing_and_apply_then_asks_for_it(calibrated, cli, tmp_path):
    cohorts.write_cohort(tmp_path, cohorts.pairs(10))
    cohorts.write_cohort(tmp_path / "lost", cohorts.pairs(10), np.eye(4))
    sides, expected = (
        ("lost/pred", "truth"),
        oracle.margins(cohorts.pairs(10), element="ball", spacing=SPACING),
    )
    assert "--trust-grid" in calibrated.refused(folders=sides)
    assert calibrated("--element", "ball", "--trust-grid", folders=sides).margins == pytest.approx(
        expected
    )
    apply = "apply", tmp_path / "c.json", tmp_path / "lost/pred", "-o", tmp_path / "out"
    assert "--spacing" in cli(*apply, code=2).err
    cli(*apply, "--spacing", *SPACING, "--overwrite")
    grown = oracle.grow(cohorts.pair(0)[0] == 1, expected["1"], "ball", SPACING)
    assert np.array_equal(cohorts.load(tmp_path / "out/case00/1.nii.gz"), grown)


def test_trust_overrules_the_origin_but_not_the_directions(margins):
    mirrored = changed(0, 0, -1.5)
    assert margins(AFFINE, mirrored, TRUTH[::-1], trust_grid=True) == pytest.approx(EXPECTED)
    with pytest.raises(ConsemaError, match="far better as it is stored.*--axis-order same"):
        margins(AFFINE, mirrored, trust_grid=True)
    assert margins(AFFINE, mirrored, trust_grid=True, axis_order="same") == pytest.approx(EXPECTED)


def test_a_truth_that_is_mirrored_under_a_default_affine_is_noticed(margins):
    with pytest.raises(ConsemaError, match="far better mirrored along its second axis"):
        margins(np.eye(4), AFFINE, TRUTH[:, ::-1], trust_grid=True)


def test_two_stated_spacings_under_trust_are_both_shown(margins):
    with pytest.warns(
        ConsemaWarning, match="truth states the spacing 0.75 x 1 x 5 mm.*0.75 x 1 x 2.5"
    ):
        margins(AFFINE, changed(2, 2, 2.5), trust_grid=True)


def test_default_affines_are_no_statement(calibrated, tmp_path):
    cohorts.write_cohort(tmp_path, cohorts.pairs(10), np.eye(4))
    calibrated("--element", "ball")
    assert "may only be voxels" in calibrated.said.err
    calibrated("--element", "ball", "--spacing", 1)
    assert "warning" not in calibrated.said.err
    cohorts.write_cohort(tmp_path, cohorts.pairs(5))
    calibrated("--element", "ball")
    assert "case05, case06" in calibrated.said.err


def crop(data, affine, box):
    return nibabel.Nifti1Image(data, affine).slicer[box]


def test_a_truth_cropped_on_the_same_lattice_in_any_orientation(margins):
    for flips in itertools.product((1, -1), repeat=3):
        part = crop(TRUTH, OBLIQUE, np.s_[1:19, 1:9, 1:9]).as_reoriented(
            np.transpose([(2, 0, 1), flips])
        )
        assert margins(OBLIQUE, part.affine, np.asarray(part.dataobj)) == pytest.approx(EXPECTED)


def test_a_cropped_prediction_is_scored_whole_and_grows_on_its_image(calibrated, cli, tmp_path):
    pairs = cohorts.pairs(10)
    cohorts.write_cohort(tmp_path, pairs)
    for index, (pred, _) in enumerate(pairs):
        crop(pred, AFFINE, np.s_[1:16, 1:6, 1:6]).to_filename(
            tmp_path / f"pred/case{index:02d}.nii.gz"
        )
    assert calibrated().margins == oracle.margins(pairs)
    apply = "apply", tmp_path / "c.json", tmp_path / "pred", "-o"
    assert "cut off at the edge. Pass the scans (--images)" in cli(*apply, tmp_path / "cut").err
    assert "warning" not in cli(*apply, tmp_path / "out", "--images", tmp_path / "truth").err
    written = nibabel.load(tmp_path / "out/case00/2.nii.gz")
    assert np.allclose(written.affine, AFFINE)
    assert np.array_equal(
        written.dataobj, oracle.grow(pairs[0][0] == 2, oracle.margins(pairs)["2"])
    )
