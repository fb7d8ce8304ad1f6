import gc
import os
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from monai_consema import Calibration
from monai_consema.cli import main
from tests import cohorts

# The tests already run on every core, where torch's own threads would only fight each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The longest go first, so that no worker is left to finish one alone.
    items.sort(key=lambda item: item.path.name != "test_tutorials.py")


def pytest_collection_finish():
    # Each full collection would otherwise walk all that torch and MONAI have loaded.
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CONSEMA_DATA", default)).absolute()
    if not folder.is_dir():
        pytest.skip("the real data is absent; set CONSEMA_DATA (see docs/development.md)")
    return folder


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, on one worker unless told otherwise."""

    def run(*arguments, code=0):
        serial = arguments[0] not in ("demo", "bundle") and "--workers" not in arguments
        result = Result(main([*arguments, *["--workers", "1"] * serial]), *capsys.readouterr())
        assert result.code == code, result.err
        return result

    return run


@pytest.fixture
def cohort(tmp_path):
    """Folders (pred, truth) of twelve cases with the labels 1 and 2."""
    return cohorts.write_cohort(tmp_path, cohorts.pairs(12))


@pytest.fixture
def calibration_file(cli, cohort, tmp_path):
    cli("calibrate", *cohort, "-o", tmp_path / "calibration.json")
    return tmp_path / "calibration.json"


@pytest.fixture
def opened():
    """How often this process opens each path for reading."""
    counts, listening = Counter(), True

    def hear(event, arguments):
        if listening and event == "open" and arguments[1] == "r":
            counts[str(arguments[0])] += 1

    sys.addaudithook(hear)
    yield counts
    listening = False


@pytest.fixture
def calibrated(cli, tmp_path):
    """Runs calibrate, on the folders pred and truth unless told otherwise, and loads its file."""

    def run(*flags, folders=("pred", "truth")):
        sides = [tmp_path / folder for folder in folders]
        run.said = cli("calibrate", *sides, "-o", tmp_path / "c.json", "--overwrite", *flags)
        return Calibration.load(tmp_path / "c.json")

    def refused(*flags, folders=("pred", "truth")):
        sides = [tmp_path / folder for folder in folders]
        return cli("calibrate", *sides, "-o", tmp_path / "no.json", *flags, code=2).err

    run.refused = refused
    return run
