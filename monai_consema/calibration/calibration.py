"""The result of calibrating: margins, their guarantee, and the data that they hold for."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from monai_consema.calibration.case_intervals import IntervalColumns, intervals_of_prediction
from monai_consema.calibration.caveats import instance_caveats, lesion_caveats, review_caveats
from monai_consema.calibration.entries import LabelMargin, SeenGrids
from monai_consema.calibration.serialization import from_document, to_document
from monai_consema.conformal.exact_numbers import exact
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.quantities.quantity import Quantity
from monai_consema.conformal.rules import CrossConformal, Rule
from monai_consema.data.labels import Label
from monai_consema.data.scan import ScanKind
from monai_consema.errors import CalibrationFileError, SettingsError, error_context
from monai_consema.files.config_escaping import as_config_data, unescape_from_config
from monai_consema.files.json_reading import read_json
from monai_consema.files.json_writing import write_json
from monai_consema.messages import Message
from monai_consema.morphology.element import Spacing
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options
from monai_consema.text import abbreviate, format_number, pluralize, printable


@dataclass(frozen=True, repr=False)
class Calibration:
    """Margins and their guarantee, as ``calibrate`` returns them.

    It cannot be changed. Members that are not named here are internal, but for
    ``save``, ``load``, ``to_dict``, ``from_dict``, ``for_group`` and
    ``intervals``.

    Example:
        >>> import tempfile
        >>> from monai_consema import Calibration, calibrate
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     calibration.save(f"{folder}/calibration.json")
        ...     Calibration.load(f"{folder}/calibration.json").margins
        {'1': 2}

    Attributes:
        margins: the margin of each label, by name.
        unit: that of the margins, such as ``voxels``, ``mm`` or ``px``.
        guarantee: the promise in a plain sentence, and what it gives up.
        labels: the values of each label, in the output channels' order.
        scores: by label, the sorted margins that the cases needed.
        groups: the sites or scanners that have margins of their own. With
            several, take margins, scores and limits from ``for_group(name)``.
        review_limits: by label, the doubt from which a case goes to review.
        interval_guarantees: for ``volume`` and ``dice``, if they were
            calibrated: what their intervals guarantee, in a plain sentence.
        interval_quantiles: by label, a dict of their conformal quantiles. That
            of ``volume`` is a radius, in mm or pixels.
        alpha: as given to ``calibrate``.
        tau: as given to ``calibrate``.
        element: the shape that masks grow by, as a name or arrays; or None.
        members: how many other networks' masks each prediction must come with.
        threshold: the probability from which a voxel is predicted; or None.
        background: the value of the background, if one was stated.
        ignore: the values and structures of a truth that count for nothing.
        instances: whether the masks' values are IDs. Their one label is then
            named ``instances``.
        resample: whether predictions are first brought onto the scan's grid.
        channels: their number and layout, if the predictions had several.
    """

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
    resample: bool = False
    #: What some labels are in the ground truths. Each has its label's name.
    truth_labels: tuple[Label, ...] = ()
    #: Its intervals are about the model's own masks, which came with probabilities.
    final_masks: bool = False
    #: None unless the family follows the scan.
    scan: ScanKind | None = None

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
    def instances(self) -> bool:
        """Whether the masks' values are IDs, and not labels."""
        return self.terms.instances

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
        """The labels that have a margin, in the output channels' order."""
        return tuple(dict.fromkeys(entry.label for entry in self.entries))

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """Those that get an interval. Every entry has the same."""
        return tuple(calibrated.quantity for calibrated in self.entries[0].quantities)

    @property
    def uncertainty_source(self) -> str | None:
        """What its intervals take a case's uncertainty from: "members", "probabilities" or None."""
        sources = (c.uncertainty_source for entry in self.entries for c in entry.quantities)
        return next(filter(None, sources), None)

    @property
    def uses_spacing(self) -> bool:
        """Whether its sets or its intervals depend on the voxel size."""
        return self.family.uses_spacing or any(q.uses_spacing for q in self.quantities)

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

        With ``risk`` or ``instances``, they are the shares that were missed at
        the margin.
        """
        return {entry.label.name: entry.scores for entry in self._of_one_group()}

    @property
    def size_unit(self) -> str:
        """The unit of ``min_lesion``."""
        if self.spacing_range:
            return f"mm^{self.ndim}"
        return "pixels" if self.ndim == 2 else "voxels"

    @property
    def proven(self) -> Fraction:
        """The probability that the guarantee states."""
        rule = self._rule_for(self.entries)
        return rule.proven if isinstance(rule, CrossConformal) else 1 - exact(self.alpha)

    def _rule_for(self, entries: Sequence[LabelMargin]) -> Rule:
        """Return the rule whose claim holds for these entries."""
        if not self.terms.all_folds:
            return self.terms.rule
        sizes = tuple(len(entry.scores) for entry in entries or self.entries)
        return CrossConformal(self.alpha, len(self.folds), sizes)

    @property
    def guarantee(self) -> str:
        """The promise in a plain sentence, followed by what it gives up."""
        return self.guarantee_for(self.entries)

    def guarantee_for(self, entries: Sequence[LabelMargin]) -> str:
        """Return ``guarantee`` with the figures of these entries alone."""
        claim = self.terms.sentence(
            self.family,
            self._rule_for(entries),
            several_labels=len(self.labels) > 1,
            grouped=bool(self.groups),
            members=self.members,
            size_unit=self.size_unit,
        )
        sentences = [claim, *review_caveats(self, entries), *lesion_caveats(self, entries)]
        sentences += instance_caveats(entries)
        if self.resample:
            sentences.append(
                "It holds on the scan's own grid, after the prediction is resampled onto that."
            )
        return " ".join(sentences)

    @property
    def interval_guarantees(self) -> dict[str, str]:
        """What each kind of interval guarantees, in a plain sentence."""
        return {
            quantity.name: self.terms.interval_sentence(
                quantity, self.ndim, several_labels=len(self.labels) > 1, grouped=bool(self.groups)
            )
            for quantity in self.quantities
        }

    @property
    def interval_quantiles(self) -> dict[str, dict[str, float]]:
        """By label, the conformal quantile of each kind of interval."""
        return {
            entry.label.name: {c.quantity.name: c.quantile for c in entry.quantities}
            for entry in self._of_one_group()
        }

    @described()
    def intervals(
        self,
        pred: Any,
        *,
        spacing: Any = None,
        group: Any = None,
        members: Sequence[Any] = (),
        images: str | os.PathLike[str] | None = None,
        channels: str | None = None,
        by_value: bool = False,
    ) -> dict[str, IntervalColumns]:
        """Bound the true volume and the Dice of one new prediction.

        The calibration must have been made with ``intervals``. A case that
        would be sent to review gets them too.

        Example:
            >>> from monai_consema import calibrate
            >>> pairs = [([[0, 1, 1, 0, 0, 0]], [[0, 1, 1, 1, 0, 0]])] * 9
            >>> calibration = calibrate(pairs, intervals=["volume", "dice"])
            >>> found = calibration.intervals([[0, 0, 0, 1, 1, 0]])["1"]
            >>> round(found["volume_high"], 3), found["volume_unit"]
            (3.0, 'pixels')
            >>> round(found["dice_low"], 3)
            0.8

        Args:
            pred: a path, a channel-first MetaTensor, or a plain array or tensor without a channel
                axis. It holds probabilities, if those were calibrated.
            group: the case's site or scanner, if the calibration has groups.
            members: other networks' masks of the case, if the Dice bound was calibrated with them.
            images: the folder or pattern of the scans, for a DICOM mask, or if the calibration was
                made with ``resample``.

        Returns:
            A dict for each label. For ``volume`` it holds ``predicted_volume``,
            ``volume_low``, ``volume_high`` and ``volume_unit``: mL, in 2D mm^2,
            or without a spacing voxels or pixels. For ``dice`` it holds
            ``dice_low``.
        """
        options = parse_options(spacing=spacing, channels=channels, by_value=by_value)
        return intervals_of_prediction(
            self, pred, options, group=group, members=members, images=images
        )

    @property
    def review_limits(self) -> dict[str, float]:
        """By label, the doubt from which a case goes to review, if any."""
        return {e.label.name: e.review.limit for e in self._of_one_group() if e.review}

    def _of_one_group(self) -> tuple[LabelMargin, ...]:
        """Return the entries, and refuse if there are several groups to choose from."""
        if len(self.groups) > 1:
            raise SettingsError(
                f"each group ({abbreviate(self.groups)}) has its own margins: use for_group(name)"
            )
        return self.entries

    def for_group(self, group: str | None) -> Calibration:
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

    def without_intervals(self) -> Calibration:
        """Return the margins alone, so that a case need not pass the checks for intervals."""
        if not self.quantities:
            return self
        return replace(self, entries=tuple(replace(e, quantities=()) for e in self.entries))

    def without_scan(self) -> Calibration:
        """Return a copy that asks for no scan, to check a case whose mask is not grown."""
        return replace(self, scan=None)

    def margin_text(self, margin: float) -> str:
        """Return a margin with its unit, such as "2.24 mm"."""
        if margin == math.inf:
            return "infinite"
        unit = "voxel" if self.unit == "voxels" and abs(margin) == 1 else self.unit
        if unit == "level":
            return f"level {format_number(margin)}"
        # A threshold's margin may differ from 1 only in its last digits.
        return (
            f"{margin:.6g} {unit}" if unit == "probability" else f"{format_number(margin)} {unit}"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, without any names of files or patients.

        Args:
            path: the file. It appears whole or not at all, and replaces any
                earlier one.
        """
        write_json(Path(path), to_document(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        """Read a calibration, and check that its margins fit its scores.

        Args:
            path: a file that ``save``, the command or the handler wrote.

        Raises:
            ConsemaError: if it is missing, damaged, or of a later release.
        """
        with error_context(path):
            try:
                data = read_json(path)
            except FileNotFoundError:
                raise CalibrationFileError("does not exist. Calibrate first") from None
            except OSError as error:
                raise CalibrationFileError(f"cannot be read: {error.strerror}") from None
            except (ValueError, RecursionError) as error:
                raise CalibrationFileError(f"is not valid JSON: {error}") from None
            return cls.from_dict(data)

    def to_dict(self) -> dict[str, Any]:
        """Return the content of its file, to put into a bundle's config.

        ``ConformalDilationd`` takes it as ``calibration``. Text that MONAI
        would run or change, such as a label named ``$x``, is escaped.

        Example:
            >>> from monai_consema import Calibration, calibrate
            >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9)
            >>> Calibration.from_dict(calibration.to_dict()).margins
            {'1': 2}
        """
        return dict(as_config_data(to_document(self)))

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Calibration:
        """Make a calibration of its file's content, with the checks of ``load``.

        Example:
            >>> from monai_consema import Calibration, calibrate
            >>> content = calibrate([([[1, 0, 0]], [[1, 1, 0]])] * 9).to_dict()
            >>> Calibration.from_dict(content).margins
            {'1': 1}

        Args:
            content: what ``to_dict`` returns, or what ``json.load`` makes of
                the file.

        Raises:
            ConsemaError: if it is damaged, or of a later release.
        """
        try:
            data = unescape_from_config(content)
        except (ValueError, RecursionError) as error:
            raise CalibrationFileError(f"is not a valid calibration: {error}") from None
        return from_document(cls, data)

    def __repr__(self) -> str:
        margins = []
        for entry in self.entries:
            name = f"{entry.group}/{entry.label.name}" if entry.group else entry.label.name
            margins.append(f"{name}: {self.margin_text(entry.margin)}")
        head = f"Calibration on {pluralize(self.cases, 'case')}. {printable(', '.join(margins))}"
        guarantees = " ".join([self.guarantee, *self.interval_guarantees.values()])
        return f"<{head}. {guarantees}>"
