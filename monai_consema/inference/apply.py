"""Applying a calibration to many predictions: writing their sets, and resuming a run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_first_row
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of
from monai_consema.errors import OutputError, collecting_warnings, error_context, warn, warn_briefly
from monai_consema.files.atomic import (
    belongs_to_run,
    check_outputs,
    checksum_of,
    keep_as_hidden,
    remove_partial_files,
    write_text,
)
from monai_consema.files.csv_writing import csv_text
from monai_consema.files.json_writing import json_text
from monai_consema.files.links import walk_files
from monai_consema.files.locks import locked
from monai_consema.formats import output_suffix, suffix_of, writer_like
from monai_consema.formats.dicom.frame_geometry import is_structure_set
from monai_consema.formats.dicom.series import Series
from monai_consema.inference.case_lists import REVIEW_LIST, update_review_list
from monai_consema.inference.label_map import label_map_guarantee
from monai_consema.inference.prediction_sets import calibrated_sets, warn_of_empty
from monai_consema.inference.result_tables import table_row
from monai_consema.inference.resume_journal import Journal, JournalEntry, as_stored, state_of
from monai_consema.inference.writers.destination import Destination
from monai_consema.inference.writers.writer import Origin, Writer, writer_class
from monai_consema.messages import Message
from monai_consema.parallel import Executor
from monai_consema.text import pluralize

_LOCK = ".monai-consema-lock"
_BUSY = "another apply is writing to it. Wait for that, or use another folder"


@dataclass(frozen=True)
class ApplyRun:
    """What is applied, and where to."""

    calibration: Calibration
    plan: ReadPlan
    folder: Path
    #: Differs between runs whose masks would differ.
    identity: str
    format: str = "same"
    #: Where the table of volumes goes, if one is wanted.
    volumes: Path | None = None
    #: Where the caller will write a report, which names the run by its ``identity``.
    report: Path | None = None
    label_map: bool = False

    @property
    def guarantee(self) -> str:
        """The guarantee as it holds for the files of this run."""
        if self.label_map:
            return label_map_guarantee(self.calibration)
        return self.calibration.guarantee

    @property
    def writer(self) -> type[Writer]:
        """That of the format which was asked for."""
        return writer_class(self.format)

    def destination(self, case: ManifestRow) -> Destination:
        """Return where a case goes. For a DICOM mask, the format "same" means its own kind."""
        pred, format = paths_of(case.pred)[0], self.format
        if format == "same" and output_suffix(pred) == ".dcm":
            format = "rtstruct" if is_structure_set(pred) else "dicom"
        return Destination(self.calibration, self.folder, format, self.label_map)

    def paths(self, case: ManifestRow) -> list[Path]:
        """Return the files of one case."""
        suffix = output_suffix(paths_of(case.pred)[0])
        return self.destination(case).paths(case.id.name, suffix, case.scans)

    def outputs(self, manifest: Manifest) -> list[Path]:
        """Return the files of all cases."""
        return [path for case in manifest.cases for path in self.paths(case)]


@dataclass(frozen=True)
class Applied:
    """What a run of ``apply`` has done."""

    #: Of this run and of the ones that it finishes, in the order of the cases.
    done: list[JournalEntry]
    already_done: Collection[str]
    problems: list[str]


def run_identity(calibration_file: Path, plan: ReadPlan, **more: Any) -> str:
    """Return a hash of all that decides a run's masks. Options in ``more`` count unless None.

    It takes the file as it is stored, so that a later release can finish an earlier one's run.
    """
    document = [json.loads(calibration_file.read_bytes())]
    document += [plan.threshold, plan.options.channels, plan.options.spacing]
    if stated := {name: value for name, value in more.items() if value is not None}:
        document.append(stated)
    return hashlib.sha256(json_text(document).encode()).hexdigest()


def _inputs_of(case: ManifestRow) -> list[int]:
    """Return numbers that change when any input of a case does; none if one cannot be seen."""
    masks = [path for mask in (case.pred, *case.members) for path in paths_of(mask)]
    scans: list[Path] = []
    for scan in case.scans:
        scans += scan.files if isinstance(scan, Series) else [scan]
    state = state_of(masks, scans)
    if state and case.doubt is not None:
        state += case.doubt.hex().encode()
    return state


def _apply_case(run: ApplyRun, row: ManifestRow) -> JournalEntry:
    """Load, grow and write one case. This is the task that a worker runs."""
    inputs, paths = _inputs_of(row), run.paths(row)
    with collecting_warnings() as messages:
        case = load_case(row, run.plan)
        with error_context(row.pred):
            sets = calibrated_sets(run.calibration, row.id, case)
            origin = Origin(
                case.frame, case.grid, writer_like(paths_of(row.pred)[0], case.frame), row.scans
            )
            written = run.destination(row).write(sets, paths, origin)
        warn_of_empty(row.id.name, written.flagged)
    outputs = {path.relative_to(run.folder).as_posix(): checksum_of(path) for path in paths}
    return JournalEntry(
        case=row.id.name,
        group=row.id.group,
        inputs=inputs,
        outputs=outputs,
        flagged=written.flagged,
        warnings=[as_stored(warning) for warning in (*messages, *written.warnings)],
        labels=written.rows,
        crop=written.crop,
    )


def _still_holds(done: JournalEntry, case: ManifestRow, folder: Path) -> bool:
    """Return whether these very files were made from this very input, for this group.

    A file that has changed since is set aside, since it may hold someone's edits.
    """
    changed = [
        folder / name
        for name, checksum in done.outputs.items()
        if checksum_of(folder / name) != checksum
    ]
    for path in filter(Path.is_file, changed):
        kept = keep_as_hidden(path)
        warn(
            Message(
                path, f"is not as it was left, so its case is done anew. It is kept as {kept.name}"
            )
        )
    return not changed and (done.group, done.inputs) == (case.id.group, _inputs_of(case) or None)


def _warn_of_leftovers(folder: Path, done: Sequence[JournalEntry]) -> None:
    fresh = {folder / name for case in done for name in case.outputs}
    masks = (path for path in walk_files(folder) if suffix_of(path.name))
    if old := sorted(set(masks) - fresh):
        warn(
            f"{folder} still holds {pluralize(len(old), 'mask')} that this calibration did not "
            f"write, such as {old[0]}"
        )


def _write_volumes(
    path: Path, run: ApplyRun, done: Sequence[JournalEntry], *, overwrite: bool
) -> None:
    """Write the table of ``--table``. An earlier one with rows that it lacks is set aside."""
    text = csv_text(
        [
            table_row(case.case, row, run.calibration) | (case.crop.cells if case.crop else {})
            for case in done
            for row in case.labels
        ]
    )
    if path.exists() and not overwrite:
        lines = path.read_text("utf-8", errors="replace").splitlines()
        if not set(filter(None, lines)) <= set(text.splitlines()):
            warn(
                Message(
                    path,
                    f"has rows that the new one lacks. It is kept as {keep_as_hidden(path).name}",
                )
            )
    write_text(path, text)


def apply_manifest(
    run: ApplyRun,
    manifest: Manifest,
    executor: Executor,
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> Applied:
    """Write the sets of all cases. No file is touched until every output has been checked."""
    cases = manifest.cases
    check_first_row(run.calibration, cases)
    files = _RunFiles.of(run, manifest)
    with locked(run.folder / _LOCK, 0.5, _BUSY):
        journal = Journal(run.folder, run.identity)
        files.check_may_write(journal, overwrite=overwrite, resume=resume)
        kept = _cases_to_keep(journal, cases, run.folder) if resume else {}
        known = dict(kept)

        def record(done: JournalEntry) -> None:
            journal.add(done)
            known[done.case] = done

        if journal.is_foreign and (run.folder / REVIEW_LIST).is_file() and not files.review_list:
            warn(Message(run.folder / REVIEW_LIST, "is another calibration's, and no longer holds"))
        journal.start()
        pending = [case for case in cases if case.id.name not in kept]
        try:
            task = partial(_apply_case, run)
            _, problems = executor.run("Growing", task, pending, on_success=record)
        finally:
            remove_partial_files([*files.outputs, journal.path])
            if files.review_list:
                rows = {name: done.labels for name, done in (journal.done | known).items()}
                update_review_list(run.folder, rows, keep_others=journal.is_ours)

    finished = [known[case.id.name] for case in cases if case.id.name in known]
    if run.volumes:
        _write_volumes(run.volumes, run, finished, overwrite=overwrite)
    warn_briefly([message for done in finished for message in done.messages])
    if journal.is_foreign:
        _warn_of_leftovers(run.folder, finished)
    return Applied(finished, set(kept), [*manifest.problems, *problems])


def _cases_to_keep(
    journal: Journal, cases: Sequence[ManifestRow], folder: Path
) -> dict[str, JournalEntry]:
    """Return the cases that an earlier run has done, and that need not be done again."""
    kept = {}
    for case in cases:
        done = journal.done.get(case.id.name)
        if done and _still_holds(done, case, folder):
            kept[done.case] = done
    return kept


@dataclass(frozen=True)
class _RunFiles:
    """The files that a run reads and writes. The last three lists hold one file, or none."""

    inputs: list[Path]
    masks: list[Path]
    review_list: list[Path]
    table: list[Path]
    report: list[Path]

    @classmethod
    def of(cls, run: ApplyRun, manifest: Manifest) -> _RunFiles:
        """List them, and refuse outputs that would replace an input or each other."""
        review_path = run.folder / REVIEW_LIST
        files = cls(
            inputs=manifest.inputs,
            masks=run.outputs(manifest),
            review_list=[] if run.calibration.terms.review is None else [review_path],
            table=[run.volumes] if run.volumes else [],
            report=[run.report] if run.report else [],
        )
        # Under that name, a table would be taken for the cases in review.
        reserved = [review_path] if files.table or files.report else files.review_list
        claimed = [*files.masks, *reserved, *files.table, *files.report]
        check_outputs(claimed, files.inputs, overwrite=True)
        return files

    @property
    def outputs(self) -> list[Path]:
        return [*self.masks, *self.review_list, *self.table, *self.report]

    def check_may_write(self, journal: Journal, *, overwrite: bool, resume: bool) -> None:
        """Refuse to replace any file, unless it is this run's own or ``overwrite`` allows it."""
        if journal.is_foreign and (resume or not overwrite):
            raise OutputError(
                Message(
                    journal.path.parent,
                    "holds results made with another calibration or other options. Use "
                    "another folder, or pass --overwrite without --resume to make them all anew",
                )
            )
        resuming = resume and journal.is_ours
        check_outputs(self.review_list, [], overwrite=overwrite or journal.is_ours)
        other_way = ", or --resume to do only what is missing" if journal.is_ours else ""
        check_outputs(self.masks, self.inputs, overwrite=overwrite or resuming, other_way=other_way)
        check_outputs(self.table, [], overwrite=overwrite or resuming)
        foreign = [
            path for path in self.report if not (resuming and belongs_to_run(path, journal.run))
        ]
        check_outputs(foreign, [], overwrite=overwrite)
