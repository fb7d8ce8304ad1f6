import json
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# Each runs in its tool's own environment, and imports nothing of ours.
collect_ignore = ["drivers"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def drive():
    """Runs a function of a tool's driver, once for each list of arguments."""

    def run(tool, function, *calls):
        python = ROOT / f".venv-{tool}/bin/python"
        if not (python.parents[1] / ".ready").exists():
            pytest.skip(f"{tool} is not installed: run make test-tools")
        driver = Path(__file__).with_name("drivers") / f"with_{tool}.py"
        command = [python, driver, function, json.dumps(calls, default=str)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run
