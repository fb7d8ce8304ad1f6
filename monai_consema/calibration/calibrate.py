"""Calibration, over pairs from anywhere or over a list of files."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.case_checks import check_has_scans
from monai_consema.calibration.cohort_checks import validate_cohort, warn_of_changed_truths
from monai_consema.calibration.duplicates import ScoredCase, count_once
from monai_consema.calibration.family_search import split_off_cases
from monai_consema.calibration.fitting import fit_margins
from monai_consema.calibration.monitor_reference import with_references
from monai_consema.calibration.scores import CaseScores, LabelScore, Scores
from monai_consema.calibration.scoring import score_case
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import check_folds, of_chosen_fold, without_other_folds
from monai_consema.dataset.history.ordering import ORDER, with_order
from monai_consema.dataset.history.since import Since, cases_to_calibrate
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.header_checks import read_and_check_headers
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of, report_problems
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.dataset.subject_inference import with_subjects
from monai_consema.options.declarations import DEFAULTS, Options, in_help_order
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import Settings, settings_from
from monai_consema.parallel import Executor

if TYPE_CHECKING:
    from typing_extensions import Unpack


@described(options=in_help_order(Options))
def calibrate(
    pairs: Iterable[tuple[Any, Any]],
    *,
    alpha: float = DEFAULTS["alpha"],
    tau: float = DEFAULTS["tau"],
    element: Any = DEFAULTS["element"],
    labels: Any = None,
    spacing: Any = None,
    subjects: Iterable[Any] | None = None,
    groups: Iterable[Any] | None = None,
    folds: Iterable[Any] | None = None,
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | Iterable[Any] | None = None,
    since: str | None = None,
    since_log: str | os.PathLike[str] | None = None,
    order: Iterable[Any] | None = None,
    **options: Unpack[Options],
) -> Calibration:
    """Find the margin by which predicted masks must grow to cover the truth.

    For a new case like these, the grown mask then covers ``tau`` of the true
    structure, with probability ``1 - alpha`` or more. Each label gets its own
    margin. Most calls need no argument beyond ``labels``. Choose the others on
    pilot cases, as with ``study``: picking what does best on these cases voids
    the guarantee.

    Example:
        >>> from monai_consema import calibrate
        >>> pred, truth = [[1, 0, 0, 0]], [[1, 1, 1, 0]]  # or two paths
        >>> calibration = calibrate([(pred, truth)] * 9, alpha=0.1, tau=0.99)
        >>> calibration.margins, calibration.unit
        ({'1': 2}, 'voxels')

    Args:
        pairs: (prediction, truth) for cases that the model was neither trained nor tuned on, in any
            iterable. Each mask is a path, a channel-first MetaTensor, or a plain array or tensor
            without a channel axis.
        subjects: the patient of each pair, if one may have several. Each patient counts once.
        groups: the site or scanner of each pair. Each of those has its own margins.
        folds: for each pair, the fold whose model predicted it; ``fold`` chooses among them. Paths
            in nnU-Net's results need none.
        members: other networks' masks of the same cases: a list of masks for each pair, or a list
            of folders or patterns. The mask grows from their union with the prediction.
        doubt: for each pair, your own number for how doubtful it is; the highest go to review. It
            must not depend on the truth.
        images: the folder or pattern of the scans, for the family guided, or for masks that are
            DICOM-SEG or RTSTRUCT. For guided it may also list a scan for each pair: a path, a list
            of paths, a MetaTensor, or an array of the mask's shape with any channels first or last.
        since: use only the cases after the one of this name, such as that of an alarm of
            ``monitor``, and only of subjects that had none before. All pairs are then held at once.
        since_log: the log of ``monitor``, which says which cases came before ``since``.
        order: for each pair a number, a date or a name, which says the same. Without either, files
            go by their names, and masks in memory as they are listed.

    Returns:
        A ``Calibration``, to ``save``, to ``evaluate``, or to grow masks by
        with ``ConformalDilationd``.

    Raises:
        ConsemaError: for a bad case, or fewer than ``1 / alpha - 1`` cases.
    """
    settings = settings_from(
        parse_options(
            alpha=alpha, tau=tau, element=element, labels=labels, spacing=spacing, **options
        ),
        by_subject=subjects is not None,
        has_members=members is not None,
        has_doubts=doubt is not None,
    )
    columns: dict[str, Any] = {
        "subject": subjects,
        "group": groups,
        "fold": folds,
        "members": members,
        "doubt": doubt,
    }
    rows = rows_of_pairs(pairs, settings.plan, images=images, **columns)
    start = Since.of(since, since_log)
    if start or order is not None:
        listed = of_chosen_fold(Manifest(with_order(rows, order)), settings.plan)
        later = cases_to_calibrate(listed, settings.plan, start, None if order is None else ORDER)
        manifest = read_and_check_headers(later, settings.plan)
        return calibrate_manifest(manifest, settings, Executor()).calibration
    # Files are looked at first, but masks in memory are never all held at once.
    ahead, is_whole = [], True
    for row in rows:
        ahead.append(row)
        in_memory = not (row.unlabelled or (paths_of(row.pred) and paths_of(row.truth)))
        if in_memory and not isinstance(pairs, Sequence):
            is_whole = False
            break
    choose = of_chosen_fold if is_whole else without_other_folds
    manifest = read_and_check_headers(choose(Manifest(ahead), settings.plan), settings.plan)
    return calibrate_manifest(manifest, settings, Executor(), later=rows).calibration


def score_row(settings: Settings, case: ManifestRow) -> CaseScores:
    """Load one case and score it. This is the task that a worker runs."""
    return score_case(
        case.id,
        load_case(case, settings.plan),
        settings.plan.labels,
        settings.families,
        [settings.guarantee.loss],
        quantities=settings.quantities,
        with_sizes=settings.search is not None,
        with_doubts=True,
    )


def cases_that_count(
    scored: Sequence[ScoredCase],
    problems: Sequence[str],
    plan: ReadPlan,
    *,
    by_subject: bool = False,
    announce: bool = True,
) -> list[ScoredCase]:
    """Report the unusable cases, and return the others once each, with their subjects.

    Subjects that the user has not stated are read from the file names here, and no sooner, since
    what the names show depends on which cases are left. The keywords are those of
    ``with_subjects``.
    """
    report_problems(problems, skip=plan.options.skip_bad_cases and bool(scored))
    cases = count_once(scored, by_value=plan.options.by_value)
    warn_of_changed_truths(cases)
    ids = with_subjects([case.id for case in cases], plan, by_subject=by_subject, announce=announce)
    return [replace(case, id=case_id) for case, case_id in zip(cases, ids, strict=True)]


class Fitted(NamedTuple):
    """A calibration, with the scores behind it."""

    calibration: Calibration
    #: The cases that set the margins, and those that were spent on choosing a family.
    used: Scores
    set_aside: Scores


def fit(
    manifest: Manifest,
    scored: Sequence[CaseScores],
    problems: Sequence[str],
    settings: Settings,
    *,
    unlabelled_cases: int,
    weights_sha256: str | None = None,
) -> Fitted:
    """Check the scored cases, and calibrate on them. Every way to calibrate ends here.

    The keywords are facts for the calibration that the scores do not show.
    """
    check_folds([case.id for case in scored], manifest.other_folds, manifest.plan)
    cases = Scores(cases_that_count(scored, problems, manifest.plan))
    settings = replace(settings, plan=manifest.plan)
    labels, settings = validate_cohort(cases, settings, manifest.titles)
    calibration = fit_margins(cases, labels, settings, skipped=len(problems))
    set_aside, used = Scores(), cases
    if settings.search and calibration.set_aside_cases:
        set_aside, used = split_off_cases(settings.search, cases)
    calibration = replace(
        with_references(calibration, used),
        unlabelled_cases=unlabelled_cases,
        weights_sha256=weights_sha256,
    )
    return Fitted(calibration, used, set_aside)


def calibrate_manifest(
    manifest: Manifest, settings: Settings, executor: Executor, later: Iterable[ManifestRow] = ()
) -> Fitted:
    """Score the cases of a manifest, and calibrate on them.

    ``later`` are rows whose headers have not been read, such as a stream of masks in memory. They
    are scored one at a time.
    """
    check_has_scans(settings.families, manifest.cases)
    task = partial(score_row, replace(settings, plan=manifest.plan))
    scored, problems, others, unlabelled = [], [], [], 0
    parts = (without_other_folds(Manifest([row]), manifest.plan) for row in later)
    for part in itertools.chain([manifest], parts):
        values, unreadable = executor.run("Scoring", task, part.cases)
        scored += values
        problems += [*part.problems, *unreadable]
        others += part.other_folds
        unlabelled += len(part.unlabelled)
    manifest = replace(manifest, other_folds=others)
    return fit(manifest, scored, problems, settings, unlabelled_cases=unlabelled)


def score_table_rows(fitted: Fitted) -> list[dict[str, Any]]:
    """Return the rows of ``--scores``: one for each case and label."""
    calibration = fitted.calibration
    labels = [*calibration.labels, *(label.name for label, _ in calibration.uncalibrated)]
    cases = [(case, False) for case in fitted.used] + [(case, True) for case in fitted.set_aside]
    rows = []
    for case, is_set_aside in sorted(cases, key=lambda pair: pair[0].id.name):
        for label in labels:
            row = _score_table_row(calibration, case, label)
            if fitted.set_aside:
                row["set_aside"] = is_set_aside
            rows.append(row)
    return rows


def _score_table_row(calibration: Calibration, case: CaseScores, label: str) -> dict[str, Any]:
    """Return one row. Its score is empty where the case does not count."""
    row: dict[str, Any] = {"case": case.id.name}
    for column in ("subject", "group", "fold"):
        if (value := getattr(case.id, column)) is not None:
            row[column] = value
    score = case.labels.get(label, LabelScore(truth_size=0, prediction_size=0))
    curve = score.curves.get((calibration.family, calibration.terms.loss))
    row |= {"label": label, "score": curve.score if curve else None}
    if score.instances:
        row |= {f"{name}_instances": count for name, count in asdict(score.instances).items()}
    if calibration.doubt_source:
        row["doubt"] = score.doubt
    for quantity in calibration.quantities:
        measurement = score.measurements.get(quantity)
        row[f"{quantity.name}_score"] = quantity.score(*measurement) if measurement else None
    return row | {"truth_voxels": score.truth_size, "predicted_voxels": score.prediction_size}
