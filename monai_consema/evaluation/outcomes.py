"""How prediction sets did on labelled cases: the outcome of each, and their means."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.scores import CaseScores
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.dataset.grouping import group_by_subject
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.confidence_bounds import subject_means
from monai_consema.inference.prediction_sets import SetSizes


class MeasuredSet(NamedTuple):
    """The sizes of one label's sets at a margin, and its loss without a margin.

    They are measured on the masks, since the scores do not hold them.
    """

    margin: float
    sizes: SetSizes
    loss_without_margin: float


@dataclass(frozen=True, slots=True)
class Outcome:
    """How the set did, for one label of one case that the guarantee is about."""

    id: CaseId
    label: str
    margin: float
    score: float
    #: The guarantee's own loss: 0 or 1, or under risk control the missed share.
    loss: float
    loss_without_margin: float
    truth_size: int
    prediction_size: int
    #: Of the outer set or, where there is none, of the core.
    set_size: int
    core_size: int | None
    #: In mL or mm^2; None without spacing.
    voxel_size: float | None
    image_size: int

    @classmethod
    def of(
        cls, calibration: Calibration, case: CaseScores, label: str, measured: MeasuredSet
    ) -> Outcome:
        """Read the outcome off a case's loss curve, at the margin of its set."""
        score = case.labels[label]
        curve = score.curves[calibration.family, calibration.terms.loss]
        return cls(
            id=case.id,
            label=label,
            margin=measured.margin,
            score=curve.score,
            loss=curve.at(calibration.family.limit(measured.margin)),
            loss_without_margin=measured.loss_without_margin,
            truth_size=score.truth_size,
            prediction_size=score.prediction_size,
            set_size=measured.sizes.first,
            core_size=measured.sizes.core,
            voxel_size=case.grid.voxel_size,
            image_size=case.grid.size,
        )


@dataclass(frozen=True)
class Summary:
    """Means over outcomes; NaN where there are none."""

    #: Cases, or subjects where those are the unit.
    n: int
    #: Each subject weighs the same in these two, however many cases it has.
    coverage: float
    coverage_without_margin: float
    #: The set's size over the prediction's, and the voxels that it adds.
    stretch: float
    added: float
    margin: float
    empty_predictions: int
    core_share: float
    #: How many of the ``n`` are of different subjects.
    independent: int
    #: As ``added``, in mL or mm^2; NaN unless every case has a spacing.
    added_volume: float = math.nan
    #: The share of the image that the set takes.
    kept_share: float = math.nan


def average(values: Iterable[float]) -> float:
    """Return the mean, or NaN if there are no values."""
    listed = list(values)
    return fmean(listed) if listed else math.nan


def per_unit(
    outcomes: Iterable[Outcome], guarantee: Guarantee, value: Callable[[Outcome], float]
) -> list[tuple[CaseId, float]]:
    """Return one value for each case or, if the guarantee is for subjects, for each subject.

    Outcomes merge as in calibration: by their mean under risk control, and otherwise by the worst.
    """
    if guarantee.by_subject:
        units = group_by_subject(outcomes, lambda outcome: outcome.id)
    else:
        by_case = defaultdict(list)
        for outcome in outcomes:
            by_case[outcome.id].append(outcome)
        units = list(by_case.values())
    merge = fmean if guarantee.controls_risk else max
    return [(unit[0].id, merge(map(value, unit))) for unit in units]


def hardest_first(outcomes: Iterable[Outcome]) -> list[Outcome]:
    """Sort outcomes by their loss, and then by the margin that they needed."""
    return sorted(outcomes, key=lambda outcome: (-outcome.loss, -outcome.score))


def summarise(outcomes: Sequence[Outcome], guarantee: Guarantee) -> Summary:
    """Return the coverage and the mean set sizes of some outcomes."""
    losses = per_unit(outcomes, guarantee, lambda outcome: outcome.loss)
    bare_losses = per_unit(outcomes, guarantee, lambda outcome: outcome.loss_without_margin)
    of_subjects = subject_means(losses)
    predicted = [outcome for outcome in outcomes if outcome.prediction_size]
    margins = {outcome.margin for outcome in outcomes}
    return Summary(
        n=len(losses),
        coverage=average(1 - loss for loss in of_subjects),
        coverage_without_margin=average(1 - loss for loss in subject_means(bare_losses)),
        stretch=average(o.set_size / o.prediction_size for o in predicted),
        added=average(o.set_size - o.prediction_size for o in outcomes),
        margin=margins.pop() if len(margins) == 1 else average(o.margin for o in outcomes),
        independent=len(of_subjects),
        added_volume=average(
            (o.set_size - o.prediction_size) * (o.voxel_size or math.nan) for o in outcomes
        ),
        kept_share=average(o.set_size / o.image_size for o in outcomes),
        empty_predictions=len(outcomes) - len(predicted),
        core_share=average(
            o.core_size / o.prediction_size for o in predicted if o.core_size is not None
        ),
    )
