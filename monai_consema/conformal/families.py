"""Families of nested sets: how a prediction grows, and at which margin each voxel joins it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from monai_consema.conformal.exact import real, share
from monai_consema.conformal.labels import Label
from monai_consema.conformal.segmentation import Segmentation
from monai_consema.errors import SettingsError
from monai_consema.morphology.ball import Ball
from monai_consema.morphology.element import TOLERANCE, Element, Spacing
from monai_consema.morphology.parsing import parse_element
from monai_consema.morphology.patch import Array, Patch, box_shape
from monai_consema.morphology.stepped import Cross

T = TypeVar("T")

_CROSS, _BALL = Cross(), Ball()


class Prediction:
    """One label of one prediction."""

    def __init__(self, segmentation: Segmentation, label: Label, spacing: Spacing) -> None:
        self.segmentation, self.label, self.spacing = segmentation, label, spacing
        self.mask = segmentation.mask(label)
        self._known: dict[Hashable, Any] = {}

    @cached_property
    def probability(self) -> Array:
        """Inside the segmentation's box; 0 elsewhere."""
        values = self.segmentation.probability(self.label)
        return np.zeros(box_shape(self.segmentation.box)) if values is None else values

    @cached_property
    def lengths(self) -> Array:
        """The sides of a box whose spread along each axis is the mask's; one voxel if empty."""
        axes = range(len(self.spacing))
        variances = np.zeros(len(axes))
        for axis in axes if self.mask.count else ():
            counts = self.mask.data.sum(axis=tuple(other for other in axes if other != axis))
            places = np.arange(len(counts))
            centred = places - np.average(places, weights=counts)
            variances[axis] = np.average(centred**2, weights=counts)
        return np.asarray(np.sqrt(12 * variances + 1) * self.spacing)

    def where(self, selected: Array) -> Patch:
        return Patch(self.mask.shape, self.segmentation.box, selected).tight()

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Families that differ only in scale share their distances through this."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]  # type: ignore[no-any-return]


class Crossings(NamedTuple):
    """Voxels (one row per axis), and the margin at which each joins, or leaves, a set."""

    voxels: Array
    margins: Array


class Family(ABC):
    name: ClassVar[str]
    needs_probabilities: ClassVar[bool] = False
    #: The least margin. Voxels that are covered even there need no mention.
    lowest: ClassVar[float] = 0.0

    @property
    def uses_spacing(self) -> bool:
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

    @abstractmethod
    def grow(self, prediction: Prediction, margin: float) -> Patch: ...

    @abstractmethod
    def entries(self, prediction: Prediction, target: Patch, top: float) -> Crossings:
        """The voxels of ``target`` that the lowest margin misses, and when each is covered.

        Only the ``top`` latest need to be exact; the others may be given as earlier.
        """

    @abstractmethod
    def volumes(self, prediction: Prediction, margins: Sequence[float]) -> list[int]: ...

    def limit(self, margin: float) -> float:
        """The greatest entry that ``grow`` takes in at this margin, rounding included."""
        return margin + TOLERANCE * abs(margin)

    def check_margin(self, value: Any) -> float:
        margin = real("margin", value)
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


@dataclass(frozen=True)
class Dilation(Family):
    """The paper's family. Subclasses change the mask that grows, or how far a margin goes."""

    element: Element = _CROSS
    name = "dilation"

    @property
    def uses_spacing(self) -> bool:
        return self.element.uses_spacing

    @property
    def directional(self) -> bool:
        return self.element.directional

    @property
    def whole_margins(self) -> bool:
        return not self.element.uses_spacing

    @property
    def parameters(self) -> dict[str, Any]:
        return {"element": self.element.spec}

    @property
    def short_name(self) -> str:
        return self.element.name if self.name == "dilation" else super().short_name

    def unit(self, in_mm: bool) -> str:
        return "voxels" if self.whole_margins else "mm" if in_mm else "px"

    def describe(self) -> str:
        return f"the prediction grown by the margin ({self.element.name})"

    def describe_core(self) -> str:
        return f"the prediction eroded by the margin ({self.element.name})"

    def seed(self, prediction: Prediction) -> Patch:
        return prediction.mask

    def scale(self, prediction: Prediction) -> float:
        return 1.0

    def steps(self, prediction: Prediction) -> Spacing:
        """How much of the margin one voxel takes, along each axis."""
        return prediction.spacing

    def grow(self, prediction: Prediction, margin: float) -> Patch:
        reach = margin * self.scale(prediction)
        return self.element.grow(self.seed(prediction), reach, self.steps(prediction))

    def entries(self, prediction: Prediction, target: Patch, top: float) -> Crossings:
        seed, steps = self.seed(prediction), self.steps(prediction)

        def measure() -> Crossings:
            missed = target.without(seed).coordinates()
            return Crossings(missed, self.element.distances(seed, missed, steps, top))

        voxels, distances = prediction.remember((self.element, steps, seed, target, top), measure)
        return Crossings(voxels, distances / self.scale(prediction))

    def volumes(self, prediction: Prediction, margins: Sequence[float]) -> list[int]:
        scale = self.scale(prediction)
        reaches = [margin * scale for margin in margins]
        return self.element.volumes(self.seed(prediction), reaches, self.steps(prediction))

    def core(self, prediction: Prediction, margin: float) -> Patch:
        reach = margin * self.scale(prediction)
        return self.element.shrink(prediction.mask, reach, self.steps(prediction))

    def exits(self, prediction: Prediction, target: Patch) -> Crossings:
        """The voxels of ``target``, a part of the prediction, and when each leaves the core."""
        voxels = target.coordinates()
        depths = self.element.depths(prediction.mask, voxels, self.steps(prediction))
        return Crossings(voxels, depths / self.scale(prediction))


@dataclass(frozen=True)
class SignedDilation(Dilation):
    """Dilation that goes on below 0, as erosion."""

    lowest = -math.inf

    @property
    def parameters(self) -> dict[str, Any]:
        return {"element": self.element.spec, "allow_negative": True}

    def describe(self) -> str:
        return f"the prediction grown by the margin ({self.element.name}; eroded if it is negative)"

    def grow(self, prediction: Prediction, margin: float) -> Patch:
        return self.core(prediction, -margin) if margin < 0 else super().grow(prediction, margin)

    def entries(self, prediction: Prediction, target: Patch, top: float) -> Crossings:
        outside = super().entries(prediction, target, top)
        voxels, depths = self.exits(prediction, target.without(target.without(prediction.mask)))
        # A prediction that fills the image never erodes; a finite score keeps the file plain.
        depths = np.minimum(depths, math.ceil(sum(target.shape) * max(1, *prediction.spacing)))
        # An erosion by a voxel's depth removes it, so it survives only a slightly smaller one.
        survives = depths - 1 if self.whole_margins else depths * (1 - 2 * TOLERANCE)
        return Crossings(
            np.hstack([outside.voxels, voxels]), np.concatenate([outside.margins, 0 - survives])
        )

    def volumes(self, prediction: Prediction, margins: Sequence[float]) -> list[int]:
        grown = super().volumes(prediction, [max(margin, 0) for margin in margins])
        return [
            self.core(prediction, -margin).count if margin < 0 else volume
            for margin, volume in zip(margins, grown, strict=True)
        ]


@dataclass(frozen=True)
class Scaled(Dilation):
    """A ball of radius margin * r ** power, for a prediction as large as a ball of radius r."""

    element: Element = _BALL
    power: float = 1.0
    name = "scaled"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"power": self.power}

    def unit(self, in_mm: bool) -> str:
        return "x radius" if self.power == 1 else f"x radius^{self.power:g}"

    def _ball(self) -> str:
        power = "" if self.power == 1 else f" to the power {self.power:g}"
        return f"a ball of the margin times its own equivalent radius{power}"

    def describe(self) -> str:
        return f"the prediction grown by {self._ball()}"

    def describe_core(self) -> str:
        return f"the prediction eroded by {self._ball()}"

    def scale(self, prediction: Prediction) -> float:
        size = max(prediction.mask.count, 1) * math.prod(prediction.spacing)
        ndim = len(prediction.spacing)
        unit_ball = math.pi if ndim == 2 else 4 / 3 * math.pi
        return float((size / unit_ball) ** (self.power / ndim))


@dataclass(frozen=True)
class Shaped(Dilation):
    """For long organs, which are mostly missed at their ends, and most where they look short.

    It grows by an ellipsoid as large as a ball of radius margin / (the prediction's length). The
    ellipsoid lies along the image's axes, with the prediction's proportions to the ``power``.
    """

    element: Element = _BALL
    power: float = 0.5
    name = "shaped"

    @property
    def parameters(self) -> dict[str, Any]:
        return {"power": self.power}

    def unit(self, in_mm: bool) -> str:
        return "mm^2" if in_mm else "px^2"

    def describe(self) -> str:
        return (
            "the prediction grown by the margin over its own length (with an ellipsoid that "
            "follows its proportions)"
        )

    def scale(self, prediction: Prediction) -> float:
        return float(1 / prediction.lengths.max())

    def steps(self, prediction: Prediction) -> Spacing:
        logs = self.power * np.log(prediction.lengths)
        # Bounded, so that a sliver or a stray island does not make a needle.
        logs = np.clip(logs - logs.mean(), -1, 1)
        return tuple((prediction.spacing / np.exp(logs - logs.mean())).tolist())


@dataclass(frozen=True)
class Hybrid(Dilation):
    """Everything more probable than a floor, grown by a ball."""

    element: Element = _BALL
    floor: float = 0.001
    name = "hybrid"
    needs_probabilities = True

    @property
    def parameters(self) -> dict[str, Any]:
        return {"floor": self.floor}

    def describe(self) -> str:
        return f"the region of probability above {self.floor:g}, grown by the margin (ball),"

    def seed(self, prediction: Prediction) -> Patch:
        # The tolerance keeps a stored 0.2 on the same side of 0.2 in every float type.
        floor = self.floor * (1 + TOLERANCE)
        return prediction.remember(self, lambda: prediction.where(prediction.probability > floor))


@dataclass(frozen=True)
class Threshold(Family):
    """The paper's baseline: everything with a probability of at least 1 - margin."""

    name = "threshold"
    needs_probabilities = True
    lowest = 0.0

    def unit(self, in_mm: bool) -> str:
        return "probability"

    def describe(self) -> str:
        return "the region of probability at least 1 minus the margin"

    def limit(self, margin: float) -> float:
        # Relative to the probability, since useful thresholds can be as small as 1e-9.
        return margin + TOLERANCE * max(1 - margin, 0)

    def _entries(self, prediction: Prediction) -> Array:
        return np.asarray(
            prediction.remember(self, lambda: 1 - prediction.probability.astype(float))
        )

    def grow(self, prediction: Prediction, margin: float) -> Patch:
        if self.limit(margin) >= 1:
            return Patch.full(prediction.mask.shape)
        return prediction.where(self._entries(prediction) <= self.limit(margin))

    def entries(self, prediction: Prediction, target: Patch, top: float) -> Crossings:
        box = prediction.segmentation.box
        inside = target.cropped(box).coordinates()
        outside = target.without(prediction.where(np.ones(box_shape(box), bool))).coordinates()
        local = tuple(row - side.start for row, side in zip(inside, box, strict=True))
        margins = np.concatenate([self._entries(prediction)[local], np.ones(outside.shape[1])])
        return Crossings(np.hstack([inside, outside]), margins)

    def volumes(self, prediction: Prediction, margins: Sequence[float]) -> list[int]:
        return [self.grow(prediction, margin).count for margin in margins]


@dataclass(frozen=True)
class Unchanged(Dilation):
    """The bare prediction at every margin: the baseline for "coverage without a margin"."""

    def entries(self, prediction: Prediction, target: Patch, top: float) -> Crossings:
        return self._never(target.without(prediction.mask))

    def exits(self, prediction: Prediction, target: Patch) -> Crossings:
        return self._never(target)

    @staticmethod
    def _never(voxels: Patch) -> Crossings:
        return Crossings(voxels.coordinates(), np.full(voxels.count, np.inf))


FAMILIES = ("dilation", "scaled", "shaped", "hybrid", "threshold")


def make_family(
    name: str = "dilation",
    *,
    element: Any = "cross",
    allow_negative: bool = False,
    floor: float | None = None,
    power: float | None = None,
) -> Family:
    if name not in FAMILIES:
        raise SettingsError(f"unknown family {name!r}: use {', '.join(FAMILIES)} or auto")
    shape = parse_element(element)
    for option, given, owners in [
        ("floor", floor is not None, ["hybrid"]),
        ("power", power is not None, ["scaled", "shaped"]),
        ("allow_negative", allow_negative, ["dilation"]),
        (f"the element {shape.name}", shape not in (_CROSS, _BALL), ["dilation"]),
    ]:
        if given and name not in owners:
            raise SettingsError(f"{option} goes with the family {' or '.join(owners)}, not {name}")
    if name in ("scaled", "shaped"):
        kind = Scaled if name == "scaled" else Shaped
        if power is not None and abs(real("power", power)) > 4:
            raise SettingsError(f"power must lie between -4 and 4, not {power!r}")
        return kind() if power is None else kind(power=float(power))
    if name == "hybrid":
        return Hybrid() if floor is None else Hybrid(floor=share("floor", floor, zero=True))
    if name == "threshold":
        return Threshold()
    return SignedDilation(shape) if allow_negative else Dilation(shape)
