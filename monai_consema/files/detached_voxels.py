"""Finding the other file of a format that keeps its header and its voxels apart."""

from __future__ import annotations

import os
import re
from pathlib import Path

_ANALYZE_PAIR = re.compile(r"(.+)\.(hdr|img)(\.gz)?", re.IGNORECASE)
_DATA_FILE = re.compile(rb"^(?:ElementDataFile *=|data ?file:) *(.+)", re.MULTILINE)
_LONGEST_HEADER = 1 << 20


def detached_files(path: Path) -> list[Path]:
    """Return the files that hold the rest of an image: the .img of a .hdr, or the .raw of a .mhd.

    A header that spreads its voxels over a list of files gives none.
    """
    candidates = []
    if pair := _ANALYZE_PAIR.fullmatch(path.name):
        stem, suffix = pair[1], pair[2]
        other = "img" if suffix.lower() == "hdr" else "hdr"
        if suffix.isupper():
            other = other.upper()
        candidates = [path.with_name(f"{stem}.{other}"), path.with_name(f"{stem}.{other}.gz")]
    elif path.suffix.lower() in (".mhd", ".nhdr") and path.is_file():
        with path.open("rb") as file:
            if named := _DATA_FILE.search(file.read(_LONGEST_HEADER)):
                candidates = [path.parent / os.fsdecode(named[1].strip())]
    return [file for file in candidates if os.path.isfile(file)]
