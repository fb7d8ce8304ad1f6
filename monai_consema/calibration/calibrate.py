"""Calibration, over pairs from anywhere or over a list of files."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.cohort_checks import validate_cohort, warn_of_changed_truths
from monai_consema.calibration.duplicates import count_once
from monai_consema.calibration.family_search import split_off_cases
from monai_consema.calibration.fitting import fit_margins
from monai_consema.calibration.monitor_reference import with_references
from monai_consema.calibration.scores import CaseScores
from monai_consema.calibration.scoring import score_case
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.folds import check_folds, of_chosen_fold, without_other_folds
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.loading.headers import read_and_check_headers
from monai_consema.dataset.manifest import Manifest, ManifestRow, paths_of, report_problems
from monai_consema.dataset.sources.python_pairs import rows_of_pairs
from monai_consema.dataset.subjects import with_subjects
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
    images: str | os.PathLike[str] | None = None,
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
        images: the folder or pattern of the scans' DICOM series, for masks that are DICOM-SEG or
            RTSTRUCT.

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
    who: dict[str, Any] = {
        "subject": subjects,
        "group": groups,
        "fold": folds,
        "members": members,
        "doubt": doubt,
    }
    rows = rows_of_pairs(pairs, settings.plan, images=images, **who)
    # Files are looked at first, but masks in memory are never all held at once.
    ahead, is_whole = [], True
    for row in rows:
        ahead.append(row)
        in_memory = not (row.unlabelled or (paths_of(row.pred) and paths_of(row.truth)))
        if in_memory and not isinstance(pairs, Sequence):
            is_whole = False
            break
    choose = of_chosen_fold if is_whole else without_other_folds
    table = read_and_check_headers(choose(Manifest(ahead), settings.plan), settings.plan)
    return calibrate_manifest(table, settings, Executor(), later=rows).calibration


def score_row(settings: Settings, case: ManifestRow) -> CaseScores:
    return score_case(
        case.id,
        load_case(case, settings.plan),
        settings.plan.labels,
        settings.families,
        [settings.guarantee.loss],
        with_sizes=settings.search is not None,
        with_doubts=True,
    )


def cases_that_count(
    measured: Sequence[CaseScores], problems: Sequence[str], plan: ReadPlan, **how: bool
) -> list[CaseScores]:
    """Each once, and with its subject."""
    report_problems(problems, skip=plan.options.skip_bad_cases and bool(measured))
    cases = count_once(measured, by_value=plan.options.by_value)
    warn_of_changed_truths(cases)
    named = with_subjects([case.id for case in cases], plan, **how)
    return [replace(case, id=who) for case, who in zip(cases, named, strict=True)]


class Fitted(NamedTuple):
    calibration: Calibration
    #: The cases that set the margins, and those that were spent on choosing a family.
    used: list[CaseScores]
    set_aside: list[CaseScores]


def fit(
    table: Manifest,
    measured: Sequence[CaseScores],
    problems: Sequence[str],
    settings: Settings,
    **more: Any,
) -> Fitted:
    """``more``: fields of the record that they do not show."""
    check_folds([case.id for case in measured], table.other_folds, table.plan)
    cases = cases_that_count(measured, problems, table.plan)
    labels, settings = validate_cohort(cases, replace(settings, plan=table.plan), table.titles)
    calibration = fit_margins(cases, labels, settings, skipped=len(problems))
    search = settings.search if calibration.set_aside_cases else None
    aside, used = split_off_cases(search, cases) if search else ([], cases)
    return Fitted(replace(with_references(calibration, used), **more), used, aside)


def calibrate_manifest(
    table: Manifest, settings: Settings, executor: Executor, later: Iterable[ManifestRow] = ()
) -> Fitted:
    """``later``: rows that the table's survey has not seen, which are read one at a time."""
    task = partial(score_row, replace(settings, plan=table.plan))
    measured, problems, others, unlabelled = [], [], [], 0
    parts = (without_other_folds(Manifest([row]), table.plan) for row in later)
    for part in itertools.chain([table], parts):
        values, unreadable = executor.run("Scoring", task, part.cases)
        measured += values
        problems += [*part.problems, *unreadable]
        others += part.other_folds
        unlabelled += len(part.unlabelled)
    table = replace(table, other_folds=others)
    return fit(table, measured, problems, settings, unlabelled_cases=unlabelled)


def score_table_rows(
    calibration: Calibration, used: Sequence[CaseScores], set_aside: Sequence[CaseScores]
) -> list[dict[str, Any]]:
    """A row for each case and label. The score is empty where the case does not count."""
    key = calibration.family, calibration.terms.loss
    rows, aside = [], set(map(id, set_aside))
    for case in sorted([*used, *set_aside], key=lambda case: case.id.name):
        who: dict[str, Any] = {
            "subject": case.id.subject,
            "group": case.id.group,
            "fold": case.id.fold,
        }
        for name in [*calibration.labels, *(label.name for label, _ in calibration.uncalibrated)]:
            measured = case.labels.get(name)
            curve = measured.curves.get(key) if measured else None
            rows.append(
                {
                    "case": case.id.name,
                    **{column: value for column, value in who.items() if value is not None},
                    "label": name,
                    "score": curve.score if curve else None,
                    **({"doubt": measured and measured.doubt} if calibration.doubt_source else {}),
                    "truth_voxels": measured.truth_size if measured else 0,
                    "predicted_voxels": measured.prediction_size if measured else 0,
                    **({"set_aside": id(case) in aside} if aside else {}),
                }
            )
    return rows
