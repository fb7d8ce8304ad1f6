"""How cases are read: the user's options, and the plan that completes them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from monai_consema.data.labels import Label, name_key
from monai_consema.data.truth_labels import check_unlisted_labels
from monai_consema.errors import SettingsError


@dataclass(frozen=True)
class ReadOptions:
    """What the user has stated about the cases. Each field is the option of its name."""

    labels: tuple[Label, ...] | None = None
    #: Each has the name of a label, and says what that is in the ground truths.
    truth_labels: tuple[Label, ...] = ()
    threshold: float | None = None
    channels: str | None = None
    spacing: Any = None
    trust_grid: bool = False
    resample: bool = False
    instances: bool = False
    axis_order: str | None = None
    #: None where nobody has said; it then counts as 0, unless the images' edges say otherwise.
    background: int | None = None
    #: The option ``ignore``, split into its values and its names of structures.
    ignore: tuple[int, ...] = ()
    ignored_segments: tuple[str, ...] = ()
    #: Every case counts on its own, whatever subjects its files show.
    independent: bool = False
    #: No structure is taken from the name of a file or of a value.
    by_value: bool = False
    #: Both of those, and no objection to the names of a pair.
    ignore_names: bool = False
    skip_bad_cases: bool = False
    allow_unlabelled: bool = False
    #: The fold whose predictions are wanted, or "all".
    fold: str | None = None


@dataclass(frozen=True)
class CalibratedInputs:
    """How a calibration's own cases were read. New cases are read in the same way."""

    #: They stay as they are, whatever the new files call them.
    labels: tuple[Label, ...] | None
    truth_labels: tuple[Label, ...]
    threshold: float | None
    background: int | None
    ignore: tuple[int, ...]
    ignored_segments: tuple[str, ...]
    fold: str | None
    #: The number of the predictions' channels and their layout, which spares a guess.
    channels: tuple[int, str] | None
    resample: bool
    instances: bool


@dataclass(frozen=True)
class Findings:
    """What a run has learned from the files themselves. None where they add nothing."""

    #: With the names and the values that the files give them.
    labels: tuple[Label, ...] | None = None
    truth_labels: tuple[Label, ...] | None = None
    #: From a dataset.json, or the values of structures that are ignored by name.
    ignore: tuple[int, ...] | None = None
    #: From a dataset.json.
    background: int | None = None


@dataclass(frozen=True)
class ReadPlan:
    """All that the loader needs to read a case, kept apart by where it comes from.

    Where several sources can speak of one thing, a property of its name gives the value that holds.
    """

    options: ReadOptions = ReadOptions()
    #: None while calibrating.
    calibration: CalibratedInputs | None = None
    findings: Findings = Findings()
    #: The set family grows from probabilities, so a hard mask is an error.
    needs_probabilities: bool = False
    #: Take probabilities that lie beside a mask, where there are any.
    prefers_probabilities: bool = False
    #: Each case gets its scan, since the set family looks at it, or for its grid.
    needs_scan: bool = False
    #: A case gets its scan if that can be found, for a comparison to try the family guided.
    prefers_scan: bool = False
    #: By ``name_key``. If there are any, the files and segments of other structures are not read.
    only_structures: frozenset[str] = frozenset()

    @property
    def calibrated(self) -> bool:
        """Whether these are new cases for an existing calibration."""
        return self.calibration is not None

    @property
    def labels(self) -> tuple[Label, ...] | None:
        """The labels to read, or None for every value in the masks."""
        return self.findings.labels or (self.calibration or self.options).labels

    @property
    def truth_labels(self) -> tuple[Label, ...]:
        """What some labels are in the ground truths. The user's replace the calibration's."""
        recorded = self.calibration.truth_labels if self.calibration else ()
        return self.findings.truth_labels or self.options.truth_labels or recorded

    def in_truth(self, label: Label) -> Label:
        """Return what to look for in a ground truth, for one of the labels."""
        for truth_label in self.truth_labels:
            if truth_label.name == label.name:
                return truth_label.nameless()
        return label

    @property
    def fold(self) -> str | None:
        """The fold whose predictions are wanted, or "all"."""
        return (self.calibration or self.options).fold

    @property
    def resample(self) -> bool:
        """Whether predictions are resampled onto the grid of their ground truth or scan."""
        return (self.calibration or self.options).resample

    @property
    def instances(self) -> bool:
        """Whether the values of the masks are IDs, which the two sides give independently."""
        return (self.calibration or self.options).instances

    @property
    def threshold(self) -> float | None:
        """The probability from which a voxel is predicted."""
        return self.options.threshold or (self.calibration or self.options).threshold

    @property
    def background(self) -> int | None:
        """The background's value, or None if nobody has stated one."""
        for source in (self.options, self.calibration, self.findings):
            if source is not None and source.background is not None:
                return source.background
        return None

    @property
    def ignore(self) -> tuple[int, ...]:
        """The values of the ground truth that count for nothing."""
        return self.findings.ignore or self._source_of_ignore.ignore

    @property
    def ignored_segments(self) -> tuple[str, ...]:
        """The named structures of the ground truth that count for nothing."""
        return self._source_of_ignore.ignored_segments

    @property
    def _source_of_ignore(self) -> ReadOptions | CalibratedInputs:
        """The user's ``ignore`` replaces the calibration's as a whole, values and names alike."""
        if self.options.ignore or self.options.ignored_segments:
            return self.options
        return self.calibration or self.options

    @property
    def members_are_folds(self) -> bool:
        """Whether the members are the masks of all folds of a cross-validation."""
        return self.calibrated and self.fold == "all"

    @property
    def structures(self) -> set[str]:
        """The ``name_key`` of each name in the labels, on either side."""
        return _structures_of([*(self.labels or ()), *self.truth_labels])

    def layout_for(self, count: int) -> str | None:
        """Return what the channels of a mask with ``count`` of them stand for, if that is known."""
        if self.options.channels:
            return self.options.channels
        calibrated = self.calibration.channels if self.calibration else None
        if calibrated and calibrated[0] == count:
            return calibrated[1]
        return None

    def check(self) -> None:
        """Refuse labels, a background, ignored values and grids that contradict each other."""
        self._check_affines_are_not_overruled()
        if self.options.channels == "per_label" and self.labels is None:
            raise SettingsError("channels='per_label' needs labels, one for each channel")
        labels, background = self.labels or (), self.background or 0
        check_unlisted_labels(labels, self.options.truth_labels)
        for label in labels:
            truth_values = self.in_truth(label).values
            for values in (label.values, truth_values):
                # A binary mask's one label is 1, even where its files have 1 as their background.
                is_binary = values == (1,) and len(labels) == 1
                if background in values and not is_binary:
                    raise SettingsError(
                        f"the label {label.name} has the background's value: a label's values must "
                        "be above 0, unless --background (background=) names another"
                    )
            if shared := set(truth_values) & set(self.ignore):
                raise SettingsError(
                    f"the value {min(shared)} is both ignored and in the label {label.name}"
                )
        if background in self.ignore:
            raise SettingsError(
                "the background cannot be ignored: name its value with --background"
            )

    def _check_affines_are_not_overruled(self) -> None:
        """Refuse the options that stand in for an affine, if the affines are to be gone by."""
        if not self.resample:
            return
        given = {
            "--trust-grid (trust_grid=)": self.options.trust_grid,
            "--spacing (spacing=)": self.options.spacing is not None,
            "--axis-order (axis_order=)": self.options.axis_order is not None,
        }
        resampling = "--resample (resample=True)"
        if self.calibrated:
            resampling = "the calibration was made with --resample, which"
        for flag, is_given in given.items():
            if is_given:
                raise SettingsError(
                    f"{resampling} goes by the files' affines, but {flag} overrules them. Leave "
                    "the latter out. If a header is wrong, mend the file"
                )

    def with_findings(self, **findings: Any) -> ReadPlan:
        """Return the plan with these fields of ``Findings`` added."""
        return replace(self, findings=replace(self.findings, **findings))

    def only_for(self, labels: Sequence[Label]) -> ReadPlan:
        """Return a plan that skips the files and segments which these labels do not need.

        A label that has only a number may need any of them.
        """
        of_both_sides = [*labels, *map(self.in_truth, labels)]
        if not all(label.segments for label in of_both_sides):
            return self
        needed = _structures_of(of_both_sides).union(map(name_key, self.ignored_segments))
        return replace(self, only_structures=frozenset(needed))

    def without_stated_channels(self) -> ReadPlan:
        """Return the plan for a mask that has other channels than the prediction."""
        return replace(self, options=replace(self.options, channels=None))

    def for_truth(self) -> ReadPlan:
        """Return the plan for a ground truth, whose labels are the ground truths' own.

        A calibration knows only the predictions' channels.
        """
        plan = self
        if self.calibration:
            plan = replace(self, calibration=replace(self.calibration, channels=None))
        if not self.truth_labels:
            return plan
        if self.options.channels == "per_label":
            plan = plan.without_stated_channels()
        labels = tuple(dict.fromkeys(map(self.in_truth, self.labels or ())))
        return replace(
            plan,
            options=replace(plan.options, truth_labels=()),
            calibration=plan.calibration and replace(plan.calibration, truth_labels=()),
            findings=replace(plan.findings, labels=labels, truth_labels=None),
        )

    def for_member(self) -> ReadPlan:
        """Return the plan for another network's mask, whose grid no option overrules."""
        options = replace(self.options, trust_grid=False, axis_order=None)
        return replace(self, options=options, needs_probabilities=False)


def _structures_of(labels: Iterable[Label]) -> set[str]:
    return {name_key(name) for label in labels for name in (label.name, *label.segments)}
