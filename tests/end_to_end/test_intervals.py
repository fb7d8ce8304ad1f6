"""The intervals through the commands, the reports, MONAI's engines and a bundle."""

import csv
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch
from ignite.engine import Events
from monai.data import DataLoader, Dataset, decollate_batch
from monai.handlers import from_engine
from monai.transforms import Compose, LoadImaged

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalCropForegroundd,
    ConformalDilationd,
    ConformalMarginCalibrator,
    ConsemaError,
    ConsemaWarning,
    SaveConformalMasksd,
    calibrate,
    evaluate,
    study,
)
from monai_consema.report import plot_intervals
from tests import cohorts, oracle
from tests.bundle import zoo
from tests.bundle.running import printed_commands, run_here
from tests.handlers.engines import dataset, evaluator
from tests.report.pages import Page
from tests.variants import slow

BOTH = ["volume", "dice"]
FLAG = "--intervals", *BOTH
HELD_OUT, NEW = cohorts.pairs(19), cohorts.pairs(10, first=30)
ML = np.prod(cohorts.SPACING) / 1000


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def numbers(row):
    return [float(row[column]) for column in ("volume_low", "volume_high", "dice_low")]


def expected(pred, value, pairs=HELD_OUT, spacing=cohorts.SPACING):
    """The ends of one label's volume interval, and its Dice bound."""
    masks = [(p == value, t == value) for p, t in pairs]
    q = oracle.quantile([oracle.volume_score(*pair, spacing) for pair in masks])
    bound = 1 - oracle.quantile([1 - oracle.dice(*pair) for pair in masks])
    return [*oracle.volume_interval(pred == value, q, spacing), bound]


@pytest.fixture
def folders(tmp_path):
    return cohorts.write_cohort(tmp_path, HELD_OUT), cohorts.write_cohort(tmp_path / "new", NEW)


@pytest.fixture
def file(folders, calibrated, tmp_path):
    calibrated(*FLAG, "--scores", tmp_path / "scores.csv")
    return tmp_path / "c.json"


def test_calibrate_states_each_guarantee_with_an_example(file, calibrated, tmp_path):
    low, high, bound = expected(HELD_OUT[0][0], 2)
    said = calibrated.said.out
    assert "the true volume lies in its interval, with probability at least 90%" in said
    assert f"For label 2, a predicted {27 * ML:.3g} mL means {low:.3g} to {high:.3g} mL." in said
    assert f"a Dice of at least {np.floor(1000 * bound) / 1000:.3f}." in said
    row, (pred, truth) = rows_of(tmp_path / "scores.csv")[0], HELD_OUT[0]
    score = oracle.volume_score(pred == 1, truth == 1, cohorts.SPACING)
    assert float(row["volume_score"]) == pytest.approx(score)
    assert float(row["dice_score"]) == pytest.approx(1 - oracle.dice(pred == 1, truth == 1))


@pytest.mark.parametrize("flags", [[], ["--label-map"], ["--format", "slicer"]])
def test_the_table_has_them_also_after_a_resume(flags, file, folders, cli, tmp_path):
    command = "apply", file, folders[1][1], "-o", tmp_path / "out", *flags
    assert "add --resume --table" in cli(*command).out
    assert "Dice bound: For a new" in cli(*command, "--resume", "--table", tmp_path / "t.csv").out
    rows = rows_of(tmp_path / "t.csv")
    assert len(rows) == 20
    for row in rows:
        mask = NEW[int(row["case"][4:])][1]
        assert numbers(row) == pytest.approx(expected(mask, int(row["label"])))
        assert row["volume_unit"] == "mL"


def test_without_a_spacing_the_table_counts_voxels(cli, tmp_path):
    calibrate(HELD_OUT, intervals=BOTH).save(tmp_path / "c.json")
    pred = NEW[0][0]
    cohorts.save(tmp_path / "pred/a.nii.gz", pred)
    np.save(tmp_path / "pred/b.npy", pred)
    outputs = "-o", tmp_path / "out", "--table", tmp_path / "t.csv"
    result = cli("apply", tmp_path / "c.json", tmp_path / "pred", *outputs)
    assert "a: has a spacing, but the calibration cases had none" in result.err
    with_spacing, _, bare, _ = rows_of(tmp_path / "t.csv")
    low, high, bound = expected(pred, 1, spacing=None)
    assert (numbers(bare), bare["volume_unit"]) == (pytest.approx([low, high, bound]), "")
    assert numbers(with_spacing) == pytest.approx([low * ML, high * ML, bound])


def test_a_case_in_review_gets_them_too(calibrated, cli, tmp_path):
    pairs = [cohorts.soft_pair(seed) for seed in range(19)]
    # The blurrier a map is, the more uncertain.
    pairs = [(p ** (1 + i / 40) / 2 + (p >= 0.5) * 0.4, t) for i, (p, t) in enumerate(pairs)]
    cohorts.write_cohort(tmp_path, [(p.astype("f4"), t) for p, t in pairs])
    calibrated(*FLAG, "--threshold", 0.5, "--review", 0.2)
    outputs = "-o", tmp_path / "out", "--table", tmp_path / "t.csv"
    cli("apply", tmp_path / "c.json", tmp_path / "pred", *outputs)
    rows, spacing = rows_of(tmp_path / "t.csv"), cohorts.SPACING[:2]
    assert [row["review"] for row in rows].count("True") == 4
    doubts = [oracle.soft_uncertainty(p) for p, _ in pairs]
    q = oracle.quantile([oracle.volume_score(p >= 0.5, t, spacing) for p, t in pairs])
    errors = [1 - oracle.dice(p >= 0.5, t) for p, t in pairs]
    q_dice = oracle.quantile(np.divide(errors, doubts))
    for row, (p, _), u in zip(rows, pairs, doubts, strict=True):
        right = [*oracle.volume_interval(p >= 0.5, q, spacing), max(1 - q_dice * u, 0)]
        assert numbers(row) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("flags", [("--threshold", 0.5), ("--family", "blend")])
def test_they_are_for_nnunets_mask_with_the_uncertainty_beside_it(flags, calibrated, cli, tmp_path):
    pairs, dices, volumes = cohorts.pairs(12, values=(1,)), [], []
    for number, (pred, truth) in enumerate(pairs):
        soft = np.float32(0.1 * oracle.grow(pred, 1) + (0.6 + number / 50) * pred)
        # As a postprocessing might, so that the mask is not the thresholded probabilities.
        pred[tuple(np.argwhere(pred)[0])] = 0
        soft_dice = 2 * soft[pred > 0].sum() / (soft.sum() + pred.sum())
        dices.append((1 - oracle.dice(pred, truth)) / (1 - soft_dice))
        volumes.append(oracle.volume_score(pred, truth, cohorts.SPACING))
        (tmp_path / "pred").mkdir(exist_ok=True)
        channels = np.stack([1 - soft.T, soft.T])
        np.savez(tmp_path / f"pred/case{number:02d}.npz", probabilities=channels)
    cohorts.write_cohort(tmp_path, pairs)
    (tmp_path / "pred/dataset.json").write_text('{"labels": {"background": 0, "lesion": 1}}')
    plain, calibration = calibrated(*flags), calibrated(*flags, *FLAG)
    assert calibration.scores == plain.scores
    q = {"volume": oracle.quantile(volumes), "dice": oracle.quantile(dices)}
    assert calibration.interval_quantiles["1"] == pytest.approx(q, rel=1e-5)
    last = tmp_path / "pred/case11.nii.gz"
    found = calibration.intervals(last)["1"]
    assert found["dice_low"] == pytest.approx(1 - q["dice"] * (1 - soft_dice), rel=1e-5)
    assert found["predicted_volume"] == pytest.approx(26 * ML)
    cli("apply", tmp_path / "c.json", last, "-o", tmp_path / "out", "--table", tmp_path / "t.csv")
    (row,) = rows_of(tmp_path / "t.csv")
    assert [float(row["final_mask_volume"]), *numbers(row)] == pytest.approx(
        [26 * ML, *numbers(found)]
    )
    with pytest.raises(ConsemaError, match="is only probabilities, but the intervals"):
        calibration.intervals(soft, spacing=cohorts.SPACING)
    (tmp_path / "pred/case11.npz").unlink()
    with pytest.raises(ConsemaError, match=r"case11.*hard mask"):
        calibration.intervals(last)


def test_voxels_that_the_data_set_ignores_are_refused_even_when_skipping(calibrated, tmp_path):
    pairs = cohorts.pairs(12)
    pairs[3][1][-1, -1, -1] = 3
    cohorts.write_cohort(tmp_path, pairs)
    declared = {"labels": {"background": 0, "head": 1, "tail": 2, "ignore": 3}}
    (tmp_path / "dataset.json").write_text(json.dumps(declared))
    assert calibrated().ignore == (3,)
    refusal = calibrated.refused(*FLAG, "--skip-bad-cases")
    assert "case03: the ground truth has voxels that are ignored" in refusal


def test_evaluate_refuses_ignored_voxels(file, folders, cli):
    truth = NEW[0][1].copy()
    truth[-1, -1, -1] = 9
    cohorts.save(folders[1][1] / "case00.nii.gz", truth)
    refusal = cli("evaluate", file, *folders[1], "--ignore", 9, code=2).err
    assert "true volume and Dice are unknown" in refusal


def test_a_sheared_grid_or_a_lost_affine_gives_no_volume(calibrated, cli, tmp_path):
    sheared = cohorts.AFFINE.copy()
    sheared[1, 2] = 1
    cohorts.write_cohort(tmp_path, HELD_OUT, sheared)
    assert "so its spacing gives no true sizes" in calibrated.refused("--intervals", "volume")
    assert calibrated("--intervals", "dice").interval_guarantees.keys() == {"dice"}

    with pytest.raises(ConsemaError, match="so its spacing gives no true sizes"):
        calibrate(HELD_OUT, intervals="volume").intervals(tmp_path / "pred/case00.nii.gz")

    cohorts.write_cohort(tmp_path, HELD_OUT)
    for path in (tmp_path / "pred").iterdir():
        cohorts.save(path, cohorts.load(path), np.eye(4))
    calibrated(*FLAG, "--trust-grid")
    result = cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out", code=2)
    assert "its affine is a library's default" in result.err


def test_evaluate_gives_their_coverage_and_width_and_draws_them(file, folders, cli, tmp_path):
    outputs = "--json", tmp_path / "e.json", "--report", tmp_path / "e.html"
    said = cli("evaluate", file, *folders[1], *outputs).out
    assert "The intervals' coverage is consistent with the promise of 90%" in said
    found = json.loads((tmp_path / "e.json").read_text())["labels"]["2"]["intervals"]
    low, high, bound = expected(NEW[0][0], 2)
    volumes = np.array([np.sum(truth == 2) * ML for _, truth in NEW])
    dices = np.array([oracle.dice(pred == 2, truth == 2) for pred, truth in NEW])
    assert found["volume"]["coverage"] == np.mean(volumes <= high * (1 + 1e-9))
    assert found["dice"]["coverage"] == np.mean(dices >= bound - 1e-9)
    assert found["volume"]["width"] == pytest.approx(high - low)
    assert found["volume"]["relative_width"] == pytest.approx((high - low) / (27 * ML))
    assert (found["dice"]["bound"], found["volume"]["unit"]) == (pytest.approx(bound), "mL")

    page = Page(tmp_path / "e.html")
    assert page.text.count("The intervals against the ground truth") == 2
    shown = dict(page.views[-1]["intervals"])["Volume interval (90%)"]
    true_volume = volumes[int(page.titles[-1][4:])]
    assert shown.startswith(f"{low:.3g} to {high:.3g} mL, ")
    assert shown.endswith(f" it is {true_volume:.3g} mL")

    cli("apply", file, folders[1][0], "-o", tmp_path / "out", "--report", tmp_path / "a.html")
    applied = Page(tmp_path / "a.html")
    assert f"{low:.3g} to {high:.3g} mL" in applied.text
    assert all(len(view["intervals"]) == 2 for view in applied.views)


def test_the_figure_marks_each_case_by_whether_its_interval_holds():
    tight = calibrate(HELD_OUT, intervals=BOTH, alpha=0.5)
    band, bound = plot_intervals(evaluate(tight, NEW), label=2).axes
    q = tight.interval_quantiles["2"]
    masks = [(pred == 2, truth == 2) for pred, truth in NEW]
    outside = [[27, t.sum()] for p, t in masks if oracle.volume_score(p, t) > q["volume"] + 1e-9]
    below = [oracle.dice(*pair) for pair in masks if 1 - oracle.dice(*pair) > q["dice"] + 1e-9]
    assert 0 < len(outside) < len(NEW)
    assert band.collections[-1].get_offsets().tolist() == outside
    assert bound.collections[-1].get_offsets()[:, 1].tolist() == pytest.approx(below)
    with pytest.raises(ConsemaError, match="has no intervals"):
        plot_intervals(evaluate(calibrate(HELD_OUT), NEW))


def test_intervals_that_fail_are_seen_although_the_margin_holds(file, cli, tmp_path):
    too_large = [(oracle.grown_map(truth, {1: 3, 2: 3}).astype("u1"), truth) for _, truth in NEW]
    folders = cohorts.write_cohort(tmp_path / "large", too_large)
    result = cli("evaluate", file, *folders, "--json", tmp_path / "e.json")
    assert "The margin's coverage is consistent" in result.out
    assert "The intervals fall short" in result.out
    assert "the volume interval of label 1 holds in only" in result.err
    found = json.loads((tmp_path / "e.json").read_text())
    assert (found["consistent"], found["verdict"]) == (False, "failed")
    assert found["labels"]["1"]["consistent"] is True


def test_the_calibration_cases_are_no_test_of_them():
    calibration = calibrate(HELD_OUT, intervals="volume")
    with pytest.warns(ConsemaWarning, match="no independent test"):
        found = evaluate(calibration, HELD_OUT).to_dict()["labels"]["1"]["intervals"]["volume"]
    assert found["consistent"] is found["coverage_at_least"] is found["coverage_interval"] is None


def test_a_study_averages_what_evaluate_finds_on_each_half(cli, tmp_path):
    pairs = cohorts.pairs(40, values=(1,))
    rng, found = np.random.default_rng(0), []
    for _ in range(3):
        first, second = ([pairs[i] for i in half] for half in np.split(rng.permutation(40), 2))
        low, high, bound = expected(pairs[0][0], 1, first)
        held = np.mean([truth.sum() * ML <= high * (1 + 1e-9) for _, truth in second])
        found.append([held, high - low, bound])
    flags = "--alpha", 0.1, "--runs", 3, "--csv", tmp_path / "s.csv"
    said = cli("study", *cohorts.write_cohort(tmp_path, pairs), *FLAG, *flags).out
    assert said.count("volume interval") == said.count("Dice bound") == 1
    for row in rows_of(tmp_path / "s.csv"):
        columns = [float(row[name]) for name in ("volume_coverage", "volume_width", "dice_bound")]
        assert columns == pytest.approx(np.mean(found, axis=0))
    with pytest.warns(ConsemaWarning, match="intervals: has no effect in a comparison"):
        study(pairs[:10], intervals=BOTH, compare=True, alpha=0.4, runs=1)


def through_an_evaluator(pred_folder, truth_folder, **options):
    """Calibrate by the handler, and return that with each case's intervals by the transform."""
    transform = from_engine(["pred", "label"])
    handler = ConformalCalibrationHandler(output_transform=transform, intervals=BOTH, **options)
    evaluator(dataset(pred_folder, truth_folder), val_handlers=[handler]).run()
    grow = ConformalDilationd("pred", handler.calibration, new_keys="grown")
    engine, found = evaluator(dataset(pred_folder), postprocessing=grow), []
    engine.add_event_handler(
        Events.ITERATION_COMPLETED,
        lambda engine: found.extend(case["grown_intervals"] for case in engine.state.output),
    )
    engine.run()
    return handler.calibration, found


def test_the_handler_and_the_transform_in_an_evaluator(folders):
    _, found = through_an_evaluator(*folders[0])
    for intervals, (pred, _) in zip(found, HELD_OUT, strict=True):
        assert numbers(intervals["2"]) == pytest.approx(expected(pred, 2))


def test_the_key_collates_and_decollates(folders):
    calibrator = ConformalMarginCalibrator(intervals=BOTH)
    for batch in DataLoader(dataset(*folders[0]), batch_size=4):
        calibrator.accumulate(batch["image"], batch["label"])
    load = LoadImaged("pred", ensure_channel_first=True)
    steps = Compose([load, ConformalDilationd("pred", calibrator.calibrate())])
    items = [{"pred": path} for path in sorted(folders[1][1].iterdir())]
    batch = next(iter(DataLoader(Dataset(items, steps), batch_size=3)))
    highs = [expected(truth, 1)[1] for _, truth in NEW[:3]]
    assert torch.allclose(batch["pred_intervals"]["1"]["volume_high"], torch.tensor(highs))
    assert decollate_batch(batch)[2]["pred_intervals"] == steps(items[2])["pred_intervals"]


def test_the_saver_lists_each_case_once(file, folders, tmp_path):
    save = SaveConformalMasksd("image", file, output_dir=tmp_path / "out")
    cases = dataset(folders[1][1])
    for index in (1, 0, 1):
        save(cases[index])
    rows = rows_of(tmp_path / "out/intervals.csv")
    assert [row["case"] + row["label"] for row in rows] == [
        "case001",
        "case002",
        "case011",
        "case012",
    ]
    assert numbers(rows[3]) == pytest.approx(expected(NEW[1][1], 2))
    without = SaveConformalMasksd("image", calibrate(HELD_OUT), output_dir=tmp_path / "out")
    with pytest.warns(ConsemaWarning, match="intervals.csv: is not updated"):
        without(cases[0])


@pytest.mark.parametrize("first", [{"margin": 1, "labels": [1, 2]}, {}])
@pytest.mark.filterwarnings("ignore:the grown masks of some labels overlap")
def test_a_mask_that_is_already_grown_gets_none(first, file, folders):
    grow = ConformalDilationd("image", None if first else file, output="label_map", **first)
    grown = grow(dataset(folders[1][0])[0])
    with pytest.raises(ConsemaError, match="has already been grown"):
        ConformalDilationd("image", file)(grown)
    with pytest.raises(ConsemaError, match="has already been grown"):
        Calibration.load(file).intervals(grown["image"])
    with pytest.raises(ConsemaError, match="has already been grown"):
        calibrate([(grown["image"], folders[1][1] / "case00.nii.gz")], intervals=BOTH, alpha=0.5)


def test_what_gives_no_intervals_asks_nothing_for_them(file, cli, tmp_path):
    for side, mask in zip(("pred", "truth"), NEW[0], strict=True):
        (tmp_path / "bare" / side).mkdir(parents=True)
        np.save(tmp_path / f"bare/{side}/a.npy", mask)
    bare = tmp_path / "bare/pred", tmp_path / "bare/truth"
    assert "the intervals depend on lengths" in cli("evaluate", file, *bare, code=2).err
    said = cli("monitor", file, *bare, "--log", tmp_path / "log.csv").out
    assert "The intervals are not watched" in " ".join(said.split())
    crop = ConformalCropForegroundd("pred", source_key="pred", calibration=file)
    assert crop({"pred": torch.tensor(NEW[0][0][None])})["pred"].sum() == NEW[0][0].sum()


#: Takes every posterior part away, which thresholding the probabilities would not.
WITHOUT_TAILS = zoo.step("Lambdad", func="$lambda x: x * (x != 2)")


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
@pytest.mark.parametrize("soft", ["false", "true"])
def test_a_bundles_overlays_list_them_for_the_mask_that_it_saves(soft, cli, tmp_path):
    *steps, save = zoo.KINDS["softmax"].postprocessing
    kind = replace(zoo.KINDS["softmax"], postprocessing=[*steps, WITHOUT_TAILS, save])
    root = zoo.write_bundle(tmp_path / "bundle", kind)
    images, labels = zoo.write_data(tmp_path, kind)
    calibrating, inferring = printed_commands(cli("bundle", root).out, images, labels)
    flags = ["--conformal_intervals", "volume,dice", "--conformal_probabilities", soft]
    run_here([*calibrating, *flags, "--conformal_tau", 0.5])
    run_here(inferring)
    own_files = zip(sorted((root / "eval").iterdir()), sorted(labels.iterdir()), strict=True)
    pairs = [(cohorts.load(pred), cohorts.load(truth)) for pred, truth in own_files]
    spacing = tuple(nibabel.load(next(labels.iterdir())).header.get_zooms())
    rows = rows_of(root / "eval_conformal/intervals.csv")
    for head, tail, (pred, _) in zip(rows[::2], rows[1::2], pairs, strict=True):
        *ends, bound = expected(pred, 1, pairs, spacing)
        assert numbers(head)[:2] == pytest.approx(ends, rel=1e-5)
        assert soft == "true" or numbers(head)[2] == pytest.approx(bound)
        assert float(tail["predicted_volume"]) == float(tail["dice_low"]) == 0
    source = Calibration.load(root / "models/conformal.json").uncertainty_source
    assert source == {"true": "probabilities", "false": None}[soft]


@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
def test_a_bundles_unusable_mask_stops_the_intervals_but_not_the_margin(cli, tmp_path):
    steps = zoo.KINDS["softmax"].postprocessing[:-1]
    kind = replace(zoo.KINDS["softmax"], postprocessing=[*steps, zoo.step("SqueezeDimd")])
    root = zoo.write_bundle(tmp_path / "bundle", kind)
    calibrating, _ = printed_commands(cli("bundle", root).out, *zoo.write_data(tmp_path, kind))
    calibrating += ["--conformal_probabilities", "true"]
    with pytest.raises(Exception) as caught:  # noqa: PT011
        run_here([*calibrating, "--conformal_intervals", "volume"])
    assert "the pipeline's own mask, which is unusable" in str(caught.value.__cause__)
    run_here(calibrating)
    assert Calibration.load(root / "models/conformal.json").cases == 10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
@pytest.mark.parametrize("name", [name for name, kind in zoo.KINDS.items() if name != "whole body"])
def test_probabilities_leave_the_volume_interval_of_every_kind_of_bundle(name, cli, tmp_path):
    root = zoo.write_bundle(tmp_path / "bundle", zoo.KINDS[name])
    folders = zoo.write_data(tmp_path, zoo.KINDS[name])
    calibrating, _ = printed_commands(cli("bundle", root).out, *folders)
    quantiles = []
    for soft in ("false", "true"):
        flags = ["--conformal_intervals", "volume", "--conformal_probabilities", soft]
        run_here([*calibrating, *flags, "--conformal_calibration", tmp_path / f"{soft}.json"])
        quantiles.append(Calibration.load(tmp_path / f"{soft}.json").interval_quantiles)
    assert quantiles[0] == quantiles[1]


def test_the_known_answers_through_an_evaluator(real_data):
    folder = real_data / "hippocampus"
    calibration, found = through_an_evaluator(folder / "pred", folder / "truth")
    quantiles = [label["volume"] for label in calibration.interval_quantiles.values()]
    assert quantiles == pytest.approx([0.4270, 0.4014], abs=5e-5)
    names = sorted(path.name for path in (folder / "pred").iterdir())
    case = found[names.index("hippocampus_098.nii.gz")]["1"]
    volumes = [case["predicted_volume"], *numbers(case)[:2]]
    assert volumes == pytest.approx([1.472, 1.2206, 1.7557], abs=5e-5)


@pytest.mark.parametrize("name", ["polyps", slow("pancreas")])
def test_the_known_answers_from_the_commands(name, real_data, cli, tmp_path):
    folder = real_data / name
    if name == "polyps":
        pred, flags = folder / "prob", ["--threshold", 0.5]
    else:
        pred, flags = folder / "pred", ["--members", *sorted(folder.glob("members/*"))]
    cli("calibrate", pred, folder / "truth", "-o", tmp_path / "c.json", *FLAG, *flags)
    outputs = "-o", tmp_path / "out", "--table", tmp_path / "t.csv"
    cli("apply", tmp_path / "c.json", pred, *outputs, *flags)
    q = Calibration.load(tmp_path / "c.json").interval_quantiles["1"]
    rows = {row["case"]: numbers(row) for row in rows_of(tmp_path / "t.csv")}
    median_bound = np.median([bound for *_, bound in rows.values()])
    if name == "polyps":
        assert [q["dice"], rows["100"][2]] == pytest.approx([8.8833, 0.9171], abs=5e-5)
        assert median_bound == pytest.approx(0.887, abs=5e-4)
    else:
        assert q == pytest.approx({"volume": 4.3909, "dice": 1.0163}, abs=5e-5)
        (ends,) = (row[:2] for case, row in rows.items() if case.endswith("021"))
        assert [*ends, median_bound] == pytest.approx([47.646, 128.094, 0.773], abs=5e-4)
