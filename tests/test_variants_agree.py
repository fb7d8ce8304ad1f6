"""Every family and promise gives one answer from the function, commands, handler and transform."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from ignite.engine import Engine
from monai.data import DataLoader, Dataset
from monai.transforms import LoadImaged

from monai_consema import Calibration, ConformalCalibrationHandler, ConformalDilation, calibrate
from tests import cohorts, oracle
from tests.variants import VARIANTS, flags, variant_pairs

LOAD = LoadImaged(["pred", "label"], ensure_channel_first=True)


def files_in(folders):
    return list(zip(*(sorted(folder.iterdir()) for folder in folders), strict=True))


def held(calibration, sets, pred, truth):
    """The promise's own measure for one label, from the masks that ``apply`` wrote."""
    promise, tau = calibration.promise, calibration.tau
    if promise.risk:
        return sets[0][truth].mean()
    pure = (sets[-1] & ~truth).sum() <= pred.sum() - oracle.needed(pred.sum(), tau)
    covered = oracle.covers(sets[0], truth, tau)
    return {"outer": covered, "inner": pure, "both": covered and pure}[promise.side]


@pytest.mark.parametrize("name", VARIANTS)
def test_all_ways_agree(name, cli, tmp_path):
    folders = cohorts.write_cohort(tmp_path / "a", variant_pairs(name))
    cli("calibrate", *folders, "-o", tmp_path / "c.json", *flags(name, tmp_path))
    calibration = Calibration.load(tmp_path / "c.json")
    assert calibrate(files_in(folders), **VARIANTS[name]) == calibration
    assert (min(calibration.margins.values()) < 0) == name.startswith("negative")

    engine, handler = Engine(lambda _, batch: batch), ConformalCalibrationHandler(**VARIANTS[name])
    handler.attach(engine)
    items = [{"pred": pred, "label": truth} for pred, truth in files_in(folders)]
    engine.run(DataLoader(Dataset(items, LOAD), batch_size=7))
    assert replace(handler.calibration, axes=calibration.axes) == calibration

    pairs = variant_pairs(name, count=15, first=100)
    test = cohorts.write_cohort(tmp_path / "b", pairs)
    cli("apply", tmp_path / "c.json", test[0], "-o", tmp_path / "out")
    cli("evaluate", tmp_path / "c.json", *test, "--json", tmp_path / "e.json")
    results, added = [], []
    for index, (pred, truth) in enumerate(pairs):
        tensor = LOAD(dict(zip(("pred", "label"), files_in(test)[index], strict=True)))["pred"]
        channels = ConformalDilation(calibration)(tensor).numpy() > 0
        written = [
            cohorts.load(p)
            for p in sorted((tmp_path / "out").rglob("*.gz"))
            if f"case{index:02d}" in str(p)
        ]
        assert sorted(mask.tobytes() for mask in channels) == sorted(
            mask.tobytes() for mask in written
        )
        first, predicted = channels[:: len(calibration.labels)], (pred >= 0.5) & (pred < 2)
        results.append(held(calibration, first, predicted, truth == 1))
        added.append(int(first[0].sum()) - int(predicted.sum()))
    reported = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]
    assert reported["coverage"] == pytest.approx(np.mean(results))
    assert reported["added"] == pytest.approx(np.mean(added))


@pytest.mark.parametrize("name", VARIANTS)
def test_study_checks_each_by_its_own_measure(name, cli, tmp_path):
    folders = cohorts.write_cohort(
        tmp_path, variant_pairs(name, count=96 if name == "auto" else 40)
    )
    tau = [] if "tau" in VARIANTS[name] else ["--tau", 0.99]
    cli(
        "study", *folders, "--alpha", 0.2, *tau, "--csv", tmp_path / "s.csv", *flags(name, tmp_path)
    )
    with open(tmp_path / "s.csv") as file:
        row = next(csv.DictReader(file))
    assert row["label"] == ("all labels" if name == "joint" else "1")
    assert float(row["coverage"]) > 0.75
    shrinks = name == "inner" or name.startswith("negative")
    assert (float(row["stretch"]) < 1) == shrinks
