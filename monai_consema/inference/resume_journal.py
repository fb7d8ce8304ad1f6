"""The journal by which an interrupted run of ``apply`` is finished."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from monai_consema.errors import OutputError, collecting_warnings
from monai_consema.files.atomic import write_text
from monai_consema.formats.nnunet import dataset_json_for, find_near_mask
from monai_consema.formats.nnunet_probabilities import probabilities_beside
from monai_consema.inference.result_tables import CropRow, LabelRow
from monai_consema.messages import Message, source_and_cause

JOURNAL = ".monai-consema-journal"


def _files_behind(mask: Path) -> list[Path]:
    """Return a mask's file, and the others on which its reading depends."""
    files = [mask]
    if probabilities := probabilities_beside(mask):
        files.append(probabilities)
        if plans := find_near_mask(mask, "plans.json"):
            files.append(plans)
    with collecting_warnings():
        if declaration := dataset_json_for(mask):
            files.append(declaration.file)
    # These formats keep their header and their voxels in two files.
    if mask.name.lower().endswith((".hdr", ".hdr.gz", ".img", ".img.gz", ".mhd", ".nhdr")):
        with suppress(OSError):
            stem = re.sub(r"\.\w+(\.gz)?$", "", mask.name, flags=re.IGNORECASE)
            files += sorted(mask.parent.glob(f"{glob.escape(stem)}.*"))
            with mask.open("rb") as file:
                named = re.search(rb"(?:ElementDataFile *=|data ?file:) *(.+)", file.read(1 << 20))
            if named:
                files.append(mask.parent / os.fsdecode(named[1].strip()))
    return files


def state_of(masks: Iterable[Path], scans: Iterable[Path]) -> list[int]:
    """Return the sizes and times of a case's files, or nothing if one cannot be seen.

    They change when an input does, so that a mended file is done again.
    """
    paths = [*(file for mask in masks for file in _files_behind(mask)), *scans]
    try:
        return [n for status in map(Path.stat, paths) for n in (status.st_size, status.st_mtime_ns)]
    except (OSError, ValueError):
        return []


class JournalEntry(msgspec.Struct):
    """A case whose files are all written, with all that a run says about it."""

    case: str
    group: str | None
    inputs: list[int]
    #: The checksum of each file, by its path inside the folder.
    outputs: dict[str, int | None]
    flagged: list[str]
    #: Each as its source and its cause, or as plain text.
    warnings: list[tuple[str, str] | str]
    labels: list[LabelRow]
    crop: CropRow | None = None

    @property
    def messages(self) -> list[str]:
        """Its warnings, as they were given."""
        return [Message(*given) if isinstance(given, tuple) else given for given in self.warnings]


def as_stored(warning: str) -> tuple[str, str] | str:
    """Return a warning as a ``JournalEntry`` holds it."""
    return source_and_cause(warning) if isinstance(warning, Message) else warning


class Journal:
    """The file that records which cases of a run are done.

    Its first line names the run. Each further one is a ``JournalEntry``, and a case's last holds.
    """

    def __init__(self, folder: Path, run: str) -> None:
        self.path, self.run = folder / JOURNAL, run
        self._lines: list[str] = []
        with suppress(FileNotFoundError, NotADirectoryError):
            self._lines = self.path.read_text("ascii", errors="replace").splitlines()
        self.done: dict[str, JournalEntry] = {}
        if not self.is_ours:
            return
        for line in self._lines[1:]:
            # A killed run may leave half a line, and an earlier release wrote no checksums.
            with suppress(ValueError, msgspec.ValidationError):
                entry = msgspec.convert(json.loads(line), JournalEntry)
                self.done[entry.case] = entry

    @property
    def is_ours(self) -> bool:
        """Whether it was begun by this run, or by an earlier one with the same settings."""
        return self._lines[:1] == [self.run]

    @property
    def is_foreign(self) -> bool:
        """Whether it was begun by a run with other settings."""
        return bool(self._lines) and not self.is_ours

    def start(self) -> None:
        """Write its first line. The entries stay only if they are ours."""
        write_text(self.path, "\n".join(self._lines if self.is_ours else [self.run]) + "\n")

    def add(self, entry: JournalEntry) -> None:
        """Append a finished case."""
        try:
            with self.path.open("a") as file:
                file.write(json.dumps(msgspec.to_builtins(entry)) + "\n")
        except OSError as error:
            raise OutputError(Message(self.path, f"cannot be written: {error.strerror}")) from error
