"""Known answers on the real data sets."""

import csv
import json

import nibabel
import numpy as np
import pytest

from monai_consema import Calibration, ConsemaError, calibrate
from monai_consema.calibration.scoring import score_label
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.pairing.by_name import manifest_of_folders
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import family_from, guarantee_from
from tests import cohorts
from tests.variants import slow

MARGINS = {
    "hippocampus": {"cross": [3, 4], "cube": [2, 3], "ball": [2.2361, 3.0]},
    "pancreas": {"cross": [20], "cube": [11], "ball": [16.8888]},
    "polyps": {"cross": [70], "cube": [48], "ball": [55.7136]},
}


def folders(real_data, name):
    return real_data / name / ("prob" if name == "polyps" else "pred"), real_data / name / "truth"


@pytest.mark.parametrize("name", ["hippocampus", *map(slow, ("pancreas", "multiorgan", "polyps"))])
def test_every_known_score(name, real_data):
    with open(real_data / name / "scores.csv") as file:
        rows = list(csv.DictReader(file))
    checked, losses = (
        0,
        {tau: guarantee_from(parse_options(tau=tau)).loss for tau in ("0.9", "0.99", "0.999", "1")},
    )
    for files in manifest_of_folders(folders(real_data, name)).cases:
        case = load_case(files, ReadPlan(ReadOptions(threshold=0.5)))
        for row in (row for row in rows if row["case"] == files.id.name):
            label, family = (
                Label.of(int(row["label"])),
                family_from(parse_options(element=row["element"])),
            )
            # In one pass, as study does. The known margins below take the way of one tau.
            curves = score_label(
                case.prediction(label),
                case.truth.mask(label),
                [family],
                list(losses.values()),
                None,
            ).curves
            for tau, loss in losses.items():
                score = curves[family, loss].score if curves else 0
                assert score == pytest.approx(float(row[f"tau_{tau}"]), rel=1e-6), row
            checked += 1
    assert checked == len(rows)


@pytest.mark.parametrize("element", [slow("cross"), slow("cube"), "ball"])
@pytest.mark.parametrize("name", ["hippocampus", "pancreas", slow("polyps")])
def test_the_known_margins(name, element, real_data, cli, tmp_path):
    options = ["--element", element, *["--threshold", 0.5] * (name == "polyps")]
    cli("calibrate", *folders(real_data, name), "-o", tmp_path / "c.json", *options)
    margins = list(Calibration.load(tmp_path / "c.json").margins.values())
    assert margins == pytest.approx(MARGINS[name][element], abs=1e-4)


@pytest.mark.slow
def test_calibrate_apply_and_evaluate_on_full_size_ct(real_data, cli, tmp_path):
    pred, truth = folders(real_data, "pancreas")
    cli("calibrate", pred, truth, "-o", tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", pred, "-o", tmp_path / "out")
    result = cli("evaluate", tmp_path / "c.json", pred, truth, "--json", tmp_path / "e.json")
    assert "72 of these 72 cases were calibration cases" in result.err
    with open(real_data / "pancreas/scores.csv") as file:
        scores = [float(r["tau_0.99"]) for r in csv.DictReader(file) if r["element"] == "cross"]
    coverage = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]["coverage"]
    assert coverage == pytest.approx(np.mean(np.array(scores) <= 20))
    assert len(list((tmp_path / "out").glob("*.nii.gz"))) == 72
    assert (
        nibabel.load(tmp_path / "out/021.nii.gz").shape == nibabel.load(pred / "021.nii.gz").shape
    )


def test_disagreeing_spacings_are_refused_with_both_shown(real_data):
    pair = [folder / "466.nii.gz" for folder in folders(real_data, "spacing-disagrees")]
    with pytest.raises(ConsemaError) as caught:
        calibrate([pair], alpha=0.5)
    for path in pair:
        assert f"x {nibabel.load(path).header.get_zooms()[2]:.5g}, axes" in str(caught.value)
    assert calibrate([pair], alpha=0.5, trust_grid=True).cases == 1


def test_real_scans_are_not_masks_and_real_atlases_are(real_data):
    for image in (real_data / "hippocampus/images").iterdir():
        with pytest.raises(ConsemaError, match="intensity image"):
            calibrate([(image, cohorts.copy_of(image))], alpha=0.5)
    for atlas in (real_data / "totalsegmentator").iterdir():
        margins = calibrate([(atlas, cohorts.copy_of(atlas))], alpha=0.5).margins
        assert list(map(int, margins)) == np.unique(cohorts.load(atlas))[1:].tolist()


def test_real_soft_maps_are_never_taken_for_label_maps(real_data):
    for path in (real_data / "polyps/prob").iterdir():
        with pytest.raises(ConsemaError, match="--threshold"):
            calibrate([(path, cohorts.copy_of(path))], alpha=0.5)


@pytest.mark.parametrize(
    ("name", "flags", "margin", "limit"),
    [
        slow("pancreas", "--members", 10.3766, None),
        slow("pancreas", "--review 0.2 --members", 10.0, 0.303306),
        slow("polyps", "--threshold 0.5 --review 0.1", 26.9072, 0.031407),
        slow("polyps", "--threshold 0.5 --review 0.2", 19.2354, 0.022495),
    ],
)
def test_the_known_margins_with_members_and_review(
    name, flags, margin, limit, real_data, cli, tmp_path
):
    members = sorted(real_data.glob(f"{name}/members/*"))
    cli(
        "calibrate",
        *folders(real_data, name),
        "-o",
        tmp_path / "c.json",
        "--element",
        "ball",
        *flags.split(),
        *members,
    )
    calibration = Calibration.load(tmp_path / "c.json")
    assert calibration.margins["1"] == pytest.approx(margin, abs=1e-4)
    assert calibration.review_limits.get("1") == pytest.approx(limit, abs=1e-6)


@pytest.mark.slow
def test_the_known_lesions_of_the_liver_tumours(real_data, cli, tmp_path):
    flags = "--element", "ball", "--found-lesions"
    said = cli("calibrate", *folders(real_data, "liver-tumour"), "-o", tmp_path / "c.json", *flags)
    with open(real_data / "liver-tumour/lesions.csv") as file:
        known = sorted(
            float(row["score_found"]) for row in csv.DictReader(file) if int(row["found"])
        )
    assert Calibration.load(tmp_path / "c.json").scores["1"] == pytest.approx(known, rel=1e-5)
    assert "111 of 353 lesions, in 32 of 84 cases" in said.out


@pytest.mark.slow
@pytest.mark.parametrize("inside", ["", "{subject}/segmentations/{structure}.nrrd"])
def test_the_known_margins_of_the_head_and_neck(inside, real_data, calibrated):
    known = {"Brainstem": 4.3284, "Parotid-Lt": 9.4289, "Optic-Nerve-Rt": 6.2751}
    sides = [real_data / "head-neck" / rater / inside for rater in ("radiographer", "oncologist")]
    found = calibrated("--element", "ball", "--labels", *known, folders=sides)
    assert found.margins == pytest.approx(known, abs=1e-4)
    assert "warning" not in calibrated.said.err


@pytest.fixture
def new_truths(real_data, tmp_path):
    """Of the 80 hippocampi that no fold was trained on."""
    (tmp_path / "new").mkdir()
    for path in (real_data / "hippocampus-folds/new/fold_0").iterdir():
        (tmp_path / "new" / path.name).symlink_to(real_data / "hippocampus/truth" / path.name)
    return tmp_path / "new"


def test_the_known_margins_of_the_folds(real_data, new_truths, calibrated, cli, tmp_path):
    root = real_data / "hippocampus-folds"
    for fold, known in [(0, [2.0, 2.2361]), ("all", [2.0, 2.4495])]:
        sides = root / "model", real_data / "hippocampus/truth"
        found = calibrated("--element", "ball", "--fold", fold, folders=sides)
        assert list(found.margins.values()) == pytest.approx(known, abs=1e-4)
    assert "at least 78.4%" in found.guarantee
    members = "--members", *root.glob("new/fold_*"), "--json", tmp_path / "e.json"
    said = cli("evaluate", tmp_path / "c.json", root / "new/ensemble", new_truths, *members).out
    assert "consistent with the aim of 90%" in said
    labels = json.loads((tmp_path / "e.json").read_text())["labels"]
    assert [label["coverage"] for label in labels.values()] == [76 / 80] * 2


@pytest.mark.parametrize(
    ("name", "flags", "known"),
    [
        ("ensemble", "--family blend", [11.5835, 7.7462]),
        slow("polyps", "--family blend", [94.6290]),
        ("hippocampus", "--family box --tau 1", [3, 4]),
        slow("pancreas", "--family box --tau 1", [11.9531]),
        slow("liver-tumour", "--family box --tau 1", [59.3359]),
    ],
)
def test_the_known_margins_of_blend_and_box(name, flags, known, real_data, new_truths, calibrated):
    ensemble = real_data / "hippocampus-folds/new/ensemble", new_truths
    sides = ensemble if name == "ensemble" else folders(real_data, name)
    margins = calibrated(*flags.split(), folders=sides).margins
    assert list(margins.values()) == pytest.approx(known, abs=1e-4)
