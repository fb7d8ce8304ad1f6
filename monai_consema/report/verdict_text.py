"""The verdict in words, which claim no more than the test cases show."""

from __future__ import annotations

from collections.abc import Sequence

from monai_consema.conformal.decimals import exact, percent
from monai_consema.errors import counted, some
from monai_consema.evaluation.results import JOINT, Results, Row
from monai_consema.evaluation.verdict import BORNE_OUT, CANNOT_TELL, FAILED
from monai_consema.report.wording import interval_text, share_text


def verdict_text(results: Results) -> str:
    sentences = {FAILED: _failed, BORNE_OUT: _borne_out, CANNOT_TELL: _cannot_tell}[
        results.verdict
    ](results)
    untested = [row.name for row in results.promises() if row.verdict is None]
    if untested:
        sentences.append(f"Untested, as no test case counts for it: {some(untested)}.")
    if trivial := [row.name for row in results.promises() if row.trivial]:
        sentences.append(
            f"For {some(trivial)} the margin is infinite or takes the whole image, which covers "
            "anything, so nothing was tested."
        )
    if results.promises()[0].label == JOINT:
        own = sorted(
            (r for r in results.rows() if r.label != JOINT),
            key=lambda r: r.summary.coverage if r.summary.n else -1,
        )
        shares = (
            f"{row.name} {share_text(row.summary.coverage) if row.summary.n else 'untested'}"
            for row in own
        )
        sentences.append(
            f"The promise is for whole cases, and a rare label may do worse: {some(shares)}."
        )
    return " ".join(sentences)


def _target(results: Results) -> str:
    return percent(1 - exact(results.calibration.alpha))


def _found(results: Results, rows: Sequence[Row]) -> str:
    measure = "mean covered share" if results.calibration.promise.risk else "coverage"
    several = len(results.promises()) > 1
    listed = (
        f"{share_text(row.summary.coverage)} (95% interval {interval_text(row)})"
        + f" for {row.name}" * several
        for row in rows
    )
    return f"the {measure} is {some(listed, 4)}"


def _weakest(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: row.verdict.interval[0] if row.verdict else 0)


def _failed(results: Results) -> list[str]:
    rows = [row for row in results.promises() if results.verdict_of(row) == FAILED]
    return [
        f"The test cases do not bear the guarantee out: {_found(results, rows)}, further below "
        f"{_target(results)} than chance is likely to give. Do they differ from the calibration "
        "cases?"
    ]


def _borne_out(results: Results) -> list[str]:
    rows = results.promises()
    lowest = " at its lowest" * (len(rows) > 1)
    return [
        f"The test cases bear the guarantee out: {_found(results, _weakest(rows)[:1])}{lowest}, "
        f"and the whole interval reaches the {_target(results)} promised."
    ]


def _cannot_tell(results: Results) -> list[str]:
    head = "The test cases cannot tell whether the guarantee holds"
    if results.reused:
        cases = counted(len(results.results), "case")
        return [
            f"{head}. This is no independent test: {results.reused} of the {cases} were "
            "calibration cases."
        ]
    target = 1 - results.calibration.alpha
    tested = [row for row in results.promises() if row.verdict and not row.trivial]
    unsettled = [
        row for row in _weakest(tested) if row.verdict and row.verdict.interval[0] < target
    ]
    sentences = [
        f"{head}: {_found(results, unsettled)}, against {_target(results)} promised."
        if unsettled
        else f"{head}."
    ]
    if any(row.verdict and row.verdict.interval[1] < target for row in unsettled):
        sentences.append(
            "This margin falls short on such cases, though a valid calibration on so few cases "
            "may be that unlucky. Calibrate on more."
        )
    elif unsettled:
        sentences.append(
            "That is no evidence against it: a margin aims at the promise itself, so it takes "
            "many test cases to show more."
        )
    if results.lacks_subjects:
        sentences.append(
            "The promise is for whole subjects, but cases were counted: pass --subject."
        )
    if results.skipped:
        sentences.append(
            f"The {counted(results.skipped, 'case')} left out may have been the hardest."
        )
    return sentences
