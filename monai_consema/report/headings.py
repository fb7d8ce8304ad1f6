"""What stands above and below every summary of a calibration."""

from __future__ import annotations

from monai_consema.calibration.calibration import Calibration
from monai_consema.text import abbreviate

CAVEAT = "It holds on average over cases, not for each one."


def settings_line(calibration: Calibration) -> str:
    guarantee = calibration.terms
    parts = [
        f"alpha = {guarantee.alpha:g}",
        "risk control" if guarantee.risk else f"tau = {guarantee.tau:g}",
    ]
    parts += [f"delta = {guarantee.delta:g}"] if guarantee.delta else []
    if guarantee.fold:
        parts.append(f"fold{'s' * guarantee.all_folds} {abbreviate(calibration.folds)}")
    return ", ".join([*parts, calibration.family.short_name])
