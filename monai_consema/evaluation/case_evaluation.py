"""Trying a calibration on one labelled case."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_new_case
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import CaseScores
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.rules import SplitConformal
from monai_consema.data.case import Case
from monai_consema.data.prediction import Prediction
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.no_margin_baseline import loss_without_margin
from monai_consema.evaluation.outcomes import MeasuredSet
from monai_consema.inference.prediction_sets import crop_around, grow_case, review_doubts, set_sizes

#: The levels 1 - alpha at which a report shows what another guarantee would cost.
TRADEOFF_LEVELS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99)


@dataclass(slots=True)
class EvaluatedCase(CaseScores):
    """A test case's scores, with the sets that a calibration gave it."""

    #: By label. One that is in review, or for which the case does not count, has none.
    sets: dict[str, MeasuredSet] = field(default_factory=dict)
    #: By label, the voxels added at each of its trade-off margins; NaN where not measured.
    added: dict[str, list[float]] = field(default_factory=dict)
    #: By label, under review: the uncertainty score that was held against the limit.
    doubts: dict[str, float] = field(default_factory=dict)
    #: The labels that were sent to review.
    in_review: tuple[str, ...] = ()
    #: For a crop: the share of the image in the bounding box of all labels' boxes.
    kept_share: float = math.nan

    @classmethod
    def of(cls, scores: CaseScores) -> EvaluatedCase:
        """Return these scores, with no sets yet."""
        return cls(**{item.name: getattr(scores, item.name) for item in fields(CaseScores)})


def tradeoff_margins(calibration: Calibration, entry: LabelMargin) -> dict[float, float]:
    """Return the margin that the calibration scores give at each level 1 - alpha, if finite."""
    rule = calibration.terms.rule
    if not isinstance(rule, SplitConformal):
        return {}
    margins = {}
    for level in sorted({*TRADEOFF_LEVELS, round(1 - calibration.alpha, 12)}):
        other = replace(rule, alpha=round(1 - level, 12))
        if other.fewest_cases <= len(entry.scores) and other.pick(entry.scores) < math.inf:
            margins[level] = other.pick(entry.scores)
    return margins


def evaluate_case(
    calibration: Calibration, case_id: CaseId, case: Case, *, tradeoff: bool = False
) -> EvaluatedCase:
    """Score a case, and measure its sets at the calibrated margins.

    ``tradeoff`` also measures them at the margins of other levels, for a report's chart.
    """
    entries = calibration.for_group(case_id.group).entries
    case = check_new_case(calibration, case, case_id.name)
    family, loss = calibration.family, calibration.terms.loss
    labels = [entry.label for entry in entries]
    result = EvaluatedCase.of(
        score_case(case_id, case, labels, [family], [loss], quantities=calibration.quantities)
    )
    result.doubts = review_doubts(calibration, case)
    result.in_review = tuple(
        entry.label.name for entry in entries if entry.sends_to_review(result.doubts)
    )
    if family.is_crop:
        margins = [(entry.label, entry.margin) for entry in entries]
        crop, _ = crop_around(grow_case(case, family, margins, in_review=result.in_review))
        result.kept_share = crop.data.size / case.grid.size
    for entry in entries:
        name = entry.label.name
        if name in result.in_review or not result.counts([entry.label], family, loss):
            continue
        prediction = case.prediction(entry.label)
        bare_loss = loss_without_margin(loss, family, prediction, case)
        (sizes,) = set_sizes(family, prediction, [entry.margin], loss.sides)
        result.sets[name] = MeasuredSet(entry.margin, sizes, bare_loss)

        result.added[name] = _added_at_tradeoffs(calibration, entry, prediction) if tradeoff else []
    return result


def _added_at_tradeoffs(
    calibration: Calibration, entry: LabelMargin, prediction: Prediction
) -> list[float]:
    """Return the voxels that each trade-off margin adds, or NaN for a wide one that is slow."""
    family, margins = calibration.family, list(tradeoff_margins(calibration, entry).values())
    measured = [
        margin
        for margin in margins
        if margin <= entry.margin or not family.is_slow_to_grow(prediction, margin)
    ]
    sizes = set_sizes(family, prediction, measured, calibration.terms.loss.sides, roughly=True)
    added: list[float] = [size - prediction.mask.count for size, _ in sizes]
    return added + [math.nan] * (len(margins) - len(measured))
