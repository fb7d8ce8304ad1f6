"""The journal by which an interrupted ``apply`` is finished."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path

from monai_consema.errors import OutputError
from monai_consema.io.pairing import CaseFiles
from monai_consema.io.writing.atomic import write_text

JOURNAL = ".monai-consema-journal"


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
