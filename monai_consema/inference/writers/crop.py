"""A case's scans, cut to the box that holds all of its sets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from monai_consema.data.alignment import align
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadOptions
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import GridError, OutputError, error_context
from monai_consema.formats import (
    format_of,
    header_file_of,
    nifti,
    output_suffix,
    scan_grid,
    stem_of,
)
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import decoding
from monai_consema.inference.writers.scan_formats import NEEDS_SCANS
from monai_consema.morphology.boxes import Box, Shape, bbox_intersection, box_shape, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask


def crop_paths(folder: Path, case: str, scans: Sequence[Scan]) -> list[Path]:
    """A case with several modalities gets a folder."""
    if not scans:
        raise OutputError(NEEDS_SCANS)
    if isinstance(scans[0], Series):
        return [folder / f"{case}.nii.gz"]
    files = [scan for scan in scans if isinstance(scan, Path)]
    names = [f"{case}/{stem_of(file.name)}" for file in files] if len(files) > 1 else [case]
    return [folder / f"{name}{output_suffix(f)}" for name, f in zip(names, files, strict=True)]


def box_on(scan: Scan, crop: CroppedMask, frame: RawImage) -> tuple[Box, Shape]:
    """A crop on the prediction's grid, in the scan's own indices; and the scan's shape."""
    grid = scan.read(False) if isinstance(scan, Series) else scan_grid(scan)
    grid_transform = align(grid, frame, ReadOptions(), "image").grid_transform
    box = bbox_intersection(grid_transform.patch(crop).box, whole_box(grid_transform.shape))
    if 0 in box_shape(box):
        raise GridError(f"lies outside {scan}")
    return box, grid_transform.shape


def crop_of(scan: Scan, box: Box) -> Callable[[Path], None]:
    """Reads it, and gives what writes it."""
    if isinstance(scan, Series):
        return nifti.scan_writer(*scan.cropped(box))
    with error_context(scan), decoding():
        found = format_of(header_file_of(scan).name)
        if found is None or found.crop is None:
            raise OutputError("is of a format that cannot be cropped")
        return found.crop(header_file_of(scan), box)
