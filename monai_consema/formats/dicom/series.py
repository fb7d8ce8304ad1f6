"""A series of DICOM images, as a grid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.grid_transform import shifted
from monai_consema.data.raw_image import Encoding, RawImage, check_size, no_voxels
from monai_consema.errors import GridError, MaskError, error_context
from monai_consema.formats.dicom.frame_geometry import (
    POSITION_TOLERANCE,
    Planes,
    header_of,
    import_library,
    is_image,
    per_frame,
    uid_in,
)
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box

#: The folder, UID, frame of reference and patient ID, and without a UID the series' number.
_SeriesKey = tuple[Path, str, str, str, str]

#: Any two slices are evenly spaced, even those on the two sides of a gap.
_SHORTEST_RUN = 3


class UnevenSlicesError(GridError):
    """A series' slices are not evenly spaced, so no one grid holds them all."""


@dataclass(frozen=True)
class Series:
    """The files of one DICOM series in one folder. Their contents are read when asked for."""

    #: Empty if its files state none.
    uid: str
    frame_of_reference: str
    patient: str
    files: tuple[Path, ...]
    #: The UIDs of its images, and those of its localizers.
    images: frozenset[str]

    def __str__(self) -> str:
        return f"the series in {self.files[0].parent}"

    def is_copy_of(self, other: Series) -> bool:
        """Return whether this is another copy of a series, or of a part of it, by their UIDs."""
        is_same_series = bool(self.uid) and self.uid == other.uid
        return is_same_series and bool(self.images & other.images)

    def stack(self) -> tuple[list[Any], RawImage, Array]:
        """Return the files' headers, the series' grid, and the slice of each frame.

        The slices must be evenly spaced, with one image at each place.
        """
        headers = [header_of(path) for path in self.files]
        with error_context(self):
            for path in self.files[0].parent.glob("*.dcm"):
                if not path.stat().st_size:
                    raise GridError(f"{path.name} is empty, so a slice may be missing")
            planes = Planes.of(headers)
            heights, count = planes.positions @ planes.normal, len(planes.positions)
            span = planes.positions[heights.argmax()] - planes.positions[heights.argmin()]
            if len(set(heights.round(3))) < count:
                raise GridError(
                    "has several images at one place (phases, echoes or copies). Keep one of each"
                )
            step = span / (count - 1) if count > 1 else planes.normal * (planes.thickness or 1)
            affine, slices, misfit = planes.stacked(step)
            if misfit > POSITION_TOLERANCE or len(set(slices.tolist())) < count:
                raise UnevenSlicesError("its slices are not evenly spaced. Is one missing?")
            check_size((*planes.size, count), 4)
        voxels = no_voxels((1, *planes.size, count))
        grid = RawImage(str(self), voxels, "volume", affine, Encoding(), series=self.uid)
        return headers, grid, slices

    def even_runs(self) -> list[Series]:
        """Return the evenly spaced runs of an uneven series, each with its files in order.

        Slices at 0, 2, 4, 5, 6 and 9 mm give the runs 0, 2, 4 and 4, 5, 6. There are none if the
        series is even as a whole, or if a file holds several slices.
        """
        with error_context(self):
            planes = Planes.of([header_of(path) for path in self.files])
        heights = planes.positions @ planes.normal
        if not len(self.files) == len(heights) == len(set(heights.round(3))):
            return []
        order = np.argsort(heights)

        def is_even(start: int, stop: int) -> bool:
            positions = planes.positions[order[start:stop]]
            step = (positions[-1] - positions[0]) / (len(positions) - 1)
            _, slices, misfit = replace(planes, positions=positions).stacked(step)
            return misfit <= POSITION_TOLERANCE and len(set(slices.tolist())) == len(positions)

        if len(order) < _SHORTEST_RUN or is_even(0, len(order)):
            return []
        runs, start = [], 0
        while start < len(order) - 1:
            stop = start + 2
            while stop < len(order) and is_even(start, stop + 1):
                stop += 1
            if stop - start >= _SHORTEST_RUN:
                files = tuple(self.files[index] for index in order[start:stop])
                runs.append(replace(self, files=files))
            start = stop - 1
        return runs

    def run_under(self, frame: RawImage) -> Series:
        """Return the run of slices that a mask was read on, which is usually the whole series."""
        if not frame.gaps:
            return self
        for run in self.even_runs():
            middle = usable_affine(frame) @ [0, 0, (frame.shape[2] - 1) / 2, 1]
            place = np.linalg.solve(usable_affine(run.read(False)), middle)[2]
            if 0 < place < len(run.files) - 1:
                return run
        return self

    def read(self, voxels: bool) -> RawImage:
        """Return the series as a volume, with its stored (not rescaled) values if asked for."""
        _, grid, slices = self.stack()
        if not voxels:
            return grid
        try:
            pixels = import_library("pydicom.pixels")
            frames = []
            for path in self.files:
                frames += [frame.T for frame in pixels.iter_pixels(path)]
            data = np.stack([frames[index] for index in np.argsort(slices)], axis=-1)
        except Exception as error:
            raise MaskError(Message(self, f"cannot be decoded: {error}")) from error
        is_in_colour = data.ndim == 4
        return replace(grid, data=data if is_in_colour else data[None])

    def intensities(self) -> RawImage:
        """Return the series as a volume of rescaled values. In PET, each slice has its scale."""
        headers, _, slices = self.stack()
        slopes, intercepts = _rescaling(headers, np.argsort(slices))
        stored = self.read(True)
        data = stored.data * slopes.astype(np.float32) + intercepts.astype(np.float32)
        return replace(stored, data=data)

    def cropped(self, box: Box) -> tuple[Array, Array, float, float]:
        """Return the values in a box, their affine, and the slope and intercept still to apply."""
        headers, grid, slices = self.stack()
        assert grid.affine is not None
        box = (*box, slice(0, 1))[:3]
        slopes, intercepts = _rescaling(headers, np.argsort(slices)[box[2]])
        data, affine = self.read(True).data[0][box], shifted(grid.affine, box)
        if headers[0].get("SamplesPerPixel", 1) != 1:
            raise MaskError(Message(self, "is in colour, and cannot be saved as a NIfTI volume"))
        if np.ptp(slopes) or np.ptp(intercepts):
            # As in PET, where each slice has a scale of its own.
            return (data * slopes + intercepts).astype(np.float32), affine, 1, 0
        scaled = data * slopes[0] + intercepts[0]
        if intercepts[0] and np.array_equal(scaled.clip(-(2**15), 2**15 - 1).round(), scaled):
            # As for CT. ITK would make floats of a NIfTI file with a scale.
            return scaled.astype(np.int16), affine, 1, 0
        return data, affine, slopes[0], intercepts[0]


def _rescaling(headers: Sequence[Any], frames: Array) -> tuple[Array, Array]:
    """Return the slopes and the intercepts of some frames, by their places among the headers'."""
    slopes = _rescale_values(headers, "RescaleSlope", 1)
    return slopes[frames], _rescale_values(headers, "RescaleIntercept", 0)[frames]


def _rescale_values(headers: Iterable[Any], name: str, default: float) -> Array:
    """Return the slope or the intercept of each frame, in the order of the headers."""
    values = []
    for header in headers:
        values += per_frame(header, "PixelValueTransformationSequence", name, default)
    return np.array(values, float)


def series_among(paths: Iterable[Path]) -> list[Series]:
    """Group the DICOM images among these files into series.

    A series that was copied to two folders counts as two. A localizer is no slice of any.
    """
    files: dict[_SeriesKey, list[Path]] = defaultdict(list)
    images: dict[_SeriesKey, set[str]] = defaultdict(set)
    for path in sorted(paths):
        if not is_image(path):
            continue
        header = header_of(path)
        is_scan = "Rows" in header and header.get("Modality") not in ("RTDOSE", "RTIMAGE")
        uid = uid_in(header, "SeriesInstanceUID")
        has_place = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
        if is_scan and (uid or has_place):
            key = (
                path.parent,
                uid,
                uid_in(header, "FrameOfReferenceUID"),
                str(header.get("PatientID", "")),
                "" if uid else str(header.get("SeriesNumber")),
            )
            images[key] |= {uid_in(header, "SOPInstanceUID")} - {""}
            if "LOCALIZER" not in (header.get("ImageType") or ()):
                files[key].append(path)
    series = []
    for key, slice_files in files.items():
        _, uid, frame_of_reference, patient, _ = key
        series.append(
            Series(uid, frame_of_reference, patient, tuple(slice_files), frozenset(images[key]))
        )
    return series
