"""Folders are read by the structure of their names. No word here is in a list of ours."""

import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from PIL import Image
from scipy import ndimage

from monai_consema import Calibration, ConsemaWarning, calibrate
from monai_consema.cli import main
from tests import cohorts, oracle
from tests.invented import invented_cohorts, patterns_in
from tests.series import write_series

PAIRS = cohorts.pairs(20, values=(1,))
SCORES = [oracle.score(*pair) for pair in PAIRS]
SCAN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=cohorts.SHAPE), 1) * 900


def write(root, forms, count=10):
    """Each form is a function or a format string of the case's number."""
    for number, pair in enumerate(PAIRS[:count]):
        for side, form, mask in zip(("pred", "truth"), forms, pair, strict=True):
            name = form(number) if callable(form) else form.format(number)
            cohorts.save(root / side / f"{name}.nii.gz", mask)


@settings(
    max_examples=20,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(cohort=invented_cohorts())
def test_any_naming_gives_the_right_margin_or_a_pattern_that_does(cohort, tmp_path, capsys):
    def margins(*inputs):
        code = main(["calibrate", *inputs, "-o", root / "c.json", "--overwrite", "--workers", "1"])
        return None if code else sorted(Calibration.load(root / "c.json").margins.values())

    root = tmp_path / "cohort"
    shutil.rmtree(root, ignore_errors=True)
    cohort.write(root)
    capsys.readouterr()
    if margins(root / "pred", root / "truth") != cohort.margins():
        offered = patterns_in(capsys.readouterr().err)
        assert 1 <= len(offered) <= 3
        assert any(margins(*patterns) == cohort.margins() for patterns in offered)


@pytest.mark.parametrize(
    "form",
    [
        lambda n: f"Zentrum{n // 5}_{n:03d}",
        lambda n: f"zo-{n % 3}-{n + 100}" if n < 4 else f"0522c{n:04d}",
        lambda n: f"qu{n}_{2001 + n % 2}-0{n % 3 + 1}-15",
    ],
)
def test_one_field_that_differs_in_every_case_raises_no_question(form, calibrated, tmp_path):
    write(tmp_path, [form, form])
    assert calibrated().scores["1"] == tuple(sorted(SCORES[:10]))
    assert "warning" not in calibrated.said.err
    assert "Counted as independent: 10 cases." in calibrated.said.out


@pytest.mark.parametrize(
    "form",
    [
        lambda n: f"zo{n // 2}_{('qua', 'xi')[n % 2]}",
        lambda n: f"zo{n // 2}{'ab'[n % 2]}",
        lambda n: f"zo{n // 2}/scan{n}",
        lambda n: f"{('xi', 'qua_wu')[n % 2]}_zo{n // 2}",
        lambda n: f"zo{n // 2}_{('qua', 'xi')[n % 2]}_ED",
    ],
)
def test_a_patient_in_unknown_words_gets_a_pattern_and_its_meaning(form, calibrated, tmp_path):
    write(tmp_path, [form, form], 20)
    assert calibrated().scores["1"] == tuple(sorted(SCORES))
    patterns = patterns_in(said := calibrated.said.err)[0]
    assert "10 patients (0, 1 and 8 more), 2 cases each" in said
    assert calibrated(folders=patterns).scores["1"] == tuple(
        sorted(np.reshape(SCORES, (10, 2)).max(axis=1))
    )
    assert "Counted as independent: 10 subjects, with 20 cases in all." in calibrated.said.out
    assert "warning" not in calibrated.said.err
    calibrated("--independent")
    assert "warning" not in calibrated.said.err


@pytest.mark.parametrize("second", ["zo3_wiqu", "zo3b"])
def test_a_second_scan_that_only_adds_to_a_name_is_noticed_in_python_too(second, tmp_path):
    write(tmp_path, [lambda n: f"zo{n}" if n < 9 else second] * 2)
    pairs = [(path, tmp_path / "truth" / path.name) for path in (tmp_path / "pred").iterdir()]
    with pytest.warns(ConsemaWarning, match="suggest one patient.*subjects="):
        calibrate(pairs)


@pytest.mark.parametrize("forms", [("zo_{}_wiqu", "zo_{}"), ("zo_{}", "xi/zo_qua_{}_gt")])
def test_words_that_one_side_adds_are_decoration(forms, calibrated, tmp_path):
    write(tmp_path, forms)
    assert calibrated().scores["1"] == tuple(sorted(SCORES[:10]))


def test_words_that_differ_between_the_sides_are_asked_about(calibrated, tmp_path):
    write(tmp_path, ["wiqu_{}", "xaza_{}"])
    patterns = patterns_in(error := calibrated.refused())[0]
    assert "(wiqu against xaza). Only if they are of one scan" in error
    assert calibrated(folders=patterns).scores["1"] == tuple(sorted(SCORES[:10]))


@pytest.mark.parametrize(("shift", "paired"), [(0, True), (11, False)])
def test_the_voxels_tell_two_raters_from_two_glands(shift, paired, calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS[:10]):
        cohorts.save(tmp_path / f"pred/c{number}_parotid_A.nii.gz", pred)
        cohorts.save(tmp_path / f"truth/c{number}_parotid_B.nii.gz", np.roll(truth, shift, 0))
    assert calibrated().cases == 10 if paired else "do not touch" in calibrated.refused()


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
@pytest.mark.parametrize("scan", ["zo{0}/zo{0}__wiqu", "zo{0}/wiqu"])
def test_a_scan_is_told_by_its_voxels(scan, suffix, calibrated, cli, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS[:10]):
        cohorts.save(tmp_path / f"pred/zo{number}{suffix}", pred)
        cohorts.save(tmp_path / f"truth/zo{number}/zo{number}{suffix}", truth.astype("i2"))
        cohorts.save(tmp_path / f"truth/{scan.format(number)}{suffix}", SCAN.astype("i2"))
    assert calibrated().scores["1"] == tuple(sorted(SCORES[:10]))
    assert "Passed over 10 files as scans" in calibrated.said.err


def test_one_broken_mask_is_not_passed_over_as_a_scan(calibrated, tmp_path):
    write(tmp_path, [lambda n: f"zo{n // 2}_{'ab'[n % 2]}"] * 2, 20)
    cohorts.save(tmp_path / "truth/zo3_a.nii.gz", SCAN.astype("i2"))
    assert "zo3_a.nii.gz: holds values" in calibrated.refused("--allow-unlabelled")


@pytest.mark.parametrize(
    ("name", "patient"),
    [("zo{n}", "x{half}"), ("zo{half}_frame{n}", "anonymous"), ("zo{half}_frame{n}", "x{n}")],
)
def test_a_patients_id_counts_unless_an_anonymiser_made_it(
    name, patient, calibrated, cli, tmp_path
):
    calibrate([(pred, pred) for pred, _ in PAIRS[:1]], alpha=0.5).save(tmp_path / "zero.json")
    for n, (pred, truth) in enumerate(PAIRS[:6]):
        case = name.format(n=n, half=n // 2)
        cohorts.save(tmp_path / f"pred/{case}.nii.gz", pred)
        cohorts.save(tmp_path / f"drawn/{case}.nii.gz", truth)
        write_series(tmp_path / "scans" / case, patient=patient.format(n=n, half=n // 2))
    flags = "-o", tmp_path / "truth", "--format", "dicom", "--images", tmp_path / "scans"
    cli("apply", tmp_path / "zero.json", tmp_path / "drawn", *flags)
    found = calibrated("--alpha", 0.3, "--labels", "label 1 prediction=1")
    assert [*found.scores.values()] == [tuple(sorted(np.reshape(SCORES[:6], (3, 2)).max(axis=1)))]


def test_soft_maps_are_not_passed_over_for_the_sake_of_a_blank_one(calibrated, tmp_path):
    for side in ("pred", "truth"):
        (tmp_path / side).mkdir()
    for number in range(20):
        soft, truth = cohorts.soft_pair(number)
        name = f"zo{number // 2}_{'ab'[number % 2]}.png"
        Image.fromarray((soft * 255 * (number % 2)).astype("u1")).save(tmp_path / "pred" / name)
        Image.fromarray(truth * 255).save(tmp_path / "truth" / name)
    assert calibrated("--threshold", 0.5, "--independent").cases == 20


def test_an_unknown_structure_among_known_ones_gets_its_margin(calibrated, tmp_path):
    for number, pair in enumerate(cohorts.pairs(10, values=(1, 2, 3))):
        for side, mask in zip(("pred", "truth"), pair, strict=True):
            cohorts.save(tmp_path / f"{side}/c{number}/c{number}_wiqu.nii.gz", mask)
            for value, name in enumerate(["liver", "spleen", "xaza"], start=1):
                cohorts.save(
                    tmp_path / f"{side}/c{number}/c{number}_{name}.nii.gz",
                    (mask == value).view("u1"),
                )
    expected = oracle.margins(cohorts.pairs(10, values=(1, 2, 3)), values=(1, 2, 3))
    assert calibrated().margins == dict(
        zip(["liver", "spleen", "xaza"], expected.values(), strict=True)
    )


@pytest.mark.parametrize("labels", [(), ("--labels", "xaza")])
def test_a_structure_that_some_truths_spell_another_way_is_reported(labels, calibrated, tmp_path):
    for number, pair in enumerate(PAIRS[:14]):
        for side, mask in zip(("pred", "truth"), pair, strict=True):
            name = "xazza" if side == "truth" and number % 4 == 3 else "xaza"
            cohorts.save(tmp_path / f"{side}/c{number}/{name}.nii.gz", mask)
            cohorts.save(tmp_path / f"{side}/c{number}/liver.nii.gz", mask)
    calibrated(*labels)
    assert "3 truths with xazza and without xaza" in calibrated.said.err
    assert "--labels xaza=xaza+xazza" in calibrated.said.err
    assert calibrated("--labels", "xaza=xaza+xazza").scores["xaza"] == tuple(sorted(SCORES[:14]))
    assert "xazza" not in calibrated.said.err


def test_two_raters_get_a_pattern_that_counts_their_patient_once(calibrated, tmp_path):
    for number, (_, truth) in enumerate(PAIRS):
        cohorts.save(tmp_path / f"pred/zo{number // 2}.nii.gz", PAIRS[0][0])
        cohorts.save(tmp_path / f"truth/zo{number // 2}_wi{number % 2}.nii.gz", truth)
    scores = np.reshape([oracle.score(PAIRS[0][0], truth) for _, truth in PAIRS], (10, 2))
    patterns = patterns_in(calibrated.refused())[-1]
    assert calibrated(folders=patterns).scores["1"] == tuple(sorted(scores.max(axis=1)))


def test_a_case_numbered_0000_keeps_its_name(calibrated, cli, tmp_path):
    write(tmp_path, ["zo19_{:04d}"] * 2)
    calibrated()
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    assert {p.name for p in tmp_path.glob("out/z*")} == {p.name for p in tmp_path.glob("pred/*")}


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_an_archive_is_to_be_unpacked(kind, calibrated, cohort, tmp_path):
    archive = shutil.make_archive(tmp_path / "labels", kind, cohort[1])
    assert "unpack it" in calibrated.refused(folders=("pred", archive))
