"""What stands above and below every summary of a calibration."""

from __future__ import annotations

from monai_consema.calibration.calibration import CalibrationRecord
from monai_consema.text import some

CAVEAT = "It holds on average over cases, not for each one."


def settings_line(calibration: CalibrationRecord) -> str:
    promise = calibration.promise
    parts = [
        f"alpha = {promise.alpha:g}",
        "risk control" if promise.risk else f"tau = {promise.tau:g}",
    ]
    parts += [f"delta = {promise.delta:g}"] if promise.delta else []
    if promise.fold:
        parts.append(f"fold{'s' * promise.all_folds} {some(calibration.folds)}")
    return ", ".join([*parts, calibration.family.short_name])
