"""Members and review give one answer from folders, tables, Python, MONAI engines and overlays."""

import csv
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from monai.data import DataLoader, Dataset
from monai.engines import EnsembleEvaluator
from monai.transforms import AsDiscreted, Compose, LoadImaged

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalDilation,
    ConformalDilationd,
    ConsemaError,
    ConsemaWarning,
    SaveConformalMasksd,
    calibrate,
    evaluate,
)
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here

COUNT = 16
NAMES = [f"case{index:02d}" for index in range(COUNT)]
LEVELS = {"alpha": 0.2, "review": 0.25}
FLAGS = "--alpha", 0.2, "--review", 0.25


def masks_of(index):
    """The prediction, two members and the truth."""
    pred, truth = cohorts.pair(index)
    return pred, cohorts.pair(100 + index)[1], np.roll(pred, index % 3, axis=1), truth


def ensemble(index, value):
    masks = np.stack(masks_of(index)[:3]) == value
    union, common = masks.any(axis=0), masks.all(axis=0)
    return union, common, 1 - common.sum() / union.sum()


def expected(value):
    """The limit and the margin."""
    unions, _, doubts = zip(*(ensemble(index, value) for index in range(COUNT)), strict=True)
    limit = oracle.quantile(doubts, 0.25)
    scores = [
        oracle.score(unions[i], masks_of(i)[3] == value)
        for i in range(COUNT)
        if doubts[i] < limit - 1e-9
    ]
    return limit, oracle.quantile(scores, 0.2)


def expected_mask(index, value):
    (limit, margin), (union, _, doubt) = expected(value), ensemble(index, value)
    return oracle.grow(union, margin) if doubt < limit - 1e-9 else None


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, name in enumerate(NAMES):
        for folder, mask in zip(
            ("pred", "fold_1", "fold_2", "truth"), masks_of(index), strict=True
        ):
            # One member is stored the other way round, as another tool might.
            flip = np.array([[-1, 0, 0, 21], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
            turned = (mask[::-1], cohorts.AFFINE @ flip) if folder == "fold_2" else (mask,)
            cohorts.save(tmp_path / folder / f"{name}.nii.gz", *turned)
    return tmp_path


@pytest.fixture
def calibration(root, cli):
    cli("calibrate", "pred", "truth", "-o", "c.json", *FLAGS, "--members", "fold_1", "fold_2")
    return Calibration.load("c.json")


def files(*folders):
    return [tuple(f"{folder}/{name}.nii.gz" for folder in folders) for name in NAMES]


def read_csv(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def assert_written(out):
    in_review = set()
    for index, name in enumerate(NAMES):
        for value in (1, 2):
            path, mask = out / name / f"{value}.nii.gz", expected_mask(index, value)
            assert not path.exists() if mask is None else np.array_equal(cohorts.load(path), mask)
            in_review |= {(name, str(value))} if mask is None else set()
    lines = read_csv(out / "review.csv")
    assert {(line["case"], line["label"]) for line in lines} == in_review != set()
    doubts = [float(line["doubt"]) for line in lines]
    assert doubts == sorted(doubts, reverse=True)


def test_folders_columns_and_python_agree_with_the_oracle(calibration, root, cli):
    for value in (1, 2):
        assert (
            calibration.review_limits[str(value)],
            calibration.margins[str(value)],
        ) == pytest.approx(expected(value))
    (root / "t.csv").write_text(
        "\n".join(["pred,truth,A,B", *map(",".join, files("pred", "truth", "fold_1", "fold_2"))])
    )
    cli("calibrate", "--cases", "t.csv", "-o", "t.json", *FLAGS, "--members", "a", "fold_2")
    assert Calibration.load("t.json") == calibration
    for members in (["fold_1", "fold_2"], files("fold_1", "fold_2")):
        assert calibrate(files("pred", "truth"), members=members, **LEVELS) == calibration


def test_apply_withholds_what_is_in_review_and_says_so(calibration, root, cli):
    arguments = (
        "apply",
        "c.json",
        "pred",
        "-o",
        "out",
        "--members",
        "fold_1",
        "fold_2",
        "--table",
        "t.csv",
    )
    for name in NAMES:
        cohorts.save(root / "out" / name / "1.nii.gz", cohorts.pair(0)[0])
    assert "Sent to review" in cli(*arguments, "--overwrite").out
    assert_written(root / "out")
    rows = read_csv("t.csv")
    assert len(rows) == 2 * COUNT
    for row in rows:
        index, value = NAMES.index(row["case"]), int(row["label"])
        mask = expected_mask(index, value)
        assert float(row["predicted_volume"]) == pytest.approx(27 * np.prod(cohorts.SPACING) / 1000)
        assert float(row["doubt"]) == pytest.approx(ensemble(index, value)[2])
        assert (row["review"], row["grown_voxels"]) == (
            ("True", "") if mask is None else ("False", str(mask.sum()))
        )

    (root / "out/review.csv").unlink()
    assert f"Already done: {COUNT}" in cli(*arguments, "--resume").out
    assert read_csv("t.csv") == rows
    cli(
        "apply",
        "c.json",
        "pred/case00.nii.gz",
        "-o",
        "out",
        "--members",
        "fold_1",
        "fold_2",
        "--overwrite",
    )
    assert_written(root / "out")
    cohorts.save(root / "fold_1/case03.nii.gz", cohorts.pair(7)[1])
    assert f"Already done: {COUNT - 1}" in cli(*arguments, "--resume").out


def test_a_reviewers_notes_are_kept(calibration, root, cli):
    arguments = "apply", "c.json", "pred", "-o", "out", "--members", "fold_1", "fold_2"
    cli(*arguments)
    (root / "out/review.csv").write_text("case,label,doubt,note\ncase01,1,0.9,fine\n")
    assert "has been edited" in cli(*arguments, "--resume").err
    assert "fine" in next((root / "out").glob("review-edited-*")).read_text()
    assert_written(root / "out")


def test_evaluate_counts_the_accepted_cases(calibration):
    with pytest.warns(ConsemaWarning, match="calibration cases"):
        result = evaluate(
            calibration, files("pred", "truth"), members=["fold_1", "fold_2"]
        ).to_dict()["labels"]["2"]
    accepted = {i: mask for i in range(COUNT) if (mask := expected_mask(i, 2)) is not None}
    assert (result["n"], result["n_review"]) == (len(accepted), COUNT - len(accepted))
    assert result["coverage"] == pytest.approx(
        np.mean([oracle.covers(mask, masks_of(i)[3] == 2) for i, mask in accepted.items()])
    )
    assert result["added"] == pytest.approx(
        np.mean([mask.sum() - 27 for mask in accepted.values()])
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("apply c.json pred -o out", "2 members, but there are 0"),
        ("apply c.json pred -o out --members fold_1", "but there are 1"),
        ("apply c.json pred -o out --members fold_1 fold_1", "given twice"),
        ("apply c.json pred -o out --members fold_1 pred", "given twice"),
        (
            "apply c.json pred -o fold_1 --members fold_1 fold_2 --table fold_1/case00.nii.gz "
            "--overwrite",
            "is an input",
        ),
        ("evaluate c.json pred truth", "2 members, but there are 0"),
        ("calibrate pred truth -o x.json --members truth", "is the truth"),
        ("calibrate pred truth -o x.json --review 0.2", "--members"),
        ("calibrate pred truth -o x.json --review 0.2 --threshold 0.5", "--doubt"),
        ("calibrate pred truth -o x.json --review 0.2 --doubt d", "--cases"),
        ("calibrate pred truth -o x.json --review 0.01 --members fold_1", "at least 99 cases"),
        ("calibrate pred truth -o x.json --found-lesions --side inner", "covering the truth"),
    ],
)
def test_what_no_proof_covers_is_refused(arguments, words, calibration, cli, root):
    assert words in cli(*arguments.split(), code=2).err
    assert not list(root.glob("out/**/*.nii.gz"))


def test_a_missing_member_stops_the_run(root, cli):
    (root / "fold_2/case05.nii.gz").unlink()
    assert (
        "case05"
        in cli(
            "calibrate", "pred", "truth", "-o", "x.json", "--members", "fold_1", "fold_2", code=2
        ).err
    )


def test_a_core_shrinks_from_what_all_share(root):
    calibration = calibrate(
        files("pred", "truth"), members=["fold_1", "fold_2"], side="both", tau=0.8, alpha=0.5
    )
    pred, *members, _ = (mask[None] for mask in masks_of(3))
    union, common, _ = ensemble(3, 1)
    sets, margin = ConformalDilation(calibration)(pred, members=members), calibration.margins["1"]
    assert np.array_equal(sets[0], oracle.grow(union, margin))
    assert np.array_equal(sets[2], oracle.erode(common, margin))


def test_memory_does_not_grow_with_the_members(tmp_path):
    mask = np.zeros((128, 128, 64), np.uint8)
    mask[14:-14, 4:-4, 4:-4] = 1
    paths = [
        cohorts.save(tmp_path / f"m{index}/a.nii.gz", np.roll(mask, index and 1 + index % 2, 0))
        for index in range(14)
    ]

    def peak(members):
        tracemalloc.start()
        calibrate([paths[:2]], members=[paths[2 : 2 + members]], alpha=0.5)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(4)
    assert peak(12) < peak(4) + mask.nbytes / 2


class Channel(torch.nn.Module):
    """A network whose answer lies ready in one channel of the image."""

    def __init__(self, index):
        super().__init__()
        self.index = index

    def forward(self, image):
        return torch.cat([(image[:, [self.index]] == value).float() for value in range(3)], dim=1)


def run_ensemble(root, *steps, **options):
    items = [
        {
            "image": cohorts.save(
                root / f"images/{name}.nii.gz", np.stack(masks_of(index)[:3], -1)
            ),
            "label": f"truth/{name}.nii.gz",
        }
        for index, name in enumerate(NAMES)
    ]
    loader = DataLoader(
        Dataset(items, LoadImaged(["image", "label"], ensure_channel_first=True)), batch_size=3
    )
    keys = ["pred", "b", "c"]
    postprocessing = Compose([AsDiscreted(keys, argmax=True), *steps])
    EnsembleEvaluator(
        "cpu",
        loader,
        [Channel(i) for i in range(3)],
        keys,
        postprocessing=postprocessing,
        **options,
    ).run()


@pytest.mark.parametrize("members", [["b", "c"], ["fold_1", "c"]], ids=["keys", "a folder"])
def test_an_ensemble_evaluator_calibrates_grows_and_saves(members, calibration, root):
    handler, seen = ConformalCalibrationHandler(members=members, **LEVELS), []
    run_ensemble(root, val_handlers=[handler])
    assert replace(handler.calibration, grids=calibration.grids) == calibration

    grow = ConformalDilationd("pred", calibration, new_keys="set", members=members)
    save = SaveConformalMasksd("pred", calibration, output_dir="out", members=members)
    run_ensemble(root, grow, save, lambda data: seen.append(data) or data)
    assert_written(root / "out")
    for index, data in enumerate(seen):
        masks = {str(value): expected_mask(index, value) for value in (1, 2)}
        in_review = [label for label, mask in masks.items() if mask is None]
        assert (data["set_review"], data["set"].meta["conformal_review"]) == (
            in_review,
            ", ".join(in_review),
        )
        for channel, mask in zip(data["set"].numpy(), masks.values(), strict=True):
            assert channel.all() if mask is None else np.array_equal(channel, mask)


def test_the_transforms_refuse_other_inputs_than_were_calibrated(calibration):
    pred = masks_of(0)[0][None]
    for options, words in [
        ({}, "there are 0"),
        ({"members": ["pred", "b"]}, "prediction itself"),
        ({"members": ["b", "lost"]}, "neither a key"),
    ]:
        with pytest.raises(ConsemaError, match=words):
            ConformalDilationd("pred", calibration, **options)({"pred": pred, "b": pred.copy()})
    with pytest.warns(ConsemaWarning, match="sent to review"):
        assert ConformalDilation(calibration)(pred, members=[0 * pred, pred]).all()


# The second network is shifted on purpose, which spoils the mean of the two.
@pytest.mark.filterwarnings("ignore:.*do not touch")
def test_the_overlays_of_an_ensemble_bundle(tmp_path, cli):
    kind = zoo.Kind(
        [
            zoo.step("MeanEnsembled", ["p0", "p1"], output_key="pred"),
            zoo.SOFTMAX,
            zoo.ARGMAX,
            zoo.saver(),
        ],
        [],
    )
    config = zoo.config_of(kind)
    config["shifted"] = (
        "$torch.nn.Sequential(@network, torch.nn.ReplicationPad3d((0, 0, 2, -2, 0, 0)))"
    )
    del config["evaluator"]["network"]
    config["evaluator"] |= {
        "_target_": "EnsembleEvaluator",
        "networks": ["@network", "@shifted"],
        "pred_keys": ["p0", "p1"],
    }
    root = zoo.write_bundle(tmp_path / "bundle", kind, config)
    for command in printed_commands(cli("bundle", root).out, *zoo.write_data(tmp_path, kind)):
        run_here(command)

    def union(index):
        image = cohorts.pair(index)[0]
        shifted = np.pad(image, [(0, 0), (2, 0), (0, 0)], "edge")[:, :-2]
        return (
            (image == 1)
            | (shifted == 1)
            | (cohorts.load(root / f"eval/case{index:02d}.nii.gz") == 1)
        )

    scores = sorted(oracle.score(union(index), cohorts.pair(index)[1] == 1) for index in range(10))
    assert list(Calibration.load(root / "models/conformal.json").scores["head"]) == scores
    assert np.array_equal(
        cohorts.load(root / "eval_conformal/case04/head.nii.gz"), oracle.grow(union(4), scores[-1])
    )


@pytest.mark.parametrize("source", ["column", "probabilities"])
@pytest.mark.filterwarnings("ignore:.*identical, voxel for voxel")
def test_the_overlays_review_by_a_table_or_by_probabilities(source, tmp_path, cli):
    kind = zoo.Kind([zoo.SOFTMAX, zoo.ARGMAX, zoo.saver()], [], layer=([0, 8, 16], [0, -4, -16]))
    root, sizes = (
        zoo.write_bundle(tmp_path / "bundle", kind),
        np.random.default_rng(0).permutation(12),
    )
    cases = [(np.zeros((30, 6, 4), np.uint8),) * 2 for _ in sizes]
    for (image, _), size in zip(cases, sizes, strict=True):
        image[2 : 5 + size, 2:4, 1:3] = 1
    commands = printed_commands(cli("bundle", root).out, *cohorts.write_cohort(tmp_path, cases))
    (tmp_path / "d.csv").write_text(
        "case,risk\n" + "".join(f"case{i:02d},{-size}\n" for i, size in enumerate(sizes))
    )
    shared = ["--conformal_cases", tmp_path / "d.csv", "--conformal_doubt", "risk"] * (
        source == "column"
    )
    run_here(
        [
            *commands[0],
            *shared,
            "--conformal_review",
            0.2,
            "--conformal_alpha",
            0.2,
            "--conformal_labels",
            "[1]",
        ]
    )
    run_here([*commands[1], *shared])
    assert json.loads((root / "models/conformal.json").read_text())["doubt_source"] == source
    # The smallest masks are the most doubtful, either way.
    reviewed = [line["case"] for line in read_csv(root / "eval_conformal/review.csv")]
    assert reviewed == [f"case{index:02d}" for index in np.argsort(sizes)[:2]]
    assert len(list(root.glob("eval_conformal/*.nii.gz"))) == 10


@pytest.mark.parametrize("member", ["label", "truth"])
def test_the_truth_is_no_member_in_the_handler_either(member, root):
    with pytest.raises(ConsemaError, match="be a member too"):
        run_ensemble(root, val_handlers=[ConformalCalibrationHandler(members=[member])])


def test_a_copy_of_the_prediction_is_warned_of():
    mask = np.pad(np.ones((40, 40), np.uint8), 5)
    with pytest.warns(ConsemaWarning, match="equals the prediction"):
        calibrate([(mask, mask.copy())], members=[[mask.copy()]], alpha=0.5)
