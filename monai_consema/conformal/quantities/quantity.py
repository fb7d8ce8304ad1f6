"""What every calibrated quantity can do, and finding one by its name."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from monai_consema.data.prediction import Prediction
from monai_consema.morphology.cropped_mask import CroppedMask


class Interval(NamedTuple):
    """The values that a quantity may take. Either end may be infinite."""

    low: float
    high: float

    def holds(self, value: float) -> bool:
        """Return whether a value lies inside, or outside only by rounding."""
        slack = 1e-9 * abs(value)
        return self.low - slack <= value <= self.high + slack


@dataclass(frozen=True)
class Quantity(ABC):
    """A number of one label of a case, with nested intervals for it: one for each quantile.

    It is calibrated by split conformal prediction, beside the margin and apart from it. A case
    counts if it has the structure or a prediction, whether or not it is sent to review.

    Calibration reads ``score``, and inference calls ``interval``. The guarantee holds only if the
    two agree: the true value lies in the interval of every quantile from the case's score up.
    """

    #: That of its module, its option and its columns.
    name: ClassVar[str]
    #: What it is, as the subject of the guarantee's sentence.
    description: ClassVar[str]
    #: Whether it depends on the voxel size, so that all cases must state one, or none.
    uses_spacing: ClassVar[bool] = True

    @abstractmethod
    def unit(self, in_mm: bool, ndim: int) -> str:
        """Return its unit. Unless ``in_mm``, every prediction's spacing is 1, for one voxel."""

    @abstractmethod
    def true_value(self, prediction: Prediction, truth: CroppedMask) -> float:
        """Return the number that the interval is to hold."""

    @abstractmethod
    def score(self, prediction: Prediction, truth: CroppedMask) -> float:
        """Return the nonconformity score: the least quantile whose interval holds the truth."""

    @abstractmethod
    def interval(self, prediction: Prediction, quantile: float) -> Interval:
        """Return the interval for a new prediction."""


def quantity_named(name: str) -> Quantity:
    """Return one of ``QUANTITIES``."""
    quantity: Quantity = importlib.import_module(f"{__package__}.{name}").QUANTITY()
    return quantity
