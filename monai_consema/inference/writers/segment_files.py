"""The formats for viewers: a case's prediction, sets and cores as named segments of one file."""

from __future__ import annotations

import colorsys
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from monai_consema.calibration.calibration import Calibration
from monai_consema.conformal.exact_numbers import percent
from monai_consema.dataset.manifest import Scan
from monai_consema.errors import OutputError
from monai_consema.formats.dicom.rtstruct_writer import write_structure_set
from monai_consema.formats.dicom.seg_writer import write_segmentation
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import ViewerSegment
from monai_consema.formats.slicer_writer import write_segments
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.inference.writers.writer import Origin, Writer, write_or_remove
from monai_consema.morphology.boxes import x_fastest
from monai_consema.morphology.compressed_mask import CompressedMask

#: For each role: what it is called, and how light its colour is.
_ROLES = {
    "prediction": ("prediction", 0.5),
    "outer": ("conformal set", 0.72),
    "inner": ("core", 0.3),
}


class SegmentsFile(Writer):
    """Writes one file for each case. A case whose labels are all in review gets none."""

    @abstractmethod
    def save(self, segments: Sequence[ViewerSegment], origin: Origin, path: Path) -> None:
        """Write the segments of one case."""

    def paths(self, folder: Path, case: str, suffix: str, scans: Sequence[Scan]) -> list[Path]:
        return [folder / f"{case}{suffix}"]

    def write(self, sets: Iterable[ConformalSet], paths: Sequence[Path], origin: Origin) -> None:
        segments = shown_segments(sets, self.calibration)
        write_or_remove(paths[0], partial(self.save, segments, origin) if segments else None)


class SlicerSegmentation(SegmentsFile):
    """Writes 3D Slicer's ``.seg.nrrd``."""

    suffix = ".seg.nrrd"

    def save(self, segments: Sequence[ViewerSegment], origin: Origin, path: Path) -> None:
        write_segments(path, segments, origin.frame)


class _DicomFile(SegmentsFile):
    """A file that refers to the DICOM series of its case."""

    suffix = ".dcm"
    needs_scans = True
    needs_series = True
    without_scans = (
        "a DICOM-SEG or an RTSTRUCT refers to its source series: pass the folder of that with "
        "--images"
    )

    def _series(self, origin: Origin) -> Series:
        if not (origin.scans and isinstance(origin.scans[0], Series)):
            raise OutputError(self.without_scans)
        return origin.scans[0].run_under(origin.frame)


class DicomSeg(_DicomFile):
    """Writes a binary DICOM-SEG."""

    def save(self, segments: Sequence[ViewerSegment], origin: Origin, path: Path) -> None:
        summary = f"{_summary(self.calibration)}; see segments"
        write_segmentation(path, segments, origin.frame, self._series(origin), summary)


class RtStruct(_DicomFile):
    """Writes an RTSTRUCT, with an ROI for each segment."""

    def save(self, segments: Sequence[ViewerSegment], origin: Origin, path: Path) -> None:
        summary, guarantee = f"{_summary(self.calibration)}; see ROIs", self.calibration.guarantee
        write_structure_set(path, segments, origin.frame, self._series(origin), summary, guarantee)


def shown_segments(sets: Iterable[ConformalSet], calibration: Calibration) -> list[ViewerSegment]:
    """Return each label's prediction, set and core as segments. Labels in review are left out."""
    labels, segments = list(calibration.labels), {}
    for conformal in sets:
        if conformal.in_review:
            continue
        label = conformal.label
        place = labels.index(label.name)
        title = f"label {label.title}" if label.title.isdecimal() else label.title
        guarantee = calibration.guarantee_for([conformal.entry] if conformal.entry else [])
        for role, mask, description in [
            ("prediction", conformal.source, "The model's own mask, without a guarantee."),
            (conformal.side, conformal.mask, guarantee),
        ]:
            words, lightness = _ROLES[role]
            # Steps of the golden angle keep any number of hues apart.
            colour = colorsys.hls_to_rgb((0.58 + 0.382 * place) % 1, lightness, 0.8)
            compressed = CompressedMask(mask.tight(), x_fastest(mask.shape))
            segments[place, list(_ROLES).index(role)] = ViewerSegment(
                title, words, description, colour, compressed
            )
    return [segments[key] for key in sorted(segments)]


def _summary(calibration: Calibration) -> str:
    """Return the guarantee in the few words that a DICOM description holds."""
    guarantee = calibration.terms
    if guarantee.side == "inner":
        return "Conformal cores"
    if guarantee.risk:
        summary = f"Conformal: mean miss <= {percent(guarantee.alpha)}"
    else:
        summary = f"Conformal: {percent(guarantee.tau)} covered in {percent(calibration.proven)}"
    if guarantee.review is not None or guarantee.found_lesions or guarantee.min_lesion:
        summary += ", with limits"
    return summary
