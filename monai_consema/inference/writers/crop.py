"""The format crop: a case's scans, cut to the box that holds all of its sets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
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
from monai_consema.inference.prediction_sets import ConformalSet, check_can_crop, crop_around
from monai_consema.inference.result_tables import CropRow
from monai_consema.inference.writers.writer import Origin, Writer, write_or_remove
from monai_consema.morphology.boxes import Box, Shape, bbox_intersection, box_shape, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask


class CroppedScans(Writer):
    """Writes each scan in its own format, and a DICOM series as NIfTI."""

    needs_affine = False
    needs_scans = True
    without_scans = "the format crop cuts the scans: pass their folder with --images"
    is_crop = True

    def paths(self, folder: Path, case: str, suffix: str, scans: Sequence[Scan]) -> list[Path]:
        check_can_crop(self.calibration)
        if not scans:
            raise OutputError(self.without_scans)
        if isinstance(scans[0], Series):
            return [folder / f"{case}.nii.gz"]
        files = [scan for scan in scans if isinstance(scan, Path)]
        if len(files) == 1:
            return [folder / f"{case}{output_suffix(files[0])}"]
        # A case with several modalities gets a folder.
        return [folder / case / f"{stem_of(file.name)}{output_suffix(file)}" for file in files]

    def write(
        self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin
    ) -> CropRow | None:
        # One label in review is enough to leave a case without a crop.
        crop, in_review = crop_around(sets)
        boxes = [_box_on(scan, crop, origin.frame) for scan in origin.scans]
        for scan, (box, _), path in zip(origin.scans, boxes, paths, strict=True):
            write_or_remove(path, None if in_review else _read_crop(scan, box))
        return None if in_review else CropRow.of(*boxes[0])


def _box_on(scan: Scan, crop: CroppedMask, frame: RawImage) -> tuple[Box, Shape]:
    """Return a crop on the prediction's grid in a scan's own indices, and the scan's shape."""
    grid = scan.read(False) if isinstance(scan, Series) else scan_grid(scan)
    grid_transform = align(grid, frame, ReadOptions(), "image").grid_transform
    box = bbox_intersection(grid_transform.apply_to_mask(crop).box, whole_box(grid_transform.shape))
    if 0 in box_shape(box):
        raise GridError(f"lies outside {scan}")
    return box, grid_transform.shape


def _read_crop(scan: Scan, box: Box) -> Callable[[Path], None]:
    """Read a box of a scan, and return a function that writes it to a path."""
    if isinstance(scan, Series):
        return nifti.scan_writer(*scan.cropped(box))
    with error_context(scan), decoding():
        file_format = format_of(header_file_of(scan).name)
        if file_format is None or file_format.crop is None:
            raise OutputError("is of a format that cannot be cropped")
        return file_format.crop(header_file_of(scan), box)
