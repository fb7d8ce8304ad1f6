"""The paper's protocol: calibrate on a random half, test on the other, many times over."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from monai_consema.calibration.calibrate import calibrate, cases_that_count
from monai_consema.calibration.case_checks import check_has_scans
from monai_consema.calibration.cohort_checks import validate_cohort
from monai_consema.calibration.fitting import fit_margins
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.calibration.scoring import score_case
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.case import Case
from monai_consema.data.labels import Label
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import of_chosen_fold
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.header_checks import read_and_check_headers
from monai_consema.dataset.manifest import Manifest, ManifestRow
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.errors import (
    ConsemaError,
    NoFiniteMarginError,
    SettingsError,
    TooFewCasesError,
    collecting_warnings,
    warn,
)
from monai_consema.evaluation.results import JOINT
from monai_consema.messages import Message
from monai_consema.options.declarations import DEFAULTS, Options, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options, warn_of_no_effect
from monai_consema.options.settings import Settings, settings_from
from monai_consema.parallel import Executor
from monai_consema.studies.candidates import (
    Candidate,
    Choice,
    at_levels,
    flags_text,
    for_comparison,
)
from monai_consema.studies.set_measurement import measure_sets
from monai_consema.studies.splits import Split, mean_rows, random_halves

if TYPE_CHECKING:
    from typing_extensions import Unpack

PAPER_RUNS = 36


class StudyResult(NamedTuple):
    """What a study found."""

    #: Those of ``study --csv``.
    rows: list[dict[str, Any]]
    #: In a comparison, the options behind each row.
    choices: list[Choice | None]
    cases: Scores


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
    images: str | os.PathLike[str] | Iterable[Any] | None = None,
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
        compare: try every family and promise that the input allows; with ``images``, guided too.
            Each row then has the ``flags`` that give it.
        fold: for predictions from a cross-validation: the one fold to study.

    Returns:
        The rows of ``monai-consema study --csv``, a dict for each ``label``,
        ``alpha`` and ``tau``. Among its means are the ``margin``, the
        ``coverage`` (the share of test cases in which the promise held), the
        ``stretch`` (the ratio of grown to predicted volume) and the ``added``
        voxels, each with its standard deviation, as in ``margin_sd``.
        With ``intervals``, there are also ``volume_coverage`` and others.
    """
    values = parse_options(element=element, labels=labels, spacing=spacing, **options)
    settings = settings_from(
        values,
        by_subject=subjects is not None,
        has_members=members is not None,
        has_doubts=doubt is not None and not compare,
        also_used=("seed",),
    )
    columns: dict[str, Any] = {
        "subject": subjects,
        "group": groups,
        "fold": folds,
        "members": members,
        "doubt": doubt,
    }
    if compare:
        settings = replace(settings, plan=replace(settings.plan, prefers_scan=True))
    rows = rows_of_pairs(pairs, settings.plan, images=images, **columns)
    table = read_and_check_headers(of_chosen_fold(Manifest([*rows]), settings.plan), settings.plan)
    seed = values["seed"]
    return study_manifest(
        table, settings, Executor(), alphas=alpha, taus=tau, runs=runs, seed=seed, compare=compare
    ).rows


def study_manifest(
    manifest: Manifest,
    settings: Settings,
    executor: Executor,
    *,
    alphas: Any,
    taus: Any,
    runs: int,
    seed: int,
    compare: bool = False,
) -> StudyResult:
    """Run a study on the cases of a manifest.

    Each case is read once for its scores, and once more for its sets at the margins that arose.
    """
    _check_study(settings, runs, taus)
    if compare and settings.quantities:
        warn_of_no_effect(["intervals"], "in a comparison, which is of margins")
        settings = replace(settings, quantities=())
    plan = manifest.plan
    if compare and plan.threshold is not None:
        plan = replace(plan, prefers_probabilities=True)
    settings = replace(settings, plan=plan)
    has_members = any(row.members for row in manifest.cases)
    has_doubts = any(row.doubt is not None for row in manifest.cases)

    has_scans = any(row.has_scan for row in manifest.cases)
    check_has_scans(settings.families, manifest.cases)

    def candidates_for(settings: Settings) -> list[Candidate]:
        if not compare:
            return at_levels(settings, alphas, taus)
        return for_comparison(
            settings,
            alphas,
            taus,
            has_members=has_members,
            has_doubts=has_doubts,
            has_scans=has_scans,
        )

    candidates = candidates_for(settings)
    cases, without_members = _score_cases(manifest, plan, candidates, executor)
    all_families = replace(settings, families=_families_of(candidates))
    labels, checked = validate_cohort(cases, all_families, manifest.titles)
    # The cases may have shown that subjects repeat, which changes the guarantees to try.
    candidates = candidates_for(replace(checked, families=settings.families))

    fitted: list[tuple[Candidate, list[Split]]] = []
    without_margin = []
    for candidate in candidates:
        if compare and not _is_allowed(candidate, cases, labels):
            continue
        halves = random_halves(cases if candidate.with_members else without_members, runs, seed)
        try:
            fitted.append((candidate, _fit(list(halves), labels, candidate)))
        except TooFewCasesError as error:
            message = f"half of the {len(cases)} cases is too few to calibrate on: {error}"
            if not fitted or (alphas is not None and not compare):
                raise TooFewCasesError(message) from None
            if candidate.choice and candidate.choice.guarantee:
                message = f"{flags_text(candidate.choice.guarantee)} is left out: {message}"
            warn(message)
        except NoFiniteMarginError as error:
            tau = candidate.settings.guarantee.tau
            without_margin.append(f"at tau = {tau:g}, in some of the halves: {error}")
    if without_margin and not fitted:
        raise NoFiniteMarginError(without_margin[0])
    for message in without_margin:
        warn(f"a row is left out {message}")

    sets = measure_sets(fitted, manifest.cases, plan, executor)
    rows = []
    for candidate, splits in fitted:
        for row in mean_rows(splits, partial(sets.look_up, candidate)):
            if candidate.choice:
                row["flags"] = candidate.choice.flags
                row["promise"] = candidate.settings.guarantee.in_brief
            rows.append((row, candidate.choice))
    _sort_rows(rows, labels, by_size=compare)
    named = [row | {"label": row["label"] or JOINT} for row, _ in rows]
    return StudyResult(named, [choice for _, choice in rows], cases)


def _check_study(settings: Settings, runs: int, taus: Any) -> None:
    if runs < 1:
        raise SettingsError(f"runs must be 1 or more, not {runs}")
    if settings.guarantee.all_folds:
        raise SettingsError(
            "a study cannot test fold 'all', whose sets need every fold's mask of a case that none "
            "was trained on. Study one fold, or evaluate on held-out cases"
        )
    if settings.guarantee.risk and taus is not None:
        warn_of_no_effect(["tau"], "under risk control")


def _sort_rows(
    rows: list[tuple[dict[str, Any], Choice | None]], labels: Sequence[Label], *, by_size: bool
) -> None:
    """Sort by group and label and, if ``by_size``, then by level and by what a set adds."""
    if by_size:
        has_volumes = not any(math.isnan(row["added_volume"]) for row, _ in rows)
        size = "added_volume" if has_volumes else "added"
        rows.sort(key=lambda pair: (-pair[0]["alpha"], pair[0]["tau"], pair[0][size]))
    order = [None, *(label.name for label in labels)]
    rows.sort(key=lambda pair: (pair[0].get("group", ""), order.index(pair[0]["label"])))


def _families_of(candidates: Sequence[Candidate]) -> tuple[SetFamily, ...]:
    families = (family for candidate in candidates for family in candidate.settings.families)
    return tuple(dict.fromkeys(families))


def _score_cases(
    manifest: Manifest, plan: ReadPlan, candidates: Sequence[Candidate], executor: Executor
) -> tuple[Scores, Scores]:
    """Return the scores of the cases that count and, if a candidate asks, those without members."""
    task = partial(_score_row, plan, candidates)
    scored, problems = executor.run("Scoring", task, manifest.cases)
    cases = cases_that_count([case for case, _ in scored], [*manifest.problems, *problems], plan)
    alone = {case.id: without_members for case, without_members in scored}
    # These share the others' subjects, so that both are halved alike.
    twins = [replace(twin, id=case.id) for case in cases if (twin := alone[case.id])]
    return Scores(cases), Scores(twins)


def _score_row(
    plan: ReadPlan, candidates: Sequence[Candidate], row: ManifestRow
) -> tuple[CaseScores, CaseScores | None]:
    """Score a case for all candidates: as it is and, if any asks for that, without its members."""

    def score(case: Case, wanted_by: Sequence[Candidate]) -> CaseScores:
        guarantees = [candidate.settings.guarantee for candidate in wanted_by]
        return score_case(
            row.id,
            case,
            plan.labels,
            _families_of(wanted_by),
            list(dict.fromkeys(guarantee.loss for guarantee in guarantees)),
            quantities=wanted_by[0].settings.quantities,
            with_sizes=wanted_by[0].settings.search is not None,
            with_doubts=any(guarantee.review is not None for guarantee in guarantees),
        )

    case = load_case(row, plan)
    if candidates[0].choice:
        candidates = _without_guided_if_scan_is_bad(candidates, case, row.id.name)
    scores = score(case, [candidate for candidate in candidates if candidate.with_members])
    if alone := [candidate for candidate in candidates if not candidate.with_members]:
        return scores, score(replace(case, ensemble=None), alone)
    return scores, None


def _without_guided_if_scan_is_bad(
    candidates: Sequence[Candidate], case: Case, name: str
) -> Sequence[Candidate]:
    """Return a comparison's candidates, without those that follow the scan if that is unusable.

    The scans may have been given only for the grid of DICOM masks, so the others still compete.
    """
    others = [
        candidate for candidate in candidates if not candidate.settings.families[0].needs_scan
    ]
    if len(others) == len(candidates):
        return candidates
    try:
        case.scan()
    except ConsemaError as error:
        cause = error if case.read_scan else "no scan was found for it"
        warn(Message(name, f"leaves --family guided out of the comparison: {cause}"))
        return others
    return candidates


def _is_allowed(candidate: Candidate, cases: Scores, labels: Sequence[Label]) -> bool:
    """Return whether the cases have what a candidate needs.

    A threshold only suggests that there are probabilities. The cases show it.
    """
    guarantee, (family,) = candidate.settings.guarantee, candidate.settings.families
    if guarantee.joint and len(labels) < 2:
        return False
    if guarantee.review is not None:
        doubts = [score.doubt for case in cases for score in case.labels.values()]
        if None in doubts:
            return False
    return all(family in case.families for case in cases)


def _fit(
    halves: Sequence[tuple[Scores, Scores]],
    labels: Sequence[Label],
    candidate: Candidate,
) -> list[Split]:
    """Calibrate on the first half of each run. The warnings of all runs become one."""
    guarantee = candidate.settings.guarantee
    guarantee.rule.require(len(halves[0][0]))
    with collecting_warnings() as messages:
        splits = [
            Split(fit_margins(half, labels, candidate.settings), other) for half, other in halves
        ]
    # In a comparison the table itself shows an infinite margin or a high share in review.
    if messages and candidate.choice is None:
        warn(
            f"in some runs at alpha = {guarantee.alpha:g} and tau = {guarantee.tau:g}, "
            f"{messages[0]}"
        )
    return splits
