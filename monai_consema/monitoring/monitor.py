"""Adding a growing folder's new cases to the log, and holding all against the calibration."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.data.labels import spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.header_checks import read_headers
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of, report_problems
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import CaseError, error_context, warn
from monai_consema.evaluation.evaluate import evaluate
from monai_consema.inference.case_checks import check_first_row, plan_for_new_cases
from monai_consema.monitoring.drift_tests import Monitoring, check_can_do_without_truths
from monai_consema.monitoring.log_file import Log, LoggedCase, open_log
from monai_consema.monitoring.log_records import LogRecord, log_records_of, once_for_each_subject
from monai_consema.monitoring.new_cases import file_of, in_order, named_for_log, stamp_of, unlogged
from monai_consema.options.declarations import ReadingOptions, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options, warn_of_no_effect
from monai_consema.parallel import Executor
from monai_consema.text import abbreviate, pluralize

if TYPE_CHECKING:
    from typing_extensions import Unpack


@described(evaluate, options=in_help_order(ReadingOptions))
def monitor(
    calibration: Calibration,
    cases: Iterable[Any],
    *,
    log: str | os.PathLike[str] | None = None,
    order: Iterable[Any] | None = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | None = None,
    spacing: Any = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
    **options: Unpack[ReadingOptions],
) -> Monitoring:
    """Raise an alarm if new cases are no longer like the calibration cases.

    However often it is called on a growing list, a false alarm has a chance of
    at most 5%; for a calibration on all folds, that is an aim and not proven.
    Silence does not prove that the margin holds: ``evaluate`` measures that.

    Example:
        >>> from monai_consema import calibrate, monitor
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 50)
        >>> worse = [([[1, 0, 0, 0]], [[1, 1, 1, 1]])] * 9
        >>> monitor(calibration, worse).alarm
        True

    Args:
        cases: all so far, each a tuple (prediction, truth) of paths or masks, with None for a truth
            that is yet to come. Or predictions alone, which can only show that the predictions have
            changed.
        log: a CSV file that keeps the cases' scores and their order from call to call. It holds
            their names, so treat it as patient data.
        order: for each case a number, a date or a name, by which new ones are added. It must not
            depend on how well the model did. By default files go by their names, and masks in
            memory as they are listed.
        allow_unlabelled: not needed: a prediction waits for its truth.

    Returns:
        A ``Monitoring``, whose ``alarm`` is True or False.
    """
    given = {"spacing": spacing, "threshold": threshold, "channels": channels}
    plan = plan_for_new_cases(calibration, parse_options(trust_grid=trust_grid, **given, **options))
    settled = (name for name in options if name not in ReadingOptions.__annotations__)
    warn_of_no_effect(settled, "in monitor, which watches the calibration as it was made")
    listed = list(cases)
    with_truths = not listed or any(map(_is_pair, listed))
    pairs = listed if with_truths else [(pred, None) for pred in listed]
    per_case = {"subject": subjects, "group": groups, "members": members, "doubt": doubt}
    # A prediction may well come before its truth.
    rows = [
        *rows_of_pairs(pairs, plan, with_truths, truth_may_lack=True, images=images, **per_case)
    ]
    if order is not None:
        if len(positions := list(order)) != len(rows):
            raise CaseError("there must be one value of order for each case")
        rows = [
            replace(row, fields={"order": str(position)})
            for row, position in zip(rows, positions, strict=True)
        ]
    table = of_chosen_fold(Manifest(rows), plan)
    with open_log(log, calibration, with_truths=with_truths) as opened:
        by = None if order is None else "order"
        return monitor_manifest(calibration, table, plan, opened, Executor(), order=by)


def _is_pair(case: Any) -> bool:
    """Return whether a case is a prediction with its ground truth, rather than one mask.

    A mask of two rows may be a list too: ``["a.nii", "b.nii"]`` is a pair, and ``[[1, 0], [0, 0]]``
    is not.
    """
    if not isinstance(case, tuple | list) or len(case) != 2:
        return False
    return isinstance(case, tuple) or bool(paths_of(case[0])) or hasattr(case[0], "shape")


class _ScoredCase(NamedTuple):
    """What a worker returns for one case."""

    records: list[LogRecord]
    fingerprint: str | None


def _score_row(calibration: Calibration, plan: ReadPlan, row: ManifestRow) -> _ScoredCase:
    case = load_case(row, plan)
    with error_context(row.origin):
        return _ScoredCase(*log_records_of(calibration, row.id, case))


def monitor_manifest(
    calibration: Calibration,
    table: Manifest,
    plan: ReadPlan,
    log: Log,
    executor: Executor,
    *,
    order: str | None = None,
) -> Monitoring:
    """Score the cases that the log lacks, add them to it, and return the tests of the whole log.

    ``order`` names the field of the rows by which they are added.
    """
    if not log.with_truths:
        check_can_do_without_truths(calibration)
    table = named_for_log(table, plan)
    subjects = {spreadsheet_key(row.id.name): row.id.subject for row in table.cases}
    new_table = read_headers(unlogged(table, log), plan)
    rows = in_order(new_table.cases, order)
    check_first_row(calibration, rows)
    task = partial(_score_row, calibration, new_table.plan)
    scored, unreadable = executor.run("Scoring", task, rows)
    logged = [case.records for case in log.cases]
    if problems := [*new_table.problems, *unreadable]:
        advice = ""
        if table.folders and not table.cases:
            advice = pattern_advice(table.folders)
        if Monitoring(calibration, logged, log.with_truths, new=0, waiting=0).alarm:
            advice += "The log already holds an ALARM."
        report_problems(problems, skip=plan.options.skip_bad_cases, advice=advice)
    _warn_of_copies(calibration, scored)

    added = once_for_each_subject(
        chain.from_iterable(logged),
        [case.records for case in scored],
        subjects,
        joint=calibration.terms.joint and log.with_truths,
    )
    row_by_name = {row.id.name: row for row in rows}
    new_cases = []
    for records in added:
        row = row_by_name[records[0].case]
        new_cases.append(LoggedCase(records, file_of(row, log), stamp_of(row)))
    log.add(new_cases)

    cases = [case.records for case in log.cases]
    has_subjects = any(records[0].subject for records in cases)
    if calibration.terms.by_subject and cases and not has_subjects:
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    waiting = len(new_table.unlabelled)
    return Monitoring(calibration, cases, log.with_truths, new=len(added), waiting=waiting)


def _warn_of_copies(calibration: Calibration, scored: Sequence[_ScoredCase]) -> None:
    """Warn of new cases whose masks are those of a calibration case."""
    known = set(calibration.fingerprints)
    if reused := [case.records[0].case for case in scored if case.fingerprint in known]:
        warn(
            f"{pluralize(len(reused), 'case')} with the very masks of a calibration case, which "
            f"show nothing new: {abbreviate(reused, 4)}"
        )
