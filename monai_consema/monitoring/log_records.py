"""What ``monitor`` keeps of a case, and whether it counts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.monitor_reference import own_margin, predicted_volume
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.abstention import uncertainty_score
from monai_consema.data.case import Case
from monai_consema.data.labels import spreadsheet_key
from monai_consema.dataset.manifest import CaseId
from monai_consema.inference.case_checks import check_new_case, require_spacing
from monai_consema.inference.prediction_sets import review_doubts


@dataclass(frozen=True)
class LogRecord:
    """One label of one case."""

    case: str
    subject: str | None
    group: str | None
    label: str
    #: It is its subject's first, and with truths the promise applies to it.
    counted: bool
    score: float | None
    #: 1 or 0; under risk control, the covered share.
    covered: float | None
    volume: float | None
    doubt: float | None


def as_logged(value: float) -> float:
    """The log has ten digits, and a value must tie with its equal in the calibration."""
    return float(f"{value:.10g}")


def log_records_of(
    calibration: Calibration, who: CaseId, case: Case
) -> tuple[list[LogRecord], str | None]:
    """With the fingerprint of its two masks, if it has a truth."""
    entries = calibration.for_group(who.group).entries
    case = check_new_case(calibration, case, who.name)
    family, guarantee, measured = calibration.family, calibration.terms, None
    if case.truth:
        measured = score_case(
            who, case, [entry.label for entry in entries], [family], [guarantee.loss]
        )
    elif calibration.spacing_range:
        require_spacing(case.grid, who.name)
    doubts, found = review_doubts(calibration, case), []
    for entry in entries:
        prediction, score, covered = case.prediction(entry.label), None, None
        curve = measured and measured.labels[entry.label.name].curves.get((family, guarantee.loss))
        if curve and not entry.sends_to_review(doubts):
            loss = curve.at(family.limit(entry.margin))
            # Files before version 3 have only the missed shares at the margin.
            at_risk = own_margin(calibration, curve) if entry.reference else loss
            score, covered = (
                as_logged(at_risk if guarantee.risk else curve.score),
                as_logged(1 - loss),
            )
        volume = predicted_volume(calibration, prediction.mask.count, case.grid)
        doubt = uncertainty_score(case, prediction)
        found.append(
            LogRecord(
                case=who.name,
                subject=who.subject,
                group=who.group,
                label=entry.label.name,
                counted=score is not None or not measured,
                score=score,
                covered=covered,
                volume=None if math.isnan(volume) else volume,
                doubt=None if doubt is None else as_logged(doubt),
            )
        )
    return found, measured.fingerprint if measured else None


def once_for_each_subject(
    earlier: Iterable[LogRecord],
    cases: Iterable[Sequence[LogRecord]],
    subjects: Mapping[str, str | None],
    *,
    joint: bool,
) -> list[list[LogRecord]]:
    """A subject counts by its first case that does, whenever the others come.

    Its score is at most that of all its cases, which is what a promise for subjects was calibrated
    on. ``subjects`` are by case, since a name may show its subject only once others have come.
    """

    def keys(own: LogRecord) -> set[tuple[str | None, ...]]:
        names = filter(None, (own.subject, subjects.get(spreadsheet_key(own.case))))
        return {(spreadsheet_key(name), own.group, None if joint else own.label) for name in names}

    seen = {key for own in earlier if own.counted for key in keys(own)}
    result = []
    for case in cases:
        result.append([replace(s, counted=s.counted and seen.isdisjoint(keys(s))) for s in case])
        seen |= {key for own in case if own.counted for key in keys(own)}
    return result
