"""Whether a margin is too large to use, and what the cases that set it have in common."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import median_low

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import Loss, LossInputs
from monai_consema.data.case import Case
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.errors import collecting_warnings
from monai_consema.morphology.ball import equivalent_radius
from monai_consema.morphology.element import TOLERANCE
from monai_consema.parallel import Executor

EMPTY, MISSED_PARTS, OUTLINE = "empty", "missed parts", "outline"
#: A margin dwarfs the usual case beyond this many median scores, and this share of the radius.
_MEDIANS, _RADII = 4, 0.5

#: Gives ``found_scores`` for some labels of each of some cases, by name.
Rescore = Callable[
    [Mapping[str, Sequence[Label]], SetFamily, Loss], Mapping[str, Mapping[str, float]]
]


@dataclass(frozen=True)
class Diagnosis:
    """How one margin compares with the usual case, and why it is too large, if it is."""

    entry: LabelMargin
    #: In the margin's unit; NaN under risk control, where a case has no one score.
    median_score: float
    #: Of a ball as large as the median prediction.
    radius: float
    radius_unit: str
    #: The cases that set the margin, counted by cause. Empty unless the margin is too large.
    causes: Mapping[str, int]


def diagnose(calibration: Calibration, cases: Scores, rescore: Rescore) -> list[Diagnosis]:
    """Return a diagnosis for each entry of a calibration, from the cases that it was fitted on."""
    diagnoses, hard_cases = [], []
    for entry in calibration.entries:
        counting = cases.guaranteed_by(calibration, entry)
        diagnosis, is_too_large = _compare_with_usual_case(calibration, entry, counting)
        diagnoses.append(diagnosis)
        hard_cases.append(_cases_at_margin(calibration, entry, counting) if is_too_large else [])

    without_missed = _scores_without_missed_lesions(calibration, hard_cases, rescore)
    key = calibration.family, calibration.terms.loss

    def cause(case: CaseScores, label: str) -> str:
        score = case.labels[label]
        if not score.prediction_size:
            return EMPTY
        of_found = without_missed.get(case.id.name, {}).get(label, math.inf)
        return MISSED_PARTS if of_found < score.curves[key].score / 2 else OUTLINE

    return [
        replace(diagnosis, causes=Counter(cause(case, diagnosis.entry.label.name) for case in hard))
        for diagnosis, hard in zip(diagnoses, hard_cases, strict=True)
    ]


def _compare_with_usual_case(
    calibration: Calibration, entry: LabelMargin, cases: Scores
) -> tuple[Diagnosis, bool]:
    """Return a diagnosis without causes, and whether the margin is too large to use.

    For example, 80 mm is too large where the median case needs 10 mm and has a radius of 20 mm: it
    is over four median scores, and over half the radius.
    """
    family, risk, name = calibration.family, calibration.terms.controls_risk, entry.label.name
    in_mm = calibration.spacing_range is not None and not family.whole_margins
    if in_mm:
        unit = "mm"
    elif family.whole_margins or calibration.ndim == 3:
        unit = "voxels"
    else:
        unit = "px"

    predicted = cases.where(lambda case: case.labels[name].prediction_size)
    radius = _median(_radius(case, name, in_mm) for case in predicted)
    reach = entry.margin * _median(score.scales[family] for score in predicted.of_label(name))
    if risk:
        # There is no median score to compare with, so the radius has to say more.
        median_score, usable_reach = math.nan, 2 * _RADII * radius
    else:
        median_score, usable_reach = _median(entry.scores), _RADII * radius
    is_usual = entry.margin <= _MEDIANS * median_score
    is_too_large = family.takes_everything(entry.margin) or (
        reach > max(usable_reach, 2) and not is_usual
    )
    if calibration.instances:
        # A matched instance is mostly predicted already, and no remedy works with instances.
        is_too_large = False
    return Diagnosis(entry, median_score, radius, unit, {}), is_too_large


def _cases_at_margin(
    calibration: Calibration, entry: LabelMargin, cases: Scores
) -> list[CaseScores]:
    """Return the cases that set the margin, since they need all of it, or more."""
    family, guarantee = calibration.family, calibration.terms
    hard = []
    for case in cases:
        curve = case.labels[entry.label.name].curves[family, guarantee.loss]
        if guarantee.risk:
            missed_share = curve.at(family.limit(entry.margin))
            is_hard = missed_share > guarantee.alpha or curve.score == math.inf
        else:
            is_hard = curve.score >= entry.margin * (1 - TOLERANCE)
        if is_hard:
            hard.append(case)
    return hard


def _scores_without_missed_lesions(
    calibration: Calibration, hard_cases: Sequence[Sequence[CaseScores]], rescore: Rescore
) -> Mapping[str, Mapping[str, float]]:
    """Score each entry's hard cases again, on only the lesions that the model found."""
    guarantee = calibration.terms
    wanted = defaultdict(list)
    for entry, cases in zip(calibration.entries, hard_cases, strict=True):
        for case in cases:
            if case.labels[entry.label.name].prediction_size:
                wanted[case.id.name].append(entry.label)
    may_miss = "outer" in guarantee.loss.sides and not guarantee.found_lesions
    if not (may_miss and wanted):
        return {}
    return rescore(wanted, calibration.family, replace(guarantee, found_lesions=True).loss)


def found_scores(
    case: Case, labels: Sequence[Label], family: SetFamily, loss: Loss
) -> dict[str, float]:
    """Return the score of the found lesions, for each label that also has a missed one."""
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
    """Return the radius of a ball or disc as large as the prediction, or its mean instance."""
    score = case.labels[label]
    size: float = score.prediction_size
    if score.instances:
        size /= score.instances.predicted
    if in_mm:
        size *= math.prod(case.grid.spacing or ())
    return equivalent_radius(size, case.grid.ndim)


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
    """Read these labels of these cases again, and return their ``found_scores``.

    Warnings are dropped, since the first reading gave them all.
    """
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
    return row.id.name, found_scores(load_case(row, plan.only_for(labels)), labels, family, loss)
