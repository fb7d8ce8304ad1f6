"""Patterns state which files make a case, in every place that takes a folder."""

import re
import shutil

import numpy as np
import pytest
from monai.transforms import LoadImage

from monai_consema import (
    ConformalCalibrationHandler,
    ConformalDilationd,
    ConsemaError,
    calibrate,
    evaluate,
)
from monai_consema.dataset.discovery.lookup import index_of
from monai_consema.report import plot_hardest_cases
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator
from tests.series import write_series

PAIRS = cohorts.pairs(20, values=(1,))
SCORES = [oracle.score(*pair) for pair in PAIRS]
BY_PATIENT = tuple(sorted(np.reshape(SCORES, (10, 2)).max(axis=1)))
PRED, TRUTH = "pred/{view}-{subject}-*.nii.gz", "truth/{subject}/{view}.nii.gz"


def write(root, form, masks, subject="p{}"):
    for number, mask in enumerate(masks):
        fields = {"subject": subject.format(number // 2), "view": ("wi", "qua")[number % 2]}
        site = ("north", "south")[number // 10]
        cohorts.save(root / form.replace("*", "2020-01").format(**fields, group=site), mask)


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, PRED, [pred for pred, _ in PAIRS])
    write(tmp_path, TRUTH, [truth for _, truth in PAIRS])


@pytest.mark.usefixtures("written")
@pytest.mark.parametrize(
    "sides",
    [
        (PRED, TRUTH),
        ("pred/{view}-{subject}-*", "truth/{subject}/{view}.*"),
        ("pred", TRUTH),
    ],
)
def test_the_sides_pair_on_their_fields(sides, calibrated):
    assert calibrated(folders=sides).scores["1"] == BY_PATIENT
    assert "warning" not in calibrated.said.err


@pytest.mark.usefixtures("written")
def test_every_command_takes_them(calibrated, cli, tmp_path):
    margin = calibrated(folders=(PRED, TRUTH)).margins["1"]
    cli("apply", "c.json", PRED, "-o", "out")
    assert np.array_equal(cohorts.load("out/qua_p1.nii.gz"), oracle.grow(PAIRS[3][0], margin))
    for command in (["evaluate", "c.json"], ["study", "--alpha", "0.2", "--runs", "2"]):
        assert "10 subjects, with 20 cases" in cli(*command, PRED, TRUTH).out
    assert "be taken for them" in cli("apply", "c.json", "out/{case}", "-o", "out", code=2).err


def test_nothing_is_guessed_from_a_name(calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        cohorts.save(tmp_path / f"pred/p{number // 2}_frame{number % 2}_liver.nii.gz", pred)
        cohorts.save(tmp_path / f"truth/p{number // 2}_frame{number % 2}_spleen.nii.gz", truth)
    found = calibrated(folders=("pred/{case}_liver.nii.gz", "truth/{case}_spleen.nii.gz"))
    assert found.scores["1"] == tuple(sorted(SCORES))
    assert [label.title for label in found.calibrated_labels] == ["1"]
    assert calibrated.said.err.count("warning") == 1
    assert "show one subject, p0" in calibrated.said.err


def test_a_group_may_be_named_on_one_side_only(calibrated, cli, tmp_path):
    sides = "pred/{group}/{subject}_{view}.nii.gz", "truth/{subject}_{view}.nii.gz"
    for form, masks in zip(sides, zip(*PAIRS, strict=True), strict=True):
        write(tmp_path, form, masks)
    for truth in (sides[1], "truth"):
        found = calibrated("--alpha", 0.2, folders=(sides[0], truth))
        assert found.for_group("south").scores["1"] == tuple(
            sorted(np.reshape(SCORES[10:], (5, 2)).max(axis=1))
        )
    cli("apply", tmp_path / "c.json", tmp_path / sides[0], "-o", tmp_path / "out")
    assert np.array_equal(
        cohorts.load(tmp_path / "out/south_p9_qua.nii.gz"),
        oracle.grow(PAIRS[19][0], max(SCORES[10:])),
    )


def test_a_field_may_hold_its_separator(calibrated, tmp_path):
    write(tmp_path, "pred/{subject}_{view}.nii.gz", [pred for pred, _ in PAIRS], "x{0}_{0}")
    write(tmp_path, TRUTH, [truth for _, truth in PAIRS], "x{0}_{0}")
    assert calibrated(folders=("pred/{subject}_{view}.nii.gz", TRUTH)).scores["1"] == BY_PATIENT
    assert "warning" not in calibrated.said.err
    shutil.copytree(tmp_path / "pred", tmp_path / "copy")
    calibrated(folders=[f"{side}/{{subject}}_{{view}}.nii.gz" for side in ("pred", "copy")])
    assert "more than one way, and is read as subject = x0, view = 0_qua" in calibrated.said.err


def test_fields_of_unequal_lengths_are_split_as_the_shorter_names_show(calibrated, tmp_path):
    for number, pair in enumerate(PAIRS):
        name = f"zo_{number // 2}_{('wi', 'qua_xi')[number % 2]}.nii.gz"
        for side, mask in zip(("pred", "truth"), pair, strict=True):
            cohorts.save(tmp_path / side / name, mask)
    sides = [f"{side}/{{subject}}_{{phase}}.nii.gz" for side in ("pred", "truth")]
    assert calibrated(folders=sides).scores["1"] == BY_PATIENT
    assert "warning" not in calibrated.said.err
    calibrated(folders=[f"{side}/zo_{{patient}}_wi.nii.gz" for side in ("pred", "truth")])
    assert "{subject}" not in calibrated.said.err
    calibrated(folders=[f"{side}/zo_{{patient}}_{{phase}}.nii.gz" for side in ("pred", "truth")])
    assert "share a {patient}, and count as independent" in calibrated.said.err


@pytest.mark.parametrize("form", ["zo_{subject}", "{subject}"])
@pytest.mark.parametrize("stray", ["batch_2/zo_99", "zo_99_visit_2", "zo_22"])
def test_a_number_elsewhere_in_a_path_is_not_the_subject(stray, form, tmp_path):
    for subject in (1, 2):
        cohorts.save(tmp_path / f"truth/{form.format(subject=subject)}.nii.gz", PAIRS[0][1])
    index = index_of(tmp_path / "truth" / form)
    for name in ("zo_2.nii", "zo_2_0000.nii", "zo_2/t1.nii", "batch_1/zo_2_trans.nii", "2.nii"):
        assert index.match(name).fields == {"subject": "2"}
    for name in [stray, *["wi_2"] * (form != "{subject}")]:
        with pytest.raises(ConsemaError, match="unmatched"):
            index.match(f"{name}.nii")


def test_structures_against_a_label_map(calibrated, tmp_path):
    pairs = cohorts.pairs(10)
    for number, (pred, truth) in enumerate(pairs):
        cohorts.save(tmp_path / f"pred/{number}.nii.gz", pred)
        for value, name in enumerate(["wi-1", "qua_left"], start=1):
            cohorts.save(tmp_path / f"truth/{number}_{name}.nii.gz", (truth == value).view("u1"))
    sides = "pred/{subject}.nii.gz", "truth/{subject}_{structure}.nii.gz"
    found = calibrated("--labels", "wi-1=1", "qua_left=2", folders=sides)
    assert list(found.margins.values()) == list(oracle.margins(pairs).values())


@pytest.mark.usefixtures("written")
@pytest.mark.parametrize(
    ("sides", "message"),
    [
        (("pred/{view}_{subject}.nii.gz", TRUTH), "no file. The nearest are .*pred/wi-p"),
        (("nowhere/{subject}.nii.gz", TRUTH), "nowhere: does not exist"),
        (("pred/*-{subject}-2020-01.nii.gz", TRUTH), "are all the case 'p0'"),
        (("pred/{a}-{b}-*.nii.gz", TRUTH), "share no field"),
        (("pred/{a}-{subject}-*.nii.gz", TRUTH), "is ambiguous: it pairs with"),
        (("pred/wi-{case}-*.nii.gz", "truth/{case}/{view}.nii.gz"), "is ambiguous: it pairs with"),
        (("pred/{fold}-{subject}-*.nii.gz", TRUTH), "--fold all"),
        (("pred/{subject.nii.gz", TRUTH), "one word in braces"),
        (("pred/{1}.nii.gz", TRUTH), "one word in braces"),
        (("pred/wi-{subject}-*.nii.gz", "truth/{subject}1/wi.nii.gz"), "unmatched"),
    ],
)
def test_a_pattern_that_does_not_fit_says_why(sides, message, calibrated):
    assert re.search(message, calibrated.refused(folders=sides))


def test_a_folder_may_have_braces_in_its_name(calibrated, tmp_path):
    cohorts.write_cohort(tmp_path / "{run}", PAIRS)
    for pred in ("{run}/pred", "{run}/pred/{case}.nii.gz"):
        assert calibrated(folders=(pred, "{run}/truth")).scores["1"] == tuple(sorted(SCORES))


@pytest.mark.usefixtures("written")
def test_members_and_truths_by_pattern_in_every_interface(calibrated, tmp_path):
    member, others = "other/{subject}.{view}.nii.gz", [np.roll(p, 1, 0) for p, _ in PAIRS]
    write(tmp_path, member, others)
    scores = [oracle.score(p | m, y) for (p, y), m in zip(PAIRS, others, strict=True)]
    expected = calibrated("--members", member, folders=(PRED, TRUTH))
    assert expected.scores["1"] == tuple(sorted(np.reshape(scores, (10, 2)).max(axis=1)))

    preds = sorted(tmp_path.glob("pred/*"))
    names = [path.name.split("-") for path in preds]
    pairs = [(p, f"truth/{name[1]}/{name[0]}.nii.gz") for p, name in zip(preds, names, strict=True)]
    assert calibrate(pairs, members=[member], subjects=[name[1] for name in names]) == expected
    handler = ConformalCalibrationHandler(truth=TRUTH, members=member)
    evaluator(dataset(tmp_path / "pred"), val_handlers=[handler]).run()
    assert handler.calibration == expected

    pred = LoadImage(ensure_channel_first=True)("pred/qua-p1-2020-01.nii.gz")
    grown = ConformalDilationd("pred", expected, members=member)({"pred": pred})["pred"]
    assert np.array_equal(grown[0], oracle.grow(PAIRS[3][0] | others[3], expected.margins["1"]))


def test_the_handler_takes_no_channel_number_for_a_subject(tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        cohorts.save(tmp_path / f"images/t1_zo_{number:04d}_0000.nii.gz", pred)
        cohorts.save(tmp_path / f"labels/zo_{number:04d}.nii.gz", truth)
    handler = ConformalCalibrationHandler(truth=tmp_path / "labels/zo_{subject}.nii.gz")
    evaluator(dataset(tmp_path / "images"), val_handlers=[handler]).run()
    assert handler.calibration.scores["1"] == tuple(sorted(SCORES))


@pytest.mark.usefixtures("written")
def test_images_by_pattern(calibrated, cli, tmp_path):
    calibration = calibrated(folders=(PRED, TRUTH))
    write(tmp_path, "scans/{subject}/{view}_t1.nii.gz", [np.full(cohorts.SHAPE, 7, "u1")] * 20)
    pairs = [("pred/wi-p0-2020-01.nii.gz", "truth/p0/wi.nii.gz")]
    with pytest.warns(match="were calibration cases"):
        evaluation = evaluate(calibration, pairs, subjects=["p0"])
    figure = plot_hardest_cases(evaluation, images="scans/{subject}/{view}_*.nii.gz")
    assert figure.axes[0].images[0].get_array().max() == 7

    for view, size in (("wi", cohorts.SHAPE), ("qua", (5, 5, 5))):
        write_series(tmp_path / f"series/p3/{view}", data=np.zeros(size))
    one = "pred/{view}-p3-*.nii.gz"
    flags = "-o", "out", "--format", "dicom", "--images", "series/p3/{view}"
    assert "qua: " in cli("apply", "c.json", one, *flags, code=2).err
    assert [path.name for path in tmp_path.glob("out/*.dcm")] == ["wi.dcm"]
