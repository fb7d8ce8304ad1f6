"""Where a case's conformal masks go, in which format, and writing them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.grid import Grid
from monai_consema.data.raw_image import RawImage, spatial
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import OutputError, SettingsError
from monai_consema.files.atomic import atomic_path
from monai_consema.formats import nifti, suffix_of
from monai_consema.formats.format import MaskWriter
from monai_consema.inference.label_map import LabelMapper, check_fits_label_map
from monai_consema.inference.prediction_sets import (
    ConformalSet,
    check_can_crop,
    crop_around,
    set_names,
)
from monai_consema.inference.result_tables import CropRow, LabelRow, tallied
from monai_consema.inference.writers.crop import box_on, crop_of, crop_paths
from monai_consema.inference.writers.viewer_segments import ONE_FILE_WRITERS, shown_segments
from monai_consema.messages import Message

_SUFFIXES = {"nifti": ".nii.gz", "slicer": ".seg.nrrd", "dicom": ".dcm", "rtstruct": ".dcm"}


@dataclass(frozen=True)
class Origin:
    """What a case's masks have to match."""

    frame: RawImage
    grid: Grid
    #: Writes a mask in the prediction's own format.
    write: MaskWriter
    #: The case's scans, one for each modality.
    scans: Sequence[Scan]


class Written(NamedTuple):
    rows: list[LabelRow]
    #: The names of the sets that are empty for lack of a prediction.
    flagged: list[str]
    crop: CropRow | None = None
    #: Warnings of what a label map loses. They name no case, so that a run can give each once.
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Destination:
    calibration: Calibration
    folder: Path
    format: str
    #: Whether each case gets one label map, in place of a mask for each label.
    label_map: bool = False

    def paths(self, case: str, input_suffix: str, scans: Sequence[Scan]) -> list[Path]:
        names, suffix = set_names(self.calibration), _SUFFIXES.get(self.format, input_suffix)
        if self.label_map:
            self._check_can_write_label_map()
            paths = [self.folder / f"{case}{suffix}"]
        elif self.format == "crop":
            check_can_crop(self.calibration)
            paths = crop_paths(self.folder, case, scans)
        elif len(names) == 1 or self.format in ONE_FILE_WRITERS:
            paths = [self.folder / f"{case}{suffix}"]
        else:
            paths = [self.folder / case / f"{name}{suffix}" for name in names]
        if not paths[0].parent.resolve().is_relative_to(self.folder.resolve()):
            raise OutputError(
                Message(paths[0].parent, f"leads out of the output folder {self.folder}")
            )
        return paths

    def _check_can_write_label_map(self) -> None:
        check_fits_label_map(self.calibration)
        if self.format not in ("same", "nifti"):
            raise SettingsError(
                f"the format {self.format} holds no label map. Pass --format nifti, or leave "
                "--label-map out"
            )

    def write(self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin) -> Written:
        frame = origin.frame
        if self.format not in ("same", "crop") and (frame.kind != "volume" or frame.affine is None):
            raise OutputError(
                "is a picture or a bare array, with no place in space, which the format "
                f"{self.format} has to state. Use the format same"
            )
        rows: dict[str, LabelRow] = {}
        flagged: list[str] = []
        sets = tallied(sets, rows, origin.grid.voxel_size, flagged)
        if self.format == "crop":
            crop = _write_crops(sets, paths, origin)
            return Written(list(rows.values()), [], crop)
        write = partial(nifti.FORMAT.write, frame) if self.format == "nifti" else origin.write
        if self.label_map:
            shape = spatial(frame.data).shape[1:]
            merged = LabelMapper.of(self.calibration).merge(sets, shape, origin.grid.spacing)
            with atomic_path(paths[0], suffix_of(paths[0].name) or "") as temporary:
                write(merged.label_map, temporary, "")
            for row in rows.values():
                if not row.in_review:
                    row.sizes["outer"] = merged.sizes[row.label]
            return Written(list(rows.values()), flagged, warnings=merged.warnings)
        if self.format in ONE_FILE_WRITERS:
            shown = shown_segments(sets, self.calibration)
            image = next(iter(origin.scans), None)
            write_all = partial(
                ONE_FILE_WRITERS[self.format], shown, frame, image, self.calibration
            )
            _write_or_remove(paths[0], write_all if shown else None)
        else:
            for conformal, path in zip(sets, paths, strict=True):
                _write_or_remove(
                    path, None if conformal.in_review else partial(_write_one, write, conformal)
                )
        return Written(list(rows.values()), flagged)


def _write_crops(
    sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin
) -> CropRow | None:
    """One label in review is enough to leave a case without a crop."""
    crop, in_review = crop_around(sets)
    boxes = [box_on(scan, crop, origin.frame) for scan in origin.scans]
    for scan, (box, _), path in zip(origin.scans, boxes, paths, strict=True):
        _write_or_remove(path, None if in_review else crop_of(scan, box))
    return None if in_review else CropRow.of(*boxes[0])


def _write_one(write: MaskWriter, conformal: ConformalSet, path: Path) -> None:
    write(conformal.mask, path, conformal.title)


def _write_or_remove(path: Path, write: Callable[[Path], None] | None) -> None:
    """An earlier mask must not stand for what is now in review."""
    if write:
        with atomic_path(path, suffix_of(path.name) or "") as temporary:
            write(temporary)
        return
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(Message(path, f"cannot be removed: {error.strerror}")) from None
