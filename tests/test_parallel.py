import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

from monai_consema.dataset.manifest import CaseId, ManifestRow
from monai_consema.parallel import Executor
from tests import cohorts


def survives(number):
    signal.raise_signal(number)
    return True


def test_a_case_that_always_kills_its_worker_is_named():
    cases = [ManifestRow(CaseId(name), None) for name in "abcdef"]
    harmless = signal.SIGCONT
    items = [harmless, harmless, signal.SIGKILL, harmless, harmless, harmless]
    done = []
    _, problems = Executor(workers=2).run("", survives, cases, items=items, on_success=done.append)
    assert done == [True] * 5
    assert [problem[:24] for problem in problems] == ["c: its worker was killed"]


def test_processes_give_the_same_file(cli, cohort, calibration_file, tmp_path):
    cli("calibrate", *cohort, "-o", tmp_path / "two.json", "--workers", 2)
    assert (tmp_path / "two.json").read_bytes() == calibration_file.read_bytes()


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on loopback, started as a user would start them."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [
        ["scheduler", "--port", str(port)],
        *[["worker", address, "--no-nanny", "--nthreads", "1"]] * 2,
    ]
    (tmp_path / "elsewhere").mkdir()
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *words, *local],
            cwd=tmp_path / "elsewhere",
            stderr=subprocess.DEVNULL,
        )
        for words in commands
    ]
    try:
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_identical_results_though_a_worker_dies(
    cluster, cli, tmp_path, monkeypatch
):
    address, victim = cluster
    monkeypatch.chdir(tmp_path)
    pairs = [[np.pad(side, (0, 120)) for side in pair] for pair in cohorts.pairs(40)]
    folders = cohorts.write_cohort(Path("data"), pairs)

    def run(folder, *options):
        cli("calibrate", *folders, "-o", f"{folder}/c.json", *options)
        cli("apply", f"{folder}/c.json", folders[0], "-o", f"{folder}/out", *options)
        cli("evaluate", f"{folder}/c.json", *folders, "--json", f"{folder}/e.json", *options)
        files = [path for path in Path(folder).rglob("*.*") if "journal" not in path.name]
        return {path.relative_to(folder): path.read_bytes() for path in files}

    written_at_death = []

    def kill_midway():
        while not (written := list(tmp_path.glob("far/out/*/1.nii.gz"))):
            time.sleep(0.002)
        os.kill(victim.pid, signal.SIGKILL)
        written_at_death.append(len(written))

    threading.Thread(target=kill_midway, daemon=True).start()
    assert run("far", "--scheduler", address) == run("near")
    assert 0 < written_at_death[0] < 40


def test_a_bad_scheduler_address_is_a_clear_error(cli, cohort, tmp_path):
    result = cli(
        "calibrate",
        *cohort,
        "-o",
        tmp_path / "c.json",
        "--scheduler",
        "nonsense://127.0.0.1",
        code=2,
    )
    assert "cannot reach the Dask scheduler" in result.err


def rest(seconds):
    time.sleep(seconds)
    return True


def test_an_interruption_does_not_wait_for_busy_workers():
    def interrupt(_):
        raise KeyboardInterrupt

    cases = [ManifestRow(CaseId(name), None) for name in "ab"]
    with pytest.raises(KeyboardInterrupt):
        Executor(workers=2).run("", rest, cases, items=[0, 3600], on_success=interrupt)
    assert not multiprocessing.active_children()
