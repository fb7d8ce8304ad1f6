"""Testing a calibration on labelled cases."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from monai_consema.calibration.calibrate import calibrate, cases_that_count
from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_first_row, plan_for_new_cases
from monai_consema.calibration.case_intervals import warn_of_too_sure
from monai_consema.calibration.cohort_checks import check_alike
from monai_consema.calibration.interval_fitting import check_true_values_are_known
from monai_consema.calibration.plausibility import warn_of_implausible_masks
from monai_consema.calibration.scores import Scores
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.header_checks import read_and_check_headers
from monai_consema.dataset.manifest import CaseId, Manifest, ManifestRow
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import CaseError, error_context, noting_warnings, warn
from monai_consema.evaluation.case_evaluation import EvaluatedCase, evaluate_case
from monai_consema.evaluation.json_summary import document_of
from monai_consema.evaluation.results import Results
from monai_consema.messages import Message
from monai_consema.options.declarations import ReadingOptions, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options, warn_of_no_effect
from monai_consema.parallel import Executor
from monai_consema.text import abbreviate

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True, repr=False)
class Evaluation(Results):
    """How a calibration did on labelled cases, as ``evaluate`` returns it.

    ``to_dict()`` gives its numbers, and ``monai_consema.report`` draws it. Its
    other members are internal, and may change.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> new = [([[0, 0, 0, 1]], [[0, 0, 1, 1]])] * 20
        >>> numbers = evaluate(calibration, new).to_dict()
        >>> numbers["consistent"], numbers["labels"]["1"]["stretch"]
        (True, 3.0)
    """

    plan: ReadPlan
    #: Prediction and truth of each case, so that a figure can read it again.
    sources: dict[CaseId, ManifestRow]
    #: Those that it was made with. A report is passed on without the terminal that showed them.
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The numbers that ``monai-consema evaluate --json`` writes.

        Returns:
            A dict. ``consistent`` is False if the cases refute the promise,
            and None if they cannot test it. Under ``labels``, by name, are
            ``n``, the cases that count; ``coverage``, the share of them in
            which the promise held; ``coverage_at_least``, its lower bound
            at 95% confidence; ``stretch``, the mean ratio of grown to
            predicted volume; ``added``, the mean added voxels; and more. Any
            ``intervals`` there have their own ``coverage`` and ``width``.
        """
        return document_of(self)


def _evaluate_row(
    calibration: Calibration, plan: ReadPlan, tradeoff: bool, row: ManifestRow
) -> EvaluatedCase:
    case = load_case(row, plan)
    with error_context(row.origin):
        return evaluate_case(calibration, row.id, case, tradeoff=tradeoff)


def evaluate_manifest(
    calibration: Calibration, manifest: Manifest, executor: Executor, *, tradeoff: bool = False
) -> Evaluation:
    """Try a calibration on the cases of a manifest, and warn of what makes that no fair test."""
    plan, rows = manifest.plan, manifest.cases
    check_first_row(calibration, rows)
    results, unreadable = executor.run(
        "Evaluating", partial(_evaluate_row, calibration, plan, tradeoff), rows
    )
    problems = [*manifest.problems, *unreadable]
    by_subject = calibration.terms.by_subject
    cases = cases_that_count(results, problems, plan, by_subject=by_subject, announce=False)
    if not cases:
        raise CaseError("there are no cases to evaluate")
    check_alike(cases, [calibration.family])
    check_true_values_are_known(Scores(cases), calibration.quantities)
    warn_of_implausible_masks(Scores(cases), calibration.calibrated_labels, plan)
    if cropped := [case.id.name for case in cases if case.grid.cropped]:
        warn(
            Message(
                abbreviate(cropped, 3),
                "the prediction is cropped, so the sizes of its sets are understated",
            )
        )
    known = set(calibration.fingerprints)
    reused = sum(case.fingerprint in known for case in cases)
    if reused:
        warn(
            f"{reused} of these {len(cases)} cases were calibration cases, so the coverage "
            "shown is no independent test"
        )
    evaluation = Evaluation(
        calibration, cases, len(problems), reused, plan, sources={row.id: row for row in rows}
    )
    if evaluation.lacks_subjects:
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    for result, check in evaluation.exceeded:
        warn(Message(result.name, f"{check.finding}. Chance is unlikely to explain that"))
    _warn_of_intervals(evaluation)
    return evaluation


def _warn_of_intervals(evaluation: Evaluation) -> None:
    """Warn of intervals that fall short, and of cases that seem too sure of themselves."""
    calibration = evaluation.calibration
    for row in evaluation.interval_rows:
        if too_sure := [o.id.name for o in row.outcomes if row.calibrated.is_too_sure(o.estimate)]:
            warn_of_too_sure(abbreviate(too_sure, 4), row.entry, row.calibrated, calibration.ndim)
        if evaluation.is_consistent(row) is False:
            warn(
                f"{row.name} holds in only {row.coverage:.0%} of the test "
                f"{calibration.terms.unit}s. Chance is unlikely to explain that"
            )


@described(calibrate, options=in_help_order(ReadingOptions))
def evaluate(
    calibration: Calibration,
    pairs: Iterable[tuple[Any, Any]],
    *,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | Iterable[Any] | None = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
    **options: Unpack[ReadingOptions],
) -> Evaluation:
    """Test whether grown masks cover the truth as often as was promised.

    It tests the calibration as it was made, so it takes only the options that
    say how to read the cases.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> pred, near, far = [[0, 0, 0, 1]], [[0, 0, 1, 1]], [[1, 1, 1, 1]]
        >>> new = [(pred, near)] * 19 + [(pred, far)]
        >>> evaluate(calibration, new).to_dict()["labels"]["1"]["coverage"]
        0.95

    Args:
        calibration: what ``calibrate`` or ``Calibration.load`` returned.
        pairs: ... They must not be the calibration cases.
        members: ... Give those of the same networks as at calibration.
        doubt: ... Give it if the calibration had one.
        fold: not needed: the calibration knows its fold, and refuses another.
        resample: not needed: the calibration knows whether it resamples.
        threshold: ... By default, the calibration's.
        background: ... By default, the calibration's.
        ignore: ... By default, the calibration's.

    Returns:
        An ``Evaluation``. It keeps the pairs, so that figures can draw them.
    """
    plan = plan_for_new_cases(
        calibration,
        parse_options(
            spacing=spacing,
            threshold=threshold,
            channels=channels,
            trust_grid=trust_grid,
            **options,
        ),
    )
    settled = (name for name in options if name not in ReadingOptions.__annotations__)
    warn_of_no_effect(settled, "in evaluate, which tests the calibration as it was made")
    columns: dict[str, Any] = {
        "subject": subjects,
        "group": groups,
        "members": members,
        "doubt": doubt,
    }
    with noting_warnings() as warnings:
        rows = rows_of_pairs(pairs, plan, images=images, **columns)
        manifest = read_and_check_headers(of_chosen_fold(Manifest([*rows]), plan), plan)
        evaluation = evaluate_manifest(calibration, manifest, Executor(), tradeoff=True)
    return replace(evaluation, warnings=tuple(warnings))
