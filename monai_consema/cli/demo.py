"""The demo: a synthetic cohort, taken through the same commands that a user would type."""

from __future__ import annotations

import shlex
from argparse import Namespace
from pathlib import Path

from monai_consema.cli.apply import run_apply
from monai_consema.cli.arguments import parse
from monai_consema.cli.calibrate import run_calibrate
from monai_consema.cli.evaluate import run_evaluate
from monai_consema.demo import write_cohort
from monai_consema.errors import OutputError
from monai_consema.files.atomic import write_text
from monai_consema.messages import Message

CASES_PER_HALF = 100
_NOTE = "Synthetic data, written by monai-consema demo. Running the demo again replaces it.\n"


def run_demo(args: Namespace) -> None:
    """Write a synthetic cohort, and run calibrate, apply and evaluate on it."""
    folder, overwrite = args.output, args.overwrite
    note = folder / "README.txt"
    is_earlier_demo = note.is_file() and note.read_bytes() == _NOTE.encode()
    if folder.is_dir() and any(folder.iterdir()) and not (is_earlier_demo or overwrite):
        raise OutputError(
            Message(folder, "holds other files. Choose an empty folder, or pass --overwrite")
        )
    write_text(note, _NOTE)
    held_out, test = folder / "calibration", folder / "test"
    print(
        f"Writing {2 * CASES_PER_HALF} synthetic 3D scans of a lesion to {folder}, and segmenting "
        "them by smoothing and a threshold.",
        flush=True,
    )
    if is_earlier_demo:
        for earlier in folder.glob("*/*/synthetic_*.nii.gz"):
            earlier.unlink()
    write_cohort(held_out, range(CASES_PER_HALF))
    write_cohort(test, range(CASES_PER_HALF, 2 * CASES_PER_HALF))

    calibration, report = folder / "calibration.json", folder / "report.html"
    report_flags: list[str | Path] = ["--report", report, "--images", test / "images"]
    steps: list[list[str | Path]] = [
        [
            "calibrate",
            held_out / "pred",
            held_out / "truth",
            "-o",
            calibration,
            "--element",
            "ball",
        ],
        ["apply", calibration, test / "pred", "-o", test / "conformal"],
        ["evaluate", calibration, test / "pred", test / "truth", *report_flags],
    ]
    for run, step in zip((run_calibrate, run_apply, run_evaluate), steps, strict=True):
        argv = [str(argument) for argument in step]
        print(f"\n$ monai-consema {shlex.join(argv)}", flush=True)
        run(parse([*argv, "--overwrite", "--workers", "1"]))
    print(f"\nOpen {report} to see the result. The data is synthetic.")
