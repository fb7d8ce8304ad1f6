"""Which files are masks, who reads them, and under which ending they are written back."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import NamedTuple

from monai_consema.errors import ConsemaError, MaskError, blaming
from monai_consema.io.stored import Stored


class Format(NamedTuple):
    module: str
    #: Always lossless, and a single file, so that writing it is atomic.
    output_ending: str


FORMATS = {
    **dict.fromkeys((".nii.gz", ".nii", ".hdr", ".hdr.gz"), Format("nifti", ".nii.gz")),
    **{ending: Format("pictures", ending) for ending in (".png", ".tif", ".tiff", ".bmp")},
    **dict.fromkeys((".jpg", ".jpeg"), Format("pictures", ".png")),
    ".npy": Format("npy", ".npy"),
    **dict.fromkeys((".nrrd", ".nhdr"), Format("itk", ".nrrd")),
    **dict.fromkeys((".mha", ".mhd"), Format("itk", ".mha")),
}


def ending_of(name: str) -> str | None:
    return next((ending for ending in FORMATS if name.lower().endswith(ending)), None)


def format_of(name: str) -> Format | None:
    return FORMATS.get(ending_of(name) or "")


def stem_of(name: str) -> str:
    ending = ending_of(name)
    return name[: -len(ending)] if ending else Path(name).stem


def output_ending(path: Path) -> str:
    return (format_of(_header_of(path).name) or FORMATS[".nii"]).output_ending


def _header_of(path: Path) -> Path:
    """For an .img file, the .hdr beside it."""
    stem, found, _ = path.name.lower().rpartition(".img")
    if not found or ending_of(path.name) or not path.exists():
        return path
    headers = (f"{stem}.hdr", f"{stem}.hdr.gz")
    return next((other for other in path.parent.iterdir() if other.name.lower() in headers), path)


def read_file(path: Path) -> Stored:
    with blaming(path):
        if not path.is_file():
            raise MaskError("is a folder, not a file" if path.is_dir() else "does not exist")
        path = _header_of(path)
        found = format_of(path.name)
        if found is None:
            raise MaskError(f"has none of the known endings: {', '.join(FORMATS)}")
        # Imported on demand: each reader's library takes time to load.
        reader = importlib.import_module(f"monai_consema.io.{found.module}")
        try:
            stored: Stored = reader.read(path)
        except ConsemaError:
            raise
        except Exception as error:
            # Decoders raise all sorts of errors on a damaged file.
            lines = str(error).strip().splitlines() or [type(error).__name__]
            raise MaskError(
                f"cannot be read (damaged, truncated or too large): {lines[-1]}"
            ) from error
        return stored
