"""Masks whose voxels show that they do not belong together, and the advice that is given."""

import json
import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monai_consema import (
    ConformalMarginCalibrator,
    ConsemaError,
    calibrate,
    evaluate,
    monitor,
    study,
)
from monai_consema.cli import main
from monai_consema.report import write_report
from tests import cohorts, oracle, structure_sets
from tests.series import write_series
from tests.warned import warnings_of


def pair(seed):
    """Three boxes of unlike sizes, off the image's centre. Each truth is 1 to 3 voxels longer."""
    rng = np.random.default_rng(seed)
    pred, truth = np.zeros((2, 40, 30, 8), np.uint8)
    # No two seeds give the same masks.
    length, top = 7 + seed % 10, 4 + seed // 10
    for value, (x, width) in enumerate([(1, 5), (8, 7), (17, 9)], start=1):
        pred[x : x + width, 1:length, 1:top] = value
        truth[x : x + width, 1 : length + rng.integers(1, value + 1), 1:top] = value
    return pred, truth


PAIRS = [pair(seed) for seed in range(10)]
MARGINS = oracle.margins(PAIRS, values=(1, 2, 3))


def with_values(mask, values):
    return np.array([0, *values], np.uint8)[mask]


def advice_in(said):
    """The flags that end a warning or an error."""
    (line,) = [line for line in said.splitlines() if "pass --" in line and "If it agrees" in line]
    return shlex.split(line.partition("If it agrees, pass ")[2])


def test_the_mean_dice_is_in_the_summaries_the_files_and_the_report(calibrated, cli, tmp_path):
    missed = (0 * PAIRS[0][0], PAIRS[0][1])
    neither = (with_values(PAIRS[1][0], [0, 2, 3]), with_values(PAIRS[1][1], [0, 2, 3]))
    pairs = [*map(pair, range(20, 40)), missed, neither]
    cohorts.write_cohort(tmp_path, pairs)
    calibration, expected = calibrated(), oracle.mean_dice(pairs, 1)
    assert f" {expected:.2f} " in calibrated.said.out
    assert calibration.to_dict()["labels"][0]["mean_dice"] == pytest.approx(expected, abs=1e-6)

    new = cohorts.write_cohort(tmp_path / "new", PAIRS[2:])
    out = cli("evaluate", tmp_path / "c.json", *new, "--json", tmp_path / "e.json").out
    expected = oracle.mean_dice(PAIRS[2:], 3)
    assert f" {expected:.2f} " in out
    numbers = json.loads((tmp_path / "e.json").read_text())["labels"]["3"]
    assert numbers["mean_dice"] == pytest.approx(expected)


def test_the_report_has_the_mean_dice(tmp_path):
    new = [pair(seed) for seed in range(20, 24)]
    write_report(evaluate(calibrate(PAIRS, labels=[3]), new), tmp_path / "r.html")
    assert f">{oracle.mean_dice(new, 3):.2f}<" in (tmp_path / "r.html").read_text()


def test_ignored_voxels_do_not_lower_the_dice():
    pairs = [(pred, truth.copy()) for pred, truth in PAIRS]
    for _, truth in pairs:
        truth[:, :4] = 9
    entry = calibrate(pairs, labels=[1], ignore=[9], background=0).to_dict()["labels"][0]
    expected = oracle.mean_dice([(pred[:, 4:], truth[:, 4:]) for pred, truth in pairs], 1)
    assert entry["mean_dice"] == pytest.approx(expected, abs=1e-6)


def accumulated(pairs):
    calibrator = ConformalMarginCalibrator()
    calibrator.accumulate(*([mask[None] for mask in side] for side in zip(*pairs, strict=True)))
    return calibrator.calibrate()


def calibration_for(pairs):
    labels = np.unique(pairs[0][1])[1:].tolist()
    return calibrate([pair(seed) for seed in range(20, 30)], labels=labels)


WAYS_IN = {
    "calibrate": lambda pairs: calibrate(pairs, axis_order="same"),
    "evaluate": lambda pairs: evaluate(calibration_for(pairs), pairs, axis_order="same"),
    "monitor": lambda pairs: monitor(calibration_for(pairs), pairs, axis_order="same"),
    "study": lambda pairs: study(pairs, alpha=0.3, runs=1, axis_order="same"),
}
FAULTS = {
    "mirrored along its second axis": [(pred[:, ::-1], truth) for pred, truth in PAIRS],
    "mirrored along its first axis": [(pred[::-1] == 3, truth == 3) for pred, truth in PAIRS],
    "identical": [(truth == 1, truth == 1) for _, truth in PAIRS],
    "in 3 of 10 cases": [(truth, truth) for _, truth in PAIRS[:3]] + PAIRS[3:],
    "do not touch": [(np.roll(pred == 1, 4, 0), truth == 1) for pred, truth in PAIRS],
    "--truth-labels 1=2 2=1 3=3": [(pred, with_values(truth, [2, 1, 3])) for pred, truth in PAIRS],
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_gets_one_warning(fault, way):
    pairs = [(np.uint8(pred), np.uint8(truth)) for pred, truth in FAULTS[fault]]
    (warning,) = warnings_of(lambda: WAYS_IN[way](pairs))
    assert fault in warning


def test_the_calibrator_warns_too():
    (warning,) = warnings_of(lambda: accumulated(FAULTS["--truth-labels 1=2 2=1 3=3"]))
    assert "--truth-labels 1=2 2=1 3=3" in warning


def test_a_model_that_is_merely_poor_gets_no_warning():
    """It finds a third of each structure, and in three cases nothing of it."""
    pairs = []
    for number, (pred, truth) in enumerate(PAIRS):
        pred = np.roll(pred, 15, 1) if number < 3 else pred * (np.arange(30) < 4)[:, None]
        pairs.append((pred, truth))
    assert oracle.mean_dice(pairs, 1) < 0.3
    assert not warnings_of(lambda: calibrate(pairs))


def test_a_core_that_is_drawn_too_small_is_not_taken_for_another_numbering():
    radius = np.linalg.norm(np.indices((60, 60)) - 30, axis=0)

    def rings(core, whole):
        return np.select([radius < core, radius < whole], [2, 1]).astype(np.uint8)

    pairs = [(rings(8, 21 + n / 4), rings(18, 22 + n / 4)) for n in range(10)]
    assert oracle.mean_dice([(pred > 0, truth == 2) for pred, truth in pairs], 1) > 0.7
    assert not warnings_of(lambda: calibrate(pairs))


def test_paired_organs_that_are_mirrored_may_be_either():
    pairs = []
    for pred, truth in PAIRS:
        pred, truth = (np.uint8(m == 2) + 2 * np.uint8(m == 2)[::-1] for m in (pred, truth))
        pairs.append((pred[::-1], truth))
    turned, renumbered = warnings_of(lambda: calibrate(pairs, axis_order="same"))
    assert "mirrored along its first axis" in turned
    assert "and their orientation" in renumbered


def test_some_truths_in_another_numbering_do_not_drop_out_in_silence():
    pairs = [(np.uint8(p == 3), np.uint8(t == 3) * 6) for p, t in PAIRS]
    pairs.append(tuple(np.uint8(mask == 3) for mask in pair(21)))
    (warning,) = warnings_of(lambda: calibrate(pairs, truth_labels={1: 6}))
    assert (
        "label 1 is missing in pair 10, where its prediction fits the ground truth's 1" in warning
    )
    assert len(calibrate(pairs, truth_labels={1: [1, 6]}).scores["1"]) == 11


def test_a_value_of_a_union_that_no_truth_holds():
    (warning,) = warnings_of(lambda: calibrate(PAIRS, truth_labels={3: [3, 9]}))
    assert "no ground truth holds: 9. They hold 1, 2, 3" in warning


@settings(max_examples=15)
@given(
    st.permutations([1, 2, 3, 0]).filter(lambda values: values[:3] != [1, 2, 3]),
    st.permutations([1, 2, 3, 6, 7]).filter(lambda values: values[:3] != [1, 2, 3]),
)
def test_following_the_advice_pairs_each_value_with_its_own(tmp_path_factory, ours, theirs):
    ours, theirs = ours[:3], theirs[:3]
    if ours == theirs:
        return
    pairs = [(with_values(pred, ours), with_values(truth, theirs)) for pred, truth in PAIRS]
    said = "\n".join(warnings_of(lambda: calibrate(pairs)))
    if all(our in (0, their) for our, their in zip(ours, theirs, strict=True)):
        assert "If it agrees" not in said
        return
    root = tmp_path_factory.mktemp("advice")
    folders = cohorts.write_cohort(root, pairs)
    assert main(["calibrate", *folders, "-o", root / "c", "--workers", "1", *advice_in(said)]) == 0
    margins = {
        entry["name"]: entry["margin"] for entry in json.loads((root / "c").read_text())["labels"]
    }
    assert margins == {str(our): m for our, m in zip(ours, MARGINS.values(), strict=True) if our}


def test_the_advice_joins_the_parts_of_a_structure(calibrated, tmp_path):
    pairs = [(with_values(pred, [0, 1, 1]), with_values(truth, [1, 4, 5])) for pred, truth in PAIRS]
    cohorts.write_cohort(tmp_path, pairs)
    calibrated("--labels", "kidneys=1")
    expected = oracle.quantile([oracle.score(pred > 1, truth > 1) for pred, truth in PAIRS])
    assert calibrated(*advice_in(calibrated.said.err)).margins == {"kidneys": expected}
    assert "warning" not in calibrated.said.err


def test_where_only_the_truths_name_their_labels_those_names_hold(calibrated, tmp_path):
    pairs = [(with_values(pred, [2, 1, 3]), truth) for pred, truth in PAIRS]
    _, truth = cohorts.write_cohort(tmp_path, pairs)
    (truth / "dataset.json").write_text(json.dumps({"labels": {"a": 1, "b": 2, "c": 3}}))
    calibrated("--labels", "a", "b")
    followed = calibrated(*advice_in(calibrated.said.err))
    assert followed.margins == {"a": MARGINS["1"], "b": MARGINS["2"]}
    assert followed.labels == {"a": (2,), "b": (1,)}


@pytest.mark.parametrize("rim", [3, 4])
def test_nested_regions_in_another_numbering(rim, calibrated, tmp_path):
    """A small centre, a thin rim and a wide halo, each of which overlaps its neighbour."""
    radius = np.linalg.norm(np.indices((40, 40)) - 19, axis=0)

    def rings(more, values):
        return np.select([radius < r + more for r in (2.5, 6, 15)], values).astype(np.uint8)

    pairs = [(rings(0, [2, 3, 1]), rings(0.3 + n / 8, [1, rim, 2])) for n in range(10)]
    pred, _ = cohorts.write_cohort(tmp_path, pairs)
    regions = {"whole": [1, 2, 3], "core": [2, 3], "rim": [3]}
    (pred / "dataset.json").write_text(json.dumps({"labels": regions}))
    calibrated()
    assert ("does not declare: 4." in calibrated.said.err) == (rim == 4)
    flags = advice_in(calibrated.said.err)
    assert flags[-3:] == [f"whole=1+2+{rim}", f"core=1+{rim}", f"rim={rim}"]
    scores = [oracle.score(pred > 1, np.isin(truth, [1, rim])) for pred, truth in pairs]
    assert calibrated(*flags).margins["core"] == oracle.quantile(scores)
    assert "warning" not in calibrated.said.err


def test_the_advice_takes_names_that_hold_a_plus(calibrated, tmp_path):
    pairs = [(pred, with_values(truth, [2, 1, 3])) for pred, truth in PAIRS]
    pred, _ = cohorts.write_cohort(tmp_path, pairs)
    (pred / "dataset.json").write_text(json.dumps({"labels": {"a": 1, "PTV+5": 2, "c": 3}}))
    calibrated()
    followed = calibrated(*advice_in(calibrated.said.err))
    assert followed.margins == dict(zip(["a", "PTV+5", "c"], MARGINS.values(), strict=True))


def test_swapped_names(calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        for value, (ours, theirs) in enumerate([("lens", "eye"), ("eye", "lens")], start=1):
            cohorts.save(tmp_path / f"pred/c{number}/{ours}.nii.gz", np.uint8(pred == value))
            cohorts.save(tmp_path / f"truth/c{number}/{theirs}.nii.gz", np.uint8(truth == value))
    calibrated()
    followed = calibrated(*advice_in(calibrated.said.err))
    assert followed.margins == {"lens": MARGINS["1"], "eye": MARGINS["2"]}


def test_a_value_that_the_truths_dataset_json_lacks(calibrated, tmp_path):
    pairs = [(pred % 2, with_values(truth, [1, 7, 1])) for pred, truth in PAIRS]
    _, truth = cohorts.write_cohort(tmp_path, pairs)
    (truth / "dataset.json").write_text(json.dumps({"labels": {"0": "background", "1": "a"}}))
    calibrated("--labels", "a")
    assert f"{truth / 'dataset.json'} does not declare: 7." in calibrated.said.err
    calibrated("--labels", "a", "--ignore", "7")
    assert "warning" not in calibrated.said.err


@pytest.mark.parametrize("pred_is_named", [True, False])
def test_a_models_roi_that_stayed_in_the_structure_set(pred_is_named, calibrated, tmp_path):
    pairs = []
    for number in range(10):
        drawn, corrected = np.zeros((2, *cohorts.SHAPE), np.uint8)
        drawn[2:12, 2 : 6 + number, 2:6] = corrected[3 : 13 + number % 3, 2 : 6 + number, 2:6] = 1
        pairs.append((drawn, corrected))
        series = write_series(tmp_path / f"truth/p{number}", patient=f"p{number}")
        rois = {"AI": structure_sets.squares(drawn), "Heart": structure_sets.squares(corrected)}
        structure_sets.write(series / "set.dcm", rois, series)
        if pred_is_named:
            structure_sets.write(tmp_path / f"pred/p{number}.dcm", {"AI": rois["AI"]}, series)
        else:
            cohorts.save(tmp_path / f"pred/p{number}.nii.gz", drawn)
    flags = ["--images", tmp_path / "truth", "--side", "inner", "--labels", "heart=Heart+AI+1"]
    assert calibrated(*flags).margins == {"heart": 0}
    assert "in 10 of 10 ground truths, AI is the same as the prediction" in calibrated.said.err
    advice = shlex.split(calibrated.said.err.partition("ground truth: pass ")[2])
    expected = calibrate(pairs, side="inner").margins["1"]
    assert calibrated(*flags, *advice).margins["heart"] == expected > 0
    assert "warning" not in calibrated.said.err


def test_the_values_that_are_offered_for_names_were_tried(calibrated, tmp_path):
    names = [["Heart", "Cor"], ["Lung+5"] * 2, ["Body"] * 2]
    for number, (pred, truth) in enumerate(PAIRS):
        cohorts.save(tmp_path / f"pred/c{number}.nii.gz", with_values(pred, [9, 4, 0]))
        for value, spellings in enumerate(names, start=1):
            path = tmp_path / f"truth/c{number}/{spellings[number % 2]}.nii.gz"
            cohorts.save(path, np.uint8(truth == value))
    said = calibrated.refused("--labels", "heart=Heart+Cor", "lung=Lung\\+5", "Body")
    assert "no value fits Body" in said
    followed = calibrated(*shlex.split(said.partition("these values fit: ")[2]))
    assert followed.margins == {"heart": MARGINS["1"], "lung": MARGINS["2"]}


def test_no_value_is_offered_where_none_fits(calibrated, tmp_path):
    for number, (pred, truth) in enumerate(PAIRS):
        cohorts.save(tmp_path / f"pred/c{number}.nii.gz", np.uint8(pred == 3))
        for value, name in enumerate(["lens", "eye"], start=1):
            cohorts.save(tmp_path / f"truth/c{number}/{name}.nii.gz", np.uint8(truth == value))
    assert calibrated.refused().rstrip().endswith("as NAME=VALUE in --labels")


@pytest.mark.parametrize(
    ("labels", "file"),
    [
        (["Parotid_L", "Parotid_R"], "n1_Parotid_R"),
        (["Parotid_L", "Parotid_R"], "n1_r-parotid_pred"),
        (["Xaza", "Xaza_Rt"], "anna_Xaza_Rt"),
        (["PTV_56", "PTV_70"], "n1_PTV_70"),
    ],
)
def test_a_lone_file_is_the_label_that_it_is_named_after(labels, file, cli, tmp_path):
    calibrate(PAIRS, labels=dict(zip(labels, [1, 3], strict=True))).save(tmp_path / "c.json")
    mask = PAIRS[0][0] == 3
    cohorts.save(tmp_path / f"new/{file}.nii.gz", np.uint8(mask))
    cli("apply", tmp_path / "c.json", tmp_path / "new", "-o", tmp_path / "out")
    first, second = (cohorts.load(*tmp_path.glob(f"out/*/{name}.nii.gz")) for name in labels)
    assert not first.any()
    assert np.array_equal(second, oracle.grow(mask, MARGINS["3"]))


def test_a_lone_file_of_a_part_that_no_label_names(tmp_path):
    path = cohorts.save(tmp_path / "n1_Parotid_R.nii.gz", np.uint8(PAIRS[0][0] == 1))
    truth = cohorts.save(tmp_path / "truth/n1_Parotid_R.nii.gz", np.uint8(PAIRS[0][1] == 1))
    one = calibrate(PAIRS[1:], labels={"Parotid_L": 1})
    said = warnings_of(lambda: evaluate(one, [(path, truth)]))
    assert "is named after the structure Parotid_R, but is read as Parotid_L" in said[0]
    two = calibrate(PAIRS[1:], labels={"Parotid_Lt": 1, "Parotid_Rt": 2})
    with pytest.raises((ConsemaError, Warning), match="is named after the structure Parotid_R"):
        evaluate(two, [(path, truth)])


REAL = {
    "hippocampus": ["pred", "truth"],
    "pancreas": ["pred", "truth"],
    "liver-tumour": ["pred", "truth"],
    "multiorgan": ["pred", "truth"],
    "polyps": ["prob", "truth", "--threshold", "0.5"],
    "head-neck": ["radiographer", "oncologist"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_the_real_data_gets_no_such_warning(name, real_data, cli, tmp_path):
    pred, truth, *flags = REAL[name]
    folders = real_data / name / pred, real_data / name / truth
    said = cli("calibrate", *folders, *flags, "-o", tmp_path / "c.json").err
    assert not any(
        sign in said for sign in ("two sides", "identical", "touch", "declare", "drawing")
    )


def test_mirrored_real_masks_are_noticed_though_they_all_touch(real_data, calibrated, tmp_path):
    paths = sorted((real_data / "hippocampus/pred").iterdir())[:20]
    pairs = [(cohorts.load(p)[::-1], cohorts.load(p.parents[1] / "truth" / p.name)) for p in paths]
    assert all(((pred > 0) & (truth > 0)).any() for pred, truth in pairs)
    cohorts.write_cohort(tmp_path, [(np.uint8(p > 0), np.uint8(t > 0)) for p, t in pairs])
    calibrated()
    assert "mirrored along its first axis" in calibrated.said.err
