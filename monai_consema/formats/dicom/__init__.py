"""DICOM: segmentations, structure sets and their series. The libraries load on first use."""

from __future__ import annotations

from pathlib import Path

from monai_consema.data.raw_image import RawImage
from monai_consema.errors import MaskError, OutputError
from monai_consema.formats.dicom import rtstruct_reader, seg_reader
from monai_consema.formats.dicom.frame_geometry import is_segmentation, is_structure_set
from monai_consema.formats.format import Format
from monai_consema.messages import Message
from monai_consema.morphology.cropped_mask import CroppedMask


def _read(path: Path, voxels: bool, grid: RawImage | None = None) -> RawImage:
    """Read a DICOM-SEG or an RTSTRUCT onto ``grid``, which counts only if it states a geometry."""
    if grid and (grid.kind != "volume" or grid.placeholder):
        grid = None
    if is_structure_set(path):
        return rtstruct_reader.read(path, voxels, grid)
    if not is_segmentation(path):
        raise MaskError("is no DICOM-SEG and no RTSTRUCT. Pass scans with --images")
    return seg_reader.read(path, voxels, grid)


def _write(_like: RawImage, _mask: CroppedMask, path: Path, _title: str) -> None:
    """Refuse to write a single mask: ``seg_writer`` and ``rtstruct_writer`` take a whole case."""
    raise OutputError(
        Message(path, "DICOM holds all of a case's masks, which are not written one by one")
    )


FORMAT = Format({".dcm": ".dcm"}, _read, _write, read_onto=_read)
