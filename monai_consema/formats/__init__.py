"""The file formats, one a module, and reading a file by its ending."""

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
    return next((suffix for suffix in SUFFIXES if name.lower().endswith(suffix)), None)


def format_of(name: str) -> Format | None:
    return SUFFIXES.get(suffix_of(name) or "")


def stem_of(name: str) -> str:
    """The last number of a DICOM UID is no ending."""
    suffix = suffix_of(name)
    return name[: -len(suffix)] if suffix else re.sub(r"(?<=.)\.[A-Za-z]\w{0,4}$", "", name)


def output_suffix(path: Path) -> str:
    """A file of no known format counts as NIfTI, and is refused when it is read."""
    suffix = suffix_of(header_file_of(path).name) or ".nii"
    return SUFFIXES[suffix].suffixes[suffix]


def writer_like(path: Path, stored: RawImage) -> MaskWriter:
    """Writes masks in the format, and on the grid, of the file that gave ``stored``."""
    return partial(SUFFIXES[output_suffix(path)].write, stored)


def header_file_of(path: Path) -> Path:
    """For an .img file, the .hdr beside it."""
    stem, found, _ = path.name.lower().rpartition(".img")
    if not found or suffix_of(path.name) or not path.exists():
        return path
    headers = (f"{stem}.hdr", f"{stem}.hdr.gz")
    return next((other for other in path.parent.iterdir() if other.name.lower() in headers), path)


def read_file(path: Path, *, voxels: bool = True, grid: RawImage | None = None) -> RawImage:
    """``grid`` is that of the case's other files, for a format that needs one."""
    with error_context(path):
        if not path.is_file():
            raise MaskError("is a folder, not a file" if path.is_dir() else "does not exist")
        path = header_file_of(path)
        found = format_of(path.name)
        if found is None:
            raise MaskError(f"has none of the known endings: {', '.join(SUFFIXES)}")
        with decoding():
            if grid and found.read_onto:
                return found.read_onto(path, voxels, grid)
            return found.read(path, voxels)


def scan_grid(path: Path) -> RawImage:
    """Also of a photograph, whose colours are no mask's."""
    try:
        return read_file(path, voxels=False)
    except MaskError:
        if format_of(path.name) not in (pictures.FORMAT, tiff.FORMAT):
            raise
    with error_context(path), decoding():
        return pictures.photograph_grid(path)
