"""The verdict in words, which claim no more than the test cases show."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from monai_consema.conformal.exact_numbers import exact, percent
from monai_consema.conformal.lesions import WHOLE_TRUTH
from monai_consema.evaluation.results import ResultRow, Results
from monai_consema.evaluation.verdict import LEVEL, Verdict
from monai_consema.report.evaluation_wording import for_row, share_text
from monai_consema.text import abbreviate, pluralize

#: Rows of the results, each with the test of its guarantee.
_Tested = Sequence[tuple[ResultRow, Verdict]]


def verdict_text(results: Results) -> str:
    """Return a paragraph on whether the test cases bear the guarantee out.

    It gives the verdict, a lower bound on the coverage and whom that is about, what would help, and
    what was not tested.
    """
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
    sentences += _unmatched(results)
    if results.exceeded:
        findings = (check.finding + for_row(results, row) for row, check in results.exceeded)
        sentences.append(f"More is given up than the calibration says: {abbreviate(findings, 4)}.")
    if short or results.exceeded:
        sentences.append("Do the test cases differ from the calibration cases?")
    elif not results.bias_reason:
        sentences += _what_would_help(results, tested)
    return " ".join([*sentences, *_left_open(results)])


def _unmatched(results: Results) -> list[str]:
    """Say how many of the test cases' instances have no match. For labels, say nothing."""
    counts = [
        row.instances.unmatched_text + for_row(results, row)
        for row in results.rows()
        if row.instances
    ]
    if not counts:
        return []
    sentences = [f"No margin helps the instances without a match: {'; '.join(counts)}."]
    if uncounted := sum(row.absent for row in results.rows()):
        sentences.append(f"Not counted, for lack of any match: {pluralize(uncounted, 'case')}.")
    return sentences


def target_text(results: Results) -> str:
    """Format the coverage that was asked for, 1 - alpha."""
    return percent(1 - exact(results.calibration.alpha))


def _measure(results: Results) -> str:
    """Return the name of what the guarantee is about."""
    guarantee = results.calibration.terms
    return f"mean {guarantee.measure_in_words}" if guarantee.controls_risk else guarantee.measure


def _lead(results: Results, tested: _Tested, short: _Tested) -> str:
    """Return the first sentence: the margin falls short, is consistent, or cannot be judged."""
    measure, target = _measure(results), target_text(results)
    if results.calibration.terms.all_folds:
        noun, participle = "aim", "aimed at"
    else:
        noun, participle = "promise", "promised"
    if short:
        coverages = [
            share_text(verdict.sample.mean) + for_row(results, row) for row, verdict in short
        ]
        condition = ", if the cases are independent" if results.lacks_subjects else ""
        return (
            f"The margin falls short: the test cases' {measure} is {abbreviate(coverages, 4)}, "
            f"further below the {target} {participle} than chance is likely to give{condition}."
        )
    if results.bias_reason or not tested:
        return f"The test cases cannot tell whether the {noun} holds."
    some_untested = len(tested) < len(results.guarantee_rows())
    opening = "Where it could be tested, the" if some_untested else "The"
    if results.calibration.quantities:
        opening += " margin's"
    return f"{opening} {measure} is consistent with the {noun} of {target}."


def _bounds(results: Results, tested: _Tested) -> str:
    """State the one-sided lower confidence bound on each coverage."""
    return bounds_text(_measure(results), [(v, for_row(results, row)) for row, v in tested])


def bounds_text(measure: str, verdicts: Sequence[tuple[Verdict, str]]) -> str:
    """State lower confidence bounds, rounded down. Each comes with the words that follow it."""
    bounds = (
        f"{math.floor(1000 * verdict.at_least) / 10:g}%{words}" for verdict, words in verdicts
    )
    each = " in each" if len(verdicts) > 1 else ""
    return f"With {1 - LEVEL:.0%} confidence{each}, {measure} is at least {abbreviate(bounds, 4)}."


def _limits(results: Results, tested: _Tested) -> list[str]:
    """Say whom the coverage is about, where that is not every case with the structure."""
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
    """Yield advice to test on more cases, or to calibrate on more, where either is called for."""
    if not tested:
        return
    alpha = results.calibration.alpha
    row, verdict = max(tested, key=lambda pair: pair[1].size_needed or 0)
    if size := verdict.size_needed:
        by_subject = results.calibration.terms.by_subject or verdict.sample.n < row.summary.n
        yield (
            f"There are too few test cases to show {percent(1 - 2 * exact(alpha))}: "
            f"{verdict.sample.n} {'subjects' if by_subject else 'of them'} count"
            f"{for_row(results, row)}, and about {size} would do, if the further ones "
            f"average {target_text(results)}."
        )
    if low := [row for row, verdict in tested if verdict.rules_out_target]:
        whose = f" for {abbreviate(row.name for row in low)}" if len(results.rows()) > 1 else ""
        yield (
            f"This very margin{whose} covers less than {target_text(results)}, though a valid "
            "calibration on so few cases may be that unlucky. Calibrate on more."
        )


def _left_open(results: Results) -> Iterator[str]:
    """Yield a sentence on each thing that the test says nothing about."""
    guarantee_rows = results.guarantee_rows()
    if untested := [row.name for row in guarantee_rows if row.verdict is None]:
        yield f"Untested, as no test case counts for it: {abbreviate(untested)}."
    if trivial := [row.name for row in guarantee_rows if row.trivial]:
        yield (
            f"For {abbreviate(trivial)} the margin is infinite or takes the whole image, which "
            "covers anything, so nothing was tested."
        )
    if guarantee_rows[0].label is None:
        label_rows = [row for row in results.rows() if row.label is not None]
        label_rows.sort(key=lambda row: row.summary.coverage if row.summary.n else -1)
        shares = []
        for row in label_rows:
            coverage = share_text(row.summary.coverage) if row.summary.n else "untested"
            shares.append(f"{row.name} {coverage}")
        listed = abbreviate(shares)
        yield f"The promise is for whole cases, and a rare label may do worse: {listed}."
