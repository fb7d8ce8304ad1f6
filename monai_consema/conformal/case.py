"""A case in memory: its prediction, its truth if there is one, and their common grid."""

from __future__ import annotations

from dataclasses import dataclass, field

from monai_consema.conformal.families import Prediction
from monai_consema.conformal.labels import Label
from monai_consema.conformal.segmentation import Segmentation
from monai_consema.morphology.element import Spacing


@dataclass(frozen=True)
class CaseId:
    """Which case this is. None of it enters a calibration file, except the group's name."""

    name: str
    #: Equal for two sightings of one case; None where that cannot be told.
    source: str | None = None
    subject: str | None = None
    group: str | None = None


@dataclass(frozen=True)
class Grid:
    ndim: int
    #: In mm; None where the data has no spacing.
    spacing: Spacing | None = None
    #: Where the array's axes point, such as "RAS"; None where that is unknown.
    axes: str | None = None
    #: The largest cosine between two axes.
    shear: float = 0.0


@dataclass(frozen=True)
class Case:
    id: CaseId
    grid: Grid
    pred: Segmentation
    truth: Segmentation | None = None
    #: The value (255 or 65535) that was read as 1, if any.
    white: int | None = None
    #: Ways of reading that must be the same in all cases, by their description.
    traits: dict[str, object] = field(default_factory=dict)

    def prediction(self, label: Label) -> Prediction:
        return Prediction(self.pred, label, self.grid.spacing or (1.0,) * self.grid.ndim)
