import csv

import numpy as np
import pytest
import torch
from monai.handlers import MeanDice, MetricsSaver, from_engine
from monai.transforms import AsDiscreted, Compose

from monai_consema import (
    ConformalCoverageHandler,
    ConformalCoverageMetric,
    ConformalDilation,
    ConformalDilationd,
    ConformalStretchHandler,
    ConformalStretchMetric,
    ConsemaError,
)
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

PAIRS = cohorts.pairs(12)
SETS = np.array([[oracle.grow(pred == value, 3) for value in (1, 2)] for pred, _ in PAIRS])
COVERED = np.array(
    [[oracle.covers(SETS[i, v - 1], y == v) for v in (1, 2)] for i, (_, y) in enumerate(PAIRS)]
)
STRETCH = SETS.sum(axis=(2, 3, 4)) / 27


def test_they_sit_beside_mean_dice_and_reach_the_saver(cohort, tmp_path):
    steps = [
        AsDiscreted(["pred", "label"], to_onehot=3),
        ConformalDilationd("pred", margin=3, new_keys="grown", output="channels"),
    ]
    saver = MetricsSaver(
        str(tmp_path),
        metric_details="*",
        batch_transform=lambda batch: [item["image"].meta for item in batch],
    )
    engine = evaluator(
        dataset(*cohort),
        batch_size=5,
        postprocessing=Compose(steps),
        key_val_metric={"dice": MeanDice(output_transform=from_engine(["pred", "label"]))},
        additional_metrics={
            "coverage": ConformalCoverageHandler(output_transform=from_engine(["grown", "label"])),
            "stretch": ConformalStretchHandler(output_transform=from_engine(["grown", "pred"])),
        },
        val_handlers=[saver],
    )
    engine.run()
    engine.run()
    with open(tmp_path / "metrics.csv") as file:
        saved = {name: float(value) for name, value in csv.reader(file)}
    assert 0 < COVERED.mean() < 1
    assert (saved["coverage"], saved["stretch"]) == pytest.approx((COVERED.mean(), STRETCH.mean()))
    details = np.loadtxt(tmp_path / "coverage_raw.csv", delimiter=",", skiprows=1, usecols=(1, 2))
    assert np.array_equal(details, COVERED)


def test_label_maps_per_label_values_and_empty_references():
    truths = np.array([truth for _, truth in PAIRS])[:, None]
    truths[0] = 0
    metric = ConformalCoverageMetric(reduction="mean_batch", get_not_nans=True)
    assert metric(torch.tensor(SETS), torch.tensor(truths))[0].isnan().all()
    values, counts = metric.aggregate()
    assert values.tolist() == pytest.approx(COVERED[1:].mean(axis=0))
    assert counts.tolist() == [11, 11]

    stretch = ConformalStretchMetric()
    stretch(torch.tensor(SETS[:1]), torch.tensor(truths[:1]))
    assert stretch.aggregate().isnan().all()


def test_channels_that_do_not_fit_the_labels_are_refused():
    truth, second = torch.tensor(PAIRS[0][1][None, None]), torch.tensor(SETS[:1, 1:])
    with pytest.raises(ConsemaError, match="labels=calibration.labels"):
        ConformalCoverageMetric()(second, truth)
    assert ConformalCoverageMetric(labels=[2])(second, truth).item() == COVERED[0, 1]
    with pytest.raises(ConsemaError, match="0/1 channels"):
        ConformalCoverageMetric()(truth, truth)


def grown(form, margin=3, preds=None):
    grow = ConformalDilation(margin=margin, labels=[1, 2], output=form)
    return torch.tensor(np.stack([grow(pred[None]) for pred in preds or [p for p, _ in PAIRS]]))


TRUTHS = {
    "label map": torch.tensor(np.stack([truth[None] for _, truth in PAIRS])),
    "one-hot": torch.tensor(np.stack([cohorts.one_hot(truth) for _, truth in PAIRS])),
    "channels": torch.tensor(np.stack([cohorts.one_hot(truth)[1:] for _, truth in PAIRS])),
}


@pytest.mark.parametrize("form", ["channels", "one_hot", "label_map"])
@pytest.mark.parametrize("truth", TRUTHS)
@pytest.mark.parametrize("include_background", [None, False, True])
def test_every_output_meets_every_truth_label_by_label(form, truth, include_background):
    for labels in [[1, 2]] if form == "label_map" else [[1, 2], None]:
        metric = ConformalCoverageMetric(labels=labels, include_background=include_background)
        expected = COVERED
        if include_background and form != "channels":
            pairs = zip(SETS, PAIRS, strict=True)
            background = [oracle.covers(~sets.any(axis=0), y == 0) for sets, (_, y) in pairs]
            expected = np.column_stack([background, COVERED])
        assert np.array_equal(metric(grown(form), TRUTHS[truth]), expected)


def test_the_stretch_of_a_one_hot_output_leaves_the_background_out():
    preds = grown("one_hot", margin=0)
    assert ConformalStretchMetric()(grown("one_hot"), preds).numpy() == pytest.approx(STRETCH)


@pytest.mark.parametrize("options", [{"include_background": False}, {"labels": [1, 2]}])
def test_an_empty_prediction_is_not_covered_by_its_background(options):
    empty = grown("one_hot", preds=[0 * PAIRS[0][0]])
    assert ConformalCoverageMetric(**options)(empty, TRUTHS["label map"][:1]).tolist() == [[0, 0]]


def test_a_label_that_has_the_whole_image_is_not_taken_for_the_background():
    in_review = torch.zeros(1, 2, *cohorts.SHAPE)
    in_review[:, 0] = 1
    for truth in TRUTHS.values():
        assert ConformalCoverageMetric()(in_review, truth[:1]).tolist() == [[1, 0]]


def test_cases_that_are_read_as_different_forms_are_refused():
    one_hot = grown("one_hot", preds=[0 * PAIRS[0][0], PAIRS[1][0]])
    with pytest.raises(ConsemaError, match="labels=calibration.labels"):
        ConformalCoverageMetric()(one_hot, TRUTHS["label map"][:2])
