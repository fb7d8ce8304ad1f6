"""Which scan and which patient a DICOM-SEG says that it is of."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from monai_consema.errors import ConsemaError, GridError, counted, warn
from monai_consema.io.formats.dicom.planes import header_of, is_segmentation
from monai_consema.io.formats.dicom.series import Series


@dataclass(frozen=True)
class Reference:
    """What a segmentation says that it was drawn on."""

    series: tuple[str, ...]
    frame_of_reference: str
    images: frozenset[str]
    patient: str


def reference_of(path: Path) -> Reference:
    return reference_in(header_of(path))


def reference_in(header: Any) -> Reference:
    series = header.get("ReferencedSeriesSequence") or ()
    images = [
        image for item in series[:1] for image in item.get("ReferencedInstanceSequence") or ()
    ]
    return Reference(
        tuple(str(item.get("SeriesInstanceUID")) for item in series),
        str(header.get("FrameOfReferenceUID", "")),
        frozenset(
            str(image.get("ReferencedSOPInstanceUID")) for image in images if len(series) == 1
        ),
        str(header.get("PatientID", "")),
    )


def patient_of(paths: Iterable[Path]) -> str | None:
    """A damaged file states none, and is refused when it is read."""
    with suppress(ConsemaError):
        patients = (reference_of(path).patient.strip() for path in filter(is_segmentation, paths))
        return next(filter(None, patients), None)
    return None


def check_one_scan(preds: Sequence[Path], others: Sequence[Path], image: object) -> None:
    """Two scans may have the same grid, but DICOM says which is which."""
    references = {path: reference_of(path) for path in filter(is_segmentation, (*preds, *others))}
    spaces = {reference.frame_of_reference: str(path) for path, reference in references.items()}
    if isinstance(image, Series):
        spaces.setdefault(image.frame_of_reference, str(image))
        for path in filter(references.__contains__, preds):
            if lacking := references[path].images - image.images:
                raise GridError(
                    f"{path}: {image} lacks {counted(len(lacking), 'image')} that it refers to, so "
                    "its set would be cut off"
                )
            if references[path].patient != image.patient:
                warn(f"{path}: has another patient ID than {image}, which it refers to")
    spaces.pop("", None)
    if len(spaces) > 1:
        raise GridError(
            f"{' and '.join(spaces.values())} are of different scans: their frames of reference "
            "differ"
        )
