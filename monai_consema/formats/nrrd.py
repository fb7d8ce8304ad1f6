"""NRRD, with the segments that 3D Slicer and MITK name in it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import cache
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
    raster, payload, keys = read_header(path)
    # MITK's frames of time would pass for its groups.
    segments = slicer.segments_in(keys) if len(raster.shape) > 3 else segments_in(keys)

    @cache
    def stored(wanted: bool) -> RawImage:
        # Layers are read later, when a label asks for one.
        with decoding():
            return read_raster(path, raster, payload, wanted)

    return slicer.uncropped(with_segments(stored, segments, voxels), keys)


def segments_in(keys: Mapping[str, str]) -> list[Segment] | None:
    """None for a file that neither 3D Slicer nor MITK has saved as a segmentation."""
    found = slicer.segments_in(keys)
    return mitk.segments_in(keys) if found is None else found


def write_nrrd(
    path: Path, raster: Raster, voxels: Iterable[Piece], keys: Mapping[str, str] | None = None
) -> None:
    import nrrd

    (steps, origin), ndim = raster.in_lps(), len(raster.shape)
    listed = raster.channel_axis is not None
    fields = {
        "type": _FLOATS.get(raster.dtype.name, raster.dtype.name),
        "dimension": len(raster.sizes),
        **({"space": "left-posterior-superior"} if ndim == 3 else {"space dimension": ndim}),
        "sizes": nrrd.format_number_list(np.array(raster.sizes)),
        "space directions": " ".join(["none"] * listed + [nrrd.format_matrix(steps)]),
        "kinds": " ".join(["list"] * listed + ["domain"] * ndim),
        "endian": "little" if raster.dtype.itemsize > 1 else None,
        "encoding": "gzip",
        "space origin": nrrd.format_vector(origin),
        "space units": " ".join([f'"{raster.unit}"'] * ndim) if raster.unit else None,
    }
    lines = [
        "NRRD0004",
        *(f"{name}: {value}" for name, value in fields.items() if value),
        *(f"{key}:={_escaped(value)}" for key, value in (keys or {}).items()),
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        deflate(file, voxels, Gzip())


def _escaped(value: str) -> str:
    return value.replace("\\", "\\\\").replace("\n", "\\n")


def _write(like: RawImage, mask: CroppedMask, path: Path, title: str) -> None:
    keys = slicer.segment_keys([Segment(title, 0, 1, mask.box)]) if title else {}
    write_nrrd(path, raster_like(like, mask), pieces_of(mask), keys)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    raster, payload, _ = read_header(path)
    return crop_writer(read_raster(path, raster, payload, True), box, write_nrrd)


FORMAT = Format({".nrrd": ".nrrd", ".nhdr": ".nrrd"}, read, _write, crop=_crop)
