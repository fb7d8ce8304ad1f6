"""The registry of file formats, one to a module, and reading a file by its suffix."""

from __future__ import annotations

import importlib
import re
from functools import partial
from pathlib import Path

from monai_consema.data.raw_image import RawImage
from monai_consema.errors import MaskError, error_context
from monai_consema.formats import pictures, tiff
from monai_consema.formats.format import Format, MaskWriter, decoding

#: Each is a module here that defines ``FORMAT``.
MODULES = (
    "nifti",
    "pictures",
    "tiff",
    "npy",
    "npz",
    "nrrd",
    "metaimage",
    "mgh",
    "dicom",
)
FORMATS: list[Format] = [importlib.import_module(f"{__name__}.{name}").FORMAT for name in MODULES]
SUFFIXES = {suffix: format for format in FORMATS for suffix in format.suffixes}


def suffix_of(name: str) -> str | None:
    """Return the known suffix of a file name, in lower case, or None if it has none."""
    return next((suffix for suffix in SUFFIXES if name.lower().endswith(suffix)), None)


def format_of(name: str) -> Format | None:
    """Return the format that reads a file of this name, or None."""
    return SUFFIXES.get(suffix_of(name) or "")


def stem_of(name: str) -> str:
    """Return a file name without its suffix, whether that is a known one or not.

    The last number of a DICOM UID is no suffix: "scan.raw" gives "scan", but "1.2.840.7" stays.
    """
    if suffix := suffix_of(name):
        return name[: -len(suffix)]
    return re.sub(r"(?<=.)\.[A-Za-z]\w{0,4}$", "", name)


def output_suffix(path: Path) -> str:
    """Return the suffix under which a mask like this file is written: ".png" for a JPEG.

    A file of no known format counts as NIfTI, and is refused when it is read.
    """
    suffix = suffix_of(header_file_of(path).name) or ".nii"
    return SUFFIXES[suffix].suffixes[suffix]


def writer_like(path: Path, image: RawImage) -> MaskWriter:
    """Return a writer of masks in the format of ``path``, on the grid of its ``image``."""
    return partial(SUFFIXES[output_suffix(path)].write, image)


def header_file_of(path: Path) -> Path:
    """Return the .hdr beside an .img file. Any other path, or an .img alone, stays as it is."""
    stem, img_suffix, _ = path.name.lower().rpartition(".img")
    if not img_suffix or suffix_of(path.name) or not path.exists():
        return path
    headers = (f"{stem}.hdr", f"{stem}.hdr.gz")
    return next((other for other in path.parent.iterdir() if other.name.lower() in headers), path)


def read_file(path: Path, *, voxels: bool = True, grid: RawImage | None = None) -> RawImage:
    """Read a file in the format that its suffix names.

    With ``voxels=False``, only the header may be read. ``grid`` is that of the case's other files,
    for a format that needs one.
    """
    with error_context(path):
        if not path.is_file():
            raise MaskError("is a folder, not a file" if path.is_dir() else "does not exist")
        path = header_file_of(path)
        file_format = format_of(path.name)
        if file_format is None:
            raise MaskError(f"has none of the known endings: {', '.join(SUFFIXES)}")
        with decoding():
            if grid and file_format.read_onto:
                return file_format.read_onto(path, voxels, grid)
            return file_format.read(path, voxels)


def read_scan_file(path: Path) -> RawImage:
    """Read a scan's intensities, with a channel for each of its colours or sequences."""
    file_format = format_of(path.name)
    if not (file_format and file_format.read_scan and path.is_file()):
        return read_file(path)
    with error_context(path), decoding():
        return file_format.read_scan(path)


def scan_grid(path: Path) -> RawImage:
    """Read a scan's grid, without its voxels.

    This also works for a photograph, whose colours would be refused in a mask.
    """
    try:
        return read_file(path, voxels=False)
    except MaskError:
        if format_of(path.name) not in (pictures.FORMAT, tiff.FORMAT):
            raise
    with error_context(path), decoding():
        if format_of(path.name) is tiff.FORMAT:
            return tiff.read(path, False, as_scan=True).without_voxels()
        return pictures.photograph_grid(path)
