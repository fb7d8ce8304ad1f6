"""What every family of nested sets can do."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from monai_consema.conformal.decimals import check_number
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
    name: ClassVar[str]
    #: The options that ``create`` takes.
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
        return cls(**parameters)

    def check_threshold(self, threshold: float | None) -> None:
        """Refuse a threshold with which the sets would not contain the prediction."""
        return None

    @property
    def uses_spacing(self) -> bool:
        return False

    @property
    def is_monotone(self) -> bool:
        """Whether a mask that joins as a member has its own set inside the joint one."""
        return False

    @property
    def directional(self) -> bool:
        return False

    @property
    def whole_margins(self) -> bool:
        return False

    @property
    def parameters(self) -> dict[str, Any]:
        """With the name, the arguments from which ``make_family`` makes this family again."""
        return {}

    @property
    def short_name(self) -> str:
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.parameters.items())])

    @abstractmethod
    def unit(self, in_mm: bool) -> str: ...

    @abstractmethod
    def describe(self) -> str:
        """The set, as the subject of a sentence."""

    def seed(self, prediction: Prediction) -> CroppedMask:
        """The mask that grows."""
        return prediction.union

    def scale(self, prediction: Prediction) -> float:
        """About how far a margin of 1 reaches; NaN where that is no length."""
        return math.nan

    @abstractmethod
    def grow(self, prediction: Prediction, margin: float) -> CroppedMask: ...

    @abstractmethod
    def entries(self, prediction: Prediction, target: CroppedMask, ranks: Ranks) -> Crossings:
        """The voxels of ``target`` that the lowest margin misses, and when each is covered.

        Only those of these ``ranks``, counted from the latest, need to be exact.
        """

    @abstractmethod
    def volumes(
        self, prediction: Prediction, margins: Sequence[float], *, roughly: bool = False
    ) -> list[int]: ...

    def limit(self, margin: float) -> float:
        """The greatest entry that ``grow`` takes in at this margin, rounding included."""
        return margin + TOLERANCE * abs(margin)

    def takes_everything(self, margin: float) -> bool:
        """Whether the set is the whole image, whatever was predicted."""
        return margin == math.inf

    def check_margin(self, value: Any) -> float:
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
