"""The result of calibrating: margins, their promise, and the data that they hold for."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeVar

from monai_consema.calibration.entries import LabelMargin, SeenGrids
from monai_consema.conformal.abstention import COLUMN
from monai_consema.conformal.decimals import exact
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.rules import CrossConformal, Rule
from monai_consema.data.labels import Label
from monai_consema.errors import SettingsError
from monai_consema.messages import Message
from monai_consema.morphology.element import Spacing
from monai_consema.text import abbreviate, pluralize, printable, readable

Self = TypeVar("Self", bound="CalibrationRecord")


@dataclass(frozen=True, repr=False)
class CalibrationRecord:
    #: What is guaranteed. ``guarantee`` says it in words.
    terms: Guarantee
    family: SetFamily
    entries: tuple[LabelMargin, ...]
    ndim: int
    #: The least and the greatest spacing along each axis, in mm; None unless all cases had one.
    spacing_range: tuple[Spacing, Spacing] | None
    cases: int
    #: Labels with too few cases, and how many they had.
    uncalibrated: tuple[tuple[Label, int], ...] = ()
    skipped_cases: int = 0
    set_aside_cases: int = 0
    threshold: float | None = None
    #: The number of channels and their layout, where predictions had several.
    channels: tuple[int, str] | None = None
    axes: str | None = None
    fingerprints: tuple[str, ...] = ()
    weights_sha256: str | None = None
    #: None in files of version 1.
    grids: SeenGrids | None = None
    background: int | None = None
    ignore: tuple[int | str, ...] = ()
    #: Predictions that were left out for lack of a truth.
    unlabelled_cases: int = 0
    #: How many other masks each prediction came with.
    members: int = 0
    doubt_source: str | None = None
    #: Predictions are read from the probabilities that lie beside them, whatever the family.
    probabilities: bool = False
    #: Those whose models it is for.
    folds: tuple[str, ...] = ()
    #: How many of all its cases were sent to review; None in files before version 3.
    sent_to_review: int | None = None

    @property
    def promise(self) -> Guarantee:
        """``terms``, under the name that earlier releases gave it."""
        return self.terms

    @property
    def alpha(self) -> float:
        """The share of new cases in which the grown mask may fall short."""
        return self.terms.alpha

    @property
    def tau(self) -> float:
        """The share of the true structure that a grown mask must cover."""
        return self.terms.tau

    @property
    def element(self) -> Any:
        """The shape that masks grow by, as a name or arrays; or None."""
        element = getattr(self.family, "element", None)
        return element and element.spec

    @property
    def unit(self) -> str:
        """That of the margins, such as ``voxels``, ``mm`` or ``px``."""
        return self.family.unit(self.spacing_range is not None)

    @property
    def labels(self) -> dict[str, tuple[int, ...]]:
        """The values of each label, by name, in the output channels' order."""
        return {entry.label.name: entry.label.values for entry in self.entries}

    @property
    def calibrated_labels(self) -> tuple[Label, ...]:
        return tuple(dict.fromkeys(entry.label for entry in self.entries))

    @property
    def groups(self) -> tuple[str, ...]:
        """The sites or scanners with margins of their own; see ``for_group``."""
        return tuple(dict.fromkeys(e.group for e in self.entries if e.group is not None))

    @property
    def margins(self) -> dict[str, float]:
        """The margin of each label, by name, in ``unit``."""
        return {entry.label.name: entry.margin for entry in self._of_one_group()}

    @property
    def scores(self) -> dict[str, tuple[float, ...]]:
        """By label, the sorted margins that the calibration cases needed.

        With ``risk``, they are the shares that were missed at the margin.
        """
        return {entry.label.name: entry.scores for entry in self._of_one_group()}

    @property
    def size_unit(self) -> str:
        """Of ``min_lesion``."""
        return f"mm^{self.ndim}" if self.spacing_range else ("pixels", "voxels")[self.ndim - 2]

    @property
    def proven(self) -> Fraction:
        """The probability that the guarantee states."""
        rule = self._rule_for(self.entries)
        return rule.proven if isinstance(rule, CrossConformal) else 1 - exact(self.alpha)

    def _rule_for(self, entries: Sequence[LabelMargin]) -> Rule:
        if not self.terms.all_folds:
            return self.terms.rule
        sizes = tuple(len(entry.scores) for entry in entries or self.entries)
        return CrossConformal(self.alpha, len(self.folds), sizes)

    @property
    def guarantee(self) -> str:
        """The promise in a plain sentence, followed by what it gives up."""
        return self.guarantee_for(self.entries)

    def guarantee_for(self, entries: Sequence[LabelMargin]) -> str:
        """With the figures of these entries alone."""
        guarantee = self.terms
        sentences = [
            guarantee.sentence(
                self.family,
                self._rule_for(entries),
                several_labels=len(self.labels) > 1,
                grouped=bool(self.groups),
                members=self.members,
                size_unit=self.size_unit,
            )
        ]

        def each(texts: Iterable[tuple[LabelMargin, str]]) -> str:
            return "; ".join(
                text + (f" for {entry.text}" if len(entries) > 1 else "") for entry, text in texts
            )

        if guarantee.review is not None:
            shares = each(
                (e, f"{e.review.reviewed} of {len(e.review.doubts)}") for e in entries if e.review
            )
            others = "Doubtful cases that do not count are sent too" + (
                "." if self.doubt_source == COLUMN else ", as is every empty prediction."
            )
            sentences.append(
                "Cases sent to review get no set: at calibration, among the cases that count for "
                f"this promise, {shares}. {others}"
            )
            if self.sent_to_review is not None:
                sentences.append(f"In all, that made {self.sent_to_review} of {self.cases}.")
        lesions = [(entry, entry.lesions) for entry in entries if entry.lesions]
        among = f"at calibration, among the {guarantee.lesion_holders(guarantee.unit)}"
        if guarantee.found_lesions:
            missed = each((entry, count.missed_text(guarantee.unit)) for entry, count in lesions)
            sentences.append(
                f"No margin covers the lesions that the model misses outright: {among}, {missed}."
            )
        if guarantee.min_lesion:
            small = each((entry, str(count.small)) for entry, count in lesions)
            where = "at calibration" if guarantee.review is None else "in the accepted cases"
            sentences.append(f"Smaller lesions are left out: {where}, {small}.")
        return " ".join(sentences)

    @property
    def review_limits(self) -> dict[str, float]:
        """By label, the doubt from which a case goes to review, if any."""
        return {e.label.name: e.review.limit for e in self._of_one_group() if e.review}

    def _of_one_group(self) -> tuple[LabelMargin, ...]:
        if len(self.groups) > 1:
            raise SettingsError(
                f"each group ({abbreviate(self.groups)}) has its own margins: use for_group(name)"
            )
        return self.entries

    def for_group(self: Self, group: str | None) -> Self:
        """The part of this calibration that holds for one site or scanner.

        Example:
            >>> from monai_consema import calibrate
            >>> pred, near, far = [[1, 0, 0]], [[1, 1, 0]], [[1, 1, 1]]
            >>> pairs = [(pred, near), (pred, far)] * 9
            >>> calibration = calibrate(pairs, groups=["a", "b"] * 9)
            >>> calibration.for_group("b").margins
            {'1': 2}

        Args:
            group: one of ``groups``, or None if there are none.
        """
        if group is None and not self.groups:
            return self
        if not self.groups:
            raise SettingsError(f"the group {group!r} is given, but the calibration has no groups")
        if group not in self.groups:
            problem = "no group is given" if group is None else f"the group {group!r} is unknown"
            listed = printable(", ".join(self.groups))
            raise SettingsError(
                Message(problem, f"the calibration holds for the groups {listed} only")
            )
        return replace(self, entries=tuple(e for e in self.entries if e.group == group))

    def margin_text(self, margin: float) -> str:
        if margin == math.inf:
            return "infinite"
        unit = "voxel" if self.unit == "voxels" and abs(margin) == 1 else self.unit
        if unit == "level":
            return f"level {readable(margin)}"
        # A threshold's margin may differ from 1 only in its last digits.
        return f"{margin:.6g} {unit}" if unit == "probability" else f"{readable(margin)} {unit}"

    def __repr__(self) -> str:
        margins = ", ".join(
            f"{f'{e.group}/' if e.group else ''}{e.label.name}: {self.margin_text(e.margin)}"
            for e in self.entries
        )
        head = f"Calibration on {pluralize(self.cases, 'case')}. {printable(margins)}"
        return f"<{head}. {self.guarantee}>"
