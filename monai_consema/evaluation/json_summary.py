"""The results as plain data, which ``evaluate --json`` writes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from monai_consema.data.grid import volume_unit
from monai_consema.evaluation.interval_coverage import IntervalRow
from monai_consema.evaluation.results import ResultRow, Results


def document_of(results: Results) -> dict[str, Any]:
    """Return all the numbers of an evaluation, with their keys in the order of the file."""
    calibration = results.calibration
    document: dict[str, Any] = {
        "guarantee": calibration.guarantee,
        "consistent": results.consistent,
        "verdict": results.verdict,
        "alpha": calibration.alpha,
        "tau": calibration.tau,
    }
    if calibration.quantities:
        document["interval_guarantees"] = calibration.interval_guarantees
    if calibration.terms.all_folds:
        document["proven"] = float(calibration.proven)
    document |= {
        "unit": calibration.unit,
        "volume_unit": volume_unit(calibration.ndim),
        "n_cases": len(results.cases),
        "n_skipped": results.skipped,
        "n_calibration_cases_reused": results.reused,
    }
    if calibration.terms.review is not None:
        document |= _review_rate(results.row(None))
    if calibration.family.is_crop:
        document["kept_share"] = results.kept_share
    document |= _of_group(results, None)
    if calibration.groups:
        document["groups"] = {group: _of_group(results, group) for group in calibration.groups}
    return document


def _of_group(results: Results, group: str | None) -> dict[str, Any]:
    """Return the numbers of each label in a group or, for None, over all cases."""
    calibration = results.calibration
    labels = {name: _numbers(results, results.row(name, group)) for name in calibration.labels}
    if calibration.terms.joint:
        return {"labels": labels, "joint": _numbers(results, results.row(None, group))}
    return {"labels": labels}


def _review_rate(row: ResultRow) -> dict[str, Any]:
    return {"n_review_all": row.review_rate.sent, "review_share_all": row.review_rate.share}


def _is_guaranteed(results: Results, row: ResultRow) -> bool:
    """Return whether a row tests a guarantee. With one label, so does the joint row."""
    alone = row.label is None and len(results.calibration.labels) == 1 and row.verdict is not None
    return alone or any(row is other for other in results.guarantee_rows())


def _numbers(results: Results, row: ResultRow) -> dict[str, Any]:
    """Return the numbers of one row."""
    summary, verdict, guarantee = row.summary, row.verdict, results.calibration.terms
    margins = {
        e.margin
        for e in results.calibration.entries
        if (e.label.name, e.group) == (row.label, row.group)
    }
    guaranteed = _is_guaranteed(results, row)
    bounded = guaranteed and not row.trivial and not results.bias_reason
    numbers: dict[str, Any] = {
        "n": summary.n,
        "n_independent": summary.independent,
        "margin": margins.pop() if margins else summary.margin,
        "coverage": summary.coverage,
        "consistent": results.is_consistent(row) if guaranteed else None,
        "coverage_at_least": verdict.at_least if bounded and verdict else None,
        "stretch": summary.stretch,
        "added": summary.added,
        "added_volume": summary.added_volume,
        "mean_dice": row.mean_dice,
    }
    if guarantee.review is not None:
        numbers |= {
            "n_review": row.review_rate.sent_counting,
            "review_share": row.review_rate.share_of_counting,
            "review_consistent": results.passes(row.review_check),
            **_review_rate(row),
        }
    if row.lesions:
        numbers["lesions"] = {
            **asdict(row.lesions),
            "miss_bound": row.lesions.miss_bound,
            "consistent": results.passes(row.lesion_check),
        }
    if intervals := [
        interval
        for interval in results.interval_rows
        if (interval.entry.label.name, interval.entry.group) == (row.label, row.group)
    ]:
        numbers["intervals"] = {
            interval.quantity.name: _interval_numbers(results, interval) for interval in intervals
        }
    if results.calibration.family.is_crop:
        numbers["kept_share"] = summary.kept_share
    if row.instances:
        numbers["instances"] = asdict(row.instances) | {
            "unmatched_true": row.instances.unmatched_true,
            "unmatched_predicted": row.instances.unmatched_predicted,
        }
    if guarantee.controls_risk:
        numbers["risk"] = 1 - summary.coverage
    if guarantee.side != "outer":
        numbers["core_share"] = summary.core_share
    return numbers | {
        "coverage_without_margin": summary.coverage_without_margin,
        "coverage_interval": results.confidence_interval(row),
        "p_value": verdict and verdict.p_value,
        "verdict": results.verdict_of(row) if guaranteed else None,
        "n_absent": row.absent,
        "n_empty_prediction": summary.empty_predictions,
    }


def _interval_numbers(results: Results, row: IntervalRow) -> dict[str, Any]:
    """Return the numbers of one kind of interval. Keys that a margin has too mean the same."""
    verdict = row.verdict
    return {
        "n": len(row.held),
        "quantile": row.calibrated.quantile,
        "coverage": row.coverage,
        "consistent": results.is_consistent(row),
        "coverage_at_least": verdict.at_least if verdict and not results.bias_reason else None,
        **row.sizes,
        "unit": row.unit,
        "coverage_interval": results.confidence_interval(row),
        "p_value": verdict and verdict.p_value,
        "verdict": results.verdict_of(row),
    }
