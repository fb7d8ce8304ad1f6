"""Whether a margin is too large to use, and what the cases that set it have in common."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import median_low
from typing import TYPE_CHECKING

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import CaseScores, counts, is_accepted
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import Loss, LossInputs
from monai_consema.data.case import Case
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.errors import collecting_warnings
from monai_consema.morphology.element import TOLERANCE
from monai_consema.parallel import Executor

if TYPE_CHECKING:
    pass

EMPTY, MISSED_PARTS, OUTLINE = "empty", "missed parts", "outline"
#: A margin dwarfs the usual case beyond this many median scores, and this share of the radius.
_MEDIANS, _RADII = 4, 0.5

#: Gives ``found_scores`` for some labels of each of some cases, by name.
Rescore = Callable[
    [Mapping[str, Sequence[Label]], SetFamily, Loss], Mapping[str, Mapping[str, float]]
]


@dataclass(frozen=True)
class Diagnosis:
    entry: LabelMargin
    #: In the margin's unit; NaN under risk control, where a case has no one score.
    median_score: float
    #: Of a ball as large as the median prediction.
    radius: float
    radius_unit: str
    #: The cases that set the margin, counted by cause. Empty unless the margin is too large.
    causes: Mapping[str, int]


def diagnose(
    calibration: Calibration, cases: Sequence[CaseScores], rescore: Rescore
) -> list[Diagnosis]:
    family, guarantee = calibration.family, calibration.terms
    key = family, guarantee.loss
    in_mm = calibration.spacing_range is not None and not family.whole_margins
    found, hard = [], []
    for entry in calibration.entries:
        name = entry.label.name
        own = [
            case
            for case in cases
            if case.id.group == entry.group
            and counts(case, [entry.label], *key)
            and is_accepted(case, calibration, entry)
        ]
        predicted = [case for case in own if case.labels[name].prediction_size]
        radius = _median(_radius(case, name, in_mm) for case in predicted)
        reach = entry.margin * _median(case.labels[name].scales[family] for case in predicted)
        usual = math.nan if guarantee.risk else _median(entry.scores)
        dwarfs = family.takes_everything(entry.margin) or (
            reach > max(_RADII * radius * (1 + guarantee.risk), 2)
            and not entry.margin <= _MEDIANS * usual
        )
        curves = ((case, case.labels[name].curves[key]) for case in own if dwarfs)
        hard.append(
            [
                case
                for case, curve in curves
                if (
                    curve.at(family.limit(entry.margin)) > guarantee.alpha
                    or curve.score == math.inf
                    if guarantee.risk
                    else curve.score >= entry.margin * (1 - TOLERANCE)
                )
            ]
        )
        found.append(
            Diagnosis(
                entry,
                usual,
                radius,
                "mm" if in_mm else ("px", "voxels")[family.whole_margins or calibration.ndim == 3],
                {},
            )
        )

    may_miss = "outer" in guarantee.loss.sides and not guarantee.found_lesions
    wanted = defaultdict(list)
    for entry, listed in zip(calibration.entries, hard, strict=True):
        for case in listed:
            if case.labels[entry.label.name].prediction_size:
                wanted[case.id.name].append(entry.label)
    again = (
        rescore(wanted, family, replace(guarantee, found_lesions=True).loss)
        if may_miss and wanted
        else {}
    )

    def cause(case: CaseScores, label: str) -> str:
        measured = case.labels[label]
        if not measured.prediction_size:
            return EMPTY
        without_missed = again.get(case.id.name, {}).get(label, math.inf)
        return MISSED_PARTS if without_missed < measured.curves[key].score / 2 else OUTLINE

    return [
        replace(
            diagnosis, causes=Counter(cause(case, diagnosis.entry.label.name) for case in listed)
        )
        for diagnosis, listed in zip(found, hard, strict=True)
    ]


def found_scores(
    case: Case, labels: Sequence[Label], family: SetFamily, loss: Loss
) -> dict[str, float]:
    """For each label that has a missed lesion, the score of the found ones."""
    assert case.truth is not None
    scores = {}
    for label in labels:
        prediction, truth = case.prediction(label), case.truth.mask(label)
        selection = loss.scope.select(family, prediction, truth)
        if selection.largest_missed:
            evidence = LossInputs(
                family, prediction, truth, [loss], target=selection.target, ignored=case.ignored
            )
            scores[label.name] = loss.curve(evidence).score if selection.target.count else -math.inf
    return scores


def _radius(case: CaseScores, label: str, in_mm: bool) -> float:
    size = case.labels[label].prediction_size * math.prod(case.grid.spacing or () if in_mm else ())
    return float(
        (size / (math.pi if case.grid.ndim == 2 else 4 / 3 * math.pi)) ** (1 / case.grid.ndim)
    )


def _median(values: Iterable[float]) -> float:
    listed = list(values)
    return median_low(listed) if listed else math.nan


def rescore_found(
    table: Manifest,
    executor: Executor,
    wanted: Mapping[str, Sequence[Label]],
    family: SetFamily,
    loss: Loss,
) -> dict[str, dict[str, float]]:
    """Reads these labels of these cases again. What reading has to say was said the first time."""
    rows = [row for row in table.cases if row.id.name in wanted]
    task = partial(_found_scores, table.plan, wanted, family, loss)
    with collecting_warnings():
        return dict(executor.run("Looking at the hardest", task, rows)[0])


def _found_scores(
    plan: ReadPlan,
    wanted: Mapping[str, Sequence[Label]],
    family: SetFamily,
    loss: Loss,
    row: ManifestRow,
) -> tuple[str, dict[str, float]]:
    labels = tuple(wanted[row.id.name])
    if all(label.segments for label in labels):
        plan = plan.only_for(labels)
    return row.id.name, found_scores(load_case(row, plan), labels, family, loss)
