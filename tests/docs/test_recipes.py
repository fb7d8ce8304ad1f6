"""Each recipe of the page for developers works, when it is applied to a copy of the package."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import monai_consema
from monai_consema.demo import write_cohort
from tests import oracle

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/development.md").read_text("utf-8")
#: One process runs all of a recipe's commands, since starting one takes longer than they do.
RUNNER = """
import json, sys
from monai_consema.cli import main
for words in json.loads(sys.argv[1]):
    assert main([*words, "--workers", "1"]) == 0, words
"""


def blocks_of(recipe):
    section = PAGE.split(f"\n### {recipe}\n")[1].split("\n### ")[0]
    return re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL)


def apply_diff(diff, package):
    """The page's diffs have no line numbers, so each hunk has to fit in exactly one place."""
    for part in re.split(r"^--- ", diff, flags=re.MULTILINE)[1:]:
        name, hunks = part.split("\n", 1)
        text = (package / name).read_text("utf-8")
        for hunk in hunks.split("@@\n"):
            lines = hunk.splitlines(keepends=True)
            old = "".join(line[1:] for line in lines if line[0] != "+")
            new = "".join(line[1:] for line in lines if line[0] != "-")
            assert text.count(f"\n{old}") == 1, hunk
            text = text.replace(f"\n{old}", f"\n{new}")
        (package / name).write_text(text, "utf-8")


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    root = tmp_path_factory.mktemp("recipes")
    write_cohort(root / "held_out", range(20))
    write_cohort(root / "new", range(20, 30))
    return root


@pytest.fixture
def run(tmp_path):
    """Runs commands with the copy of the package, which lies in their working folder."""

    def run(*commands):
        words = [shlex.split(command)[1:] for command in commands]
        program = [sys.executable, "-c", RUNNER, json.dumps(words)]
        return subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)

    return run


@pytest.fixture
def follow(run, cohorts, tmp_path):
    """Applies a recipe, runs its commands, and returns what they print."""

    def follow(recipe):
        package = shutil.copytree(Path(monai_consema.__file__).parent, tmp_path / "monai_consema")
        shutil.copytree(cohorts, tmp_path, dirs_exist_ok=True)
        commands = []
        for language, text in blocks_of(recipe):
            if language == "py":
                name, source = text.removeprefix("# ").split("\n", 1)
                (package / name).write_text(source, "utf-8")
            elif language == "diff":
                apply_diff(text, package)
            else:
                commands += text.splitlines()
        result = run(*commands)
        assert result.returncode == 0, result.stderr
        assert "warning" not in result.stderr
        return result.stdout

    return follow


def cases_in(folder):
    """Each case's name, prediction, truth, scan and spacing."""
    for path in sorted((folder / "pred").iterdir()):
        files = [nibabel.load(folder / kind / path.name) for kind in ("pred", "truth", "images")]
        pred, truth, scan = (file.get_fdata() for file in files)
        spacing = np.array(files[0].header.get_zooms(), float)
        yield path.name.removesuffix(".nii.gz"), pred > 0, truth > 0, scan, spacing


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def run_test_on_the_copy(folder, file, test, *arguments):
    """The copy comes first on the path, as it lies in the working folder."""
    program = (
        f"import runpy, sys; sys.path.append({str(ROOT)!r}); import tests.conftest; "
        f"runpy.run_path({str(ROOT / 'tests/conformal' / file)!r})[{test!r}](*{arguments!r})"
    )
    subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)


def test_a_family_that_uses_the_scan(follow, run, tmp_path):
    def levels(pred, scan, spacing):
        z_scores = abs(scan - scan[pred].mean()) / scan[pred].std()
        return oracle.distances(pred, "ball", spacing) * (1 + z_scores)

    follow("A set family")
    run_test_on_the_copy(
        tmp_path,
        "test_every_family.py",
        "test_a_set_holds_the_voxels_whose_entry_is_within_its_margin",
        "similar",
        0,
    )
    margin = oracle.quantile(
        [
            oracle.score_of(levels(pred, scan, spacing), truth)
            for _, pred, truth, scan, spacing in cases_in(tmp_path / "held_out")
        ]
    )
    assert read_json(tmp_path / "similar.json")["labels"][0]["margin"] == pytest.approx(margin)
    covered = []
    for name, pred, truth, scan, spacing in cases_in(tmp_path / "new"):
        grown = nibabel.load(tmp_path / f"grown/{name}.nii.gz").get_fdata() > 0
        assert np.array_equal(grown, levels(pred, scan, spacing) <= margin * (1 + 1e-6))
        covered.append(oracle.covers(grown, truth))
    assert read_json(tmp_path / "result.json")["labels"]["1"]["coverage"] == np.mean(covered)
    assert "scans with --images" in run("monai-consema apply similar.json new/pred -o x").stderr


def test_an_option(follow, tmp_path):
    printed = follow("An option")
    plain, capped = [], []
    for _, pred, truth, *_ in cases_in(tmp_path / "held_out"):
        plain.append(oracle.score(pred, truth, tau=0.9))
        capped.append(max(plain[-1], np.sort(oracle.distances(pred)[truth])[-6]))
    margin = read_json(tmp_path / "capped.json")["labels"][0]["margin"]
    assert margin == oracle.quantile(capped) > oracle.quantile(plain)
    assert printed.count("and misses at most 5 voxels of it") == 2

    monai_consema.calibrate([([[1, 0, 0]], [[1, 1, 0]])] * 9).save(tmp_path / "older.json")
    load = "from monai_consema import Calibration; Calibration.load('older.json').terms.max_missed"
    subprocess.run([sys.executable, "-c", load], cwd=tmp_path, check=True)


def test_an_output_format(follow, tmp_path):
    follow("An output format")
    margin = read_json(tmp_path / "calibration.json")["labels"][0]["margin"]
    for name, pred, *_ in cases_in(tmp_path / "new"):
        assert np.array_equal(np.load(tmp_path / f"grown/{name}.npy"), oracle.grow(pred, margin))


def length_of(mask, spacing):
    return max((np.ptp(np.nonzero(mask), axis=1) + 1) * spacing)


def length_errors(folder):
    return [
        abs(length_of(pred, spacing) - length_of(truth, spacing))
        for _, pred, truth, _, spacing in cases_in(folder)
    ]


def test_a_calibrated_quantity(follow, tmp_path):
    printed = follow("A calibrated quantity")
    assert "the true length lies in its interval, with probability" in printed
    run_test_on_the_copy(
        tmp_path,
        "test_every_quantity.py",
        "test_the_interval_holds_the_truth_from_the_score_up_and_no_sooner",
        "length",
    )

    quantile = oracle.quantile(length_errors(tmp_path / "held_out"))
    rows = csv.DictReader((tmp_path / "lengths.csv").read_text("utf-8").splitlines())
    for row, (_, pred, _, _, spacing) in zip(rows, cases_in(tmp_path / "new"), strict=True):
        length = length_of(pred, spacing)
        assert float(row["length_low"]) == pytest.approx(max(length - quantile, 0), abs=1e-4)
        assert float(row["length_high"]) == pytest.approx(length + quantile)
        assert row["length_unit"] == "mm"
    held = np.mean(np.array(length_errors(tmp_path / "new")) <= quantile + 1e-4)
    numbers = read_json(tmp_path / "result.json")["labels"]["1"]
    assert numbers["intervals"]["length"]["coverage"] == held
