"""What every calibrated quantity can do, and finding one by its name."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from monai_consema.data.grid import Grid
from monai_consema.data.prediction import Prediction
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import format_number


class Estimate(NamedTuple):
    """What one prediction says of a quantity: all that its interval depends on."""

    value: float
    grid: Grid
    #: Whether nothing was predicted.
    is_empty: bool
    #: The score is an error divided by this.
    scale: float = 1.0
    #: Where the scale is the model's uncertainty score: "members" or "probabilities".
    uncertainty_source: str | None = None


class Measurement(NamedTuple):
    """A quantity in a labelled case. It holds no mask."""

    estimate: Estimate
    true_value: float


class Interval(NamedTuple):
    """The values that a quantity may take in one case."""

    predicted: float
    low: float
    high: float
    unit: str

    def holds(self, value: float) -> bool:
        """Return whether a value lies inside. Both ends do."""
        return self.low <= value <= self.high


@dataclass(frozen=True)
class Quantity(ABC):
    """A number of one label of a case, with nested intervals for it: one for each quantile.

    It is calibrated by split conformal prediction, beside the margin and apart from it. Only
    ``estimate`` and ``true_value`` see masks, so a case is read once, however many quantiles are
    tried on it.

    Calibration reads ``score``, and inference calls ``ends``. The guarantee holds only if the two
    agree: the true value lies between the ends of every quantile from the case's score up.
    """

    #: That of its module, its choice in ``--intervals`` and its columns.
    name: ClassVar[str]
    #: Whether it depends on the voxel size, so that all cases must state one, or none.
    uses_spacing: ClassVar[bool] = True
    #: Whether a case counts only if it has a prediction. Otherwise a ground truth will do too.
    needs_prediction: ClassVar[bool] = False
    #: Whether only the low end is calibrated, and the high one is the most that it can be.
    is_lower_bound: ClassVar[bool] = False

    @abstractmethod
    def unit(self, in_mm: bool, ndim: int) -> str:
        """Return its unit on a grid with a spacing, or on one without."""

    @abstractmethod
    def estimate(self, prediction: Prediction, grid: Grid) -> Estimate:
        """Return what a prediction says of it, in the unit of ``grid``.

        Scores go by the prediction's spacing, which is 1 if the calibration cases had none.
        """

    @abstractmethod
    def true_value(self, prediction: Prediction, truth: CroppedMask, grid: Grid) -> float:
        """Return the number that the interval is to hold, in the unit of ``grid``."""

    @abstractmethod
    def score(self, estimate: Estimate, true_value: float) -> float:
        """Return the nonconformity score: the least quantile whose interval holds the truth."""

    @abstractmethod
    def ends(self, estimate: Estimate, quantile: float) -> tuple[float, float]:
        """Return the low and the high end of the interval. The quantile may be infinite."""

    def counts(self, prediction: Prediction, truth: CroppedMask) -> bool:
        """Return whether the guarantee is about a case."""
        if self.needs_prediction:
            return not prediction.mask.is_empty
        return not (prediction.mask.is_empty and truth.is_empty)

    @property
    def population(self) -> str:
        """What a case must have to count, in words."""
        return "a prediction" if self.needs_prediction else "the structure or a prediction"

    def columns(self, interval: Interval) -> dict[str, float | str]:
        """Return an interval as users get it, in a table's row or in a dict."""
        if self.is_lower_bound:
            return {f"{self.name}_low": interval.low}
        return {
            f"predicted_{self.name}": interval.predicted,
            f"{self.name}_low": interval.low,
            f"{self.name}_high": interval.high,
            f"{self.name}_unit": interval.unit,
        }

    def noun(self, ndim: int) -> str:
        """Return what it is called in a sentence."""
        return self.name

    def title(self, ndim: int) -> str:
        """Return what its interval is called, such as "volume interval"."""
        return f"{self.noun(ndim)} {'bound' if self.is_lower_bound else 'interval'}"

    def event(self, ndim: int) -> str:
        """Return, in words, what is guaranteed to be likely."""
        if self.is_lower_bound:
            return f"the true {self.noun(ndim)} is at least its lower bound"
        return f"the true {self.noun(ndim)} lies in its interval"

    def value_text(self, value: float, unit: str) -> str:
        """Format one of its values, such as "1.47 mL"."""
        return f"{format_number(value)} {unit}".rstrip()

    def interval_text(self, interval: Interval) -> str:
        """Format an interval, such as "1.22 to 1.76 mL"."""
        if self.is_lower_bound:
            return f"at least {self.value_text(interval.low, interval.unit)}"
        return f"{format_number(interval.low)} to {self.value_text(interval.high, interval.unit)}"

    def example(self, estimate: Estimate, interval: Interval) -> str:
        """Return a clause that shows what the interval of one prediction means."""
        predicted = self.value_text(interval.predicted, interval.unit)
        return f"a predicted {predicted} means {self.interval_text(interval)}"


def quantity_named(name: str) -> Quantity:
    """Return one of ``QUANTITIES``."""
    quantity: Quantity = importlib.import_module(f"{__package__}.{name}").QUANTITY()
    return quantity
