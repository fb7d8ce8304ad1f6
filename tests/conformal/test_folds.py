"""The promise from a cross-validation."""

import math

import numpy as np
import pytest
from ignite.engine import Engine
from monai.data import DataLoader

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConformalDilation,
    ConsemaError,
    calibrate,
    evaluate,
    study,
)
from monai_consema.conformal.rules import CrossConformal
from tests import cohorts, oracle

PAIRS, FOLDS = cohorts.pairs(30), [0, 1, 2] * 10
pytestmark = pytest.mark.filterwarnings("ignore:.*the very masks of another")


def line(length):
    return cohorts.line_pair(length - 1, length=99)[1]


def test_the_union_keeps_the_proven_figure_where_one_fold_alone_does_not():
    """Each model falls short of a truth by the case's difficulty, and fold 0 by far more."""
    rng, truth, held = np.random.default_rng(0), line(99), []

    def masks(count):
        gaps = rng.integers(0, 10, (count, 1)) + rng.integers(0, [80, 12, 8, 4, 2], (count, 5))
        return [[line(99 - gap) for gap in own] for own in gaps]

    for _ in range(25):
        folds = np.arange(60) % 5
        pairs = [(own[fold], truth) for own, fold in zip(masks(60), folds, strict=True)]
        calibration = calibrate(pairs, tau=1, folds=folds, fold="all")
        grow = ConformalDilation(calibration)
        for own in masks(12):
            union = grow(own[0][None], members=[mask[None] for mask in own])[0]
            alone = oracle.grow(own[0], calibration.margins["1"])
            held.append([oracle.covers(grown, truth, 1) for grown in (union, alone)])
    assert "proven probability of at least 76.9%, and an aim of 90%" in calibration.guarantee
    by_union, by_one = np.mean(held, axis=0)
    assert by_one < 0.7 < 1 - (2 * (60 - 55) + 5) / 65 < by_union


@pytest.mark.parametrize("sizes", [(24,) * 5, (3, 3, 40), (1,) * 19])
@pytest.mark.parametrize("spread", [0, 0.1, 5])
def test_the_proven_figure_holds_for_any_folds(sizes, spread):
    """The union's score is at most the least of the folds', which here all agree on the case."""
    rng, rule = np.random.default_rng(0), CrossConformal(0.1, len(sizes), (sum(sizes),))
    quality = spread * rng.random((4000, len(sizes)))
    scores = np.repeat(quality, sizes, axis=1) + rng.random((4000, sum(sizes)))
    margins = np.sort(scores)[:, rule.rank(sum(sizes)) - 1]
    assert np.mean(quality.min(axis=1) + rng.random(4000) <= margins) >= rule.proven


def test_the_proven_figure_is_that_of_the_rarest_label_rounded_down():
    pairs = [(p, y if n < 20 else y % 2) for n, (p, y) in enumerate(PAIRS)]
    proven = 1 - (2 * (20 - 19) + 3) / (20 + 3)
    calibration = calibrate(pairs, folds=FOLDS, fold="all")
    assert f"at least {math.floor(1000 * proven) / 10}%, and" in calibration.guarantee


@pytest.mark.parametrize("fold", [1, "all"])
def test_lists_generators_and_the_handler_agree_with_the_oracle(fold, tmp_path):
    calibration = calibrate(PAIRS, folds=FOLDS, fold=fold)
    assert calibration.margins == oracle.margins(PAIRS if fold == "all" else PAIRS[1::3])
    assert calibrate(iter(PAIRS), folds=iter(FOLDS), fold=fold).scores == calibration.scores
    calibration.save(tmp_path / "c.json")
    assert Calibration.load(tmp_path / "c.json") == calibration

    engine, handler = Engine(lambda _, batch: batch), ConformalCalibrationHandler(fold=fold)
    handler.attach(engine)
    items = [
        {"pred": pred[None], "label": truth[None], "fold": own}
        for (pred, truth), own in zip(PAIRS, FOLDS, strict=True)
    ]
    engine.run(DataLoader(items, batch_size=7))
    assert handler.calibration.scores == calibration.scores
    assert handler.calibration.guarantee == calibration.guarantee


@pytest.mark.parametrize(
    "options",
    [
        {"family": "box"},
        {"family": "scaled", "joint": True},
        {"allow_negative": True, "tau": 0.2},
        {"element": "ball", "per_lesion": True, "min_lesion": 2},
    ],
)
@pytest.mark.filterwarnings("ignore:.*this member")
def test_the_set_contains_each_folds_own(options):
    calibration = calibrate(PAIRS, folds=FOLDS, fold="all", **options)
    fixed = {key: options[key] for key in options.keys() & {"family", "element", "allow_negative"}}
    masks = [truth[None] for _, truth in PAIRS[:3]]
    masks[2] = masks[2] % 2
    grown = ConformalDilation(calibration)(PAIRS[9][0][None], members=masks)
    for channel, (label, margin) in zip(grown, calibration.margins.items(), strict=True):
        alone = ConformalDilation(margin=margin, labels=[int(label)], spacing=1, **fixed)
        assert all((channel >= alone(mask)[0]).all() for mask in masks)


@pytest.mark.parametrize(
    "options",
    [
        {"risk": True},
        {"delta": 0.3},
        {"review": 0.1, "doubt": range(30)},
        {"found_lesions": True},
        {"side": "both"},
        {"members": [[pred] for pred, _ in PAIRS[::-1]]},
        {"family": "scaled", "power": -1},
        *({"family": name} for name in ("auto", "shaped", "blend", "hybrid", "threshold")),
    ],
)
def test_what_the_proof_does_not_cover_is_refused(options):
    with pytest.raises(ConsemaError, match="fold 'all' cannot be combined with"):
        calibrate(PAIRS, folds=FOLDS, fold="all", **options)


@pytest.mark.parametrize("as_given", [list, iter])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": FOLDS}, "(?s)--fold 0 .*--fold all "),
        ({"fold": 0}, "the fold of pair 0.* is not known"),
        ({"folds": FOLDS, "fold": 7}, "asks for fold 7, but .* 0, 1, 2"),
        ({"folds": [0] * 30, "fold": "all"}, "needs several folds"),
        *(
            ({"folds": FOLDS, "fold": fold, "subjects": [0, *range(29)]}, "1 subject with cases in")
            for fold in (1, "all")
        ),
    ],
)
def test_folds_that_prove_nothing_are_refused(options, message, as_given):
    with pytest.raises(ConsemaError, match=message):
        calibrate(as_given(PAIRS), **options)


def test_one_mask_is_not_enough_under_all_folds():
    calibration = calibrate(PAIRS, folds=FOLDS, fold="all")
    with pytest.raises(ConsemaError, match="all 3 folds .* 2 members"):
        evaluate(calibration, PAIRS[:2], members=[[p for p, _ in PAIRS[5:7]]] * 2)
    with pytest.raises(ConsemaError, match="cannot test fold 'all'"):
        study(PAIRS, folds=FOLDS, fold="all")
    with pytest.raises(ConsemaError, match="one network"):
        ConformalCalibrationHandler(fold="all", network=object())
