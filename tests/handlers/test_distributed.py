import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from monai_consema import Calibration, calibrate
from tests import cohorts, oracle


def test_two_ranks_give_the_file_of_one_and_no_failure_hangs(cli, tmp_path):
    pairs = cohorts.pairs(13)
    folders = cohorts.write_cohort(tmp_path, pairs)
    cli("calibrate", *folders, "-o", tmp_path / "one.json")
    shutil.copytree(folders[1], tmp_path / "bad")
    cohorts.save(tmp_path / "bad/case03.nii.gz", pairs[3][1][:5])
    (tmp_path / "unwritable").touch()
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node", "2", "--rdzv-backend", "c10d"]
    torchrun += ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    subprocess.run(
        [sys.executable, *torchrun, "-m", "tests.handlers.rank_program", tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | loopback,
        timeout=300,
        check=True,
    )

    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    for name in ("padded", "uneven", "lopsided", "rank 0 idle", "rank 1 idle"):
        assert first[name] == second[name] == oracle.margins(pairs)
        assert (tmp_path / f"{name}.json").read_bytes() == (tmp_path / "one.json").read_bytes()
    assert Calibration.load(tmp_path / "nameless padded.json") == calibrate(pairs)

    one = json.loads((tmp_path / "one.json").read_text())
    for rank in (0, 1):
        loops = json.loads((tmp_path / f"loops{rank}.json").read_text())
        assert loops == {"files": one, "idle": one, "nameless": calibrate(pairs).to_dict()}

    assert first["bad case"] == second["bad case"]
    assert "case03" in first["bad case"]
    assert second["crash"] == "MemoryError: the network ran out of memory"
    assert f"rank 1 failed: {second['crash']}" in first["crash"]
    assert "rank 0 failed: OutputError" in second["unwritable/"]
    assert not (tmp_path / "bad case.json").exists()
    assert not (tmp_path / "crash.json").exists()
