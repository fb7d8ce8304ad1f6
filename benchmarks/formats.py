"""Reading and writing each format on one worker, beside only inflating the files. Needs Linux."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK

from benchmarks.commands import copy_cohort, many_labels, peak, python
from benchmarks.timing import Line, best_in_turns, require_equal, within
from monai_consema import Calibration, add_margin
from tests.series import write_series

STREAM = """
import sys, pathlib
from isal import igzip
for path in (path for folder in sys.argv[1:] for path in pathlib.Path(folder).rglob("*.*")):
    with path.open("rb") as file:
        while path.suffix == ".nrrd" and file.readline().strip():
            pass
        with igzip.open(file) as stream:
            while stream.read(1 << 18):
                pass
"""
START = "from monai_consema.cli.program import command; command('calibrate', owns_process=True)"
IMPORT = "import monai_consema.cli.calibrate"
OURS, ALONE = ("-m", "monai_consema"), ("--workers", "1", "--overwrite")
STREAMING = "`isal`, only streaming"


def _times(repeats: int, *commands: tuple[object, ...]) -> list[float]:
    return best_in_turns(repeats, [partial(python, *words) for words in commands])


def imports() -> Iterator[Line]:
    peer = "import numpy, nibabel"
    *ours, theirs = _times(25, *(("-c", code) for code in (START, IMPORT, peer)))
    for work, seconds in zip(("as the command does it", "by `import`"), ours, strict=True):
        yield within(f"Loading all of `calibrate`, {work}", seconds, f"`{peer}`", theirs, 1.25)


def nifti(data: Path, scratch: Path) -> Iterator[Line]:
    output = "-o", scratch / "c.json", *ALONE
    sides = data / "liver-tumour/pred", data / "liver-tumour/truth"
    ours, theirs = _times(
        3, (*OURS, "calibrate", *sides, "--element", "ball", *output), ("-c", STREAM, *sides)
    )
    require_equal(round(Calibration.load(output[1]).margins["1"], 4) == 82.7726, "liver-tumour")
    yield within("`calibrate`, liver-tumour, `ball`", ours, STREAMING, theirs, 1.75)
    sides = data / "pancreas/pred", data / "pancreas/truth"
    ours, our_start, theirs, their_start = _times(
        7,
        (*OURS, "calibrate", *sides, *output),
        # It loads this on the way, to explain its margin.
        ("-c", f"{START}; import scipy.sparse.csgraph"),
        ("-c", STREAM, *sides),
        ("-c", STREAM),
    )
    work = "`calibrate`, pancreas, less the imports of both"
    yield within(work, ours - our_start, STREAMING, theirs - their_start, 2)


def nrrd(data: Path, scratch: Path) -> Iterator[Line]:
    pred, truth = data / "head-neck/radiographer", data / "head-neck/oncologist"
    file = scratch / "head-neck.json"
    applying = *OURS, "apply", file, pred, *ALONE, "-o"
    calibrating, of_pred, of_truth, same, slicer = _times(
        2,
        (*OURS, "calibrate", pred, truth, "--element", "ball", "-o", file, *ALONE),
        ("-c", STREAM, pred),
        ("-c", STREAM, truth),
        (*applying, scratch / "same"),
        (*applying, scratch / "slicer", "--format", "slicer"),
    )
    margins, case = Calibration.load(file).margins, min(pred.iterdir())
    require_equal(round(margins["Parotid-Lt"], 4) == 9.4289, "the head-neck margin")
    layered = SimpleITK.ReadImage(scratch / f"slicer/{case.name}.seg.nrrd")
    keys = {layered.GetMetaData(key): key.removesuffix("Name") for key in layered.GetMetaDataKeys()}
    for path in case.rglob("*.nrrd"):
        source, written = map(SimpleITK.ReadImage, (path, scratch / "same" / case.name / path.name))
        mask, spacing = SimpleITK.GetArrayFromImage(source).T, source.GetSpacing()
        expected = add_margin(mask, margins[path.stem], element="ball", spacing=spacing).T
        key = keys[f"{path.stem} conformal set"]
        layer, value = (int(layered.GetMetaData(key + name)) for name in ("Layer", "LabelValue"))
        shown = SimpleITK.GetArrayViewFromImage(layered)[..., layer] == value
        for found in (SimpleITK.GetArrayViewFromImage(written), shown):
            require_equal(np.array_equal(found, expected), str(path))
    yield within("`calibrate`, head-neck, `ball`", calibrating, STREAMING, of_pred + of_truth, 1.5)
    yield within("`apply`, head-neck", same, STREAMING, of_pred, 3)
    yield within("`apply --format slicer`, head-neck", slicer, STREAMING, of_pred, 4)
    used = (
        peak("apply", file, pred, *ALONE, "-o", scratch / "slicer", "--format", "slicer") - peak()
    )
    volume = max(SimpleITK.ReadImage(p).GetNumberOfPixels() for p in pred.rglob("Brain.nrrd"))
    yield _memory("`--format slicer`, head-neck", used, scratch / "slicer", volume)


def viewers(data: Path, scratch: Path) -> Iterator[Line]:
    folder, pair = scratch / "viewers", many_labels(data, scratch)
    file, scans, image = folder / "c.json", folder / "scans", nibabel.load(pair[0])
    python(*OURS, "calibrate", *copy_cohort(folder, [pair], 9), "-o", file)
    pred = copy_cohort(folder / "new", [pair], 3)[0]
    for path in pred.iterdir():
        write_series(scans / path.name.split(".")[0], image.affine, np.zeros(image.shape, np.uint8))
    commands = {
        name: ("apply", file, pred, "-o", folder / name, "--format", name, *ALONE, *more)
        for name, more in {
            "nifti": (),
            "slicer": (),
            "dicom": ("--images", scans),
            "rtstruct": ("--images", scans),
        }.items()
    }
    plain, *times = _times(3, *((*OURS, *words) for words in commands.values()))
    for name, seconds in zip([*commands][1:], times, strict=True):
        work = f"`--format {name}`, 61 labels"
        yield within(f"`apply {work[1:]}, 3 cases", seconds, "`--format nifti`", plain, 3)
        used = peak(*commands[name]) - peak(also=["highdicom"] * (name == "dicom"))
        yield _memory(work, used, folder / name, int(np.prod(image.shape)))


def _memory(work: str, used: int, folder: Path, volume: int) -> Line:
    written = max(path.stat().st_size for path in folder.iterdir())
    beyond = max(used - written, 0) / volume
    return Line(
        f"Peak memory of {work}",
        f"{used / 1e6:.0f} MB, for a file of {written / 1e6:.0f} MB",
        f"the largest volume: {volume / 1e6:.0f} MB",
        f"{used / volume:.1f} volumes, {beyond:.1f} less the file",
        "≤ 4",
        beyond <= 4,
    )
