"""The file formats, one a module, and reading a file by its ending."""

from __future__ import annotations

import importlib
import re
from functools import partial
from pathlib import Path

from monai_consema.data.raw_image import Stored
from monai_consema.errors import MaskError, blaming
from monai_consema.formats import pictures, tiff
from monai_consema.formats.format import Format, Writer, decoding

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
ENDINGS = {ending: format for format in FORMATS for ending in format.endings}


def ending_of(name: str) -> str | None:
    return next((ending for ending in ENDINGS if name.lower().endswith(ending)), None)


def format_of(name: str) -> Format | None:
    return ENDINGS.get(ending_of(name) or "")


def stem_of(name: str) -> str:
    """The last number of a DICOM UID is no ending."""
    ending = ending_of(name)
    return name[: -len(ending)] if ending else re.sub(r"(?<=.)\.[A-Za-z]\w{0,4}$", "", name)


def output_ending(path: Path) -> str:
    """A file of no known format counts as NIfTI, and is refused when it is read."""
    ending = ending_of(described_by(path).name) or ".nii"
    return ENDINGS[ending].endings[ending]


def writer_like(path: Path, stored: Stored) -> Writer:
    """Writes masks in the format, and on the grid, of the file that gave ``stored``."""
    return partial(ENDINGS[output_ending(path)].write, stored)


def described_by(path: Path) -> Path:
    """For an .img file, the .hdr beside it."""
    stem, found, _ = path.name.lower().rpartition(".img")
    if not found or ending_of(path.name) or not path.exists():
        return path
    headers = (f"{stem}.hdr", f"{stem}.hdr.gz")
    return next((other for other in path.parent.iterdir() if other.name.lower() in headers), path)


def read_file(path: Path, *, voxels: bool = True, grid: Stored | None = None) -> Stored:
    """``grid`` is that of the case's other files, for a format that needs one."""
    with blaming(path):
        if not path.is_file():
            raise MaskError("is a folder, not a file" if path.is_dir() else "does not exist")
        path = described_by(path)
        found = format_of(path.name)
        if found is None:
            raise MaskError(f"has none of the known endings: {', '.join(ENDINGS)}")
        with decoding():
            if grid and found.read_onto:
                return found.read_onto(path, voxels, grid)
            return found.read(path, voxels)


def scan_grid(path: Path) -> Stored:
    """Also of a photograph, whose colours are no mask's."""
    try:
        return read_file(path, voxels=False)
    except MaskError:
        if format_of(path.name) not in (pictures.FORMAT, tiff.FORMAT):
            raise
    with blaming(path), decoding():
        return pictures.photograph_grid(path)
