"""The paper's protocol: calibrate on a random half, test on the other, many times over."""

from __future__ import annotations

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from monai_consema.calibration.calibrate import calibrate, cases_that_count
from monai_consema.calibration.cohort_checks import validate_cohort
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.fitting import fit_margins
from monai_consema.calibration.scores import CaseScores
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import Loss
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.headers import read_and_check_headers
from monai_consema.dataset.manifest import CaseId, Manifest, ManifestRow
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import (
    CaseError,
    SettingsError,
    TooFewCasesError,
    collecting_warnings,
    warn,
)
from monai_consema.evaluation.baseline import loss_without_margin
from monai_consema.evaluation.results import JOINT
from monai_consema.inference.prediction_sets import set_sizes
from monai_consema.options.declarations import DEFAULTS, Options, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options, warn_of_no_effect
from monai_consema.options.settings import Settings, settings_from
from monai_consema.parallel import Executor
from monai_consema.studies.candidates import Candidate, at_levels, for_comparison
from monai_consema.studies.splits import Split, mean_rows, random_halves

if TYPE_CHECKING:
    from typing_extensions import Unpack

PAPER_RUNS = 36

#: With or without the members, a label, and a family.
_Growth = tuple[bool, Label, SetFamily]


@dataclass
class _Request:
    """For one case: the margins at which each set is sized, and the losses of its baseline."""

    margins: dict[_Growth, set[float]] = field(default_factory=dict)
    losses: dict[_Growth, set[Loss]] = field(default_factory=dict)


@dataclass(frozen=True)
class _Sized:
    sizes: dict[tuple[_Growth, float], tuple[int, int | None]]
    bare_losses: dict[tuple[_Growth, Loss], float]


@described(calibrate, options=in_help_order(Options))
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
    folds: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | None = None,
    compare: bool = False,
    **options: Unpack[Options],
) -> list[dict[str, Any]]:
    """See what settings would give, by calibrating on random halves of cases.

    Each run calibrates on one half and tests on the other, and the runs are
    averaged. If you choose settings by it, calibrate on other cases.

    Example:
        >>> from monai_consema import study
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 20
        >>> rows = study(pairs, alpha=0.1, tau=[0.5, 0.99], runs=2)
        >>> [(row["tau"], row["margin"], row["coverage"]) for row in rows]
        [(0.5, 1.0, 1.0), (0.99, 2.0, 1.0)]

    Args:
        alpha: the share of new cases in which the grown mask may fall short, or a list of shares
            (default: 0.1 and 0.05; with ``compare``, 0.1).
        tau: the share of the true structure that a grown mask must cover, or a list of shares
            (default: 0.9, 0.99 and 0.999; with ``compare``, 0.99).
        runs: how many random halves to average.
        compare: try every family and promise that the input allows. Each row then has the ``flags``
            that give it.
        fold: for predictions from a cross-validation: the one fold to study.

    Returns:
        The rows of ``monai-consema study --csv``, a dict for each ``label``,
        ``alpha`` and ``tau``. Among its means are the ``margin``, the
        ``coverage`` (the share of test cases in which the promise held), the
        ``stretch`` (the ratio of grown to predicted volume) and the ``added``
        voxels, each with its standard deviation, as in ``margin_sd``.
    """
    values = parse_options(element=element, labels=labels, spacing=spacing, **options)
    settings = settings_from(
        values,
        by_subject=subjects is not None,
        has_members=members is not None,
        has_doubts=doubt is not None and not compare,
        also_used=("seed",),
    )
    who: dict[str, Any] = {
        "subject": subjects,
        "group": groups,
        "fold": folds,
        "members": members,
        "doubt": doubt,
    }
    rows = rows_of_pairs(pairs, settings.plan, images=images, **who)
    table = read_and_check_headers(of_chosen_fold(Manifest([*rows]), settings.plan), settings.plan)
    seed = values["seed"]
    return study_manifest(
        table, settings, Executor(), alphas=alpha, taus=tau, runs=runs, seed=seed, compare=compare
    )[0]


def study_manifest(
    table: Manifest,
    settings: Settings,
    executor: Executor,
    *,
    alphas: Any,
    taus: Any,
    runs: int,
    seed: int,
    compare: bool = False,
) -> tuple[list[dict[str, Any]], list[CaseScores]]:
    """Read each case once for its scores, and once more for its sets at the margins that arose."""
    if runs < 1:
        raise SettingsError(f"runs must be 1 or more, not {runs}")
    if settings.guarantee.all_folds:
        raise SettingsError(
            "a study cannot test fold 'all', whose sets need every fold's mask of a case that none "
            "was trained on. Study one fold, or evaluate on held-out cases"
        )
    files, plan = table.cases, table.plan
    if settings.guarantee.risk and taus is not None:
        warn_of_no_effect(["tau"], "under risk control")
    if compare and plan.threshold is not None:
        plan = replace(plan, prefers_probabilities=True)
    inputs = {
        "has_members": any(case.members for case in files),
        "has_doubts": any(case.doubt is not None for case in files),
    }

    def candidates_for(settings: Settings) -> list[Candidate]:
        return (
            for_comparison(settings, alphas, taus, **inputs)
            if compare
            else at_levels(settings, alphas, taus)
        )

    settings = replace(settings, plan=plan)
    candidates = candidates_for(settings)
    measured, problems = executor.run("Scoring", partial(_measure, plan, candidates), files)
    families = tuple(
        dict.fromkeys(f for candidate in candidates for f in candidate.settings.families)
    )
    cases = cases_that_count([both[True] for both in measured], [*table.problems, *problems], plan)
    labels, admitted = validate_cohort(cases, replace(settings, families=families), table.titles)
    alone = {both[True].id: both.get(False) for both in measured}
    cohorts = {
        True: cases,
        False: [replace(found, id=case.id) for case in cases if (found := alone[case.id])],
    }

    fitted: list[tuple[Candidate, list[Split]]] = []
    for candidate in candidates_for(replace(admitted, families=settings.families)):
        if compare and not _is_allowed(candidate, cases, labels):
            continue
        try:
            halves = random_halves(cohorts[candidate.with_members], runs, seed)
            fitted.append((candidate, _fit(list(halves), labels, candidate)))
        except TooFewCasesError as error:
            message = f"half of the {len(cases)} cases is too few to calibrate on: {error}"
            if not fitted or (alphas is not None and not compare):
                raise TooFewCasesError(message) from None
            warn(
                f"{candidate.guarantee_flags} is left out: {message}"
                if candidate.guarantee_flags
                else message
            )

    sized = _size_all(fitted, files, plan, executor)
    rows: list[dict[str, Any]] = []
    for candidate, splits in fitted:
        guarantee = candidate.settings.guarantee
        more = {"flags": candidate.flags, "promise": guarantee.in_brief} if compare else {}
        rows += [row | more for row in mean_rows(splits, partial(_look_up, sized, candidate))]
    order = [None, *(label.name for label in labels)]
    size = "added" if any(math.isnan(row["added_volume"]) for row in rows) else "added_volume"
    rows.sort(
        key=lambda row: (
            row.get("group", ""),
            order.index(row["label"]),
            compare and (-row["alpha"], row["tau"], row[size]),
        ),
    )
    return [row | {"label": row["label"] or JOINT} for row in rows], cases


def _measure(
    plan: ReadPlan, candidates: Sequence[Candidate], files: ManifestRow
) -> dict[bool, CaseScores]:
    case, measured = load_case(files, plan), {}
    for with_members in dict.fromkeys(candidate.with_members for candidate in candidates):
        own = [
            candidate.settings for candidate in candidates if candidate.with_members == with_members
        ]
        measured[with_members] = score_case(
            files.id,
            case if with_members else replace(case, ensemble=None),
            plan.labels,
            list(dict.fromkeys(family for settings in own for family in settings.families)),
            list(dict.fromkeys(settings.guarantee.loss for settings in own)),
            with_sizes=own[0].search is not None,
            with_doubts=any(settings.guarantee.review is not None for settings in own),
        )
    return measured


def _is_allowed(candidate: Candidate, cases: Sequence[CaseScores], labels: Sequence[Label]) -> bool:
    """A threshold only suggests that there are probabilities; the cases show it."""
    guarantee, (family,) = candidate.settings.guarantee, candidate.settings.families
    if guarantee.review is not None and any(
        m.doubt is None for case in cases for m in case.labels.values()
    ):
        return False
    return all(family in case.families for case in cases) and (
        len(labels) > 1 or not guarantee.joint
    )


def _fit(
    halves: Sequence[tuple[list[CaseScores], list[CaseScores]]],
    labels: Sequence[Label],
    candidate: Candidate,
) -> list[Split]:
    guarantee = candidate.settings.guarantee
    guarantee.rule.require(len(halves[0][0]))
    with collecting_warnings() as messages:
        splits = [
            Split(fit_margins(half, labels, candidate.settings), other) for half, other in halves
        ]
    # In a comparison the table itself shows an infinite margin or a high share in review.
    if messages and candidate.flags is None:
        warn(
            f"in some runs at alpha = {guarantee.alpha:g} and tau = {guarantee.tau:g}, "
            f"{messages[0]}"
        )
    return splits


def _size_all(
    fitted: Sequence[tuple[Candidate, list[Split]]],
    files: Sequence[ManifestRow],
    plan: ReadPlan,
    executor: Executor,
) -> dict[CaseId, _Sized]:
    by_id = {case.id: case for case in files}
    requests: dict[CaseId, _Request] = defaultdict(_Request)
    checksums: dict[CaseId, int] = {}
    for candidate, splits in fitted:
        for split in splits:
            for case, entry in split.trials():
                if checksums.setdefault(case.id, case.truth_checksum) != case.truth_checksum:
                    raise CaseError(
                        "several cases have the same name, so they cannot be read again"
                    )
                growth = candidate.with_members, entry.label, split.record.family
                requests[case.id].margins.setdefault(growth, set()).add(entry.margin)
                requests[case.id].losses.setdefault(growth, set()).add(
                    candidate.settings.guarantee.loss
                )
    items = [(by_id[case], request) for case, request in requests.items()]
    sized, problems = executor.run(
        "Growing", partial(_size, plan), [case for case, _ in items], items=items
    )
    if problems:
        raise CaseError.listing(problems)
    return dict(zip(requests, sized, strict=True))


def _size(plan: ReadPlan, item: tuple[ManifestRow, _Request]) -> _Sized:
    files, request = item
    with_members = load_case(files, plan)
    result = _Sized({}, {})
    for (members, label), growths in itertools.groupby(
        sorted(request.margins, key=lambda g: (g[0], g[1].name)), lambda g: g[:2]
    ):
        case = with_members if members else replace(with_members, ensemble=None)
        prediction = case.prediction(label)
        for growth in growths:
            family, margins, losses = (
                growth[2],
                sorted(request.margins[growth]),
                request.losses[growth],
            )
            sides = max((loss.sides for loss in losses), key=len)
            sizes = set_sizes(family, prediction, margins, sides, roughly=True)
            result.sizes.update(zip([(growth, margin) for margin in margins], sizes, strict=True))
            for loss in losses:
                result.bare_losses[growth, loss] = loss_without_margin(
                    loss, family, prediction, case
                )
    return result


def _look_up(
    sized: Mapping[CaseId, _Sized],
    candidate: Candidate,
    case: CaseScores,
    entry: LabelMargin,
    family: SetFamily,
) -> tuple[tuple[int, int | None], float]:
    growth, known = (candidate.with_members, entry.label, family), sized[case.id]
    return known.sizes[growth, entry.margin], known.bare_losses[
        growth, candidate.settings.guarantee.loss
    ]
