"""A case's scans, cut to the box that holds all of its sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from monai_consema.data.alignment import align
from monai_consema.data.raw_image import Stored
from monai_consema.data.read_options import Reading
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import GridError, OutputError, blaming
from monai_consema.formats import described_by, format_of, nifti, output_ending, scan_grid, stem_of
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import decoding
from monai_consema.inference.writers.scan_formats import NEEDS_SCANS
from monai_consema.morphology.boxes import Box, Shape, box_shape, overlap, whole
from monai_consema.morphology.cropped_mask import Patch


def crop_paths(folder: Path, case: str, scans: Sequence[Scan]) -> list[Path]:
    """A case with several modalities gets a folder."""
    if not scans:
        raise OutputError(NEEDS_SCANS)
    if isinstance(scans[0], Series):
        return [folder / f"{case}.nii.gz"]
    files = [scan for scan in scans if isinstance(scan, Path)]
    names = [f"{case}/{stem_of(file.name)}" for file in files] if len(files) > 1 else [case]
    return [folder / f"{name}{output_ending(f)}" for name, f in zip(names, files, strict=True)]


def box_on(scan: Scan, crop: Patch, frame: Stored) -> tuple[Box, Shape]:
    """A crop on the prediction's grid, in the scan's own indices; and the scan's shape."""
    grid = scan.read(False) if isinstance(scan, Series) else scan_grid(scan)
    placement = align(grid, frame, Reading(), "image").placement
    box = overlap(placement.patch(crop).box, whole(placement.shape))
    if 0 in box_shape(box):
        raise GridError(f"lies outside {scan}")
    return box, placement.shape


def crop_of(scan: Scan, box: Box) -> Callable[[Path], None]:
    """Reads it, and gives what writes it."""
    if isinstance(scan, Series):
        return nifti.scan_writer(*scan.cropped(box))
    with blaming(scan), decoding():
        found = format_of(described_by(scan).name)
        if found is None or found.crop is None:
            raise OutputError("is of a format that cannot be cropped")
        return found.crop(described_by(scan), box)
