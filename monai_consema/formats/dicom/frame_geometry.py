"""Recognising DICOM files, reading their headers, and working out where their frames lie."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.data.raw_image import GAP_ADVICE, RawImage
from monai_consema.errors import GridError, MaskError, error_context
from monai_consema.formats.dicom.long_sequences import items_of
from monai_consema.morphology.boxes import Array

#: In voxels. Positions are stored as rounded decimals.
POSITION_TOLERANCE = 0.1
#: The SOP classes Segmentation Storage and Label Map Segmentation Storage.
_SEGMENTATIONS = ("1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7")
#: The SOP class RT Structure Set Storage.
STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
#: The tag of a contour's points.
CONTOUR_DATA = 0x30060050
#: The manufacturer of the files that we write.
MANUFACTURER = "monai-consema"
#: Why a mask is refused that does not stay within one evenly spaced run of its series.
BEYOND_THE_RUN = (
    "across or beyond a place where its series' slices are not evenly spaced. Only one even run "
    f"can be used for all of a case's masks and labels. {GAP_ADVICE}"
)


def import_library(name: str) -> Any:
    """Import a module of pydicom or highdicom, or say how to install them."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MaskError(
            "DICOM needs pydicom and highdicom: install the extra 'dicom', or run pip install "
            "highdicom"
        ) from None


def _start_of(path: Path) -> bytes:
    """Return a DICOM file's first bytes after any preamble, which name its SOP class.

    Return no bytes for any other file.
    """
    try:
        with path.open("rb") as file:
            start = file.read(400) if file.seekable() else b""
    except OSError:
        return b""
    if start[128:132] == b"DICM":
        return start[132:]
    # Some planning systems write no preamble, and begin with the group 8.
    if start.startswith(b"\x08\x00") and path.suffix.lower() == ".dcm":
        return start
    return b""


def _is_of_class(path: Path, *uids: str) -> bool:
    """Return whether this is a .dcm file whose first bytes name one of these SOP classes."""
    if path.suffix.lower() != ".dcm":
        return False
    start = _start_of(path)
    return any(uid.encode() in start for uid in uids)


def is_segmentation(path: Path) -> bool:
    """Return whether this is a DICOM-SEG with the suffix .dcm."""
    return _is_of_class(path, *_SEGMENTATIONS)


def is_structure_set(path: Path) -> bool:
    """Return whether this is an RTSTRUCT with the suffix .dcm."""
    return _is_of_class(path, STRUCTURE_SET)


def is_dicom_mask(path: Path) -> bool:
    """Return whether this is a DICOM-SEG or an RTSTRUCT with the suffix .dcm."""
    return _is_of_class(path, *_SEGMENTATIONS, STRUCTURE_SET)


def holds_a_mask(path: Path) -> bool:
    """Return whether this is a DICOM-SEG or an RTSTRUCT, whatever its suffix."""
    start = _start_of(path)
    return any(uid.encode() in start for uid in (*_SEGMENTATIONS, STRUCTURE_SET))


def is_image(path: Path) -> bool:
    """Return whether this is a DICOM image, or any other DICOM file but a mask, such as a plan."""
    return path.is_file() and bool(_start_of(path)) and not holds_a_mask(path)


def header_of(path: Path) -> Any:
    """Read a DICOM file up to its pixel data, without pydicom's warnings."""
    pydicom = import_library("pydicom")
    with error_context(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return pydicom.dcmread(path, stop_before_pixels=True, force=bool(_start_of(path)))
        except Exception as error:
            raise MaskError(f"cannot be read as DICOM: {error}") from error


def per_frame(header: Any, group: str, name: str, default: Any = None) -> list[Any]:
    """Return the attribute ``name`` for each frame, wherever the file keeps it.

    It is looked for in the frame's functional group ``group``, then in the shared one, then in the
    header itself. Without a ``default``, a frame that lacks it is an error.
    """
    shared = header.get("SharedFunctionalGroupsSequence") or []
    holders = [item.get(group)[0] for item in shared if item.get(group)]
    common = [holder.get(name) for holder in (*holders, header)]
    fallback = next((value for value in common if value is not None), default)
    values = []
    for stated in _in_own_groups(header, group, name):
        if stated is None and fallback is None:
            raise GridError(f"does not state its {name}")
        values.append(fallback if stated is None else stated)
    return values


def _in_own_groups(header: Any, group: str, name: str) -> Iterator[Any]:
    """Yield the attribute in each frame's own functional group, or None where that lacks it.

    Thousands of frames share a few hundred places and segments, so pydicom is given each distinct
    group to decode only once.
    """
    frames = items_of(header, "PerFrameFunctionalGroupsSequence")
    if not frames:
        yield None
        return
    tag = import_library("pydicom.datadict").tag_for_keyword(group)
    decode = import_library("pydicom.dataelem").convert_raw_data_element
    by_bytes: dict[bytes, Any] = {}
    for frame in frames:
        element = frame.get(tag)
        if element is None:
            yield None
        elif not element.is_raw:
            yield _in_first_item(element, name)
        else:
            if element.value not in by_bytes:
                by_bytes[element.value] = _in_first_item(decode(element), name)
            yield by_bytes[element.value]


def _in_first_item(sequence: Any, name: str) -> Any:
    """Return an attribute of the first item of a sequence's element, or None."""
    return sequence.value[0].get(name) if sequence.value else None


def stated_depths(header: Any) -> tuple[float, float]:
    """Return the distance between slices and their thickness, as the first frame states; or 0."""
    spacing, thickness = (
        abs(float(per_frame(header, "PixelMeasuresSequence", name, 0)[0] or 0))
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    return spacing, thickness


def slice_places(points: Array, grid: RawImage) -> Array:
    """Return where points in LPS mm lie along a grid's last axis, in slices."""
    to_slice = np.linalg.inv(LPS_TO_RAS @ usable_affine(grid))[2]
    return np.asarray(points @ to_slice[:3] + to_slice[3])


def within_slices(places: Array, count: int) -> Array:
    """Return which places, in slices, lie from the first to the last of ``count`` slices."""
    return (places >= -POSITION_TOLERANCE) & (places <= count - 1 + POSITION_TOLERANCE)


def uid_in(dataset: Any, keyword: str) -> str:
    """Return a UID, or "" if it is missing or blank, as anonymisers may leave it."""
    return str(dataset.get(keyword) or "").strip()


@dataclass(frozen=True)
class Planes:
    """Frames of one size and orientation, in LPS mm."""

    #: Columns, then rows.
    size: tuple[int, int]
    #: The step from one column to the next, and from one row to the next.
    steps: Array
    #: The centre of each frame's first pixel.
    positions: Array
    #: The distance between slices, or else their thickness, as the first frame states it; or 0.
    thickness: float

    @classmethod
    def of(cls, headers: Sequence[Any]) -> Planes:
        """Return the planes of all frames in these headers, which must be alike."""

        def values(group: str, name: str) -> Array:
            of_all_frames = []
            for header in headers:
                of_all_frames += per_frame(header, group, name)
            # Frames share their values, which are slow to convert.
            distinct = {id(value): value for value in of_all_frames}
            numbers = {key: [float(number) for number in value] for key, value in distinct.items()}
            return np.array([numbers[id(value)] for value in of_all_frames])

        directions = values("PlaneOrientationSequence", "ImageOrientationPatient").reshape(-1, 2, 3)
        # PixelSpacing gives the distance between rows first.
        steps = directions * values("PixelMeasuresSequence", "PixelSpacing")[:, ::-1, None]
        sizes = {(int(header.Columns), int(header.Rows)) for header in headers}
        if len(sizes) > 1 or not np.allclose(steps, steps[0], atol=1e-3):
            raise GridError("its slices differ in size, spacing or orientation")
        positions = values("PlanePositionSequence", "ImagePositionPatient")
        spacing, thickness = stated_depths(headers[0])
        return cls(sizes.pop(), steps[0], positions, spacing or thickness)

    @property
    def normal(self) -> Array:
        """The unit vector across the frames."""
        across = np.cross(*self.steps)
        return np.asarray(across / np.linalg.norm(across))

    def lie_evenly(self, step: float) -> bool:
        """Return whether the frames are ``step`` apart, with no slice left out between them."""
        gaps = np.diff(np.unique((self.positions @ self.normal).round(3)))
        skips = self.thickness and gaps.max(initial=0) > 1.5 * self.thickness
        return not skips and np.allclose(gaps, step, rtol=0.02)

    def stacked(self, step: Array) -> tuple[Array, Array, float]:
        """Stack the frames into a volume whose slices are the vector ``step`` apart.

        Return its affine to RAS, each frame's slice, and the largest misfit in voxels.
        """
        axes = np.column_stack([*self.steps, step])
        indices = np.linalg.solve(axes, (self.positions - self.positions[0]).T).T
        first = int(indices[:, 2].argmin())
        indices -= indices[first]
        slices = np.rint(indices[:, 2]).astype(int)
        indices[:, 2] -= slices
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes, self.positions[first]])
        return LPS_TO_RAS @ affine, slices, float(np.abs(indices).max())
