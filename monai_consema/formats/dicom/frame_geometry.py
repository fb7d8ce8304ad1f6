"""Where the frames of a DICOM file lie."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.orientation import LPS_TO_RAS
from monai_consema.errors import GridError, MaskError, error_context
from monai_consema.morphology.boxes import Array

#: In voxels. Positions are stored as rounded decimals.
POSITION_TOLERANCE = 0.1
_SEGMENTATIONS = ("1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7")
STRUCTURE_SET, CONTOUR_DATA = "1.2.840.10008.5.1.4.1.1.481.3", 0x30060050
#: The manufacturer of the files that we write.
MANUFACTURER = "monai-consema"


def import_library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MaskError(
            "DICOM needs pydicom and highdicom: install the extra 'dicom', or run pip install "
            "highdicom"
        ) from None


def _start_of(path: Path) -> bytes:
    """Of a DICOM file, its meta information; of any other, nothing."""
    try:
        with path.open("rb") as file:
            start = file.read(400) if file.seekable() else b""
    except OSError:
        return b""
    # Some planning systems write no preamble, and begin with the group 8.
    is_bare = start.startswith(b"\x08\x00") and path.suffix.lower() == ".dcm"
    return start[132:] if start[128:132] == b"DICM" else start if is_bare else b""


def _is_of_class(path: Path, *uids: str) -> bool:
    start = _start_of(path) if path.suffix.lower() == ".dcm" else b""
    return any(uid.encode() in start for uid in uids)


def is_segmentation(path: Path) -> bool:
    return _is_of_class(path, *_SEGMENTATIONS)


def is_structure_set(path: Path) -> bool:
    return _is_of_class(path, STRUCTURE_SET)


def is_dicom_mask(path: Path) -> bool:
    return _is_of_class(path, *_SEGMENTATIONS, STRUCTURE_SET)


def holds_a_mask(path: Path) -> bool:
    """Whatever its ending."""
    start = _start_of(path)
    return any(uid.encode() in start for uid in (*_SEGMENTATIONS, STRUCTURE_SET))


def is_image(path: Path) -> bool:
    """Or any other DICOM file that is no mask, such as a plan."""
    return path.is_file() and bool(_start_of(path)) and not holds_a_mask(path)


def header_of(path: Path) -> Any:
    pydicom = import_library("pydicom")
    with error_context(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return pydicom.dcmread(path, stop_before_pixels=True, force=bool(_start_of(path)))
        except Exception as error:
            raise MaskError(f"cannot be read as DICOM: {error}") from error


def per_frame(header: Any, group: str, name: str, default: Any = None) -> list[Any]:
    """A value for each frame, wherever the file keeps it."""
    shared = header.get("SharedFunctionalGroupsSequence") or []
    values = []
    for frame in header.get("PerFrameFunctionalGroupsSequence") or [{}]:
        holders = [item.get(group)[0] for item in (frame, *shared) if item.get(group)]
        value = next(
            (found for holder in (*holders, header) if (found := holder.get(name)) is not None),
            default,
        )
        if value is None:
            raise GridError(f"does not state its {name}")
        values.append(value)
    return values


@dataclass(frozen=True)
class Planes:
    """Frames of one size and orientation, in LPS mm."""

    #: Columns, then rows.
    size: tuple[int, int]
    #: The step from one column to the next, and from one row to the next.
    steps: Array
    positions: Array
    #: The distance between slices, or else their thickness, as the first frame states it; or 0.
    thickness: float

    @classmethod
    def of(cls, headers: Sequence[Any]) -> Planes:
        def values(group: str, name: str) -> Array:
            return np.array(
                [value for header in headers for value in per_frame(header, group, name)], float
            )

        directions = values("PlaneOrientationSequence", "ImageOrientationPatient").reshape(-1, 2, 3)
        # PixelSpacing gives the distance between rows first.
        steps = directions * values("PixelMeasuresSequence", "PixelSpacing")[:, ::-1, None]
        sizes = {(int(header.Columns), int(header.Rows)) for header in headers}
        if len(sizes) > 1 or not np.allclose(steps, steps[0], atol=1e-3):
            raise GridError("its slices differ in size, spacing or orientation")
        positions = values("PlanePositionSequence", "ImagePositionPatient")
        spacing, thickness = (
            abs(float(per_frame(headers[0], "PixelMeasuresSequence", name, 0)[0] or 0))
            for name in ("SpacingBetweenSlices", "SliceThickness")
        )
        return cls(sizes.pop(), steps[0], positions, spacing or thickness)

    @property
    def normal(self) -> Array:
        across = np.cross(*self.steps)
        return np.asarray(across / np.linalg.norm(across))

    def lie_evenly(self, step: float) -> bool:
        """Whether they are ``step`` apart, with no slice left out between them."""
        gaps = np.diff(np.unique((self.positions @ self.normal).round(3)))
        skips = self.thickness and gaps.max(initial=0) > 1.5 * self.thickness
        return not skips and np.allclose(gaps, step, rtol=0.02)

    def stacked(self, step: Array) -> tuple[Array, Array, float]:
        """With slices ``step`` apart: the affine, each frame's slice, and the misfit in voxels."""
        axes = np.column_stack([*self.steps, step])
        places = np.linalg.solve(axes, (self.positions - self.positions[0]).T).T
        first = int(places[:, 2].argmin())
        places -= places[first]
        slices = np.rint(places[:, 2]).astype(int)
        places[:, 2] -= slices
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes, self.positions[first]])
        return LPS_TO_RAS @ affine, slices, float(np.abs(places).max())
