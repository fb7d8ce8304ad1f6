"""Where conformal masks go, and the journal by which an interrupted run is finished."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from monai_consema.errors import OutputError
from monai_consema.io.atomic import write_text
from monai_consema.io.pairing import CaseFiles

JOURNAL = ".monai-consema-journal"


def output_paths(folder: Path, case: str, sets: Sequence[str], ending: str) -> list[Path]:
    if len(sets) == 1:
        paths = [folder / f"{case}{ending}"]
    else:
        paths = [folder / case / f"{name}{ending}" for name in sets]
    if not paths[0].parent.resolve().is_relative_to(folder.resolve()):
        raise OutputError(f"{paths[0].parent}: leads out of the output folder {folder}")
    return paths


class Journal:
    """Its first line names the run; each further line, a case whose files are all written."""

    def __init__(self, folder: Path, run: str) -> None:
        self.path, self.run = folder / JOURNAL, run
        self._lines: list[str] = []
        with suppress(FileNotFoundError, NotADirectoryError):
            self._lines = self.path.read_text("ascii", errors="replace").splitlines()
        self._finished = set(self._lines[1:])

    @property
    def is_ours(self) -> bool:
        return self._lines[:1] == [self.run]

    @property
    def is_foreign(self) -> bool:
        return bool(self._lines) and not self.is_ours

    @staticmethod
    def entry(case: CaseFiles) -> str:
        """Changes when the input does, so that a mended file is done again."""
        try:
            status = case.pred.stat()
        except (OSError, ValueError):
            return ""
        return json.dumps([case.id.name, case.id.group, status.st_size, status.st_mtime_ns])

    def has(self, entry: str) -> bool:
        return bool(entry) and self.is_ours and entry in self._finished

    def start(self, *, keep: bool) -> None:
        lines = self._lines if keep and self.is_ours else [self.run]
        write_text(self.path, "\n".join(lines) + "\n")

    def add(self, entry: str) -> None:
        try:
            with self.path.open("a") as file:
                file.write(entry + "\n")
        except OSError as error:
            raise OutputError(f"{self.path}: cannot be written: {error.strerror}") from error
