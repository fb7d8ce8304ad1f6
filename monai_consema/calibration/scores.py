"""The table of scores: a row for each case and label, and the ways to select and group them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.set_size_estimates import SizeCurve
from monai_consema.conformal.abstention import NO_DOUBT, ReviewLimit
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.lesions import WHOLE_TRUTH, LesionCount, LesionScope
from monai_consema.conformal.losses import Loss, LossCurve
from monai_consema.conformal.quantities.quantity import Measurement, Quantity
from monai_consema.data.case import UndeclaredValues
from monai_consema.data.grid import Grid
from monai_consema.data.instance_matching import InstanceCount
from monai_consema.data.labels import Label
from monai_consema.data.overlap_table import OverlapTable
from monai_consema.data.scan import ScanKind
from monai_consema.dataset.grouping import group_by_subject, subject_of
from monai_consema.dataset.manifest import CaseId
from monai_consema.errors import MaskError
from monai_consema.messages import Message


@dataclass(slots=True)
class LabelScore:
    """One label of one case, reduced to the numbers that calibration needs."""

    #: In voxels.
    truth_size: int
    prediction_size: int
    #: Whether either mask takes most of the image's edge, as a background would.
    fills_edge: bool = False
    #: The voxels that the prediction and the ground truth share.
    overlap: int = 0
    #: The predicted voxels that the ground truth marks as not labelled.
    ignored_size: int = 0
    #: Where the Dice is poor: what it would be with the ground truth mirrored or turned.
    turned: dict[str, float] = field(default_factory=dict)
    #: Whether the prediction shares a voxel with all of its members.
    agreed: bool = True
    #: The loss at each margin. A loss that does not apply to this case has no curve.
    curves: dict[tuple[SetFamily, Loss], LossCurve] = field(default_factory=dict)
    #: The set's size at each margin, where the family is yet to be chosen.
    sizes: dict[SetFamily, SizeCurve] = field(default_factory=dict)
    lesions: dict[tuple[SetFamily, LesionScope], LesionCount] = field(default_factory=dict)
    #: In voxels, of the lesions that were missed outright.
    largest_missed: int = 0
    #: None unless the masks are instance maps.
    instances: InstanceCount | None = None
    #: Whether the two sides divide the foreground into instances in different ways.
    instances_differ: bool = False
    #: How far a margin of 1 reaches, where that is a length.
    scales: dict[SetFamily, float] = field(default_factory=dict)
    #: The uncertainty score, if it was asked for and the case has one.
    doubt: float | None = None
    #: Of each quantity for which the case counts.
    measurements: dict[Quantity, Measurement] = field(default_factory=dict)

    @property
    def has_both_masks(self) -> bool:
        """Whether neither the prediction nor the ground truth is empty."""
        return self.truth_size > 0 and self.prediction_size > 0

    @property
    def dice(self) -> float | None:
        """The Dice coefficient, without any ignored voxels; None if both masks are empty."""
        total = self.truth_size + self.prediction_size - self.ignored_size
        return 2 * self.overlap / total if total else None


def seldom_touch(scores: Iterable[LabelScore]) -> bool:
    """Return whether prediction and ground truth touch in under a fifth of the cases.

    Only cases with both masks count. So 1 of 6 gives True, and 1 of 5 gives False.
    """
    with_both = [score for score in scores if score.has_both_masks]
    return 5 * sum(score.overlap > 0 for score in with_both) < len(with_both)


@dataclass(slots=True)
class CaseScores:
    """All that is kept of a case once it is scored. It holds no mask.

    The fields without a comment are copied from the ``Case``, for the checks of the whole cohort.
    """

    id: CaseId
    grid: Grid
    #: By name. Unless the labels are named, one that neither mask holds is left out.
    labels: dict[str, LabelScore]
    #: The values in each mask; empty where labels are matched by name.
    truth_values: tuple[int, ...]
    predicted_values: tuple[int, ...]
    #: The families that it could be scored with.
    families: tuple[SetFamily, ...]
    white: int | None
    traits: dict[str, object]
    #: 0 for an empty ground truth.
    truth_checksum: int
    #: The same for the same two masks; None if both are empty.
    fingerprint: str | None
    overlaps: dict[str, float]
    order_unknown: bool
    members: int
    #: The user's own uncertainty score.
    stated_doubt: float | None
    truth_resampled_by: str | None
    truth_is_cut: bool
    has_ignored_voxels: bool
    has_mask_and_probabilities: bool
    #: Looked at only for intervals.
    has_only_probabilities: bool
    undeclared: UndeclaredValues | None
    #: None unless a family follows the scan.
    scan: ScanKind | None
    #: None where the labels fit so well that nothing else could fit far better.
    overlap_table: OverlapTable | None

    def curves(self, labels: Sequence[Label], family: SetFamily, loss: Loss) -> list[LossCurve]:
        """Return the loss curve of each of these labels that the loss applies to."""
        curves = []
        for label in labels:
            score = self.labels.get(label.name)
            if score and (curve := score.curves.get((family, loss))):
                curves.append(curve)
        return curves

    def counts(self, labels: Sequence[Label], family: SetFamily, loss: Loss) -> bool:
        """Return whether the loss applies to any of these labels, so that the case counts."""
        return bool(self.curves(labels, family, loss))

    def uncertainty(self, labels: Sequence[Label]) -> float:
        """Return the highest uncertainty score of these labels.

        Labels that share a guarantee are sent to review together.
        """
        if self.stated_doubt is not None:
            return self.stated_doubt
        highest = -math.inf
        for label in labels:
            # A label that neither mask holds has an empty prediction.
            doubt = self.labels[label.name].doubt if label.name in self.labels else math.inf
            if doubt is None:
                raise MaskError(Message(self.id.name, NO_DOUBT))
            highest = max(highest, doubt)
        return highest

    def is_accepted(self, calibration: Calibration, entry: LabelMargin) -> bool:
        """Return whether this entry's label gets a set here, and is not sent to review."""
        if entry.review is None:
            return True
        together = calibration.calibrated_labels if calibration.terms.joint else [entry.label]
        return entry.review.accepts(self.uncertainty(together))

    def lesions(self, label: str, family: SetFamily, loss: Loss) -> LesionCount | None:
        """Return the count of a label's lesions, or None if they were not counted."""
        if label not in self.labels:
            return None
        return self.labels[label].lesions.get((family, loss.scope))


class Scores(tuple[CaseScores, ...]):
    """The scores of many cases. Calibration, evaluation and studies all read them through this."""

    __slots__ = ()

    def where(self, condition: Callable[[CaseScores], object]) -> Scores:
        """Return the cases that meet a condition."""
        return Scores(filter(condition, self))

    def of_label(self, name: str) -> list[LabelScore]:
        """Return a label's row of each case that has one."""
        return [case.labels[name] for case in self if name in case.labels]

    def mean_dice(self, name: str) -> float | None:
        """Return a label's mean Dice over the cases in which either mask holds it, if any does."""
        dices = [score.dice for score in self.of_label(name) if score.dice is not None]
        return fmean(dices) if dices else None

    def instances(self, name: str) -> InstanceCount | None:
        """Return the total of the instances, also in cases without a match; None for labels."""
        counts = [score.instances for score in self.of_label(name) if score.instances]
        return InstanceCount.total(counts) if counts else None

    def in_group(self, group: str | None) -> Scores:
        """Return the cases of one site or scanner."""
        return self.where(lambda case: case.id.group == group)

    def by_group(self) -> dict[str | None, Scores]:
        """Return the cases of each site or scanner, in the order of those names."""
        groups = sorted({case.id.group for case in self}, key=lambda group: group or "")
        return {group: self.in_group(group) for group in groups}

    def by_subject(self) -> list[list[CaseScores]]:
        """Return the cases of each subject. Together they are one independent observation."""
        return group_by_subject(self, lambda case: case.id)

    def subjects(self) -> list[Hashable]:
        """Return a key for each subject, to pass to ``split``."""
        return [subject_of(cases[0].id) for cases in self.by_subject()]

    def split(self, subjects: Collection[Hashable]) -> tuple[Scores, Scores]:
        """Return the cases of these subjects, and all the others."""
        return (
            self.where(lambda case: subject_of(case.id) in subjects),
            self.where(lambda case: subject_of(case.id) not in subjects),
        )

    def counting(self, labels: Sequence[Label], family: SetFamily, loss: Loss) -> Scores:
        """Return the cases that count for these labels, whether or not they go to review."""
        return self.where(lambda case: case.counts(labels, family, loss))

    def curves(self, labels: Sequence[Label], family: SetFamily, loss: Loss) -> list[LossCurve]:
        """Return one loss curve for each subject that counts, over all its cases and ``labels``."""
        rows = [(case.id, curve) for case in self for curve in case.curves(labels, family, loss)]
        merged = []
        for subject_rows in group_by_subject(rows, lambda row: row[0]):
            curves = [curve for _, curve in subject_rows]
            merged.append(curves[0] if len(curves) == 1 else loss.merge(curves))
        return merged

    def measurements(self, label: str, quantity: Quantity) -> list[tuple[CaseId, Measurement]]:
        """Return a label's measurement in each case that counts, whether or not it is reviewed."""
        return [
            (case.id, case.labels[label].measurements[quantity])
            for case in self
            if label in case.labels and quantity in case.labels[label].measurements
        ]

    def measurements_for(
        self, entry: LabelMargin, quantity: Quantity
    ) -> list[tuple[CaseId, Measurement]]:
        """Return the measurements of an entry's label, in the cases of its group."""
        return self.in_group(entry.group).measurements(entry.label.name, quantity)

    def abstain(
        self, labels: Sequence[Label], family: SetFamily, guarantee: Guarantee
    ) -> tuple[Scores, ReviewLimit | None]:
        """Find the limit for review, and return the cases below it with that limit.

        The cases that count set the limit. Without review, all cases are returned, with None.
        """
        if guarantee.review is None:
            return self, None
        counting = self.counting(labels, family, guarantee.loss)
        review = ReviewLimit.of([case.uncertainty(labels) for case in counting], guarantee.review)
        return self.where(lambda case: review.accepts(case.uncertainty(labels))), review

    def accepted_by(self, calibration: Calibration, entry: LabelMargin) -> Scores:
        """Return the cases of an entry's group that it does not send to review."""
        in_group = self.in_group(entry.group)
        return in_group.where(lambda case: case.is_accepted(calibration, entry))

    def guaranteed_by(self, calibration: Calibration, entry: LabelMargin) -> Scores:
        """Return the cases that an entry's guarantee is about: they count, and are accepted."""
        counting = self.counting([entry.label], calibration.family, calibration.terms.loss)
        return counting.accepted_by(calibration, entry)

    def lesions(self, label: str, family: SetFamily, loss: Loss) -> LesionCount | None:
        """Return the total of a label's lesions, or None if the loss is about the whole truth.

        A subject counts once, whatever the guarantee, since the bound needs independent units.
        """
        if loss.scope == WHOLE_TRUTH:
            return None
        counts = []
        for cases in self.by_subject():
            counts.append([count for case in cases if (count := case.lesions(label, family, loss))])
        return LesionCount.total(counts)
