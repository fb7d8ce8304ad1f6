"""Testing a calibration on labelled cases."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from monai_consema.batch.executors import Executor
from monai_consema.calibration.admission import check_alike, distinct, report_problems
from monai_consema.calibration.new_cases import reading_for
from monai_consema.conformal.case import CaseId
from monai_consema.errors import CaseError, blaming, warn
from monai_consema.evaluation.cases import Evaluated, evaluate_case
from monai_consema.evaluation.results import Results
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.finding.given_pairs import identified
from monai_consema.io.loading import load_case
from monai_consema.io.pairing import CaseFiles, CaseList
from monai_consema.masks.reading import Reading


@dataclass(frozen=True, repr=False)
class Evaluation(Results):
    """How a calibration did on labelled cases. The figures and the report are drawn from it."""

    reading: Reading
    #: Prediction and truth of each case, so that a figure can read it again.
    sources: dict[CaseId, CaseFiles]


def _evaluate_files(
    calibration: Calibration, reading: Reading, tradeoff: bool, files: CaseFiles
) -> Evaluated:
    case = load_case(files.pred, files.truth, reading)
    with blaming(files.origin):
        return evaluate_case(calibration, files.id, case, tradeoff=tradeoff)


def evaluate_files(
    calibration: Calibration,
    listed: CaseList,
    reading: Reading,
    executor: Executor,
    *,
    skip_bad_cases: bool = False,
    tradeoff: bool = False,
) -> Evaluation:
    task = partial(_evaluate_files, calibration, reading, tradeoff)
    results, unreadable = executor.run("Evaluating", task, listed.cases)
    problems = [*listed.problems, *unreadable]
    report_problems(problems, skip=skip_bad_cases and bool(results))
    if not results:
        raise CaseError("there are no cases to evaluate")
    cases = distinct(result.measurement for result in results)
    check_alike(cases, [calibration.family])
    by_measurement = {id(result.measurement): result for result in results}
    known = set(calibration.fingerprints)
    reused = sum(case.fingerprint in known for case in cases)
    if reused:
        warn(
            f"{reused} of these {len(cases)} cases were calibration cases, so the coverage "
            "shown is no independent test"
        )
    if calibration.promise.by_subject and any(case.id.subject is None for case in cases):
        warn("the promise is per subject, but no subjects are given (--subject): counting cases")
    kept = [by_measurement[id(case)] for case in cases]
    sources = {files.id: files for files in listed.cases}
    return Evaluation(calibration, kept, len(problems), reused, reading, sources)


def evaluate(
    calibration: Calibration,
    pairs: Iterable[tuple[Any, Any]],
    *,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    threshold: float | None = None,
    channels: str | None = None,
    trust_grid: bool = False,
) -> Evaluation:
    """Test a calibration on labelled cases that it has not seen.

    The arguments are those of :func:`calibrate`. The result keeps the pairs, so that the figures
    of ``monai_consema.report`` can draw them; ``to_dict()`` gives its numbers.
    """
    reading = reading_for(
        calibration, spacing=spacing, threshold=threshold, channels=channels, trust_grid=trust_grid
    )
    listed = CaseList(list(identified(pairs, subjects, groups)))
    return evaluate_files(calibration, listed, reading, Executor(), tradeoff=True)
