"""Where conformal masks go, and writing them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

from monai_consema.calibration.sets import ConformalSet
from monai_consema.errors import OutputError
from monai_consema.io.formats.format import Writer
from monai_consema.io.writing.atomic import atomic_path


def output_paths(folder: Path, case: str, sets: Sequence[str], ending: str) -> list[Path]:
    if len(sets) == 1:
        paths = [folder / f"{case}{ending}"]
    else:
        paths = [folder / case / f"{name}{ending}" for name in sets]
    if not paths[0].parent.resolve().is_relative_to(folder.resolve()):
        raise OutputError(f"{paths[0].parent}: leads out of the output folder {folder}")
    return paths


def write_sets(sets: Iterable[ConformalSet], paths: Sequence[Path], write: Writer) -> list[str]:
    """Write each set to its path, and return the names of the flagged ones."""
    flagged = []
    for conformal, path in zip(sets, paths, strict=True):
        with atomic_path(path) as temporary:
            write(conformal.mask, temporary, conformal.title)
        flagged += [conformal.name] * conformal.flagged
    return flagged
