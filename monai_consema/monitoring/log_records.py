"""What ``monitor`` keeps of a case: its scores, volumes and uncertainty scores."""

from __future__ import annotations

import math

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_new_case, require_spacing
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.monitor_reference import own_margin, predicted_volume
from monai_consema.calibration.scores import CaseScores
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.abstention import uncertainty_score
from monai_consema.conformal.losses import LossCurve
from monai_consema.data.case import Case
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.dataset.manifest import CaseId
from monai_consema.inference.prediction_sets import review_doubts


def as_logged(value: float) -> float:
    """Round to the log's ten digits, since a value must tie with its equal in the calibration."""
    return float(f"{value:.10g}")


def log_records_of(
    calibration: Calibration, case_id: CaseId, case: Case
) -> tuple[list[LogRecord], CaseScores | None]:
    """Return a record for each label of a case, and its scores if it has a ground truth."""
    entries = calibration.for_group(case_id.group).entries
    # Without a ground truth no set is scored, so no scan is needed.
    needed = calibration if case.truth else calibration.without_scan()
    case = check_new_case(needed.without_intervals(), case, case_id.name)
    family, guarantee = calibration.family, calibration.terms
    case_scores = None
    if case.truth:
        labels = [entry.label for entry in entries]
        case_scores = score_case(case_id, case, labels, [family], [guarantee.loss])
    elif calibration.spacing_range:
        require_spacing(case.grid, case_id.name)
    uncertainties = review_doubts(calibration, case)
    records = []
    for entry in entries:
        prediction = case.prediction(entry.label)
        score = covered = None
        if case_scores:
            curve = case_scores.labels[entry.label.name].curves.get((family, guarantee.loss))
            if curve and not entry.sends_to_review(uncertainties):
                score, covered = _score_and_coverage(calibration, entry, curve)
        volume = predicted_volume(calibration, prediction.mask.count, case.grid)
        uncertainty = uncertainty_score(case, prediction)
        records.append(
            LogRecord(
                case=case_id.name,
                subject=case_id.subject,
                group=case_id.group,
                label=entry.label.name,
                counted=score is not None or not case_scores,
                score=score,
                covered=covered,
                volume=None if math.isnan(volume) else volume,
                doubt=None if uncertainty is None else as_logged(uncertainty),
            )
        )
    return records, case_scores


def _score_and_coverage(
    calibration: Calibration, entry: LabelMargin, curve: LossCurve
) -> tuple[float, float]:
    """Return the score to rank among the calibration's, and the coverage at the margin."""
    loss = curve.at(calibration.family.limit(entry.margin))
    if not calibration.terms.controls_risk:
        score = curve.score
    elif entry.reference:
        score = own_margin(calibration, curve)
    else:
        # Files before version 3 have only the missed shares at the margin.
        score = loss
    return as_logged(score), as_logged(1 - loss)
