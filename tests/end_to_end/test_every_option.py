"""Each option, at each entry point, changes the outcome, or is refused, or warns of no effect."""

import shutil
import warnings

import numpy as np
import pytest

from monai_consema import (
    Calibration,
    ConformalCalibrationHandler,
    ConsemaError,
    calibrate,
    evaluate,
    study,
)
from monai_consema.cli import main
from monai_consema.cli.arguments import parsers
from monai_consema.options.declarations import OPTIONS
from tests import cohorts
from tests.handlers.engines import dataset, evaluator
from tests.variants import slow

#: For each option, a value other than its default.
VALUES = {
    **{name: not option.spec.default for name, option in OPTIONS.items() if option.kind is bool},
    "alpha": 0.5,
    "tau": 0.5,
    "element": "cube",
    "labels": [2],
    "truth_labels": ["1=2"],
    "spacing": [3, 3, 3],
    "fold": "0",
    "background": 1,
    "ignore": [2],
    "axis_order": "reversed",
    "family": "scaled",
    "seed": 5,
    "floor": 0.2,
    "power": 2,
    "objective": "stretch",
    "delta": 0.3,
    "intervals": ["volume"],
    "side": "inner",
    "review": 0.3,
    "min_lesion": 100,
    "threshold": 0.5,
    "channels": "background_first",
}
#: What the cohort needs for an option to matter.
TROUBLES = {
    "allow_negative": "generous",
    "per_lesion": "second lesion",
    "threshold": "soft",
    "channels": "channels",
    "trust_grid": "shifted",
    "resample": "no affine",
    "axis_order": "reversed",
    "skip_bad_cases": "damaged",
    "allow_unlabelled": "unlabelled",
    "require_labels": "rare label",
    "by_value": "two organs",
    "ignore_names": "two organs",
    "independent": "frames",
}


def write(root, trouble):
    for number, (pred, truth) in enumerate(cohorts.pairs(12)):
        name, affine = f"c{number}", cohorts.AFFINE.copy()
        if trouble in ("soft", "channels"):
            pred = np.stack([pred == 1, pred == 2], -1) * np.float32(1 - (trouble == "soft") / 4)
        elif trouble == "reversed":
            truth, affine = truth.T, None
        elif trouble == "no affine":
            affine = None
        elif trouble == "generous":
            pred, truth = (
                np.pad(np.ones((18, 14, 6), "u1"), 2),
                np.pad(np.ones((4, 4, 2), "u1"), [(9,), (7,), (4,)]),
            )
        elif trouble == "second lesion":
            truth[:9] = pred[:9] = 1
            truth[-1, -1, -1] = 1
        elif trouble == "shifted":
            affine[0, 3] += 0.4
        elif trouble == "two organs":
            name += ("_liver", "_spleen")[number % 2]
            pred, truth = pred % 2, truth % 2
        elif trouble == "frames":
            name = f"c{number // 2}_frame{number % 2}"
        cohorts.save(root / f"pred/{name}.nii.gz", pred)
        path = cohorts.save(root / f"truth/{name}.nii.gz", truth, affine)
        if affine is None:
            path.unlink()
            np.save(root / f"truth/{name}.npy", truth)
    if trouble == "damaged":
        path.write_text("damaged")
    elif trouble == "unlabelled":
        path.unlink()


def pairs_in(root):
    suffix = next(root.glob("truth/*")).name.partition(".")[2]
    preds = sorted(root.glob("pred/*"))
    return [(path, root / "truth" / path.name.replace("nii.gz", suffix)) for path in preds]


def handler(root, _calibration, **options):
    made = ConformalCalibrationHandler(truth=root / "truth", **{"alpha": 0.3} | options)
    evaluator(dataset(root / "pred"), val_handlers=[made]).run()
    return made.calibration


def command(name, *fixed):
    def run(root, calibration, **options):
        words = [word for key, value in options.items() for word in flag(key, value)]
        sides = [root / "pred", *[root / "truth"] * (name != "apply")]
        before = [calibration] * (name in ("apply", "evaluate"))
        output = root / f"{name}{len(options)}"
        code = main([name, *before, *sides, *fixed, output, *words, "--workers", "1"])
        files = sorted(output.rglob("[!.]*.gz")) or [output] * output.is_file()
        return code, [path.read_bytes() for path in files]

    return run


def flag(name, value):
    return [OPTIONS[name].flag, *([] if value is True else np.ravel(value).tolist())]


ENTRY_POINTS = {
    "calibrate()": lambda root, _, **given: calibrate(pairs_in(root), **{"alpha": 0.3} | given),
    "evaluate()": lambda root, calibration, **given: repr(
        evaluate(Calibration.load(calibration), pairs_in(root), **given).to_dict()
    ),
    "study()": lambda root, _, **given: repr(
        study(pairs_in(root), **{"alpha": 0.3, "runs": 2} | given)
    ),
    "handler": handler,
    "calibrate": command("calibrate", "--alpha", "0.3", "-o"),
    "evaluate": command("evaluate", "--json"),
    "study": command("study", "--alpha", "0.3", "--runs", "2", "--csv"),
    "apply": command("apply", "-o"),
}


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    path = tmp_path_factory.mktemp("options") / "c.json"
    options = {"element": "ball", "spacing": cohorts.SPACING, "labels": {"liver": 1, "spleen": 2}}
    calibrate(cohorts.pairs(12, first=50), **options).save(path)
    return path


def test_every_option_has_a_value_here():
    assert VALUES.keys() == OPTIONS.keys()


@pytest.mark.parametrize(
    "entry_point",
    [slow(name) if name.startswith("study") or "()" in name else name for name in ENTRY_POINTS],
)
def test_no_option_is_ignored_in_silence(entry_point, calibration, tmp_path, capsys):
    def outcome(root, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = ENTRY_POINTS[entry_point](root, calibration, **options)
            except ConsemaError as error:
                result = type(error)
        said = " ".join([*(str(warning.message) for warning in caught), *capsys.readouterr()])
        return result, "no effect" in said

    flags = parsers()[1].get(entry_point)
    plain, silent = {}, []
    for name, value in VALUES.items():
        if flags and OPTIONS[name].flag not in flags._option_string_actions:
            continue
        trouble = TROUBLES.get(name)
        root, base = tmp_path / str(trouble), {"labels": [1, 9]} if trouble == "rare label" else {}
        if trouble not in plain:
            write(root, trouble)
            plain[trouble] = outcome(root, **base)
        result, warned = outcome(root, **base, **{name: value})
        shutil.rmtree(root / f"{entry_point}1", ignore_errors=True)
        (root / f"{entry_point}1").unlink(missing_ok=True)
        if result == plain[trouble][0] and not warned:
            silent.append(name)
    assert not silent
