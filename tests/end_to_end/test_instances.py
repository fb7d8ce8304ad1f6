"""Instance maps get one answer through every interface, and the one that the definition gives."""

import csv
import json
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalDilation,
    ConformalDilationd,
    ConsemaError,
    ConsemaWarning,
    calibrate,
    evaluate,
    study,
)
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

LEVELS = {"alpha": 0.2, "tau": 0.9}
FLAGS = "--instances", "--alpha", 0.2, "--tau", 0.9
PAIRS = [cohorts.instance_pair(seed) for seed in range(24)]
SPARSE, _ = cohorts.instance_pair(0, (64, 64), count=12)
SPACING = cohorts.SPACING[:2]


def expected_margin(pairs, spacing=None, subjects=None, alpha=0.2, tau=0.9):
    by_subject = {}
    for index, pair in enumerate(pairs):
        scores = oracle.instance_scores(*pair, tau, spacing)
        by_subject.setdefault(index if subjects is None else subjects[index], []).append(scores)
    return oracle.instance_margin(by_subject.values(), alpha)


def counts(pairs):
    return {
        "true": sum(len(np.unique(truth[truth != 0])) for _, truth in pairs),
        "predicted": sum(len(np.unique(pred[pred != 0])) for pred, _ in pairs),
        "matched": sum(len(oracle.matches(*pair)) for pair in pairs),
    }


@pytest.fixture(scope="module")
def calibration():
    return calibrate(PAIRS, instances=True, **LEVELS)


@settings(max_examples=15)
@given(
    st.integers(0, 10_000),
    st.sampled_from([((30, 30), None), ((30, 24), (0.4, 1.1)), ((18, 16, 12), (1, 1, 2.5))]),
    st.sampled_from([0.7, 0.85]),
    st.booleans(),
)
def test_the_margin_is_that_of_the_definition(seed, grid, tau, by_subject):
    shape, spacing = grid
    pairs = [cohorts.instance_pair([seed, index], shape, count=4) for index in range(11)]
    # A case without any match does not count, but its instances do.
    pairs[0] = 0 * pairs[0][0], pairs[0][1]
    subjects = [0, 0, 0, 1, 1, 1, 2, 3, 4, 4, 5] if by_subject else None
    options = {"alpha": 0.4, "tau": tau, "spacing": spacing, "subjects": subjects}
    found = calibrate(pairs, instances=True, **options)
    assert found.margins["instances"] == pytest.approx(expected_margin(pairs, **options))
    assert found.to_dict()["labels"][0]["instances"] == counts(pairs)
    assert Calibration.from_dict(found.to_dict()) == found


def test_an_iou_of_exactly_a_half_is_no_match():
    half = [[5, 5, 0, 0, 0, 7, 7, 7, 0, 0]], [[1, 1, 1, 1, 0, 2, 2, 2, 2, 2]]
    found = calibrate([half] * 9, instances=True, tau=1)
    assert found.margins == {"instances": 2}
    assert "9 of 18 true instances (50%) and 9 of 18 predicted ones (50%)" in found.guarantee


@pytest.mark.parametrize("subjects", [None, [index * index // 30 for index in range(24)]])
def test_the_guarantee_holds_in_every_leave_one_out(subjects):
    units = np.array(subjects or range(24))
    losses = []
    for unit in set(units):
        rest = np.flatnonzero(units != unit)
        fitted = calibrate(
            [PAIRS[index] for index in rest],
            instances=True,
            subjects=units[rest] if subjects else None,
            **LEVELS,
        )
        own = []
        for pred, truth in (PAIRS[index] for index in np.flatnonzero(units == unit)):
            grown = ConformalDilation(fitted)(pred[None])[0]
            own.append(oracle.instance_loss(grown, pred, truth, 0.9))
        losses.append(np.mean(own))
    assert 0.03 < np.mean(losses) <= 0.2


def test_the_mean_covered_share_reaches_its_aim_in_a_simulation():
    pairs = [cohorts.instance_pair(seed) for seed in range(200)]
    rows = study(
        pairs, instances=True, spacing=(0.83, 1.17), runs=60, alpha=[0.2, 0.3, 0.5], tau=0.9
    )
    for row in rows:
        # Scores tie on a grid, which adds to the share.
        assert 0 <= row["coverage"] - (1 - row["alpha"]) < 0.2
    total = counts(pairs)
    assert row["unmatched_true"] == pytest.approx(1 - total["matched"] / total["true"], abs=0.005)
    unmatched = 1 - total["matched"] / total["predicted"]
    assert row["unmatched_predicted"] == pytest.approx(unmatched, abs=0.005)


def test_each_group_has_its_margin_and_its_counts():
    coarse = [tuple(np.kron(mask, np.ones((2, 2), "u2")) for mask in pair) for pair in PAIRS[12:]]
    found = calibrate(PAIRS[:12] + coarse, instances=True, groups="a" * 12 + "b" * 12, **LEVELS)
    for group, pairs in {"a": PAIRS[:12], "b": coarse}.items():
        margin = found.for_group(group).margins["instances"]
        assert margin == pytest.approx(expected_margin(pairs))
        assert f"of {counts(pairs)['true']} true" in found.for_group(group).guarantee
        grown = ConformalDilation(found, group=group)(pairs[0][0][None])[0]
        assert np.array_equal(grown, oracle.grown_instances(pairs[0][0], margin))


def test_commands_handler_and_transform_agree(calibrated, cli, tmp_path):
    folders = cohorts.write_cohort(tmp_path, PAIRS)
    found = calibrated(*FLAGS, "--scores", tmp_path / "s.csv")
    margin = found.margins["instances"]
    assert margin == pytest.approx(expected_margin(PAIRS, SPACING))
    total = counts(PAIRS)
    assert f"{total['true'] - total['matched']} of {total['true']} " in calibrated.said.out
    with open(tmp_path / "s.csv") as file:
        assert (
            sum(int(row["matched_instances"]) for row in csv.DictReader(file)) == total["matched"]
        )

    handler = ConformalCalibrationHandler(instances=True, **LEVELS)
    evaluator(dataset(*folders), batch_size=5, val_handlers=[handler]).run()
    assert handler.calibration == found

    pairs = [cohorts.instance_pair(seed) for seed in range(100, 110)]
    pairs[3] = 0 * pairs[3][0], pairs[3][1]
    new = cohorts.write_cohort(tmp_path / "new", pairs)
    out, report = tmp_path / "out", tmp_path / "report.html"
    said = cli("apply", tmp_path / "c.json", new[0], "-o", out, "--report", tmp_path / "a.html")
    assert "Flagged, for an empty prediction: case03" in said.out
    losses, bare_losses = [], []
    for (pred, truth), path, sample in zip(
        pairs, sorted(out.glob("*.gz")), dataset(new[0]), strict=True
    ):
        expected = oracle.grown_instances(pred, margin, SPACING)
        assert np.array_equal(cohorts.load(path), expected)
        if pred.any():
            assert np.array_equal(ConformalDilationd("image", found)(sample)["image"][0], expected)
            losses.append(oracle.instance_loss(expected, pred, truth, 0.9))
            bare_losses.append(oracle.instance_loss(pred, pred, truth, 0.9))

    outputs = "--json", tmp_path / "e.json", "--report", report
    said = cli("evaluate", tmp_path / "c.json", *new, *outputs)
    numbers = json.loads((tmp_path / "e.json").read_text())["labels"]["instances"]
    assert numbers["coverage"] == pytest.approx(1 - np.mean(losses))
    assert numbers["coverage_without_margin"] == pytest.approx(1 - np.mean(bare_losses))
    assert (numbers["n"], numbers["n_absent"]) == (9, 1)
    total = counts(pairs)
    assert numbers["instances"].items() > total.items()
    for text in (" ".join(said.out.split()), report.read_text()):
        assert f"{total['true'] - total['matched']} of {total['true']} true instances" in text
        assert "for lack of any match: 1 case" in text
    assert "case03" in report.read_text().split("without any match, which")[1].split("<h2>")[0]
    hardest = max(losses)
    assert f"{hardest:.1%}" in report.read_text()
    assert "no match for" in cli("study", *folders, *FLAGS, "--runs", 2, "--alpha", 0.4).out


def write(path, ids):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".png":
        Image.fromarray(ids).save(path)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, ids)
    elif path.suffix == ".npy":
        np.save(path, ids)
    else:
        SimpleITK.WriteImage(SimpleITK.GetImageFromArray(ids), path)


def read(path):
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix == ".tif":
        return tifffile.imread(path)
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))


@pytest.mark.parametrize(
    ("suffix", "dtype", "top"),
    [
        (".png", np.uint8, 255),
        (".png", np.uint16, 65535),
        (".png", np.uint16, 9),
        (".tif", np.int32, 2**31 - 1),
        (".npy", np.int64, 2**40),
        (".nii.gz", np.float32, 70_000),
        (".nrrd", np.uint32, 2**32 - 1),
        (".mha", np.int16, 32_767),
    ],
)
def test_the_ids_come_back_in_a_type_that_holds_them(
    suffix, dtype, top, calibration, cli, tmp_path
):
    ids = np.where(PAIRS[0][0], top + 1 - PAIRS[0][0].astype(np.int64), 0).astype(dtype)
    write(tmp_path / f"pred/a{suffix}", ids)
    calibration.save(tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    expected = oracle.grown_instances(ids, calibration.margins["instances"])
    written = read(tmp_path / f"out/a{suffix}")
    assert np.array_equal(written, expected)
    assert written.itemsize >= min(ids.itemsize, 2)
    grown = ConformalDilation(calibration)(ids[None])
    assert grown.dtype == dtype
    assert np.array_equal(grown[0], expected)


def test_outputs_that_cannot_hold_the_ids_are_refused(calibration, cli, tmp_path):
    ids = torch.tensor(PAIRS[0][0][None].astype(int)) * 100
    for options, reason in [
        ({"dtype": "uint8"}, "cannot hold"),
        ({"output": "one_hot"}, "one channel of their IDs"),
        ({"output": "channels"}, "one channel of their IDs"),
    ]:
        with pytest.raises(ConsemaError, match=reason):
            ConformalDilation(calibration, **options)(ids)
    with pytest.raises(ConsemaError, match="one image of whole numbers"):
        ConformalDilation(calibration)(cohorts.one_hot(PAIRS[0][0], 8))
    folders = cohorts.write_cohort(tmp_path, PAIRS[:1])
    calibration.save(tmp_path / "c.json")
    words = "apply", tmp_path / "c.json", folders[0], "-o", tmp_path / "out"
    assert "holds no instance map" in cli(*words, "--format", "slicer", code=2).err
    cli(*words, "--label-map")
    assert nibabel.load(tmp_path / "out/case00.nii.gz").get_fdata().max() > 1


def test_masks_that_may_be_no_instance_maps_are_warned_of(calibration):
    with pytest.warns(ConsemaWarning, match="several separate parts"):
        ConformalDilation(calibration)(255 * (SPARSE[None] > 0))
    with pytest.warns(ConsemaWarning, match="several separate parts"):
        ConformalDilation(calibration)(np.where(SPARSE, 1 + SPARSE % 2, 0)[None])
    with pytest.warns(ConsemaWarning, match="last axis holds channels"):
        calibrate(
            [[np.stack([mask, mask > 0], -1) for mask in PAIRS[0]]], instances=True, alpha=0.9
        )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda ids: ids + 1, "value 1 round its edge"),
        (lambda ids: np.where(ids, ids, 65535), "value 65535 round its edge"),
        (lambda ids: (255 * gaussian_filter(1.0 * (ids > 0), 2)).astype("u1"), "many shades"),
        (lambda ids: gaussian_filter(1.0 * ids, 0.5), "by nearest neighbour"),
        (lambda ids: ids.astype(int) - 1, "Number its instances from 1"),
        (lambda ids: (ids > 0).astype("u8") << 63, "Number its instances from 1"),
    ],
)
def test_what_is_no_instance_map_is_refused(change, reason, calibration):
    with pytest.raises(ConsemaError, match=reason):
        ConformalDilation(calibration)(change(SPARSE)[None])


def test_instances_of_one_pixel_are_no_shades_of_grey(calibration, cli, tmp_path):
    ids = np.zeros((48, 48), np.uint8)
    ids[1::4, 1::4] = np.arange(1, 145).reshape(12, 12)
    write(tmp_path / "pred/a.png", ids)
    calibration.save(tmp_path / "c.json")
    cli("apply", tmp_path / "c.json", tmp_path / "pred", "-o", tmp_path / "out")
    expected = oracle.grown_instances(ids, calibration.margins["instances"])
    assert np.array_equal(read(tmp_path / "out/a.png"), expected)


def test_a_dataset_json_that_ignores_a_value_is_refused(calibrated, tmp_path):
    cohorts.write_cohort(tmp_path, PAIRS)
    labels = {"background": 0, "cell": 1, "ignore": 2}
    (tmp_path / "truth/dataset.json").write_text(json.dumps({"labels": labels}))
    assert "marks the value 2 as not labelled" in calibrated.refused(*FLAGS)


def test_cells_may_fill_the_image():
    full = [tuple(oracle.grown_instances(mask, 99) for mask in pair) for pair in PAIRS[:9]]
    found = calibrate(full, instances=True, tau=0.5)
    assert found.margins == {"instances": 0}
    assert np.array_equal(ConformalDilation(found)(full[0][0][None])[0], full[0][0])
    renumbered = [(20 - full[0][0], 30 - full[0][1])]
    with pytest.warns(ConsemaWarning, match="1 case with the very masks of another"):
        calibrate(full + renumbered, instances=True, tau=0.5)
    with pytest.warns(ConsemaWarning, match="are identical"):
        calibrate([(20 - truth, truth) for _, truth in full], instances=True)


def test_where_no_margin_is_enough_it_stops_and_names_tau():
    crowded = [[1, 1, 1, 2, 2, 2, 2, 2, 0]], [[4, 4, 4, 4, 9, 9, 9, 9, 9]]
    with pytest.raises(ConsemaError, match=r"50\.0% of the matched instances .* Lower --tau"):
        calibrate([crowded] * 9, instances=True)
    assert calibrate([crowded] * 9, instances=True, tau=0.75).margins == {"instances": 0}
    with pytest.warns(ConsemaWarning, match="left out at tau = 0.99"):
        rows = study([crowded] * 18, instances=True, alpha=0.1, tau=[0.99, 0.75], runs=2)
    assert [row["tau"] for row in rows] == [0.75]
    with pytest.raises(ConsemaError, match="9 cases with a matched instance, but there are 8"):
        calibrate([*PAIRS[:8], (0 * PAIRS[8][0], PAIRS[8][1])], instances=True)


@pytest.mark.parametrize(
    "options",
    [
        {"risk": True},
        {"delta": 0.1},
        {"joint": True},
        {"per_lesion": True},
        {"side": "both"},
        {"review": 0.1},
        {"found_lesions": True},
        {"min_lesion": 3},
        {"fold": "all"},
        {"element": "cube"},
        {"allow_negative": True},
        *({"family": name} for name in ("guided", "scaled", "box", "blend", "auto")),
        {"members": [[]]},
        {"intervals": ["volume"]},
        {"labels": [1]},
        {"truth_labels": ["1=2"]},
        {"threshold": 0.5},
        {"channels": "no_background"},
        {"background": 1},
        {"ignore": 255},
        {"resample": True},
    ],
    ids=str,
)
def test_what_no_proof_covers_is_refused(options):
    with pytest.raises(ConsemaError, match="instances cannot be combined with"):
        calibrate(PAIRS, instances=True, **options)


def test_later_commands_refuse_it_too(calibration):
    with pytest.raises(ConsemaError, match="instances cannot be combined with ignore"):
        evaluate(calibration, PAIRS, ignore=3)
    with pytest.raises(ConsemaError, match="instances cannot be combined with compare"):
        study(PAIRS, instances=True, compare=True)


def test_an_edited_file_is_refused(calibration):
    content = calibration.to_dict()
    (entry,) = content["labels"]
    for change in [
        {"instances": False},
        {"family": {"name": "dilation", "element": "cube"}},
        {"labels": [entry | {"instances": None}]},
        {"labels": [entry | {"instances": entry["instances"] | {"true": 1}}]},
        {"labels": [entry | {"margin": 0.5}]},
    ]:
        with pytest.raises(ConsemaError, match="not a valid calibration"):
            Calibration.from_dict(content | change)


def test_the_monitor_sees_a_change_and_its_commands_run(calibrated, cli, tmp_path):
    cohorts.write_cohort(tmp_path, [cohorts.instance_pair(seed) for seed in range(60)])
    calibrated(*FLAGS)
    pairs = [cohorts.instance_pair(seed) for seed in range(100, 150)]
    for _, truth in pairs[10:]:
        truth[:] = oracle.grown_instances(truth, 1)
    for count, code in ((10, 0), (50, 3)):
        new = cohorts.write_cohort(tmp_path / "new", pairs[:count])
        said = cli("monitor", tmp_path / "c.json", *new, "--log", tmp_path / "log.csv", code=code)
    command = next(line for line in said.out.splitlines() if "monai-consema calibrate" in line)
    assert "instances" in cli(*shlex.split(command)[1:]).out


def test_the_known_answers(real_data, cli, tmp_path):
    folders = real_data / "nuclei/pred", real_data / "nuclei/truth"
    for tau, margin in ((0.99, 3.0), (0.9, 1.4142)):
        cli("calibrate", *folders, "--instances", "--tau", tau, "-o", tmp_path / f"{tau}.json")
        (entry,) = json.loads((tmp_path / f"{tau}.json").read_text())["labels"]
        assert entry["margin"] == pytest.approx(margin, abs=1e-4)
        assert entry["instances"] == {"true": 3468, "predicted": 2915, "matched": 2633}


def test_the_sample_file_opens_whole(calibration):
    sample = Path(__file__).parents[1] / "samples/calibration_v4_instances.json"
    assert Calibration.load(sample).to_dict() == calibration.to_dict()
