"""What every family of nested sets can do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from monai_consema.conformal.exact_numbers import check_number
from monai_consema.data.prediction import Prediction
from monai_consema.errors import SettingsError
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.morphology.element import TOLERANCE, Ranks


class Crossings(NamedTuple):
    """Voxels (one row per axis), and the margin at which each joins, or leaves, a set."""

    voxels: Array
    margins: Array


class SetFamily(ABC):
    """Nested prediction sets: one for each margin, each inside those of larger margins.

    Calibration reads ``entries``, and inference calls ``grow``. The guarantee holds only if the two
    agree: a voxel is in ``grow(margin)`` exactly if its entry is at most ``limit(margin)``.
    """

    name: ClassVar[str]
    #: The options that it has a field for. They are saved in the calibration file.
    takes: ClassVar[tuple[str, ...]] = ()
    #: The inputs that it needs beside the mask: ``prediction.probability`` and ``prediction.scan``.
    needs_probabilities: ClassVar[bool] = False
    needs_scan: ClassVar[bool] = False
    #: Whether it also has cores, which shrink as the margin grows.
    has_core: ClassVar[bool] = False
    #: Whether its sets are boxes to crop to, and so no rivals of the others.
    is_crop: ClassVar[bool] = False
    #: The least margin. Voxels that are covered even there need no mention.
    lowest: ClassVar[float] = 0.0

    @classmethod
    def create(cls, **parameters: Any) -> SetFamily:
        """Return the family for these options, which are among ``takes``."""
        return cls(**parameters)

    def check_threshold(self, threshold: float | None) -> None:
        """Refuse a threshold with which the sets would not contain the prediction."""
        return None

    # These two are True unless a family knows better, since True only adds checks on the cases.
    @property
    def uses_spacing(self) -> bool:
        """Whether its sets depend on the voxel size, so that all cases must state one, or none."""
        return True

    @property
    def directional(self) -> bool:
        """Whether its sets depend on which way the axes point, so that all cases must agree."""
        return True

    @property
    def is_monotone(self) -> bool:
        """Whether a mask that joins as a member has its own set inside the joint one."""
        return False

    @property
    def whole_margins(self) -> bool:
        """Whether its margins count voxels."""
        return False

    @property
    def parameters(self) -> dict[str, Any]:
        """With the name, the arguments from which ``make_family`` makes this family again."""
        return {name: getattr(self, name) for name in self.takes}

    @property
    def short_name(self) -> str:
        """Its name and parameters, for a table or a message."""
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.parameters.items())])

    @abstractmethod
    def unit(self, in_mm: bool) -> str:
        """Return the unit of its margins. ``in_mm`` says that the cases have a spacing."""

    @abstractmethod
    def describe(self) -> str:
        """Return the set in words, as the subject of the guarantee's sentence."""

    def seed(self, prediction: Prediction) -> CroppedMask:
        """Return the mask that grows."""
        return prediction.union

    def scale(self, prediction: Prediction) -> float:
        """Return about how far a margin of 1 reaches, or NaN where that is no length."""
        return math.nan

    @abstractmethod
    def grow(self, prediction: Prediction, margin: float) -> CroppedMask:
        """Return the prediction set at a margin. An infinite one gives the whole image."""

    @abstractmethod
    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        """Return the voxels of ``target`` that the lowest margin misses, and when each joins.

        Only those of these ``ranks``, counted from the latest, need to be exact.
        """

    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]:
        """Return the set's size in voxels at each margin; if ``roughly``, to within 1%.

        A family may override this with something faster than growing each set.
        """
        return [self.grow(prediction, margin).count for margin in margins]

    def is_slow_to_grow(self, prediction: Prediction, margin: float) -> bool:
        """Return whether this set may take many seconds, so that a chart had better do without."""
        return False

    def limit(self, margin: float) -> float:
        """Return the greatest entry that ``grow`` takes in at this margin, rounding included."""
        return margin + TOLERANCE * abs(margin)

    def takes_everything(self, margin: float) -> bool:
        """Return whether the set is the whole image, whatever was predicted."""
        return margin == math.inf

    def check_margin(self, value: Any) -> float:
        """Return a margin as this family counts it, and refuse one that it cannot have."""
        margin = check_number("margin", value)
        if margin < self.lowest or margin == -math.inf:
            raise SettingsError(
                f"margin must not be negative ({value!r}), unless allow_negative=True asks for "
                "erosion by a finite amount"
            )
        if self.whole_margins and math.isfinite(margin):
            if margin % 1:
                raise SettingsError(
                    f"this element counts whole voxels, so the margin cannot be {value!r}; "
                    "element='ball' takes any length"
                )
            return int(margin)
        return margin
