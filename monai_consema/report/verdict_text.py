"""The verdict in words, which claim no more than the test cases show."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from monai_consema.conformal.decimals import exact, percent
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.evaluation.results import Results, Row
from monai_consema.evaluation.verdict import LEVEL, Verdict
from monai_consema.report.evaluation_text import for_row, share_text
from monai_consema.text import some

_Tested = Sequence[tuple[Row, Verdict]]


def verdict_text(results: Results) -> str:
    tested = [(row, row.verdict) for row in results.promises() if row.verdict and not row.trivial]
    tested.sort(key=lambda pair: pair[1].at_least)
    short = [(row, verdict) for row, verdict in tested if results.is_consistent(row) is False]
    sentences = [_lead(results, tested, short)]
    if results.flattery:
        sentences.append(f"No bound on the {_measure(results)} is given, as {results.flattery}.")
    elif tested:
        sentences.append(_bounds(results, tested))
    if tested and (limits := _limits(results, tested)):
        sentences.append(f"That is {', '.join(limits)}.")
    if results.exceeded:
        findings = (check.finding + for_row(results, row) for row, check in results.exceeded)
        sentences.append(f"More is given up than the calibration says: {some(findings, 4)}.")
    if short or results.exceeded:
        sentences.append("Do the test cases differ from the calibration cases?")
    elif not results.flattery:
        sentences += _what_would_help(results, tested)
    return " ".join([*sentences, *_left_open(results)])


def _target(results: Results) -> str:
    return percent(1 - exact(results.calibration.alpha))


def _measure(results: Results) -> str:
    return "mean covered share" if results.calibration.promise.risk else "coverage"


def _lead(results: Results, tested: _Tested, short: _Tested) -> str:
    promise, promised = "promise", "promised"
    if results.calibration.promise.all_folds:
        promise, promised = "aim", "aimed at"
    if short:
        found = (share_text(verdict.sample.mean) + for_row(results, row) for row, verdict in short)
        return (
            f"The margin falls short: the test cases' {_measure(results)} is {some(found, 4)}, "
            f"further below the {_target(results)} {promised} than chance is likely to give"
            + (", if the cases are independent." if results.lacks_subjects else ".")
        )
    if results.flattery or not tested:
        return f"The test cases cannot tell whether the {promise} holds."
    whose = "Where it could be tested, the" if len(tested) < len(results.promises()) else "The"
    return f"{whose} {_measure(results)} is consistent with the {promise} of {_target(results)}."


def _bounds(results: Results, tested: _Tested) -> str:
    bounds = (
        f"{math.floor(1000 * verdict.at_least) / 10:g}%{for_row(results, row)}"
        for row, verdict in tested
    )
    each = " in each" if len(tested) > 1 else ""
    return (
        f"With {1 - LEVEL:.0%} confidence{each}, {_measure(results)} is at least {some(bounds, 4)}."
    )


def _limits(results: Results, tested: _Tested) -> list[str]:
    """Of whom the coverage speaks, where that is not every case with the structure."""
    calibration, limits = results.calibration, []
    promise = calibration.promise
    if promise.loss.scope != WHOLE_TRUTH:
        limits.append(f"only for the {promise.loss.scope.lesions(calibration.size_unit)}")
    if promise.review is not None:
        limits.append("only among the cases that are not sent to review")
    if any(verdict.sample.n < row.summary.n for row, verdict in tested):
        limits.append("on average over the subjects, however many cases each has")
    return limits


def _what_would_help(results: Results, tested: _Tested) -> Iterator[str]:
    alpha = results.calibration.alpha
    needs = [(verdict.size_needed or 0, row, verdict) for row, verdict in tested]
    if needs and (most := max(needs, key=lambda need: need[0]))[0]:
        size, row, verdict = most
        by_subject = results.calibration.promise.by_subject or verdict.sample.n < row.summary.n
        yield (
            f"There are too few test cases to show {percent(1 - 2 * exact(alpha))}: "
            f"{verdict.sample.n} {'subjects' if by_subject else 'of them'} count"
            f"{for_row(results, row)}, and about {size} would do, if the further ones "
            f"average {_target(results)}."
        )
    if low := [row for row, verdict in tested if verdict.interval[1] < 1 - alpha]:
        whose = f" for {some(row.name for row in low)}" if len(results.rows()) > 1 else ""
        yield (
            f"This very margin{whose} covers less than {_target(results)}, though a valid "
            "calibration on so few cases may be that unlucky. Calibrate on more."
        )


def _left_open(results: Results) -> Iterator[str]:
    promises = results.promises()
    if untested := [row.name for row in promises if row.verdict is None]:
        yield f"Untested, as no test case counts for it: {some(untested)}."
    if trivial := [row.name for row in promises if row.trivial]:
        yield (
            f"For {some(trivial)} the margin is infinite or takes the whole image, which covers "
            "anything, so nothing was tested."
        )
    if promises[0].label is None:
        own = sorted(
            (row for row in results.rows() if row.label is not None),
            key=lambda row: row.summary.coverage if row.summary.n else -1,
        )
        shares = (
            f"{row.name} {share_text(row.summary.coverage) if row.summary.n else 'untested'}"
            for row in own
        )
        yield f"The promise is for whole cases, and a rare label may do worse: {some(shares)}."
