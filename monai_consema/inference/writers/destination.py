"""Saving a case in a folder: what all formats share, and label maps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.raw_image import spatial
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import OutputError, SettingsError
from monai_consema.inference.label_map import LabelMapper, MergedSets, check_fits_label_map
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.inference.result_tables import CropRow, LabelRow, SetTally
from monai_consema.inference.writers.mask_files import MaskFiles
from monai_consema.inference.writers.writer import Origin, Writer, write_or_remove, writer_class
from monai_consema.messages import Message


class Written(NamedTuple):
    """What was written for one case."""

    rows: list[LabelRow]
    #: The names of the sets that are empty for lack of a prediction.
    flagged: list[str]
    crop: CropRow | None = None
    #: Warnings of what a label map loses. They name no case, so that a run can give each once.
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Destination:
    """An output folder, and the format in which cases are saved there."""

    calibration: Calibration
    folder: Path
    format: str
    #: Whether each case gets one label map, in place of a mask for each label.
    label_map: bool = False

    @cached_property
    def writer(self) -> Writer:
        return writer_class(self.format)(self.calibration)

    @property
    def _merges_labels(self) -> bool:
        """Whether a label map has to be made. Instances come as one image anyway."""
        return self.label_map and not self.calibration.instances

    def paths(self, case: str, input_suffix: str, scans: Sequence[Scan]) -> list[Path]:
        """Return the files of a case, and refuse what this format cannot hold."""
        suffix = self.writer.suffix or input_suffix
        if self.calibration.instances and not isinstance(self.writer, MaskFiles):
            raise SettingsError(
                f"the format {self.format} holds no instance map. Leave --format out"
            )
        if self._merges_labels:
            self._check_can_write_label_map()
            paths = [self.folder / f"{case}{suffix}"]
        else:
            paths = self.writer.paths(self.folder, case, suffix, scans)
        if not paths[0].parent.resolve().is_relative_to(self.folder.resolve()):
            raise OutputError(
                Message(paths[0].parent, f"leads out of the output folder {self.folder}")
            )
        return paths

    def _check_can_write_label_map(self) -> None:
        check_fits_label_map(self.calibration)
        if not isinstance(self.writer, MaskFiles):
            raise SettingsError(
                f"the format {self.format} holds no label map. Pass --format nifti, or leave "
                "--label-map out"
            )

    def write(self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin) -> Written:
        """Write a case's sets to the files that ``paths`` gave for it."""
        has_place = origin.frame.kind == "volume" and origin.frame.affine is not None
        if self.writer.needs_affine and not has_place:
            raise OutputError(
                "is a picture or a bare array, with no place in space, which the format "
                f"{self.format} has to state. Use the format same"
            )
        tally = SetTally(origin.grid.voxel_size)
        if self._merges_labels:
            merged = self._write_label_map(tally.counting(sets), paths[0], origin)
            for row in tally.rows:
                if not row.in_review:
                    row.sizes["outer"] = merged.sizes[row.label]
            return Written(tally.rows, tally.flagged, warnings=merged.warnings)
        crop = self.writer.write(tally.counting(sets), paths, origin)
        # A crop keeps the whole scan for an empty prediction, so nothing is missed.
        return Written(tally.rows, [] if self.writer.is_crop else tally.flagged, crop)

    def _write_label_map(
        self, sets: Iterable[ConformalSet], path: Path, origin: Origin
    ) -> MergedSets:
        assert isinstance(self.writer, MaskFiles)
        shape = spatial(origin.frame.data).shape[1:]
        merged = LabelMapper.of(self.calibration).merge(sets, shape, origin.grid.spacing)
        write_or_remove(path, partial(self.writer.save, merged.label_map, "", origin))
        return merged
