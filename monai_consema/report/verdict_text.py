"""The verdict in words, which claim no more than the test cases show."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from monai_consema.conformal.decimals import exact, percent
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.evaluation.results import ResultRow, Results
from monai_consema.evaluation.verdict import LEVEL, Verdict
from monai_consema.report.evaluation_text import for_row, share_text
from monai_consema.text import abbreviate

_Tested = Sequence[tuple[ResultRow, Verdict]]


def verdict_text(results: Results) -> str:
    tested = [
        (row, row.verdict) for row in results.guarantee_rows() if row.verdict and not row.trivial
    ]
    tested.sort(key=lambda pair: pair[1].at_least)
    short = [(row, verdict) for row, verdict in tested if results.is_consistent(row) is False]
    sentences = [_lead(results, tested, short)]
    if results.bias_reason:
        sentences.append(f"No bound on the {_measure(results)} is given, as {results.bias_reason}.")
    elif tested:
        sentences.append(_bounds(results, tested))
    if tested and (limits := _limits(results, tested)):
        sentences.append(f"That is {', '.join(limits)}.")
    if results.exceeded:
        findings = (check.finding + for_row(results, row) for row, check in results.exceeded)
        sentences.append(f"More is given up than the calibration says: {abbreviate(findings, 4)}.")
    if short or results.exceeded:
        sentences.append("Do the test cases differ from the calibration cases?")
    elif not results.bias_reason:
        sentences += _what_would_help(results, tested)
    return " ".join([*sentences, *_left_open(results)])


def _target(results: Results) -> str:
    return percent(1 - exact(results.calibration.alpha))


def _measure(results: Results) -> str:
    return "mean covered share" if results.calibration.terms.risk else "coverage"


def _lead(results: Results, tested: _Tested, short: _Tested) -> str:
    guarantee, promised = "promise", "promised"
    if results.calibration.terms.all_folds:
        guarantee, promised = "aim", "aimed at"
    if short:
        found = (share_text(verdict.sample.mean) + for_row(results, row) for row, verdict in short)
        return (
            f"The margin falls short: the test cases' {_measure(results)} is "
            f"{abbreviate(found, 4)}, further below the {_target(results)} {promised} than chance "
            "is likely to give"
            + (", if the cases are independent." if results.lacks_subjects else ".")
        )
    if results.bias_reason or not tested:
        return f"The test cases cannot tell whether the {guarantee} holds."
    whose = (
        "Where it could be tested, the" if len(tested) < len(results.guarantee_rows()) else "The"
    )
    return f"{whose} {_measure(results)} is consistent with the {guarantee} of {_target(results)}."


def _bounds(results: Results, tested: _Tested) -> str:
    bounds = (
        f"{math.floor(1000 * verdict.at_least) / 10:g}%{for_row(results, row)}"
        for row, verdict in tested
    )
    each = " in each" if len(tested) > 1 else ""
    listed = abbreviate(bounds, 4)
    return f"With {1 - LEVEL:.0%} confidence{each}, {_measure(results)} is at least {listed}."


def _limits(results: Results, tested: _Tested) -> list[str]:
    """Of whom the coverage speaks, where that is not every case with the structure."""
    calibration, limits = results.calibration, []
    guarantee = calibration.terms
    if guarantee.loss.scope != WHOLE_TRUTH:
        limits.append(f"only for the {guarantee.loss.scope.lesions(calibration.size_unit)}")
    if guarantee.review is not None:
        limits.append("only among the cases that are not sent to review")
    if any(verdict.sample.n < row.summary.n for row, verdict in tested):
        limits.append("on average over the subjects, however many cases each has")
    return limits


def _what_would_help(results: Results, tested: _Tested) -> Iterator[str]:
    alpha = results.calibration.alpha
    needs = [(verdict.size_needed or 0, row, verdict) for row, verdict in tested]
    if needs and (most := max(needs, key=lambda need: need[0]))[0]:
        size, row, verdict = most
        by_subject = results.calibration.terms.by_subject or verdict.sample.n < row.summary.n
        yield (
            f"There are too few test cases to show {percent(1 - 2 * exact(alpha))}: "
            f"{verdict.sample.n} {'subjects' if by_subject else 'of them'} count"
            f"{for_row(results, row)}, and about {size} would do, if the further ones "
            f"average {_target(results)}."
        )
    if low := [row for row, verdict in tested if verdict.interval[1] < 1 - alpha]:
        whose = f" for {abbreviate(row.name for row in low)}" if len(results.rows()) > 1 else ""
        yield (
            f"This very margin{whose} covers less than {_target(results)}, though a valid "
            "calibration on so few cases may be that unlucky. Calibrate on more."
        )


def _left_open(results: Results) -> Iterator[str]:
    guarantee_rows = results.guarantee_rows()
    if untested := [row.name for row in guarantee_rows if row.verdict is None]:
        yield f"Untested, as no test case counts for it: {abbreviate(untested)}."
    if trivial := [row.name for row in guarantee_rows if row.trivial]:
        yield (
            f"For {abbreviate(trivial)} the margin is infinite or takes the whole image, which "
            "covers anything, so nothing was tested."
        )
    if guarantee_rows[0].label is None:
        own = sorted(
            (row for row in results.rows() if row.label is not None),
            key=lambda row: row.summary.coverage if row.summary.n else -1,
        )
        shares = (
            f"{row.name} {share_text(row.summary.coverage) if row.summary.n else 'untested'}"
            for row in own
        )
        listed = abbreviate(shares)
        yield f"The promise is for whole cases, and a rare label may do worse: {listed}."
