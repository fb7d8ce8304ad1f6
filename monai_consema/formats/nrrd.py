"""NRRD, with the segments that 3D Slicer and MITK name in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from monai_consema.data.raw_image import RawImage
from monai_consema.formats import mitk, slicer
from monai_consema.formats.compressed_writing import Piece, deflate, pieces_of
from monai_consema.formats.format import Format, decoding
from monai_consema.formats.gzip_zlib import Gzip
from monai_consema.formats.nrrd_header import read_header
from monai_consema.formats.nrrd_segments import Segment, with_segments
from monai_consema.formats.text_header_images import Raster, crop_writer, raster_like, read_raster
from monai_consema.morphology.boxes import Box
from monai_consema.morphology.cropped_mask import CroppedMask

_FLOATS = {"float32": "float", "float64": "double"}


def read(path: Path, voxels: bool) -> RawImage:
    """Read an NRRD file with its named segments, on its whole image if Slicer has cropped it."""
    raster, payload, keys = read_header(path)
    # MITK's frames of time would pass for its groups.
    segments = slicer.segments_in(keys) if len(raster.shape) > 3 else segments_in(keys)

    def read_image(with_voxels: bool) -> RawImage:
        # Layers are read later, when a label asks for one.
        with decoding():
            return read_raster(path, raster, payload, with_voxels)

    return slicer.uncropped(with_segments(read_image, segments, voxels), keys)


def segments_in(keys: Mapping[str, str]) -> list[Segment] | None:
    """Return the segments that a header's keys name.

    Return None for a file that neither 3D Slicer nor MITK has saved as a segmentation.
    """
    segments = slicer.segments_in(keys)
    return mitk.segments_in(keys) if segments is None else segments


def write_nrrd(
    path: Path, raster: Raster, voxels: Iterable[Piece], keys: Mapping[str, str] | None = None
) -> None:
    """Write a gzipped NRRD file, with ``keys`` as its key/value pairs."""
    import nrrd

    steps, origin = raster.in_lps()
    ndim = len(raster.shape)
    directions = [nrrd.format_matrix(steps)]
    kinds = ["domain"] * ndim
    if raster.channel_axis is not None:
        directions.insert(0, "none")
        kinds.insert(0, "list")
    lines = [
        "NRRD0004",
        f"type: {_FLOATS.get(raster.dtype.name, raster.dtype.name)}",
        f"dimension: {len(raster.sizes)}",
        "space: left-posterior-superior" if ndim == 3 else f"space dimension: {ndim}",
        f"sizes: {nrrd.format_number_list(np.array(raster.sizes))}",
        f"space directions: {' '.join(directions)}",
        f"kinds: {' '.join(kinds)}",
    ]
    if raster.dtype.itemsize > 1:
        lines.append("endian: little")
    lines.append("encoding: gzip")
    lines.append(f"space origin: {nrrd.format_vector(origin)}")
    if raster.unit:
        units = [f'"{raster.unit}"'] * ndim
        lines.append(f"space units: {' '.join(units)}")
    if keys:
        lines += [f"{key}:={_escaped(value)}" for key, value in keys.items()]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        deflate(file, voxels, Gzip())


def _escaped(value: str) -> str:
    """Return a key's value with its backslashes and line breaks spelled out."""
    return value.replace("\\", "\\\\").replace("\n", "\\n")


def _write(like: RawImage, mask: CroppedMask, path: Path, title: str) -> None:
    """Write a mask or a label map. A ``title`` names the value 1 as a segment for 3D Slicer."""
    keys = slicer.segment_keys([Segment(title, 0, 1, mask.box)]) if title else {}
    write_nrrd(path, raster_like(like, mask), pieces_of(mask), keys)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    raster, payload, _ = read_header(path)
    return crop_writer(read_raster(path, raster, payload, True), box, write_nrrd)


FORMAT = Format({".nrrd": ".nrrd", ".nhdr": ".nrrd"}, read, _write, crop=_crop)
