"""Reading our own files of 122 segments, beside the label map of 61 that they were made from."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from benchmarks.commands import copy_cohort, many_labels, python
from benchmarks.timing import Line, best_in_turns, require_equal, within
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.dataset.discovery.scan_lookup import ImageFolder
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import ManifestRow
from monai_consema.dataset.manifest_rows import make_row
from tests.series import write_series

FILES = {"slicer": "0.seg.nrrd", "dicom": "0.dcm", "rtstruct": "0.dcm"}
#: At most so many times as long as the label map. For DICOM, that includes its series' headers.
TARGET = 4


def voxel_counts(row: ManifestRow, labels: Sequence[Label]) -> list[int]:
    """Load a case as the commands do, and count the voxels of each label's mask."""
    case = load_case(row, ReadPlan(ReadOptions(labels=tuple(labels))))
    return [case.pred.mask(label).count for label in labels]


def write_files(data: Path, folder: Path) -> Path:
    """Apply a calibration to the label map in each format, and return the label map's file."""
    folder.mkdir()
    pair, file = many_labels(data, folder), folder / "c.json"
    image = nibabel.load(pair[0])
    write_series(folder / "scans/0", image.affine, np.zeros(image.shape, np.uint8))
    python("-m", "monai_consema", "calibrate", *copy_cohort(folder, [pair], 9), "-o", file)
    applying = "-m", "monai_consema", "apply", file, copy_cohort(folder / "new", [pair], 1)[0]
    for name in FILES:
        scans = () if name == "slicer" else ("--images", folder / "scans")
        python(*applying, "--format", name, "-o", folder / name, *scans)
    return pair[0]


def reading(data: Path, scratch: Path) -> Iterator[Line]:
    folder = scratch / "segments"
    label_map = write_files(data, folder)
    values, counts = np.unique(np.asanyarray(nibabel.load(label_map).dataobj), return_counts=True)
    labels = [Label.of(int(value)) for value in values[1:]]
    segments = []
    for role in ("prediction", "conformal set"):
        names = [f"label {label.name} {role}" for label in labels]
        segments += [Label(name, (), (name,)) for name in names]
    works = [partial(voxel_counts, make_row("0", label_map), labels)]
    for name, file in FILES.items():
        row = ImageFolder(folder / "scans").added_to(make_row("0", folder / name / file))
        works.append(partial(voxel_counts, row, segments))

    of_map, *of_files = (work() for work in works)
    require_equal(of_map == counts[1:].tolist(), "the label map")
    for name, found in zip(FILES, of_files, strict=True):
        require_equal(found[: len(labels)] == of_map and found == of_files[0], name)
    plain, *times = best_in_turns(7, works, time.process_time)
    for name, seconds in zip(FILES, times, strict=True):
        work = f"Reading `--format {name}`, 122 segments, CPU time"
        yield within(work, seconds, "a label map of 61", plain, TARGET)
