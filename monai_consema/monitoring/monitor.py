"""Adding a growing folder's new cases to the log, and holding all against the calibration."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_first_row, plan_for_new_cases
from monai_consema.calibration.plausibility import warn_of_implausible_masks
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.data.labels import spreadsheet_key
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.history.known_cases import file_of, named_for_log, stamps_of
from monai_consema.dataset.history.log_file import (
    Log,
    LoggedCase,
    LogRecord,
    left_out_record,
)
from monai_consema.dataset.history.ordering import ORDER, in_order, is_in_order_of_names, with_order
from monai_consema.dataset.history.since import Since, is_of_subjects, subject_keys
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.header_checks import read_headers
from monai_consema.dataset.manifest import CaseId, Manifest, ManifestRow, paths_of, report_problems
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import error_context, warn
from monai_consema.evaluation.evaluate import evaluate
from monai_consema.monitoring.drift_tests import Monitoring, check_can_do_without_truths
from monai_consema.monitoring.log_access import names_in_log, open_log
from monai_consema.monitoring.log_records import log_records_of
from monai_consema.monitoring.new_cases import logged_and_given, split_off_earlier
from monai_consema.monitoring.subjects import once_for_each_subject, with_known_subjects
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
    since: str | None = None,
    since_log: str | os.PathLike[str] | None = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | Iterable[Any] | None = None,
    spacing: Any = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
    **options: Unpack[ReadingOptions],
) -> Monitoring:
    """Raise an alarm if new cases are no longer like the calibration cases.

    However often it is called on a growing list, a false alarm has a chance of
    at most 5%. For a calibration on all folds, and for subjects that come back
    after others, that is an aim and not proven.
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
        since: the name of the last case not to watch, as for ``calibrate``. The calibration's own
            cases are left out too, if they come with their truths. The log remembers all of these.
        since_log: the earlier log, which says which cases came before ``since``.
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
    rows = rows_of_pairs(pairs, plan, with_truths, truth_may_lack=True, images=images, **per_case)
    table = of_chosen_fold(Manifest(with_order(rows, order)), plan)
    start = Since.of(since, since_log, names_in_log(calibration))
    with open_log(log, calibration, with_truths=with_truths) as opened:
        by = None if order is None else ORDER
        return monitor_manifest(calibration, table, plan, opened, Executor(), order=by, since=start)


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

    id: CaseId
    records: list[LogRecord]
    #: None without a ground truth.
    scores: CaseScores | None

    @property
    def fingerprint(self) -> str | None:
        return self.scores.fingerprint if self.scores else None


def _score_row(calibration: Calibration, plan: ReadPlan, row: ManifestRow) -> _ScoredCase:
    case = load_case(row, plan)
    with error_context(row.origin):
        return _ScoredCase(row.id, *log_records_of(calibration, row.id, case))


def monitor_manifest(
    calibration: Calibration,
    table: Manifest,
    plan: ReadPlan,
    log: Log,
    executor: Executor,
    *,
    order: str | None = None,
    since: Since | None = None,
) -> Monitoring:
    """Score the cases that the log lacks, add them to it, and return the tests of the whole log.

    ``order`` names the field of the rows by which they are added.
    """
    if not log.with_truths:
        check_can_do_without_truths(calibration)
    table = named_for_log(table, plan)
    earlier, later = split_off_earlier(table, log, since, order)
    new_table = read_headers(later, plan)
    rows = in_order(new_table.cases, order)
    check_first_row(calibration if log.with_truths else calibration.without_scan(), rows)
    task = partial(_score_row, calibration, new_table.plan)
    scored, unreadable = executor.run("Scoring", task, rows)
    if problems := [*new_table.problems, *unreadable]:
        advice = ""
        if table.folders and not table.cases:
            advice = pattern_advice(table.folders)
        if _tests_of(calibration, log, table).alarm:
            advice += "The log already holds an ALARM."
        report_problems(problems, skip=plan.options.skip_bad_cases, advice=advice)
    row_by_name = {row.id.name: row for row in rows}
    if since:
        calibrating = _calibration_cases(calibration, scored)
        earlier += [row for row in rows if row.id.name in calibrating]
        scored = [case for case in scored if case.id.name not in calibrating]
    _warn_of_copies(calibration, scored)
    labelled = Scores(case.scores for case in scored if case.scores)
    warn_of_implausible_masks(labelled, calibration.calibrated_labels, new_table.plan)

    added = once_for_each_subject(
        chain.from_iterable(case.records for case in log.watched),
        [case.records for case in scored],
        _subjects_by_case(table),
        joint=calibration.terms.joint and log.with_truths,
    )
    to_log = [(row, [left_out_record(row.id)]) for row in earlier]
    to_log += [(row_by_name[records[0].case], records) for records in added]
    log.add(
        [LoggedCase(records, file_of(row, log), stamps_of(row, log)[0]) for row, records in to_log]
    )

    result = replace(
        _tests_of(calibration, log, table),
        new=len(added),
        waiting=len(new_table.unlabelled),
        order_from_names=_is_order_from_names(log, table, order),
    )
    if result.has_alarm_to_keep:
        log.keep_alarm()
    if result.alarm_case is not None:
        # In place, since a copy would run all of the tests again.
        result.is_earlier.update(logged_and_given(table, log, result.alarm_case, order))
    if result.lacks_subjects:
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    return result


def _subjects_by_case(table: Manifest) -> dict[str, str | None]:
    return {spreadsheet_key(row.id.name): row.id.subject for row in table.cases}


def _tests_of(calibration: Calibration, log: Log, table: Manifest) -> Monitoring:
    """Return the tests of the cases that a log watches."""
    subjects = _subjects_by_case(table)
    cases = [with_known_subjects(case.records, subjects) for case in log.watched]
    return Monitoring(
        calibration,
        cases,
        log.with_truths,
        left_out=len(log.cases) - len(cases),
        alarms_kept_after=tuple(log.alarms_kept_after),
    )


def _is_order_from_names(log: Log, table: Manifest, order: str | None) -> bool:
    """Return whether the names of its files put the log in order, in this run or an earlier one."""
    if order is None:
        # Masks in memory come in the order of their list.
        return not table.cases or any(paths_of(row.pred) for row in table.cases)
    listed = {spreadsheet_key(row.id.name): row for row in table.cases}
    logged = (spreadsheet_key(case.name) for case in log.watched)
    return is_in_order_of_names([listed[name] for name in logged if name in listed], order)


def _calibration_cases(calibration: Calibration, scored: Sequence[_ScoredCase]) -> set[str]:
    """Return the names of the cases that made the calibration, and of all of their subjects."""
    known = set(calibration.fingerprints)
    subjects = subject_keys(case.id.subject for case in scored if case.fingerprint in known)
    return {
        case.id.name
        for case in scored
        if case.fingerprint in known or is_of_subjects(case.id.subject, subjects)
    }


def _warn_of_copies(calibration: Calibration, scored: Sequence[_ScoredCase]) -> None:
    """Warn of new cases whose masks are those of a calibration case."""
    known = set(calibration.fingerprints)
    if reused := [case.id.name for case in scored if case.fingerprint in known]:
        warn(
            f"{pluralize(len(reused), 'case')} with the very masks of a calibration case, which "
            f"show nothing new: {abbreviate(reused, 4)}. To watch only the cases after those that "
            "calibrated, begin a new log with --since CASE (since=)"
        )
