"""How calibrated sets did on labelled cases."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean

from monai_consema.calibration.scores import CaseScores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.losses import Loss
from monai_consema.dataset.manifest import CaseId
from monai_consema.evaluation.confidence_bounds import subject_means


@dataclass(frozen=True, slots=True)
class Outcome:
    """One label of one case, for which the promise applies."""

    id: CaseId
    label: str
    margin: float
    score: float
    #: The promise's own loss: 0 or 1, or under risk control the missed share.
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
        cls,
        case: CaseScores,
        label: str,
        family: SetFamily,
        loss: Loss,
        margin: float,
        *,
        bare_loss: float,
        sizes: tuple[int, int | None],
    ) -> Outcome:
        measured = case.labels[label]
        curve = measured.curves[family, loss]
        return cls(
            id=case.id,
            label=label,
            margin=margin,
            score=curve.score,
            loss=curve.at(family.limit(margin)),
            loss_without_margin=bare_loss,
            truth_size=measured.truth_size,
            prediction_size=measured.prediction_size,
            set_size=sizes[0],
            core_size=sizes[1],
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
    listed = list(values)
    return fmean(listed) if listed else math.nan


def per_unit(
    outcomes: Iterable[Outcome], guarantee: Guarantee, value: Callable[[Outcome], float]
) -> list[tuple[CaseId, float]]:
    """One value for each case or subject, merged over its outcomes as in calibration."""
    units = defaultdict(list)
    for outcome in outcomes:
        by_subject = guarantee.by_subject and outcome.id.subject is not None
        units[outcome.id.subject if by_subject else outcome.id].append(outcome)
    merge = fmean if guarantee.risk else max
    return [(own[0].id, merge(map(value, own))) for own in units.values()]


def hardest_first(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: (-outcome.loss, -outcome.score))


def summarise(outcomes: Sequence[Outcome], guarantee: Guarantee) -> Summary:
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
