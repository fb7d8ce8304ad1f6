"""What the guarantee counts: a case, or all the cases of one subject."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CaseId:
    """Which case this is. None of it enters a calibration file, except the group's name."""

    name: str
    #: Equal for two sightings of one case; None where that cannot be told.
    source: str | None = None
    subject: str | None = None
    group: str | None = None
