"""What the guarantee counts: a case, or all the cases of one subject."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class CaseId:
    """Which case this is. None of it enters a calibration file, except the group's name."""

    name: str
    #: Equal for two sightings of one case; None where that cannot be told.
    source: str | None = None
    subject: str | None = field(default=None, compare=False)
    group: str | None = None
    #: The files that its sides are read from, behind any links.
    files: tuple[str, ...] = field(default=(), compare=False)
    #: What the names of its files say.
    named_subject: str | None = field(default=None, compare=False)
    named_structure: str | None = field(default=None, compare=False)
    names_conflict: str | None = field(default=None, compare=False)
