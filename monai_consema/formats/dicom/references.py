"""Which scan and which patient a DICOM-SEG or an RTSTRUCT says that it is of."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mode
from typing import Any

from monai_consema.errors import ConsemaError, GridError, error_context, warn
from monai_consema.formats.dicom.frame_geometry import (
    header_of,
    is_dicom_mask,
    is_structure_set,
    uid_in,
)
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import decoding
from monai_consema.messages import Message
from monai_consema.text import pluralize


@dataclass(frozen=True)
class ScanReference:
    """What a segmentation says that it was drawn on."""

    #: Blank UIDs are left out, here and in ``images``, since they tell no two scans apart.
    series: tuple[str, ...]
    frame_of_reference: str
    #: The UIDs of its images. Empty unless it refers to exactly one series.
    images: frozenset[str]
    patient: str
    #: For an RTSTRUCT that does not list exactly one series: the images that its contours name.
    drawn_on: frozenset[str] = frozenset()

    @property
    def has_uids(self) -> bool:
        """Whether it states any UID of its scan."""
        return bool(self.series or self.frame_of_reference or self.images or self.drawn_on)


def reference_of(path: Path) -> ScanReference:
    """Read which scan a DICOM-SEG or an RTSTRUCT file refers to."""
    with error_context(path), decoding(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return reference_in(header_of(path))


def reference_in(header: Any) -> ScanReference:
    """Return the scan that the header of a DICOM-SEG or an RTSTRUCT refers to."""
    drawn_on: frozenset[str] = frozenset()
    if "StructureSetROISequence" in header:
        frame_of_reference, series = frame_and_series_of(header)
        images_key = "ContourImageSequence"
        if len(series) != 1:
            # It may list every series in its frame of reference, such as a CT and its PET.
            drawn_on = _images_of_contours(header)
            series = [item for item in series if drawn_on & _images_in(item, images_key)] or series
    else:
        frame_of_reference = uid_in(header, "FrameOfReferenceUID")
        series = header.get("ReferencedSeriesSequence") or []
        images_key = "ReferencedInstanceSequence"
    uids = dict.fromkeys(uid_in(item, "SeriesInstanceUID") for item in series)
    return ScanReference(
        tuple(filter(None, uids)),
        str(frame_of_reference),
        _images_in(series[0], images_key) if len(series) == 1 else frozenset(),
        str(header.get("PatientID", "")),
        drawn_on,
    )


def _images_in(item: Any, keyword: str) -> frozenset[str]:
    """Return the UIDs in a sequence of references to images."""
    uids = frozenset(uid_in(image, "ReferencedSOPInstanceUID") for image in item.get(keyword) or ())
    return uids - {""}


def _images_of_contours(header: Any) -> frozenset[str]:
    """Return the UIDs of the images that an RTSTRUCT's contours say that they lie on."""
    uids: set[str] = set()
    for roi in header.get("ROIContourSequence") or ():
        for contour in roi.get("ContourSequence") or ():
            uids |= _images_in(contour, "ContourImageSequence")
    return frozenset(uids)


def frame_and_series_of(header: Any) -> tuple[str, list[Any]]:
    """Return the frame of reference of most of an RTSTRUCT's ROIs, and the series in that.

    If no ROI states one, those that the file lists are used, and else "".
    """
    frames = header.get("ReferencedFrameOfReferenceSequence") or ()
    rois = header.get("StructureSetROISequence") or ()
    stated = [roi.get("ReferencedFrameOfReferenceUID") for roi in rois]
    if not any(stated):
        stated = [item.get("FrameOfReferenceUID") for item in (*frames, header)]
    uids = [uid for uid in stated if uid]
    frame_of_reference = mode(uids) if uids else ""
    series: list[Any] = []
    for frame in frames:
        if frame.get("FrameOfReferenceUID", frame_of_reference) != frame_of_reference:
            continue
        for study in frame.get("RTReferencedStudySequence") or ():
            series += study.get("RTReferencedSeriesSequence") or ()
    return frame_of_reference, series


def sources_among(reference: ScanReference, candidates: Sequence[Series]) -> list[Series]:
    """Return the series that a DICOM mask may have been drawn on. Several mean that it is unknown.

    They are found by their UID. Where either side lacks that, the frame of reference stands in, and
    else the patient ID. All else that the mask states then narrows them down. Copies count once.
    """
    frame, patient = reference.frame_of_reference, reference.patient
    if reference.series:
        found = [series for series in candidates if series.uid in reference.series]
        if frame and not found:
            without_uid = [series for series in candidates if not series.uid]
            found = [series for series in without_uid if series.frame_of_reference == frame]
    elif frame:
        found = [series for series in candidates if series.frame_of_reference == frame]
    else:
        found = [series for series in candidates if patient and series.patient == patient]
    images = reference.images | reference.drawn_on
    found = [series for series in found if series.images & images] or found
    found = [series for series in found if series.frame_of_reference == frame] or found
    found = [series for series in found if series.patient == patient] or found
    distinct: list[Series] = []
    for series in sorted(found, key=lambda series: -len(series.images)):
        if not any(series.is_copy_of(other) for other in distinct):
            distinct.append(series)
    return distinct


def patient_of(paths: Iterable[Path]) -> str | None:
    """Return the first patient ID that a DICOM mask among these files states, or None.

    A damaged file ends the search, and is refused when it is read.
    """
    with suppress(ConsemaError):
        for path in paths:
            if is_dicom_mask(path) and (patient := reference_of(path).patient.strip()):
                return patient
    return None


def check_one_scan(preds: Sequence[Path], others: Sequence[Path], image: object) -> None:
    """Check that a case's DICOM masks, and ``image`` if it is a series, are of one scan.

    Two scans may have the same grid, but DICOM says which is which.
    """
    references = {path: reference_of(path) for path in (*preds, *others) if is_dicom_mask(path)}
    # One file or series for each frame of reference.
    sources = {reference.frame_of_reference: str(path) for path, reference in references.items()}
    if isinstance(image, Series):
        sources.setdefault(image.frame_of_reference, str(image))
        for path in preds:
            if path in references:
                _check_against_series(path, references[path], image)
    with_series = [path for path, reference in references.items() if reference.series]
    for first, second in itertools.combinations(with_series, 2):
        share_no_series = set(references[first].series).isdisjoint(references[second].series)
        if share_no_series and len(sources) == 1 and is_structure_set(second):
            warn(f"{first} and {second} were drawn on different series. Do they belong together?")
    sources.pop("", None)
    if len(sources) > 1:
        raise GridError(
            f"{' and '.join(sources.values())} are of different scans: their frames of reference "
            "differ"
        )


def _check_against_series(pred: Path, reference: ScanReference, series: Series) -> None:
    """Check that the series has all images that a prediction refers to.

    Warn if the two have different patient IDs.
    """
    lacking = reference.images - series.images
    # Contours hold in any copy of their series, even one whose images have new UIDs.
    has_new_uids = lacking == reference.images and is_structure_set(pred)
    # Of a series with a gap, only one run is used, and no set may reach that run's ends.
    if lacking and not has_new_uids and not series.even_runs():
        raise GridError(
            Message(
                pred,
                f"{series} lacks {pluralize(len(lacking), 'image')} that it refers to, "
                "so its set would be cut off",
            )
        )
    if reference.patient != series.patient:
        warn(Message(pred, f"has another patient ID than {series}, which it refers to"))
