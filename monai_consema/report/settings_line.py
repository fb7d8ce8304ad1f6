"""What stands above and below every summary of a calibration."""

from __future__ import annotations

from monai_consema.calibration.calibration import Calibration
from monai_consema.text import abbreviate

CAVEAT = "It holds on average over cases, not for each one."


def settings_line(calibration: Calibration) -> str:
    """Return the main settings in one line, as in "alpha = 0.1, tau = 0.99, cross"."""
    guarantee = calibration.terms
    parts = [
        f"alpha = {guarantee.alpha:g}",
        "risk control" if guarantee.risk else f"tau = {guarantee.tau:g}",
    ]
    if guarantee.delta:
        parts.append(f"delta = {guarantee.delta:g}")
    if guarantee.fold:
        noun = "folds" if guarantee.all_folds else "fold"
        parts.append(f"{noun} {abbreviate(calibration.folds)}")
    if guarantee.instances:
        parts.append("instances")
    if calibration.resample:
        parts.append("resampled")
    parts.append(calibration.family.short_name)
    return ", ".join(parts)
