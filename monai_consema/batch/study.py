"""The paper's protocol: calibrate on a random half, test on the other, many times over."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import stdev
from typing import TYPE_CHECKING, Any

import numpy as np

from monai_consema.batch.calibrate import measure_case
from monai_consema.batch.executors import Executor
from monai_consema.batch.preparation import Prepared, prepare
from monai_consema.calibration.admission import admit
from monai_consema.calibration.cohort import by_group, unit_of
from monai_consema.calibration.margins import fit_margins
from monai_consema.calibration.measurement import Measurement
from monai_consema.calibration.options import DEFAULTS, Options, parse_option, parse_options
from monai_consema.calibration.record import CalibrationRecord, LabelMargin
from monai_consema.calibration.sets import set_sizes
from monai_consema.calibration.settings import Settings, make_settings
from monai_consema.conformal.case import CaseId
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.losses import Loss
from monai_consema.conformal.promise import Promise
from monai_consema.errors import (
    CaseError,
    SettingsError,
    TooFewCasesError,
    collecting_warnings,
    warn,
)
from monai_consema.evaluation.baseline import loss_without_margin
from monai_consema.evaluation.metrics import Outcome, Summary, average, summarise
from monai_consema.evaluation.results import JOINT
from monai_consema.io.finding.given_pairs import identified
from monai_consema.io.loading import load_case
from monai_consema.io.pairing import CaseFiles, CaseList
from monai_consema.masks.labels import Label

if TYPE_CHECKING:
    from typing_extensions import Unpack

PAPER_ALPHAS, PAPER_TAUS, PAPER_RUNS = (0.1, 0.05), (0.9, 0.99, 0.999), 36

#: For one case: the margins at which each label's set is to be sized, by family.
Request = dict[tuple[Label, Family], set[float]]


@dataclass(frozen=True)
class _Run:
    record: CalibrationRecord
    test: list[Measurement]

    def trials(self) -> Iterator[tuple[Measurement, LabelMargin]]:
        for entry, case in itertools.product(self.record.entries, self.test):
            measured = case.labels.get(entry.label.name)
            if entry.group == case.id.group and measured and measured.curves:
                yield case, entry


@dataclass(frozen=True)
class _Sized:
    sizes: dict[tuple[Label, Family, float], tuple[int, int | None]]
    bare_losses: dict[tuple[Label, Loss], float]


def study(
    pairs: Iterable[tuple[Any, Any]],
    *,
    alpha: float | Sequence[float] | None = None,
    tau: float | Sequence[float] | None = None,
    runs: int = PAPER_RUNS,
    element: Any = DEFAULTS["element"],
    labels: Any = None,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    **options: Unpack[Options],
) -> list[dict[str, Any]]:
    """Shuffle and halve the cases ``runs`` times, and average what each half shows of the other.

    ``alpha`` and ``tau`` may be lists, and default to the paper's. ``seed`` sets the splits. The
    other arguments are those of :func:`calibrate`.

    Returns:
        One row per label, alpha and tau, with the columns of ``monai-consema study --csv``.
    """
    settings = make_settings(
        element=element, labels=labels, spacing=spacing, by_subject=subjects is not None, **options
    )
    listed = CaseList(list(identified(pairs, subjects, groups)))
    seed = parse_options(options)["seed"]
    prepared = prepare(
        listed, settings.reading, skip_bad_cases=settings.skip_bad_cases, allow_unlabelled=False
    )
    return study_files(prepared, settings, Executor(), alphas=alpha, taus=tau, runs=runs, seed=seed)


def study_files(
    prepared: Prepared,
    settings: Settings,
    executor: Executor,
    *,
    alphas: Any,
    taus: Any,
    runs: int,
    seed: int,
) -> list[dict[str, Any]]:
    """Read each case once for its scores, and once more for its sets at the margins that arose."""
    if runs < 1:
        raise SettingsError(f"runs must be 1 or more, not {runs}")
    settings = replace(settings, reading=prepared.survey.reading)
    losses = list(
        dict.fromkeys(promise.loss for promise in _promises(settings.promise, alphas, taus))
    )
    task = partial(measure_case, settings, losses=losses)
    measurements, problems = executor.run("Scoring", task, prepared.survey.cases)
    cases, labels, settings = admit(measurements, [*prepared.problems, *problems], settings)
    promises = _promises(settings.promise, alphas, taus)

    splits = list(_halves(cases, runs, seed))
    fitted: dict[Promise, list[_Run]] = {}
    for promise in promises:
        try:
            fitted[promise] = _fit_runs(splits, labels, replace(settings, promise=promise))
        except TooFewCasesError as error:
            message = f"half of the {len(cases)} cases is too few to calibrate on: {error}"
            if alphas is not None or not fitted:
                raise TooFewCasesError(message) from None
            warn(message)

    requests: dict[int, Request] = defaultdict(lambda: defaultdict(set))
    for run in itertools.chain(*fitted.values()):
        for case, entry in run.trials():
            requests[id(case)][entry.label, run.record.family].add(entry.margin)
    by_id = {files.id: files for files in prepared.survey.cases}
    if len(by_id) < len(cases):
        raise CaseError("several cases have the same name, so they cannot be read again")
    files = [by_id[case.id] for case in cases]
    items = [(file, dict(requests[id(case)])) for file, case in zip(files, cases, strict=True)]
    sized, problems = executor.run("Growing", partial(_size, settings, losses), files, items=items)
    if problems:
        raise CaseError.listing(problems)
    by_case = {case.id: sizes for case, sizes in zip(cases, sized, strict=True)}
    rows = [row for promise in fitted for row in _rows(promise, fitted[promise], by_case)]
    order = [JOINT, *(label.name for label in labels)]
    return sorted(rows, key=lambda row: (row.get("group", ""), order.index(row["label"])))


def _promises(base: Promise, alphas: Any, taus: Any) -> list[Promise]:
    # Risk control has no tau.
    default_taus = (base.tau,) if base.risk else PAPER_TAUS
    grid = itertools.product(
        PAPER_ALPHAS if alphas is None else np.atleast_1d(alphas),
        default_taus if taus is None else np.atleast_1d(taus),
    )
    return list(
        dict.fromkeys(
            replace(base, alpha=parse_option("alpha", alpha), tau=parse_option("tau", tau))
            for alpha, tau in grid
        )
    )


def _halves(
    cases: Sequence[Measurement], runs: int, seed: int
) -> Iterator[tuple[list[Measurement], list[Measurement]]]:
    """Each group is halved, and a subject's cases stay together."""
    rng = np.random.default_rng(seed)
    groups = [list(dict.fromkeys(map(unit_of, members))) for members in by_group(cases).values()]
    for _ in range(runs):
        calibrating: dict[object, bool] = {}
        for units in groups:
            for unit, place in zip(units, np.argsort(rng.permutation(len(units))), strict=True):
                calibrating.setdefault(unit, bool(place < len(units) // 2))
        yield (
            [case for case in cases if calibrating[unit_of(case)]],
            [case for case in cases if not calibrating[unit_of(case)]],
        )


def _fit_runs(
    splits: Sequence[tuple[list[Measurement], list[Measurement]]],
    labels: Sequence[Label],
    settings: Settings,
) -> list[_Run]:
    settings.promise.rule.require(len(splits[0][0]))
    with collecting_warnings() as messages:
        runs = [_Run(fit_margins(half, labels, settings), other) for half, other in splits]
    if messages:
        promise = settings.promise
        warn(f"in some runs at alpha = {promise.alpha:g} and tau = {promise.tau:g}, {messages[0]}")
    return runs


def _size(settings: Settings, losses: Sequence[Loss], item: tuple[CaseFiles, Request]) -> _Sized:
    files, request = item
    case = load_case(files, settings.reading)
    result = _Sized({}, {})
    for (label, family), wanted in request.items():
        margins = sorted(wanted)
        sizes = set_sizes(family, case.prediction(label), margins, losses[0].sides, roughly=True)
        result.sizes.update(zip([(label, family, m) for m in margins], sizes, strict=True))
        for loss in losses:
            result.bare_losses[label, loss] = loss_without_margin(loss, case, label)
    return result


def _rows(
    promise: Promise, runs: Sequence[_Run], sized: dict[CaseId, _Sized]
) -> Iterator[dict[str, Any]]:
    loss = promise.loss
    summaries: dict[tuple[str | None, str], list[Summary]] = defaultdict(list)
    for run in runs:
        outcomes = defaultdict(list)
        family = run.record.family
        for case, entry in run.trials():
            outcome = Outcome.of(
                case,
                entry.label.name,
                family,
                loss,
                entry.margin,
                bare_loss=sized[case.id].bare_losses[entry.label, loss],
                sizes=sized[case.id].sizes[entry.label, family, entry.margin],
            )
            for name in [entry.label.name, *[JOINT] * promise.joint]:
                outcomes[entry.group, name].append(outcome)
        for key, listed in outcomes.items():
            summaries[key].append(summarise(listed, promise))

    chosen = Counter(run.record.family for run in runs)
    for (group, label), listed_runs in summaries.items():
        row: dict[str, Any] = {"label": label, "alpha": promise.alpha, "tau": promise.tau}
        measures = ("coverage", "stretch", "added", "margin")
        columns = {name: [getattr(summary, name) for summary in listed_runs] for name in measures}
        if len(chosen) > 1:
            # Margins of different families have different units, and no mean.
            columns["margin"] = []
        columns = {
            name: [v for v in values if not math.isnan(v)] for name, values in columns.items()
        }
        row |= {name: average(values) for name, values in columns.items()}
        row |= {f"{name}_sd": _deviation(values) for name, values in columns.items()}
        row["coverage_without_margin"] = average(s.coverage_without_margin for s in listed_runs)
        if promise.side != "outer":
            row["core_share"] = average(summary.core_share for summary in listed_runs)
        row["unit"] = runs[0].record.unit if len(chosen) == 1 else ""
        row["family"] = "; ".join(
            family.short_name + f" ({count})" * (len(chosen) > 1)
            for family, count in chosen.most_common()
        )
        row["runs"] = len(listed_runs)
        yield row if group is None else row | {"group": group}


def _deviation(values: Sequence[float]) -> float:
    return stdev(values) if len(values) > 1 and all(map(math.isfinite, values)) else math.nan
