"""Finding each case's fold, in nnU-Net's folders, in patterns and in tables."""

import json
import os
import pickle
import re
import shlex
import shutil
from collections import OrderedDict
from functools import partial

import numpy as np
import pytest
from PIL import Image

from monai_consema import Calibration, ConsemaError, calibrate
from monai_consema.dataset.discovery.nnunet_splits import read_splits
from tests import cohorts, oracle

PAIRS = cohorts.pairs(12)
MODEL = "nnUNet_results/Dataset001_Toy/nnUNetTrainer__nnUNetPlans__3d_fullres"
POOLED = f"{MODEL}/crossval_results_folds_0_1_2"
EXPECTED = {
    fold: oracle.margins(PAIRS if fold == "all" else PAIRS[fold::3], alpha=0.25)
    for fold in (0, 1, "all")
}


@pytest.fixture(autouse=True)
def results(tmp_path, monkeypatch):
    """Three folds, as nnU-Net leaves them after find_best_configuration."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("nnUNet_preprocessed", raising=False)
    for number, (pred, truth) in enumerate(PAIRS):
        name = f"toy_{number}.nii.gz"
        cohorts.save(tmp_path / "raw/labelsTr" / name, truth)
        for folder in (f"{MODEL}/fold_{number % 3}/validation", POOLED):
            cohorts.save(tmp_path / folder / name, pred)
        for folder in (f"{POOLED}/postprocessed", f"{MODEL}/fold_all/validation"):
            cohorts.save(tmp_path / folder / name, truth)
    noise = np.random.default_rng(0).integers(0, 255, (30, 30, 3), np.uint8)
    for fold in (tmp_path / MODEL).glob("fold_*"):
        Image.fromarray(noise).save(fold / "progress.png")


@pytest.fixture
def run(cli, tmp_path):
    def margins(pred, *flags, truth="raw/labelsTr", code=0):
        sides = [pred, truth] if pred else []
        said = cli(
            "calibrate", *sides, "-o", "c.json", "--overwrite", "--alpha", 0.25, *flags, code=code
        )
        margins.said = said
        return said.err if code else Calibration.load("c.json").margins

    return margins


def write_splits(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([{"val": [f"toy_{n}" for n in range(k, 12, 3)]} for k in range(3)]))


def write_summary(folder):
    cases = [{"prediction_file": str(path)} for path in folder.glob("*.nii.gz")]
    (folder / "summary.json").write_text(json.dumps({"metric_per_case": cases}))


def write_table(path):
    lines = [
        f"{MODEL}/fold_{n % 3}/validation/toy_{n}.nii.gz,raw/labelsTr/toy_{n}.nii.gz,{n % 3}.0"
        for n in range(12)
    ]
    path.write_text("\n".join(["pred,truth,Fold", *lines]))


@pytest.mark.parametrize(
    "pred",
    [
        MODEL,
        POOLED,
        MODEL + "/fold_{fold}/validation",
        MODEL + "/fold_{fold}/validation/toy_{subject}.nii.gz",
    ],
)
def test_folds_are_found_and_never_pooled_unasked(pred, run):
    *_, first, second = run(pred, code=2).splitlines()
    assert (first.split()[:2], second.split()[:2]) == (["--fold", "0"], ["--fold", "all"])
    assert {fold: run(pred, "--fold", fold) for fold in EXPECTED} == EXPECTED
    assert "0, 1, 2" in run(pred, "--fold", 3, code=2)


def test_a_column_names_the_folds(run, cli, tmp_path):
    write_table(tmp_path / "t.csv")
    shutil.move(MODEL, "moved")
    for folder in tmp_path.glob("moved/fold_*/validation"):
        folder.rename(folder.with_name("masks"))
    text = (tmp_path / "t.csv").read_text().replace(MODEL, "moved").replace("validation", "masks")
    (tmp_path / "t.csv").write_text(text)
    assert "--fold all" in run(None, "--cases", "t.csv", code=2)
    assert {fold: run(None, "--cases", "t.csv", "--fold", fold) for fold in EXPECTED} == EXPECTED
    (tmp_path / "t.csv").write_text(text.removesuffix("2.0"))
    assert "toy_11 is not known" in run(None, "--cases", "t.csv", "--fold", 0, code=2)


def test_a_written_table_keeps_the_folds(run):
    run(MODEL, "--fold", "all", "--write-cases", "t.csv")
    first = Calibration.load("c.json")
    run(None, "--cases", "t.csv", "--fold", "all")
    assert Calibration.load("c.json") == first


def test_paths_in_python_state_their_folds_too(tmp_path):
    preds = sorted(tmp_path.glob(f"{MODEL}/fold_[012]/validation/*"))
    pairs = [(path, tmp_path / "raw/labelsTr" / path.name) for path in preds]
    with pytest.raises(ConsemaError, match="--fold all"):
        calibrate(pairs, alpha=0.25)
    assert calibrate(pairs, alpha=0.25, fold=1).margins == EXPECTED[1]


@pytest.mark.parametrize("folder", ["fold_1", "fold_1/validation"])
def test_one_folds_folder_needs_no_flag(folder, run):
    assert run(f"{MODEL}/{folder}") == EXPECTED[1]
    assert Calibration.load("c.json").folds == ("1",)
    assert "several folds" in run(f"{MODEL}/{folder}", "--fold", "all", code=2)


def test_masks_of_the_model_that_saw_every_case_are_refused(run):
    for folder in ("fold_all", "fold_all/validation"):
        assert "trained on these very cases" in run(f"{MODEL}/{folder}", code=2)


@pytest.mark.parametrize("stated_by", [None, "splits", "summary"])
@pytest.mark.parametrize("pred", [MODEL, POOLED, f"{MODEL}/fold_0/validation"])
def test_a_case_that_the_fold_owes_is_an_error(pred, stated_by, run, tmp_path):
    if stated_by == "splits":
        write_splits(tmp_path / "nnUNet_preprocessed/Dataset001_Toy/splits_final.json")
    elif stated_by == "summary":
        for folder in tmp_path.glob(f"{MODEL}/fold_*/validation"):
            write_summary(folder)
    for folder in (POOLED, f"{MODEL}/fold_0/validation"):
        (tmp_path / folder / "toy_3.nii.gz").unlink()
    said = run(pred, "--fold", 0, code=2)
    assert "1 case cannot" in said
    assert "toy_3" in said
    if stated_by and "fold_0" not in pred:
        assert run(pred, "--fold", 1) == EXPECTED[1]


@pytest.mark.parametrize("stated_by", ["splits", "summary"])
def test_a_fold_that_was_moved_is_whole_if_a_file_says_so(stated_by, run, tmp_path):
    own = tmp_path / MODEL / "fold_0/validation"
    for fold in (1, 2):
        shutil.rmtree(f"{MODEL}/fold_{fold}")
    assert "splits_final.json" in run(own, code=2)
    if stated_by == "splits":
        write_splits(tmp_path / "raw/splits_final.json")
    else:
        write_summary(own)
        own = own.rename(tmp_path / "masks")
    assert run(own) == EXPECTED[0]
    assert Calibration.load("c.json").folds == ("0",)


def test_other_truths_are_passed_over_once_every_training_case_is_there(run, tmp_path):
    cohorts.save(tmp_path / "raw/labelsTr/toy_99.nii.gz", PAIRS[0][1])
    assert "toy_99" in run(MODEL, "--fold", "all", code=2)
    (tmp_path / MODEL / "dataset.json").write_text('{"numTraining": 12}')
    assert run(MODEL, "--fold", "all") == EXPECTED["all"]


def test_a_pooled_folder_on_its_own_needs_the_splits(run, tmp_path):
    write_summary(tmp_path / POOLED)
    shutil.move(POOLED, "pooled")
    shutil.rmtree(MODEL)
    assert "splits_final.json" in run("pooled", code=2)
    write_splits(tmp_path / "pooled/splits_final.json")
    assert run("pooled", "--fold", 1) == EXPECTED[1]


def test_an_ensemble_of_configurations_has_their_folds(run, tmp_path):
    name = MODEL.rpartition("/")[2]
    folder = tmp_path / MODEL / f"../ensembles/ensemble___{name}___other___0_1_2"
    shutil.copytree(POOLED, folder)
    assert run(folder.resolve(), "--fold", 0) == EXPECTED[0]
    assert "nnUNetv2_ensemble" in run.said.err
    assert name in run(folder.resolve().parents[1], "--fold", 0, code=2)


@pytest.mark.parametrize("folder", ["segresnet_{}/prediction_validation", "cv/fold{}"])
def test_numbered_folders_are_not_pooled_in_silence(folder, run, tmp_path):
    for fold in range(3):
        shutil.copytree(f"{MODEL}/fold_{fold}/validation", f"work/{folder.format(fold)}")
    for pred in ("work", f"work/{folder.format('*')}/{{case}}.nii.gz"):
        run(pred)
        pred, truth = shlex.split(" ".join(re.findall(r"(\S+) as (?:PRED|TRUTH)", run.said.err)))
        assert run(pred, "--fold", 1, truth=truth) == EXPECTED[1]
    # The folders alone would lose the subjects.
    run(f"work/{folder.format('*')}/{{subject}}.nii.gz")
    assert "the field {fold}" in run.said.err
    run(f"work/{folder.format('{batch}')}/{{case}}.nii.gz")
    assert "warning" not in run.said.err


def test_a_mask_of_a_training_case_is_refused(run, tmp_path):
    write_splits(tmp_path / "raw/splits_final.json")
    shutil.copy(f"{POOLED}/toy_1.nii.gz", f"{MODEL}/fold_0/validation")
    assert "toy_1, which" in run(MODEL, "--fold", 0, code=2)


@pytest.mark.parametrize(("pred", "fold"), [(MODEL, 0), (MODEL, "all"), (f"{MODEL}/fold_0", 0)])
def test_a_patient_in_two_folds_is_refused(pred, fold, run, tmp_path):
    for path in list(tmp_path.rglob("toy_*")):
        number = int(path.name[4:-7])
        path.rename(path.with_name(f"patient{number // 2}_frame{number % 2}.nii.gz"))
    assert "such as patient0 in 0, 1" in run(pred, "--fold", fold, code=2)
    assert run(pred, "--fold", fold, "--independent") == EXPECTED[fold]


def test_folds_that_all_predicted_the_same_cases_owe_them_all(run, tmp_path):
    for fold in range(2):
        shutil.copytree(POOLED, f"new/fold_{fold}", ignore=shutil.ignore_patterns("post*"))
    assert run("new", "--fold", 1) == EXPECTED["all"]
    assert "--members" in run("new", "--fold", "all", code=2)
    (tmp_path / "new/fold_1/toy_4.nii.gz").unlink()
    assert "toy_4" in run("new", "--fold", 1, code=2)


def test_the_texts_say_which_masks_the_margin_is_for(run, cli, tmp_path):
    for fold in range(3):
        cohorts.save(tmp_path / f"new/fold_{fold}/toy_50.nii.gz", cohorts.pair(50 + fold)[1])
    folders = [f"new/fold_{fold}" for fold in range(3)]
    said = cli("calibrate", MODEL, "raw/labelsTr", "--fold", "all", "-o", "all.json").out
    assert "ensemble's mask alone" in cli("apply", "all.json", folders[0], "-o", "o", code=2).err
    applied = cli("apply", "all.json", folders[0], "--members", *folders, "-o", "o").out
    for text in (said, applied):
        assert all(f"-c CONFIGURATION -f {fold}\n" in text for fold in range(3))
    union = np.any([cohorts.pair(50 + fold)[1] == 2 for fold in range(3)], axis=0)
    expected = oracle.grow(union, Calibration.load("all.json").margins["2"])
    assert np.array_equal(cohorts.load("o/toy_50/2.nii.gz"), expected)

    cli("apply", "all.json", folders[0], "--members", "new/fold_{fold}", "-o", "r")
    assert np.array_equal(cohorts.load("r/toy_50/2.nii.gz"), expected)
    shutil.copytree(folders[1], "mean")
    swapped = "--members", "mean", *folders[1:], "-o", "s"
    assert "no member is named after fold 0" in cli("apply", "all.json", "mean", *swapped).err

    run(MODEL, "--fold", 1)
    assert "fold 1's model" in cli("apply", "c.json", "new", "-o", "p").out
    assert "another fold" in cli("apply", "c.json", folders[0], "-o", "q").err
    other = f"{MODEL}/fold_2/validation", "raw/labelsTr"
    assert "the margin is for fold 1" in cli("evaluate", "c.json", *other, code=2).err


def test_a_pattern_does_not_hide_a_patient_in_two_folds(run, tmp_path):
    for path in list(tmp_path.rglob("toy_*")):
        number = int(path.name[4:-7])
        path.rename(path.with_name(f"patient{number // 2}_frame{number % 2}.nii.gz"))
    assert run(MODEL + "/fold_{fold}/validation/{case}", "--fold", 0) == EXPECTED[0]
    assert "the subject patient0 in the folds 0, 1" in run.said.err


def splits_with_a_leak():
    """Fold 1 is trained on toy_4, which it also validates on."""
    splits = []
    for fold in range(3):
        train = [f"toy_{n}" for n in range(12) if n % 3 != fold or n == 4]
        splits.append({"train": train, "val": [f"toy_{n}" for n in range(fold, 12, 3)]})
    return splits


def test_a_split_that_trains_on_its_validation_cases_is_refused(run, tmp_path):
    (tmp_path / "raw/splits_final.json").write_text(json.dumps(splits_with_a_leak()))
    write_table(tmp_path / "t.csv")
    for way in ([MODEL], [POOLED], [None, "--cases", "t.csv"]):
        assert run(*way, "--fold", 0) == EXPECTED[0]
        for fold in (1, "all"):
            said = run(*way, "--fold", fold, code=2)
            assert "fold 1 was trained on 1 of its 4 validation cases, such as toy_4" in said


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize(
    "names",
    [np.array, list, set, lambda names: list(np.array(names))]
    + [partial(np.array, dtype=dtype) for dtype in (object, "S9", ">U9")],
)
def test_pickled_splits_are_read_as_pickle_reads_them(names, protocol, tmp_path):
    splits = splits_with_a_leak()
    stored = [OrderedDict((key, names(split[key])) for key in split) for split in splits]
    stored[1] = dict(stored[1])
    (tmp_path / "splits_final.pkl").write_bytes(pickle.dumps(stored, protocol))
    expected = {str(n): (set(s["train"]), set(s["val"])) for n, s in enumerate(splits)}
    assert read_splits(tmp_path / "splits_final.pkl") == expected


def test_the_splits_that_python_2_pickled(tmp_path):
    """Its OrderedDict takes a list of pairs, and its strings are bytes."""
    pairs = b"(l(lS'train'\na(lS'a'\naS'b'\naaa(lS'val'\na(lS'c'\naaa"
    content = b"(lccollections\nOrderedDict\n(" + pairs + b"tRa."
    assert pickle.loads(content) == [{"train": ["a", "b"], "val": ["c"]}]
    (tmp_path / "splits_final.pkl").write_bytes(content)
    assert read_splits(tmp_path / "splits_final.pkl") == {"0": ({"a", "b"}, {"c"})}


def test_a_pickle_is_never_run_and_one_that_cannot_be_read_is_named(run, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    whole = pickle.dumps([{"train": MakesAFolder(), "val": ["toy_0"]}])
    for content in (whole, whole[:40], b""):
        (tmp_path / "raw/splits_final.pkl").write_bytes(content)
        assert run(MODEL, "--fold", 0) == EXPECTED[0]
        assert run.said.err.count("splits_final.pkl: cannot be read") == 1
    assert not (tmp_path / "made").exists()


OLD_MODEL = "results/nnUNet/3d_fullres/Task001_Toy/nnUNetTrainerV2__nnUNetPlansv2.1"
OLD_ENSEMBLE = (
    "results/nnUNet/ensembles/Task001_Toy/ensemble_3d_fullres__nnUNetTrainerV2__nnUNetPlansv2.1--"
    "2d__nnUNetTrainerV2__nnUNetPlansv2.1/ensembled_raw"
)


@pytest.fixture
def version_1(tmp_path):
    """The same folds as nnU-Net 1.7.1 leaves them, and pooled once more under another name."""
    for number, (pred, _) in enumerate(PAIRS):
        own = [f"fold_{number % 3}/validation_raw", "all/validation_raw", "wiqu"]
        for folder in (*own, "cv_niftis_raw", "cv_niftis_postprocessed"):
            cohorts.save(tmp_path / OLD_MODEL / folder / f"toy_{number}.nii.gz", pred)
    shutil.copytree(f"{OLD_MODEL}/wiqu", OLD_ENSEMBLE)


@pytest.mark.usefixtures("version_1")
@pytest.mark.parametrize(
    ("pred", "warning"),
    [
        (OLD_MODEL, None),
        (f"{OLD_MODEL}/cv_niftis_raw", None),
        (f"{OLD_MODEL}/wiqu", None),
        (f"{OLD_MODEL}/cv_niftis_postprocessed", "chose this postprocessing"),
        (OLD_ENSEMBLE, "mean of two configurations"),
    ],
)
def test_the_folds_of_version_1_are_never_pooled_unasked(pred, warning, run):
    assert "--fold all" in run(pred, code=2)
    assert run(pred, "--fold", 1) == EXPECTED[1]
    assert warning in run.said.err if warning else "warning" not in run.said.err


@pytest.mark.usefixtures("version_1")
def test_other_masks_beside_the_folds_are_not_taken_for_theirs(run, tmp_path):
    assert "trained on these very cases" in run(f"{OLD_MODEL}/all/validation_raw", code=2)
    others = cohorts.pairs(12, first=50)
    for number, (pred, _) in enumerate(others):
        cohorts.save(tmp_path / OLD_MODEL / f"wiqu/toy_{number}.nii.gz", pred)
    run(f"{OLD_MODEL}/wiqu", "--fold", 1)
    assert "but other masks" in run.said.err
    # Held-out cases, whose numbers start anew.
    for number, (pred, truth) in enumerate(others[:8]):
        cohorts.save(tmp_path / OLD_MODEL / f"test/toy_{number}.nii.gz", pred)
        cohorts.save(tmp_path / f"labelsTs/toy_{number}.nii.gz", truth)
    assert run(f"{OLD_MODEL}/test", truth="labelsTs") == oracle.margins(others[:8], alpha=0.25)


@pytest.mark.usefixtures("version_1")
def test_a_moved_folder_of_version_1_has_its_summary_and_its_pickle(run, tmp_path):
    folder = tmp_path / OLD_MODEL / "cv_niftis_raw"
    scored = [{"test": str(path)} for path in folder.iterdir()]
    (folder / "summary.json").write_text(json.dumps({"results": {"all": scored}}))
    shutil.move(folder, "moved")
    shutil.rmtree("results")
    assert "splits_final.pkl" in run("moved", code=2)
    (tmp_path / "moved/splits_final.pkl").write_bytes(pickle.dumps(splits_with_a_leak()))
    assert run("moved", "--fold", 0) == EXPECTED[0]
    assert "fold 1 was trained on" in run("moved", "--fold", 1, code=2)
