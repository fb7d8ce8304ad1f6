"""A study's second pass over the cases: measuring each set at the margins that the runs found.

Scores alone give the coverage, but a set's size takes the masks. So all the margins that a case is
tested at are collected first, and the case is read only once more.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.scores import CaseScores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import Loss
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import CaseId, ManifestRow
from monai_consema.errors import CaseError
from monai_consema.evaluation.no_margin_baseline import loss_without_margin
from monai_consema.evaluation.outcomes import MeasuredSet
from monai_consema.inference.prediction_sets import SetSizes, set_sizes
from monai_consema.parallel import Executor
from monai_consema.studies.candidates import Candidate
from monai_consema.studies.splits import Split


class _Growth(NamedTuple):
    """One way in which a case is grown."""

    with_members: bool
    label: Label
    family: SetFamily


@dataclass
class _Request:
    """What to measure of one case: its sets at these margins, and these losses without one."""

    margins: dict[_Growth, set[float]] = field(default_factory=lambda: defaultdict(set))
    losses: dict[_Growth, set[Loss]] = field(default_factory=lambda: defaultdict(set))


@dataclass
class _Answer:
    """What was measured of one case."""

    sizes: dict[tuple[_Growth, float], SetSizes] = field(default_factory=dict)
    bare_losses: dict[tuple[_Growth, Loss], float] = field(default_factory=dict)


@dataclass(frozen=True)
class MeasuredSets:
    """The sets of every test case, in every run of a study."""

    by_case: dict[CaseId, _Answer]

    def look_up(
        self, candidate: Candidate, case: CaseScores, entry: LabelMargin, family: SetFamily
    ) -> MeasuredSet:
        """Return the set that an entry's margin makes of a case."""
        growth, answer = _Growth(candidate.with_members, entry.label, family), self.by_case[case.id]
        bare_loss = answer.bare_losses[growth, candidate.settings.guarantee.loss]
        return MeasuredSet(entry.margin, answer.sizes[growth, entry.margin], bare_loss)


def measure_sets(
    fitted: Sequence[tuple[Candidate, list[Split]]],
    rows: Sequence[ManifestRow],
    plan: ReadPlan,
    executor: Executor,
) -> MeasuredSets:
    """Read each test case again, and measure all the sets that any run gives it."""
    requests = _requests(fitted)
    row_of = {row.id: row for row in rows}
    items = [(row_of[case], request) for case, request in requests.items()]
    answers, problems = executor.run(
        "Growing", partial(_measure_case, plan), [row for row, _ in items], items=items
    )
    if problems:
        raise CaseError.listing(problems)
    return MeasuredSets(dict(zip(requests, answers, strict=True)))


def _requests(fitted: Sequence[tuple[Candidate, list[Split]]]) -> dict[CaseId, _Request]:
    """Collect what each test case is asked for, over all candidates and runs."""
    requests: dict[CaseId, _Request] = defaultdict(_Request)
    checksums: dict[CaseId, int] = {}
    for candidate, splits in fitted:
        for split in splits:
            for case, entry in split.trials():
                if checksums.setdefault(case.id, case.truth_checksum) != case.truth_checksum:
                    raise CaseError(
                        "several cases have the same name, so they cannot be read again"
                    )
                growth = _Growth(candidate.with_members, entry.label, split.calibration.family)
                request = requests[case.id]
                request.margins[growth].add(entry.margin)
                request.losses[growth].add(candidate.settings.guarantee.loss)
    return requests


def _measure_case(plan: ReadPlan, item: tuple[ManifestRow, _Request]) -> _Answer:
    """Load one case and answer its request. This is the task that a worker runs."""
    row, request = item
    loaded, answer = load_case(row, plan), _Answer()
    # The families of one label share a prediction, and with it the distances that it has cached.
    ordered = sorted(request.margins, key=lambda growth: (growth.with_members, growth.label.name))
    by_prediction = itertools.groupby(ordered, lambda growth: (growth.with_members, growth.label))
    for (with_members, label), growths in by_prediction:
        case = loaded if with_members else replace(loaded, ensemble=None)
        prediction = case.prediction(label)
        for growth in growths:
            margins, losses = sorted(request.margins[growth]), request.losses[growth]
            sides = max((loss.sides for loss in losses), key=len)
            sizes = set_sizes(growth.family, prediction, margins, sides, roughly=True)
            for margin, size in zip(margins, sizes, strict=True):
                answer.sizes[growth, margin] = size
            for loss in losses:
                bare_loss = loss_without_margin(loss, growth.family, prediction, case)
                answer.bare_losses[growth, loss] = bare_loss
    return answer
