"""What a DICOM-SEG and an RTSTRUCT share: all that they inherit, and the limits on their text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from monai_consema.data.alignment import align
from monai_consema.data.grid_transform import GridTransform, in_3d
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadOptions
from monai_consema.errors import GridError, OutputError
from monai_consema.formats.dicom.frame_geometry import Planes, import_library, per_frame, uid_in
from monai_consema.formats.dicom.series import Series
from monai_consema.formats.format import ViewerSegment
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box, whole_box
from monai_consema.text import printable

#: These attributes must be present, if only empty, and anonymisers often remove them.
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "AccessionNumber"),
    *("StudyID", "StudyDate", "StudyTime", "ReferringPhysicianName"),
)
_OF_THE_STUDY = ("StudyInstanceUID", "StudyDescription")
#: By these, a DICOM mask says which images it is of, and where they lie.
_IDENTIFIERS = (
    *("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"),
    *("SOPClassUID", "SOPInstanceUID"),
)
_PATIENT_GROUP = 0x0010
#: Groups of tags. The second says how the patient was anonymised.
_OF_THE_PATIENT = (_PATIENT_GROUP, 0x0012)
#: High, so that viewers list it after the scans.
SERIES_NUMBER = 9001
_LONGEST_DESCRIPTION, _ELSEWHERE = 1024, "See the calibration file for the promise."
#: The standard counts characters, but validators and archives count bytes.
_MOST_BYTES = {"SH": 16, "LO": 64, "PN": 64}


def check_identifiers(series: Series, headers: Sequence[Any]) -> None:
    """Refuse a series that a new file cannot refer to, since its UIDs are blank or repeated."""
    blank = [name for name in _IDENTIFIERS if not all(uid_in(one, name) for one in headers)]
    if blank:
        finding = f"has no {' and no '.join(blank)}"
    elif len({uid_in(one, "SOPInstanceUID") for one in headers}) < len(headers):
        finding = "gives several images the same SOPInstanceUID"
    else:
        return
    raise OutputError(
        Message(
            series,
            f"{finding}, so no viewer could link a DICOM mask to it. Export it with an anonymiser "
            "that replaces UIDs, or write to another folder with --format nifti",
        )
    )


def repair_headers(headers: Sequence[Any]) -> None:
    """Make the first header fit to inherit from, in place.

    highdicom copies the patient, the study and the pixel measures of the first.
    """
    repair_identity(headers[0])
    _state_measures(headers[0], Planes.of(headers))


def repair_identity(first: Any) -> None:
    """Make a header's patient and study valid, in place: add what is missing, blank what is bad."""
    # Text that is still bytes would be copied as it is, whatever the new character set.
    first.decode()
    for name in _MAY_BE_EMPTY:
        first.setdefault(name, None)
    first.walk(_blank_if_invalid)
    sex = str(first.PatientSex or "").upper()
    first.PatientSex = sex if sex in ("M", "F", "O") else None


def inherited_elements(first: Any) -> dict[Any, Any]:
    """Return the elements that say whose image it is, and of which study, by their tags."""
    return {
        element.tag: element
        for element in first
        if element.keyword in (*_MAY_BE_EMPTY, *_OF_THE_STUDY)
        or element.tag.group in _OF_THE_PATIENT
    }


def transform_onto(grid: RawImage, frame: RawImage) -> GridTransform:
    """Return the transform from the masks' ``frame`` to a series' grid, which it must fill."""
    grid_transform = align(grid, frame, ReadOptions(), "image").grid_transform
    if grid_transform.box_of(frame.shape) != whole_box(grid_transform.shape):
        raise GridError(f"does not lie on the whole grid of {grid.name}, and only on that")
    return grid_transform


def voxels_on_grid(segment: ViewerSegment, grid_transform: GridTransform) -> tuple[Box, Array]:
    """Return a segment's box on the series' grid (columns, rows, slices), and its voxels there."""
    mask = grid_transform.apply_to_mask(segment.mask.unpack())
    return (*mask.box, slice(0, 1))[:3], mask.data.reshape(in_3d(mask.data.shape))


def unique_names(shown: Sequence[ViewerSegment]) -> list[str]:
    """Return a name for each segment, within 64 bytes and all different, whatever is cut off.

    Names that would be equal, but for case, start with their structure's number.
    """
    names = [segment.name(_MOST_BYTES["LO"]).replace("\\", "/") for segment in shown]
    uses = Counter(name.casefold() for name in names)
    structures = list(dict.fromkeys(segment.structure for segment in shown))
    for index, segment in enumerate(shown):
        if uses[names[index].casefold()] > 1:
            number = structures.index(segment.structure) + 1
            names[index] = f"{number} {segment.name(58)}".replace("\\", "/")
    return names


def fit_description(description: str) -> str:
    """Return a description within 1,024 bytes. Its first sentence is taken for the guarantee.

    A guarantee must not stand without its caveats, so it is the first to go, and a pointer to the
    calibration file takes its place.
    """
    text = printable(description)
    caveats = text.partition(". ")[2]
    for candidate in (text, f"{_ELSEWHERE} {caveats}"):
        if len(candidate.encode()) <= _LONGEST_DESCRIPTION:
            return candidate
    return _ELSEWHERE


def character_set(first: Any, new_text: str) -> Any:
    """Return the character set for a derived file, which is usually UTF-8.

    The series keeps its own if its text would outgrow its fields in UTF-8, and ``new_text`` is
    ASCII.
    """
    too_long = any(
        len(str(element.value).encode()) > _MOST_BYTES[element.VR] >= len(str(element.value))
        for element in first.iterall()
        if element.VR in _MOST_BYTES and element.VM == 1
    )
    stated = first.get("SpecificCharacterSet")
    return stated if stated and too_long and new_text.isascii() else "ISO_IR 192"


def _blank_if_invalid(_holder: Any, element: Any) -> None:
    """Blank an invalid date, time, patient's measure or code, study ID or accession number.

    Anonymisers leave such things as a birth date of zeros. The patient's name and ID stay.
    """
    is_time = element.VR in ("DA", "TM", "DT")
    about_patient = element.VR in ("AS", "DS", "CS") and element.tag.group == _PATIENT_GROUP
    numbers_study = element.keyword in ("StudyID", "AccessionNumber")
    if element.VM == 1 and (is_time or about_patient or numbers_study):
        pydicom, text = import_library("pydicom"), str(element.value)
        try:
            pydicom.valuerep.validate_value(element.VR, text, pydicom.config.RAISE)
            if is_time:
                getattr(pydicom.valuerep, element.VR)(text)
        except ValueError:
            element.value = None


def _state_measures(first: Any, planes: Planes) -> None:
    """Write the true distance between slices into the header, as their spacing and thickness.

    Readers rebuild the grid from these, so they follow from where the slices really lie.
    """
    highdicom, heights = import_library("highdicom"), planes.positions @ planes.normal
    step = np.ptp(heights) / (len(heights) - 1) if len(heights) > 1 else planes.thickness or 1
    spacing = per_frame(first, "PixelMeasuresSequence", "PixelSpacing")[0]
    measures = highdicom.PixelMeasuresSequence(spacing, round(step, 6), round(step, 6))
    if "PerFrameFunctionalGroupsSequence" not in first:
        first.update(measures[0])
        return
    orientation = per_frame(first, "PlaneOrientationSequence", "ImageOrientationPatient")[0]
    stated = first.get("SharedFunctionalGroupsSequence")
    shared = stated[0] if stated else import_library("pydicom").Dataset()
    shared.PixelMeasuresSequence = measures
    shared.PlaneOrientationSequence = highdicom.PlaneOrientationSequence("PATIENT", orientation)
    first.SharedFunctionalGroupsSequence = [shared]
