"""Testing a calibration on labelled cases."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from monai_consema.batch.executors import Executor
from monai_consema.batch.preparation import Prepared, prepare
from monai_consema.calibration.admission import check_alike, report_problems
from monai_consema.calibration.counting import (
    count_once,
    named_subject,
    names_share_subjects,
)
from monai_consema.calibration.new_cases import check_inputs, reading_for
from monai_consema.calibration.options import ReadingOptions
from monai_consema.conformal.case_id import CaseId
from monai_consema.errors import CaseError, blaming, some, warn
from monai_consema.evaluation.cases import Evaluated, evaluate_case
from monai_consema.evaluation.results import Results
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.loading import load_case
from monai_consema.io.cases.table import CaseRow, CaseTable
from monai_consema.io.finding.given_pairs import identified
from monai_consema.masks.reading import Reading

if TYPE_CHECKING:
    from typing_extensions import Unpack


@dataclass(frozen=True, repr=False)
class Evaluation(Results):
    """How a calibration did on labelled cases. The figures and the report are drawn from it."""

    reading: Reading
    #: Prediction and truth of each case, so that a figure can read it again.
    sources: dict[CaseId, CaseRow]


def _evaluate_files(
    calibration: Calibration, reading: Reading, tradeoff: bool, files: CaseRow
) -> Evaluated:
    case = load_case(files, reading)
    with blaming(files.origin):
        return evaluate_case(calibration, files.id, case, tradeoff=tradeoff)


def evaluate_files(
    calibration: Calibration,
    prepared: Prepared,
    executor: Executor,
    *,
    skip_bad_cases: bool = False,
    tradeoff: bool = False,
) -> Evaluation:
    reading, files = prepared.survey.reading, prepared.survey.cases
    for case in files[:1]:
        check_inputs(calibration, len(case.members), has_doubt=case.doubt is not None)
    results, unreadable = executor.run(
        "Evaluating", partial(_evaluate_files, calibration, reading, tradeoff), files
    )
    problems = [*prepared.problems, *unreadable]
    report_problems(problems, skip=skip_bad_cases and bool(results))
    if not results:
        raise CaseError("there are no cases to evaluate")
    cases = count_once(
        (result.measurement for result in results), ignore_names=reading.ignore_names
    )
    check_alike(cases, [calibration.family])
    by_measurement = {id(result.measurement): result for result in results}
    kept = [by_measurement[id(case)] for case in cases]
    all_named = calibration.promise.by_subject and all(case.id.named_subject for case in cases)
    unstated = all(case.id.subject is None for case in cases) and not reading.ignore_names
    if unstated and (all_named or names_share_subjects(cases)):
        kept = [result.of_subject(named_subject(result.measurement.id)) for result in kept]
    if cropped := [case.id.name for case in cases if case.grid.cropped]:
        warn(
            f"{some(cropped, 3)}: the prediction is cropped, so the sizes of its sets are "
            "understated"
        )
    known = set(calibration.fingerprints)
    reused = sum(case.fingerprint in known for case in cases)
    if reused:
        warn(
            f"{reused} of these {len(cases)} cases were calibration cases, so the coverage "
            "shown is no independent test"
        )
    evaluation = Evaluation(
        calibration, kept, len(problems), reused, reading, {f.id: f for f in files}
    )
    if evaluation.lacks_subjects:
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    return evaluation


def evaluate(
    calibration: Calibration,
    pairs: Iterable[tuple[Any, Any]],
    *,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | None = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
    **options: Unpack[ReadingOptions],
) -> Evaluation:
    """Test a calibration on labelled cases that it has not seen.

    The arguments are those of :func:`calibrate`. The result keeps the pairs, so that the figures
    of ``monai_consema.report`` can draw them; ``to_dict()`` gives its numbers.
    """
    reading = reading_for(
        calibration,
        spacing=spacing,
        threshold=threshold,
        channels=channels,
        trust_grid=trust_grid,
        **options,
    )
    listed = CaseTable(list(identified(pairs, subjects, groups, members, doubt, images)))
    prepared = prepare(listed, reading, skip_bad_cases=False, allow_unlabelled=False)
    return evaluate_files(calibration, prepared, Executor(), tradeoff=True)
