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
from monai_consema.formats.dicom.frame_geometry import header_of, is_dicom_mask, is_structure_set
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import decoding
from monai_consema.messages import Message
from monai_consema.text import pluralize


@dataclass(frozen=True)
class ScanReference:
    """What a segmentation says that it was drawn on."""

    series: tuple[str, ...]
    frame_of_reference: str
    images: frozenset[str]
    patient: str


def reference_of(path: Path) -> ScanReference:
    with error_context(path), decoding(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return reference_in(header_of(path))


def reference_in(header: Any) -> ScanReference:
    space, key = header.get("FrameOfReferenceUID", ""), "ReferencedInstanceSequence"
    series = header.get("ReferencedSeriesSequence") or ()
    if "StructureSetROISequence" in header:
        (space, series), key = _of_structure_set(header), "ContourImageSequence"
    images = [image for item in series[:1] for image in item.get(key) or ()]
    return ScanReference(
        tuple(str(item.get("SeriesInstanceUID")) for item in series),
        str(space),
        frozenset(
            str(image.get("ReferencedSOPInstanceUID")) for image in images if len(series) == 1
        ),
        str(header.get("PatientID", "")),
    )


def _of_structure_set(header: Any) -> tuple[str, list[Any]]:
    """The frame of reference of most of its ROIs, and the series in that."""
    frames = header.get("ReferencedFrameOfReferenceSequence") or ()
    stated = [roi.get("ReferencedFrameOfReferenceUID") for roi in header.StructureSetROISequence]
    others = [item.get("FrameOfReferenceUID") for item in (*frames, header)]
    space = mode([*filter(None, stated)] or [*filter(None, others), ""])
    return space, [
        series
        for frame in frames
        if frame.get("FrameOfReferenceUID", space) == space
        for study in frame.get("RTReferencedStudySequence") or ()
        for series in study.get("RTReferencedSeriesSequence") or ()
    ]


def patient_of(paths: Iterable[Path]) -> str | None:
    """A damaged file states none, and is refused when it is read."""
    with suppress(ConsemaError):
        patients = (reference_of(path).patient.strip() for path in filter(is_dicom_mask, paths))
        return next(filter(None, patients), None)
    return None


def check_one_scan(preds: Sequence[Path], others: Sequence[Path], image: object) -> None:
    """Two scans may have the same grid, but DICOM says which is which."""
    references = {path: reference_of(path) for path in filter(is_dicom_mask, (*preds, *others))}
    spaces = {reference.frame_of_reference: str(path) for path, reference in references.items()}
    if isinstance(image, Series):
        spaces.setdefault(image.frame_of_reference, str(image))
        for path in filter(references.__contains__, preds):
            lacking = references[path].images - image.images
            # Contours hold in any copy of their series, even one whose images have new UIDs.
            if lacking and not (lacking == references[path].images and is_structure_set(path)):
                raise GridError(
                    Message(
                        path,
                        f"{image} lacks {pluralize(len(lacking), 'image')} that it refers to, "
                        "so its set would be cut off",
                    )
                )
            if references[path].patient != image.patient:
                warn(Message(path, f"has another patient ID than {image}, which it refers to"))
    drawn_on = {path: set(own.series) for path, own in references.items() if own.series}
    for (first, mine), (second, theirs) in itertools.combinations(drawn_on.items(), 2):
        if mine.isdisjoint(theirs) and len(spaces) == 1 and is_structure_set(second):
            warn(f"{first} and {second} were drawn on different series. Do they belong together?")
    spaces.pop("", None)
    if len(spaces) > 1:
        raise GridError(
            f"{' and '.join(spaces.values())} are of different scans: their frames of reference "
            "differ"
        )
