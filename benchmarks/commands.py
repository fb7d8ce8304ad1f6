"""The commands as whole processes: time and peak memory. Needs Linux."""

from __future__ import annotations

import math
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.timing import Line, best_of, require_equal, within
from monai_consema import Calibration, add_margin

READ = """
import sys, pathlib, nibabel, numpy
for folder in sys.argv[1:]:
    for path in pathlib.Path(folder).iterdir():
        numpy.asanyarray(nibabel.load(path).dataobj)
"""
READ_AND_SAVE = """
import sys, pathlib, nibabel, numpy
for path in pathlib.Path(sys.argv[1]).iterdir():
    image = nibabel.load(path)
    copy = nibabel.Nifti1Image(numpy.asanyarray(image.dataobj), image.affine, image.header)
    nibabel.save(copy, pathlib.Path(sys.argv[2], path.name))
"""
# The same imports with and without a command, so that the difference is the work's own memory.
PEAK = """
import sys, scipy.ndimage, scipy.stats, monai_consema.cli.demo
if sys.argv[1:] and monai_consema.cli.main(sys.argv[1:]):
    sys.exit(1)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def python(*arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def seconds(*arguments: object) -> float:
    return best_of(3, partial(python, *arguments))[0]


def peak(*arguments: object, also: Sequence[str] = ()) -> int:
    """The most memory, in bytes, that a command took in its own process, with ``also`` imported."""
    program = "".join(f"import {name}\n" for name in also) + PEAK
    return 1024 * int(python("-c", program, *arguments).split()[-1])


def voxels(path: Path) -> int:
    return math.prod(nibabel.load(path).shape)


def speed(data: Path, scratch: Path) -> Iterator[Line]:
    pred, truth, file = data / "pancreas/pred", data / "pancreas/truth", scratch / "c.json"
    ours = "-m", "monai_consema"
    reading = seconds("-c", READ, pred, truth)
    saving = seconds("-c", READ_AND_SAVE, pred, scratch)
    for workers, note in [([], ""), (["--workers", "1"], ", `--workers 1`")]:
        options = "--overwrite", *workers
        calibrating = seconds(*ours, "calibrate", pred, truth, "-o", file, *options)
        applying = seconds(*ours, "apply", file, pred, "-o", scratch / "out", *options)
        yield within(
            f"`calibrate`, 72 pancreas pairs{note}", calibrating, "nibabel, reading", reading, 0.8
        )
        yield within(
            f"`apply`, the same{note}", applying, "nibabel, reading and saving", saving, 0.8
        )
        if not workers:
            studying = seconds(*ours, "study", pred, truth)
            yield within("`study`, six settings", studying, "`calibrate`", calibrating, 10)
    margin = Calibration.load(file).margins["1"]
    require_equal(margin == 20, "the pancreas margin")
    for path in pred.iterdir():
        before, after = (
            np.asanyarray(nibabel.load(p).dataobj) for p in (path, scratch / "out" / path.name)
        )
        require_equal(np.array_equal(add_margin(before, margin), after), path.name)


def copy_cohort(folder: Path, pairs: list[tuple[Path, Path]], copies: int) -> tuple[Path, Path]:
    sides = folder / "pred", folder / "truth"
    for side, files in zip(sides, zip(*pairs, strict=True), strict=True):
        side.mkdir(parents=True)
        for index, file in enumerate(files * copies):
            shutil.copyfile(file, side / f"{index}.nii.gz")
    return sides


def map_of_61_labels(data: Path) -> np.ndarray:
    """Return the TotalSegmentator map that has the most labels."""
    maps = [np.asanyarray(nibabel.load(p).dataobj) for p in (data / "totalsegmentator").iterdir()]
    return max(maps, key=lambda array: len(np.unique(array)))


def many_labels(data: Path, scratch: Path) -> tuple[Path, Path]:
    """The 61-label map at CT size, and a shifted copy as its truth."""
    labels = map_of_61_labels(data)
    large = labels.repeat(4, 0).repeat(5, 1).repeat(2, 2)
    paths = scratch / "many.nii.gz", scratch / "many_shifted.nii.gz"
    for path, array in zip(paths, (large, np.roll(large, 2, 0)), strict=True):
        nibabel.Nifti1Image(array, np.eye(4)).to_filename(path)
    return paths


def _file_per_structure(sides: tuple[Path, Path], folder: Path) -> tuple[Path, Path]:
    """The same cases, as TotalSegmentator writes them by default."""
    for side in sides:
        first = folder / side.name / "s0"
        first.mkdir(parents=True)
        image = nibabel.load(side / "0.nii.gz")
        labels = np.asanyarray(image.dataobj)
        for value in np.unique(labels)[1:]:
            name = "organ_" + "".join(chr(ord("a") + int(digit)) for digit in str(value))
            mask = nibabel.Nifti1Image((labels == value).view(np.uint8), image.affine)
            mask.to_filename(first / f"{name}.nii.gz")
        for index in range(1, 9):
            shutil.copytree(first, first.with_name(f"s{index}"))
    return folder / "pred", folder / "truth"


def memory(data: Path, scratch: Path) -> Iterator[Line]:
    pancreas = [(p, data / "pancreas/truth" / p.name) for p in (data / "pancreas/pred").iterdir()]
    idle, options = peak(), ("--workers", "1", "--overwrite")
    many = copy_cohort(scratch / "many", [many_labels(data, scratch)], 9)
    for name, (pred, truth) in [
        ("1 label, 72 cases", copy_cohort(scratch / "once", pancreas, 1)),
        ("1 label, 720 cases", copy_cohort(scratch / "tenfold", pancreas, 10)),
        ("61 labels, 9 cases", many),
        ("61 files a case, 9 cases", _file_per_structure(many, scratch / "split")),
    ]:
        folder = pred.parent
        volume, file = max(map(voxels, pred.rglob("*.gz"))), folder / "c.json"
        used = [
            peak("calibrate", pred, truth, "-o", file, *options) - idle,
            peak("apply", file, pred, "-o", folder / "out", *options) - idle,
            peak("evaluate", file, pred, truth, *options) - idle,
        ]
        yield Line(
            f"Peak memory of `calibrate`, `apply`, `evaluate`: {name}",
            ", ".join(f"{size / 1e6:.0f}" for size in used) + " MB",
            f"the largest volume: {volume / 1e6:.0f} MB",
            f"{max(used) / volume:.1f} volumes",
            "≤ 4",
            max(used) <= 4 * volume,
        )
