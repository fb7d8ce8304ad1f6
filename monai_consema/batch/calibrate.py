"""Calibration, over pairs from anywhere or over a list of files."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from monai_consema.batch.executors import Executor
from monai_consema.calibration.admission import admit, report_problems
from monai_consema.calibration.counting import count_once
from monai_consema.calibration.diagnosis import found_scores
from monai_consema.calibration.margins import fit_margins
from monai_consema.calibration.measurement import Measurement, measure
from monai_consema.calibration.options import DEFAULTS, Options
from monai_consema.calibration.settings import Settings, make_settings
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.losses import Loss
from monai_consema.errors import collecting_warnings
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.loading import load_case
from monai_consema.io.cases.survey import prepare
from monai_consema.io.cases.table import CaseRow, CaseTable, paths_of
from monai_consema.io.finding.program_rows import rows_of_pairs
from monai_consema.io.finding.subjects import with_subjects
from monai_consema.masks.reading import Reading

if TYPE_CHECKING:
    from typing_extensions import Unpack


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
    members: Iterable[Any] | None = None,
    doubt: Iterable[Any] | None = None,
    images: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Calibration:
    """Find, for each label, the margin that covers ``tau`` of the truth in ``1 - alpha`` of cases.

    Args:
        pairs: (prediction, truth) for cases that the model was not trained on, read once. Each is
            a path, a channel-first MetaTensor, or a plain array without a channel axis.
        alpha: the share of cases that may fail.
        tau: the share of a structure that must be covered.
        element: ``cross``, ``cube``, ``ball``, ``conn18``, a 0/1 array, or a chain of them.
        labels: values, such as ``[1, 2]``, or names and unions, such as ``{"whole": [1, 2]}``.
            By default, every value in the truth but 0.
        spacing: the voxel size in mm, for data that has none.
        subjects: the patient of each pair, where one patient may have several.
        groups: the site or scanner of each pair; each gets its own margins.
        members: for each pair, a list of other networks' masks; or their folders or patterns.
        doubt: for ``review``, a number for each pair that does not depend on its truth.
        images: the folder or pattern of the source series, for predictions that are DICOM-SEG.
        **options: other families, promises and ways of reading; see docs/api.md.

    Raises:
        ConsemaError: if a case cannot be used, or there are too few for ``alpha``.

    Example:
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 1, 0]])] * 9
        >>> calibrate(pairs).margins
        {'1': 2}
    """
    settings = make_settings(
        alpha=alpha,
        tau=tau,
        element=element,
        labels=labels,
        spacing=spacing,
        by_subject=subjects is not None,
        has_members=members is not None,
        has_doubts=doubt is not None,
        **options,
    )
    who = {"subject": subjects, "group": groups, "members": members, "doubt": doubt}
    rows = rows_of_pairs(pairs, settings.reading, images=images, **who)
    # Files are looked at first, but masks in memory are never all held at once.
    ahead = []
    for row in rows:
        ahead.append(row)
        in_memory = not (row.unlabelled or (paths_of(row.pred) and paths_of(row.truth)))
        if in_memory and not isinstance(pairs, Sequence):
            break
    table = prepare(CaseTable(ahead), settings.reading)
    return calibrate_table(table, settings, Executor(), later=rows)[0]


def measure_case(settings: Settings, case: CaseRow) -> Measurement:
    return measure(
        case.id,
        load_case(case, settings.reading),
        settings.reading.labels,
        settings.families,
        [settings.promise.loss],
        with_sizes=settings.search is not None,
        with_doubts=settings.promise.review is not None,
    )


def cases_that_count(
    measured: Sequence[Measurement], problems: Sequence[str], reading: Reading, **how: bool
) -> list[Measurement]:
    """Each once, and with its subject."""
    report_problems(problems, skip=reading.skip_bad_cases and bool(measured))
    cases = count_once(measured, by_value=reading.by_value)
    named = with_subjects([case.id for case in cases], reading, **how)
    return [replace(case, id=who) for case, who in zip(cases, named, strict=True)]


def conclude(
    table: CaseTable,
    measured: Sequence[Measurement],
    problems: Sequence[str],
    settings: Settings,
    **more: Any,
) -> tuple[Calibration, list[Measurement]]:
    """Also gives the cases that count. ``more``: fields of the record that they do not show."""
    cases = cases_that_count(measured, problems, table.reading)
    labels, settings = admit(cases, replace(settings, reading=table.reading), table.titles)
    record = fit_margins(cases, labels, settings, skipped=len(problems))
    return Calibration._of(record, **more), cases


def calibrate_table(
    table: CaseTable, settings: Settings, executor: Executor, later: Iterable[CaseRow] = ()
) -> tuple[Calibration, list[Measurement]]:
    """``later``: rows that the table's survey has not seen, which are read one at a time."""
    task = partial(measure_case, replace(settings, reading=table.reading))
    measured, problems, unlabelled = [], [], 0
    for part in itertools.chain([table], (CaseTable([row]) for row in later)):
        values, unreadable = executor.run("Scoring", task, part.cases)
        measured += values
        problems += [*part.problems, *unreadable]
        unlabelled += len(part.unlabelled)
    return conclude(table, measured, problems, settings, unlabelled_cases=unlabelled)


def rescore_found(
    table: CaseTable, executor: Executor, names: Collection[str], family: Family, loss: Loss
) -> dict[str, dict[str, float]]:
    """Reads these cases again. What reading them has to say was said the first time."""
    rows = [row for row in table.cases if row.id.name in names]
    task = partial(_found_scores, table.reading, family, loss)
    with collecting_warnings():
        return dict(executor.run("Looking at the hardest", task, rows)[0])


def _found_scores(
    reading: Reading, family: Family, loss: Loss, row: CaseRow
) -> tuple[str, dict[str, float]]:
    case = load_case(row, reading)
    return row.id.name, found_scores(case, case.labels(reading.labels), family, loss)


def score_rows(
    calibration: Calibration, cases: Sequence[Measurement], set_aside: Sequence[Measurement]
) -> list[dict[str, Any]]:
    """A row for each case and label. The score is empty where the case does not count."""
    key = calibration.family, calibration.promise.loss
    rows, aside = [], set(map(id, set_aside))
    for case in cases:
        who = {"subject": case.id.subject, "group": case.id.group}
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
