"""Calibration, over pairs from anywhere or over a list of files."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from monai_consema.batch.executors import Executor
from monai_consema.batch.preparation import Prepared
from monai_consema.calibration.admission import admit
from monai_consema.calibration.diagnosis import found_scores
from monai_consema.calibration.margins import fit_margins
from monai_consema.calibration.measurement import Measurement, measure
from monai_consema.calibration.options import DEFAULTS, Options
from monai_consema.calibration.settings import Settings, make_settings
from monai_consema.conformal.families.family import Family
from monai_consema.conformal.losses import Loss
from monai_consema.errors import ConsemaError, collecting_warnings, named
from monai_consema.io.calibration_file import Calibration
from monai_consema.io.cases.loading import load_case
from monai_consema.io.cases.survey import survey
from monai_consema.io.cases.table import CaseRow, paths_of
from monai_consema.io.finding.given_pairs import identified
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
        members: for each pair, a list of other networks' masks; or a list of their folders.
        doubt: for ``review``, a number for each pair that does not depend on its truth.
        images: the folder of the source series, for predictions that are DICOM-SEG.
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
    cases = identified(pairs, subjects, groups, members, doubt, images)
    # Files are looked at first, but masks in memory are never all held at once.
    ahead = []
    for case in cases:
        ahead.append(case)
        if not isinstance(pairs, Sequence) and not (paths_of(case.pred) and paths_of(case.truth)):
            break
    looked = survey(ahead, settings.reading)
    settings = replace(settings, reading=looked.reading)
    measurements, problems = [], []
    for case in itertools.chain(looked.cases, cases):
        try:
            measurements.append(measure_case(settings, case))
        except ConsemaError as error:
            problems.append(named(str(error), case.id.name))
    return conclude(measurements, problems, settings)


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


def conclude(
    measurements: Sequence[Measurement], problems: Sequence[str], settings: Settings, **more: Any
) -> Calibration:
    """``more`` holds fields of the record that the measurements do not show."""
    cases, labels, settings = admit(measurements, problems, settings)
    return Calibration._of(fit_margins(cases, labels, settings, skipped=len(problems)), **more)


def calibrate_files(
    prepared: Prepared, settings: Settings, executor: Executor
) -> tuple[Calibration, list[Measurement]]:
    settings = replace(settings, reading=prepared.survey.reading)
    task = partial(measure_case, settings)
    measurements, unreadable = executor.run("Scoring", task, prepared.survey.cases)
    problems = [*prepared.problems, *unreadable]
    return conclude(
        measurements, problems, settings, unlabelled_cases=prepared.unlabelled
    ), measurements


def rescore_found(
    prepared: Prepared, executor: Executor, names: Collection[str], family: Family, loss: Loss
) -> dict[str, dict[str, float]]:
    """Reads these cases again. What reading them has to say was said the first time."""
    files = [case for case in prepared.survey.cases if case.id.name in names]
    task = partial(_found_scores, prepared.survey.reading, family, loss)
    with collecting_warnings():
        return dict(executor.run("Looking at the hardest", task, files)[0])


def _found_scores(
    reading: Reading, family: Family, loss: Loss, files: CaseRow
) -> tuple[str, dict[str, float]]:
    case = load_case(files, reading)
    return files.id.name, found_scores(case, case.labels(reading.labels), family, loss)


def score_rows(calibration: Calibration, cases: Sequence[Measurement]) -> list[dict[str, Any]]:
    """A row for each case and label. The score is empty where the case does not count."""
    key = calibration.family, calibration.promise.loss
    rows = []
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
                }
            )
    return rows
