"""The formats that write a file for each prediction set: the prediction's own, and NIfTI."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from monai_consema.dataset.manifest import Scan
from monai_consema.formats import nifti
from monai_consema.inference.prediction_sets import ConformalSet, set_names
from monai_consema.inference.writers.writer import Origin, Writer, write_or_remove
from monai_consema.morphology.cropped_mask import CroppedMask


class MaskFiles(Writer):
    """Writes ``<case>`` for one set, or ``<case>/<label>`` for several. Can write label maps."""

    @abstractmethod
    def save(self, mask: CroppedMask, title: str, origin: Origin, path: Path) -> None:
        """Write one mask or label map. ``title`` says what it shows, and may be empty."""

    def paths(self, folder: Path, case: str, suffix: str, scans: Sequence[Scan]) -> list[Path]:
        names = set_names(self.calibration)
        if len(names) == 1:
            return [folder / f"{case}{suffix}"]
        return [folder / case / f"{name}{suffix}" for name in names]

    def write(self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin) -> None:
        for conformal, path in zip(sets, paths, strict=True):
            save = partial(self.save, conformal.ids or conformal.mask, conformal.title, origin)
            write_or_remove(path, None if conformal.in_review else save)


class SameFormat(MaskFiles):
    """Writes each mask as its prediction was stored."""

    needs_affine = False

    def save(self, mask: CroppedMask, title: str, origin: Origin, path: Path) -> None:
        origin.write(mask, path, title)


class Nifti(MaskFiles):
    """Writes each mask as compressed NIfTI."""

    suffix = ".nii.gz"

    def save(self, mask: CroppedMask, title: str, origin: Origin, path: Path) -> None:
        nifti.FORMAT.write(origin.frame, mask, path, title)
