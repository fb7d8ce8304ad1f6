"""Writing the conformal masks of many predictions."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from monai_consema.batch.executors import Executor
from monai_consema.calibration.sets import calibrated_sets, set_names, warn_of_empty
from monai_consema.errors import OutputError, blaming, counted, warn
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.calibration_schema import to_document
from monai_consema.io.formats import ending_of, output_ending, read_file, writer_like
from monai_consema.io.loading import load_case
from monai_consema.io.pairing import CaseFiles, CaseList
from monai_consema.io.writing.atomic import check_outputs, remove_partial_files
from monai_consema.io.writing.journal import Journal
from monai_consema.io.writing.masks import output_paths, write_sets
from monai_consema.io.writing.tables import json_text
from monai_consema.masks.reading import Reading


@dataclass(frozen=True)
class Applied:
    written: int
    already_done: int
    #: Cases in which a label had no prediction to grow.
    flagged: list[str]
    problems: list[str]


def _apply_case(
    calibration: Calibration, reading: Reading, job: tuple[CaseFiles, list[Path]]
) -> str | None:
    files, paths = job
    stored = read_file(files.pred)
    with blaming(files.pred):
        sets = calibrated_sets(calibration, files.id, load_case(stored, None, reading))
    flagged = write_sets(sets, paths, writer_like(files.pred, stored))
    warn_of_empty(files.id.name, flagged)
    return files.id.name if flagged else None


def _warn_of_leftovers(folder: Path, fresh: set[Path]) -> None:
    old = sorted(path for path in folder.rglob("*") if ending_of(path.name) and path not in fresh)
    if old:
        warn(
            f"{folder} still holds {counted(len(old), 'mask')} that this calibration did not "
            f"write, such as {old[0]}"
        )


def apply_files(
    calibration: Calibration,
    listed: CaseList,
    folder: Path,
    reading: Reading,
    executor: Executor,
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> Applied:
    names = set_names(calibration)
    jobs = [
        (case, output_paths(folder, case.id.name, names, output_ending(case.pred)))
        for case in listed.cases
    ]
    run = json_text(
        [to_document(calibration), reading.threshold, reading.channels, reading.spacing]
    )
    journal = Journal(folder, hashlib.sha256(run.encode()).hexdigest())
    if journal.is_foreign and (resume or not overwrite):
        raise OutputError(
            f"{folder}: holds results made with another calibration or other options. Use another "
            "folder, or pass --overwrite without --resume to make them all anew"
        )
    outputs = [path for _, paths in jobs for path in paths]
    resuming = resume and journal.is_ours
    try:
        check_outputs(outputs, listed.inputs, overwrite=overwrite or resuming)
    except OutputError as error:
        if journal.is_ours and "--overwrite" in str(error):
            raise OutputError(f"{error}, or --resume to do only what is missing") from None
        raise

    entries = {case: journal.entry(case) for case in listed.cases}
    pending = [
        (case, paths)
        for case, paths in jobs
        if not (resuming and journal.has(entries[case]) and all(map(Path.is_file, paths)))
    ]
    journal.start(keep=resuming or not overwrite)
    fresh: set[Path] = set()

    def note_done(index: int) -> None:
        case, paths = pending[index]
        journal.add(entries[case])
        fresh.update(paths)

    try:
        flagged, problems = executor.run(
            "Growing",
            partial(_apply_case, calibration, reading),
            [case for case, _ in pending],
            items=pending,
            on_success=note_done,
        )
    finally:
        remove_partial_files(outputs)
    if journal.is_foreign:
        _warn_of_leftovers(folder, fresh)
    return Applied(
        len(pending) - len(problems),
        len(jobs) - len(pending),
        [name for name in flagged if name],
        [*listed.problems, *problems],
    )
