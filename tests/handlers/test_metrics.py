import csv

import numpy as np
import pytest
import torch
from monai.handlers import MeanDice, MetricsSaver, from_engine
from monai.transforms import AsDiscreted, Compose

from monai_consema import (
    ConformalCoverageHandler,
    ConformalCoverageMetric,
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
