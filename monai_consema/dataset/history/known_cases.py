"""Recognising a logged case among the files: by its name, its path and its content."""

from __future__ import annotations

import os
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from monai_consema.data.labels import spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.history.log_file import Log, LoggedCase
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.dataset.names.path_words import case_key
from monai_consema.dataset.subject_inference import with_subjects
from monai_consema.files.atomic import checksum_of
from monai_consema.files.csv_reading import as_read_back
from monai_consema.files.detached_voxels import detached_files
from monai_consema.files.paths import relative_path
from monai_consema.formats.dicom.references import patient_of


def named_for_log(table: Manifest, plan: ReadPlan) -> Manifest:
    """Return the table with its subjects, and with names that survive a CSV file unchanged."""
    ids = [
        replace(row.id, patient=row.id.patient or patient_of(paths_of(row.pred)))
        for row in table.cases
    ]
    named = iter(with_subjects(ids, plan, by_subject=True, announce=False) if ids else ())

    def renamed(row: ManifestRow) -> ManifestRow:
        case_id = next(named)
        subject = case_id.subject and as_read_back(case_id.subject)
        return replace(row, id=replace(case_id, name=as_read_back(case_id.name), subject=subject))

    return table.updated(renamed)


def file_of(row: ManifestRow, log: Log) -> str:
    """Return the prediction's path relative to the log's folder; "" if either is in memory."""
    if log.path is None or not paths_of(row.pred):
        return ""
    relative = relative_path(os.path.realpath(str(row.pred)), log.path.parent)
    return as_read_back(Path(relative).as_posix())


def stamps_of(row: ManifestRow, log: Log) -> tuple[str, str]:
    """Return two checksums of the masks that a log is about, in files or in memory.

    The first is the one to log. The second leaves out the voxel files beside a detached header, as
    older logs do. Existing logs hold these, so the way they are computed is frozen.
    """
    sums: list[object] = []
    detached_sums = []
    for mask in (row.pred, row.truth if log.with_truths else None):
        if mask is None:
            continue
        if paths := paths_of(mask):
            sums.append([checksum_of(path) for path in paths])
            detached_sums += [checksum_of(file) for path in paths for file in detached_files(path)]
        else:
            sums.append(zlib.crc32(as_array(mask).tobytes()))
    return _stamp([*sums, *detached_sums]), _stamp(sums)


def _stamp(sums: list[object]) -> str:
    return f"x{zlib.crc32(repr(sums).encode()):08x}"


class KnownCases:
    """Some of a log's cases, to look rows up in."""

    def __init__(self, log: Log, cases: Sequence[LoggedCase]) -> None:
        self._log = log
        self._by_name = {spreadsheet_key(case.name): case for case in cases}
        self._by_key = {case_key([name]): case for name, case in self._by_name.items()}
        self._by_stamp = defaultdict(list)
        for case in cases:
            self._by_stamp[case.stamp].append(case)

    def namesake(self, row: ManifestRow) -> LoggedCase | None:
        """Return the case that has a row's name, if any."""
        return self._by_name.get(spreadsheet_key(row.id.name))

    def find(self, row: ManifestRow) -> LoggedCase | None:
        """Return a row's case: by its name, or by its masks if a move or a pattern renamed it."""
        if namesake := self.namesake(row):
            return namesake
        if row.problem or row.unlabelled:
            # One of its files may have been moved away since.
            return self._by_key.get(case_key([spreadsheet_key(row.id.name)]))
        twins = [twin for stamp in stamps_of(row, self._log) for twin in self._by_stamp[stamp]]
        return next((twin for twin in twins if self._is_renamed(twin, row)), None)

    def __contains__(self, row: ManifestRow) -> bool:
        return self.find(row) is not None

    def _is_renamed(self, twin: LoggedCase, row: ManifestRow) -> bool:
        """Return whether a logged case with the same masks is this row under another name.

        Equal masks alone do not show it, since two healthy cases may have them too. The path must
        be the same, or the logged file must be gone and one name end in the other, as "2026_case7"
        does in "case7".
        """
        file = file_of(row, self._log)
        if not (file and self._log.path):
            return False
        short, long = sorted(map(spreadsheet_key, (row.id.name, twin.name)), key=len)
        moved = long.endswith(f"_{short}") and not (self._log.path.parent / twin.file).exists()
        return file == twin.file or moved
