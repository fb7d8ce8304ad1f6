"""What every output format can do, and finding a format's writer by its name."""

from __future__ import annotations

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.grid import Grid
from monai_consema.data.raw_image import RawImage
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import OutputError
from monai_consema.files.atomic import atomic_path
from monai_consema.formats import suffix_of
from monai_consema.formats.format import MaskWriter
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.inference.result_tables import CropRow
from monai_consema.messages import Message
from monai_consema.options.declarations import OUTPUT_FORMATS


@dataclass(frozen=True)
class Origin:
    """What a case's masks have to match."""

    #: The prediction's file, without its voxels.
    frame: RawImage
    grid: Grid
    #: Writes a mask in the prediction's own format.
    write: MaskWriter
    #: The case's scans, one for each modality.
    scans: Sequence[Scan]


@dataclass(frozen=True)
class Writer(ABC):
    """An output format: what it needs, where a case's files go, and how they are written."""

    #: The suffix of its files, or None for that of the prediction.
    suffix: ClassVar[str | None] = None
    #: Whether its files state a place in space, which a picture or a bare array lacks.
    needs_affine: ClassVar[bool] = True
    #: Whether it needs each case's scan, and whether that has to be a DICOM series.
    needs_scans: ClassVar[bool] = False
    needs_series: ClassVar[bool] = False
    #: The error for a user who gives none.
    without_scans: ClassVar[str] = "this format needs the scans: pass their folder with --images"
    #: Whether it writes a part of the scan, in place of masks.
    is_crop: ClassVar[bool] = False

    calibration: Calibration

    @abstractmethod
    def paths(self, folder: Path, case: str, suffix: str, scans: Sequence[Scan]) -> list[Path]:
        """Return every file that a case may get. They are checked before any is written."""

    @abstractmethod
    def write(
        self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin
    ) -> CropRow | None:
        """Write a case's sets to its ``paths``. Only a crop returns something: its box.

        The sets are made one at a time, as they are asked for.
        """


def writer_class(format: str) -> type[Writer]:
    """Return the writer of a format. It is imported only now, since DICOM's are slow to load."""
    writer: type[Writer] = pkgutil.resolve_name(f"{__package__}.{OUTPUT_FORMATS[format]}")
    return writer


def write_or_remove(path: Path, write: Callable[[Path], None] | None) -> None:
    """Write a file whole or not at all. Without ``write``, remove it.

    An earlier mask must not stand for what is now in review.
    """
    if write:
        with atomic_path(path, suffix_of(path.name) or path.suffix) as temporary:
            write(temporary)
        return
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(Message(path, f"cannot be removed: {error.strerror}")) from None
