"""Trying a calibration on one labelled case."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import CaseScores
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.rules import SplitConformal
from monai_consema.data.case import Case
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.baseline import loss_without_margin
from monai_consema.evaluation.outcomes import Outcome
from monai_consema.inference.case_checks import check_new_case
from monai_consema.inference.prediction_sets import crop_around, grow_case, review_doubts, set_sizes

#: The levels 1 - alpha at which a report shows what another promise would cost.
TRADEOFF_LEVELS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99)


@dataclass(frozen=True)
class Evaluated:
    measurement: CaseScores
    outcomes: list[Outcome]
    #: By label, the voxels added at each of its trade-off margins.
    added: dict[str, list[int]] = field(default_factory=dict)

    #: By label, under review: the doubt that was held against the limit.
    doubts: dict[str, float] = field(default_factory=dict)
    #: The labels that were sent to review, and so have no outcome.
    in_review: tuple[str, ...] = ()
    #: For a crop: the share of the image in the hull of all labels' boxes.
    kept_share: float = math.nan

    def with_id(self, who: CaseId) -> Evaluated:
        outcomes = [replace(outcome, id=who) for outcome in self.outcomes]
        return replace(self, measurement=replace(self.measurement, id=who), outcomes=outcomes)


def tradeoff_margins(calibration: Calibration, entry: LabelMargin) -> dict[float, float]:
    """The finite margin that the calibration scores would give at each level 1 - alpha."""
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
) -> Evaluated:
    entries = calibration.for_group(case_id.group).entries
    case = check_new_case(calibration, case, case_id.name)
    assert case.truth is not None
    family, loss = calibration.family, calibration.terms.loss
    measurement = score_case(case_id, case, [entry.label for entry in entries], [family], [loss])
    doubts = review_doubts(calibration, case)
    in_review = tuple(entry.label.name for entry in entries if entry.sends_to_review(doubts))
    result = Evaluated(measurement, [], doubts=doubts, in_review=in_review)
    if family.is_crop:
        margins = [(entry.label, entry.margin) for entry in entries]
        crop, _ = crop_around(grow_case(case, family, margins, in_review=in_review))
        result = replace(result, kept_share=crop.data.size / case.grid.size)
    for entry in entries:
        name = entry.label.name
        measured = measurement.labels[name]
        if not measured.curves or name in in_review:
            continue
        prediction = case.prediction(entry.label)
        bare = loss_without_margin(loss, family, prediction, case)
        others = tradeoff_margins(calibration, entry).values() if tradeoff else ()
        (sizes,) = set_sizes(family, prediction, [entry.margin], loss.sides)
        more = set_sizes(family, prediction, list(others), loss.sides, roughly=True)
        result.added[name] = [size - measured.prediction_size for size, _ in more]
        result.outcomes.append(
            Outcome.of(measurement, name, family, loss, entry.margin, bare_loss=bare, sizes=sizes)
        )
    return result
