"""A case's scan, as a set family that follows it sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from monai_consema.morphology.boxes import Array

#: The error for a case that needs a scan, and has none.
NO_SCAN = (
    "the margin follows the scan, but none is given. Pass the scans with --images (images=), or "
    "in a MONAI pipeline name theirs as image_key"
)


class ScanKind(NamedTuple):
    """What has to be the same of the scans at calibration and afterwards."""

    channels: int
    #: Whether it differs from its file by more than a shift and a scale, as after clipping or
    #: resampling. None where that is not known, as for an array that comes from no file.
    is_processed: bool | None


@dataclass(frozen=True)
class Intensities:
    """The finite values of a scan, channel-first, on the whole grid of its prediction."""

    data: Array
    kind: ScanKind
    #: Whether we have read it from its file, so that no step can have changed it.
    is_from_file: bool = False
