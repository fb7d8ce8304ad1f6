import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from monai_consema.cli import main
from tests import cohorts

# The tests already run on every core, where torch's own threads would only fight each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
