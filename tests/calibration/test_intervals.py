"""Intervals for the volume and for Dice, from Python, against the oracle."""

import json

import numpy as np
import pytest

from monai_consema import (
    Calibration,
    ConsemaError,
    ConsemaWarning,
    calibrate,
    evaluate,
    parse_option,
)
from tests import cohorts, oracle
from tests.variants import VARIANTS, variant_pairs
from tests.warned import warnings_of

BOTH = ["volume", "dice"]
PAIRS = cohorts.pairs(19)
SOFT = [cohorts.soft_pair(seed) for seed in range(19)]
EMPTY = np.zeros(cohorts.SHAPE, np.uint8)


def ends(found):
    return [found["volume_low"], found["volume_high"]]


def volume_quantile(pairs, value, spacing=None, alpha=0.1):
    scores = [oracle.volume_score(pred == value, truth == value, spacing) for pred, truth in pairs]
    return oracle.quantile(scores, alpha)


def dice_quantile(pairs, value, alpha=0.1):
    return oracle.quantile([1 - oracle.dice(p == value, t == value) for p, t in pairs], alpha)


@pytest.mark.parametrize(
    ("shape", "spacing", "unit"),
    [
        (cohorts.SHAPE, cohorts.SPACING, "mL"),
        (cohorts.SHAPE, None, "voxels"),
        ((22, 18), (0.5, 2), "mm^2"),
        ((22, 18), None, "pixels"),
    ],
)
def test_each_label_gets_the_oracles_intervals(shape, spacing, unit):
    pairs = cohorts.pairs(19, shape=shape)
    calibration = calibrate(pairs, intervals=BOTH, spacing=spacing)
    _, new = cohorts.pair(99, shape)
    found = calibration.intervals(new, spacing=spacing)
    for value in (1, 2):
        volume, dice = volume_quantile(pairs, value, spacing), dice_quantile(pairs, value)
        quantiles = calibration.interval_quantiles[str(value)]
        assert quantiles == pytest.approx({"volume": volume, "dice": dice})
        label = found[str(value)]
        assert ends(label) == pytest.approx(oracle.volume_interval(new == value, volume, spacing))
        assert label["predicted_volume"] == pytest.approx(
            oracle.volume_interval(new == value, 0, spacing)[0]
        )
        assert (label["volume_unit"], label["dice_low"]) == (unit, pytest.approx(1 - dice))


@pytest.mark.parametrize("name", VARIANTS)
def test_the_margin_and_the_intervals_do_not_depend_on_each_other(name):
    pairs, options = variant_pairs(name), VARIANTS[name]
    plain, with_intervals = calibrate(pairs, **options), calibrate(pairs, intervals=BOTH, **options)
    content = with_intervals.to_dict()
    for entry in content["labels"]:
        del entry["intervals"]
    assert content | {"checksum": None} == plain.to_dict() | {"checksum": None}

    shared = {"threshold": plain.threshold, "delta": options.get("delta")}
    alone = calibrate(pairs, intervals=BOTH, **shared)
    assert with_intervals.interval_quantiles == alone.interval_quantiles
    assert with_intervals.interval_guarantees == alone.interval_guarantees


def test_the_same_object_gets_the_same_interval_at_another_voxel_size():
    calibration = calibrate(PAIRS, intervals="volume", spacing=(1, 1, 2), element="ball")
    coarse = PAIRS[0][1]
    fine = coarse.repeat(2, axis=2)
    expected = calibration.intervals(coarse, spacing=(1, 1, 2))["1"]
    assert calibration.intervals(fine, spacing=1)["1"] == pytest.approx(expected)
    larger = calibration.intervals(coarse, spacing=(1.5, 1.5, 3))["1"]
    q = volume_quantile(PAIRS, 1, (1, 1, 2))
    assert ends(larger) == pytest.approx(oracle.volume_interval(coarse == 1, q, (1.5, 1.5, 3)))
    with pytest.raises(ConsemaError, match="has no spacing"):
        calibrate(PAIRS, intervals="volume", spacing=2).intervals(coarse)


def test_a_calibration_in_voxels_only_converts_its_interval():
    calibration, pred = calibrate(PAIRS, intervals="volume"), PAIRS[0][1]
    in_voxels = calibration.intervals(pred)["1"]
    with pytest.warns(ConsemaWarning, match="hold only if its voxels are of their size"):
        in_ml = calibration.intervals(pred, spacing=(2, 3, 5))["1"]
    assert ends(in_ml) == pytest.approx(np.multiply(ends(in_voxels), 30 / 1000))
    assert in_ml["volume_unit"] == "mL"


def test_false_positives_count_and_two_empty_masks_do_not():
    pred, truth = cohorts.pair(0, values=(1,))
    awkward = [(EMPTY, EMPTY)] * 4 + [(pred, EMPTY)] * 2 + [(EMPTY, truth)] * 3
    pairs = cohorts.pairs(35, values=(1,)) + awkward
    calibration = calibrate(pairs, intervals=BOTH, alpha=0.2)
    with_either = [(p, t) for p, t in pairs if p.any() or t.any()]
    with_prediction = [(p, t) for p, t in pairs if p.any()]
    stored = calibration.to_dict()["labels"][0]["intervals"]
    assert [len(stored[name]["scores"]) for name in BOTH] == [40, 37]
    q = volume_quantile(with_either, 1, alpha=0.2)
    assert calibration.interval_quantiles["1"] == pytest.approx(
        {"volume": q, "dice": dice_quantile(with_prediction, 1, 0.2)}
    )
    with pytest.warns(ConsemaWarning, match="the prediction is empty for label 1"):
        nothing = calibration.intervals(EMPTY)["1"]
    assert ends(nothing) == pytest.approx([0, 4 / 3 * np.pi * q**3])
    assert nothing["dice_low"] == 0


@pytest.mark.filterwarnings("ignore:.*the very masks of another")
def test_a_subject_counts_by_its_largest_score_within_its_group():
    pairs = cohorts.pairs(40, values=(1,))
    columns = {"subjects": np.arange(40) // 2, "groups": ["a"] * 20 + ["b"] * 20}
    calibration = calibrate(pairs, intervals=BOTH, alpha=0.4, **columns)
    volumes = np.reshape([oracle.volume_score(*pair) for pair in pairs], (2, 10, 2)).max(axis=2)
    dices = np.reshape([1 - oracle.dice(*pair) for pair in pairs], (2, 10, 2)).max(axis=2)
    for group, volume, dice in zip("ab", volumes, dices, strict=True):
        expected = {"volume": oracle.quantile(volume, 0.4), "dice": oracle.quantile(dice, 0.4)}
        assert calibration.for_group(group).interval_quantiles["1"] == pytest.approx(expected)
        found = calibration.intervals(pairs[0][0], group=group)["1"]
        assert found["dice_low"] == pytest.approx(1 - expected["dice"])
    assert "in all such cases of theirs in that group" in calibration.interval_guarantees["dice"]
    with pytest.raises(ConsemaError, match="no group is given"):
        calibration.intervals(pairs[0][0])


def soft_quantile(pairs):
    scores = [(1 - oracle.dice(p >= 0.5, t)) / oracle.soft_uncertainty(p) for p, t in pairs]
    return oracle.quantile(scores)


@pytest.mark.parametrize("review", [{}, {"review": 0.2, "doubt": range(19)}])
def test_probabilities_give_each_case_its_bound_whatever_the_users_doubt(review):
    calibration = calibrate(SOFT, threshold=0.5, intervals="dice", **review)
    q = soft_quantile(SOFT)
    assert calibration.interval_quantiles == {"1": {"dice": pytest.approx(q)}}
    probability = SOFT[0][0]
    sharp = np.where(probability < 0.2, 0, probability)
    bounds = [calibration.intervals(p)["1"]["dice_low"] for p in (probability, sharp)]
    assert bounds == pytest.approx(
        [1 - q * oracle.soft_uncertainty(p) for p in (probability, sharp)]
    )
    assert bounds[0] < bounds[1]
    with pytest.warns(ConsemaWarning, match="is empty"):
        assert calibration.intervals(probability * 0.1)["1"]["dice_low"] == 0


def test_a_mask_with_some_noise_is_not_taken_for_sure_probabilities_in_silence():
    calibration = calibrate(SOFT, threshold=0.5, intervals="dice")
    pairs = [(np.float32(0.999) * (p >= 0.5), t) for p, t in map(cohorts.soft_pair, range(30, 33))]
    with pytest.warns(ConsemaWarning, match="under half the least at calibration"):
        calibration.intervals(pairs[0][0])
    said = warnings_of(lambda: evaluate(calibration, pairs))
    assert any("pair 0, pair 1, pair 2: the uncertainty score" in text for text in said)


def test_members_give_the_uncertainty_but_neither_the_volume_nor_the_dice():
    pairs = cohorts.pairs(19, values=(1,))
    # The first two agree with their prediction on every voxel.
    members = [[pred.copy(), pred.copy()] for pred, _ in pairs[:2]]
    members += [[truth.copy(), np.roll(pred, 1, axis=2)] for pred, truth in pairs[2:]]
    calibration = calibrate(pairs, members=members, intervals=BOTH, alpha=0.2)
    doubts = [oracle.members_uncertainty(p, *m) for (p, _), m in zip(pairs, members, strict=True)]
    scores = sorted((1 - oracle.dice(*pair)) / u for pair, u in zip(pairs, doubts, strict=True))
    assert calibration.to_dict()["labels"][0]["intervals"]["dice"]["scores"] == pytest.approx(
        scores
    )
    found = calibration.intervals(pairs[5][0], members=members[5])["1"]
    assert found["dice_low"] == pytest.approx(1 - oracle.quantile(scores, 0.2) * doubts[5])
    q = volume_quantile(pairs, 1, alpha=0.2)
    assert ends(found) == pytest.approx(oracle.volume_interval(pairs[5][0], q))
    with pytest.raises(ConsemaError, match="with 2 members, but there are 0"):
        calibration.intervals(pairs[5][0])
    only_volume = calibrate(pairs, members=members, intervals="volume", alpha=0.2)
    assert ends(only_volume.intervals(pairs[5][0])["1"]) == ends(found)


def test_hard_masks_and_probabilities_never_share_a_scale():
    hard = [((p >= 0.5).astype("f4"), t) for p, t in SOFT]
    on_hard = calibrate(hard, threshold=0.5, intervals="dice")
    expected = pytest.approx(1 - dice_quantile(hard, 1))
    assert on_hard.intervals(SOFT[0][0])["1"]["dice_low"] == expected
    with pytest.raises(ConsemaError, match=r"is a hard mask, but the Dice bound .* probabilities"):
        calibrate(SOFT, threshold=0.5, intervals="dice").intervals(hard[0][0])
    with pytest.raises(ConsemaError, match=r"pair 18: .* hard mask, but is probabilities in 18"):
        calibrate(SOFT[:-1] + hard[-1:], threshold=0.5, intervals="dice")


def test_a_label_with_too_few_predictions_never_gets_a_clamped_quantile():
    pairs = cohorts.pairs(19)
    for pred, _ in pairs[:11]:
        pred[pred == 2] = 0
    too_few = "needs at least 9 cases with a prediction, but there are 8"
    with pytest.warns(ConsemaWarning) as caught:
        calibration = calibrate(pairs, intervals=BOTH)
    assert any(too_few in str(warning.message) for warning in caught)
    found = Calibration.from_dict(calibration.to_dict()).intervals(PAIRS[0][0])
    assert found["2"]["dice_low"] == 0 < found["1"]["dice_low"]
    with pytest.warns(ConsemaWarning), pytest.raises(ConsemaError, match=too_few):
        calibrate(pairs, intervals=BOTH, labels=[1, 2])


def test_a_bound_near_zero_is_warned_of():
    pairs = cohorts.pairs(19, values=(1,)) + [(PAIRS[0][0] % 2, EMPTY)] * 3
    with pytest.warns(ConsemaWarning, match="label 1: the Dice bound is near 0"):
        calibrate(pairs, intervals="dice")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fold": "all", "folds": [0, 1] * 9 + [0]}, "fold 'all' cannot be combined with interv"),
        ({"ignore": [255]}, "true volume and Dice are unknown"),
        ({"intervals": ["volume", "length"]}, "must be among volume, dice"),
        ({"intervals": True}, "must be among volume, dice"),
    ],
)
def test_what_has_no_guarantee_is_refused(options, cause):
    with pytest.raises(ConsemaError, match=cause):
        calibrate(PAIRS, **{"intervals": BOTH} | options)


def test_a_calibration_without_intervals_says_how_to_get_them():
    with pytest.raises(ConsemaError, match="has no intervals. Calibrate with --intervals"):
        calibrate(PAIRS).intervals(PAIRS[0][0])


@pytest.mark.parametrize(
    "given", [["dice", "volume", "dice"], "volume,dice", "Dice volume", "['volume', 'dice']"]
)
def test_the_option_may_be_text(given):
    assert parse_option("intervals", given) == ("volume", "dice")


@pytest.mark.parametrize(
    "edit",
    [
        lambda intervals: intervals["volume"].update(quantile=0.01),
        lambda intervals: intervals["dice"].update(uncertainty_source=None),
        lambda intervals: intervals["dice"].update(quantile=0, scores=[0] * 19),
        lambda intervals: intervals.pop("dice"),
        lambda intervals: intervals.update(length=intervals["dice"]),
    ],
)
def test_the_file_keeps_them_and_refuses_an_edit(edit):
    calibration = calibrate(SOFT, threshold=0.5, intervals=BOTH)
    content = json.loads(json.dumps(calibration.to_dict(), sort_keys=True))
    assert Calibration.from_dict(content) == calibration
    edit(content["labels"][0]["intervals"])
    with pytest.raises(ConsemaError, match="is not a valid calibration"):
        Calibration.from_dict(content)


def test_the_unit_of_the_quantile_cannot_be_edited():
    content = calibrate(PAIRS, intervals="volume", spacing=2).to_dict()
    with pytest.raises(ConsemaError, match="checksum"):
        Calibration.from_dict(content | {"spacing_range": None})
