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
from tests.variants import VARIANTS, flags, slow, variant_pairs

EACH = [slow(name) if name == "auto" else name for name in VARIANTS]

# Among so many small synthetic masks, some are equal by chance.
pytestmark = pytest.mark.filterwarnings("ignore:.*the very masks of another")

LOAD = LoadImaged(["pred", "label"], ensure_channel_first=True)


def files_in(folders):
    return list(zip(*(sorted(folder.iterdir()) for folder in folders), strict=True))


def file_names(calibration, case):
    """As docs/commands.md has them, in the order of the transform's channels."""
    sides = ["_outer", "_inner"] if calibration.terms.side == "both" else [""]
    names = [f"{case}/{label}{side}.nii.gz" for side in sides for label in calibration.labels]
    return names if len(names) > 1 else [f"{case}.nii.gz"]


def held(calibration, sets, pred, truth):
    """The promise's own measure for one label, from the masks that ``apply`` wrote."""
    guarantee, tau = calibration.terms, calibration.tau
    if guarantee.risk:
        return sets[0][truth].mean()
    pure = (sets[-1] & ~truth).sum() <= pred.sum() - oracle.needed(pred.sum(), tau)
    covered = oracle.covers(sets[0], truth, tau)
    return {"outer": covered, "inner": pure, "both": covered and pure}[guarantee.side]


@pytest.mark.parametrize("name", EACH)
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
        for channel, file in zip(
            channels, file_names(calibration, f"case{index:02d}"), strict=True
        ):
            assert np.array_equal(cohorts.load(tmp_path / "out" / file), channel)
        first, predicted = channels[:: len(calibration.labels)], (pred >= 0.5) & (pred < 2)
        results.append(held(calibration, first, predicted, truth == 1))
        added.append(int(first[0].sum()) - int(predicted.sum()))
    reported = json.loads((tmp_path / "e.json").read_text())["labels"]["1"]
    assert reported["coverage"] == pytest.approx(np.mean(results))
    assert reported["added"] == pytest.approx(np.mean(added))


@pytest.mark.parametrize(
    "name", [name if name in ("paper", "risk", "both") else slow(name) for name in VARIANTS]
)
def test_study_checks_each_by_its_own_measure(name, cli, tmp_path):
    pairs = variant_pairs(name, count=90 if name == "auto" else 30)
    folders, options = cohorts.write_cohort(tmp_path, pairs), {"tau": 0.99, **VARIANTS[name]}
    levels = "--alpha", 0.7, "--tau", options["tau"], "--runs", 3
    cli("study", *folders, *levels, "--csv", tmp_path / "s.csv", *flags(name, tmp_path))
    with open(tmp_path / "s.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["label"] == "1")

    rng, files, runs = np.random.default_rng(0), files_in(folders), []
    for _ in range(3):
        first, second = np.split(rng.permutation(len(pairs)), 2)
        calibration = calibrate([files[index] for index in first], alpha=0.7, **options)
        for pred, truth in (pairs[index] for index in second):
            channels = ConformalDilation(calibration, spacing=cohorts.SPACING[:2])(pred[None]) > 0
            sets, predicted = channels[:: len(calibration.labels)], (pred >= 0.5) & (pred < 2)
            stretch = sets[0].sum() / predicted.sum()
            runs.append((held(calibration, sets, predicted, truth == 1), stretch))
    assert [float(row["coverage"]), float(row["stretch"])] == pytest.approx(np.mean(runs, axis=0))
    assert float(row["coverage"]) < 1
