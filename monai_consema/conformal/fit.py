"""From measurements to a calibration."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from monai_consema.conformal.cohort import by_group, check_alike, distinct, labels_in, unit_curves
from monai_consema.conformal.families import Family
from monai_consema.conformal.labels import Label
from monai_consema.conformal.measure import Measurement
from monai_consema.conformal.promise import Promise
from monai_consema.conformal.record import CalibrationRecord, LabelMargin
from monai_consema.conformal.settings import Settings
from monai_consema.errors import CaseError, TooFewCasesError, blaming, counted, warn

CHANNELS_TRAIT = "prediction's channels"


def admit(
    measurements: Sequence[Measurement], problems: Sequence[str], settings: Settings
) -> tuple[list[Measurement], tuple[Label, ...]]:
    """The cases that count, and their labels."""
    report_problems(problems, skip=settings.skip_bad_cases and bool(measurements))
    cases = distinct(measurements)
    if not cases:
        settings.promise.rule.require(0)
    check_alike(cases, settings.families)
    return cases, labels_in(cases, settings.reading.labels, chosen=settings.require_labels)


def report_problems(problems: Sequence[str], *, skip: bool) -> None:
    if problems and not skip:
        raise CaseError.listing(
            problems,
            "Mend them, or leave them out with --skip-bad-cases (skip_bad_cases=True), which is "
            "sound only if they are no harder than the rest.",
        )
    if problems:
        warn("\n  ".join([f"left out {counted(len(problems), 'case')}:", *problems]))


def fit(
    cases: Sequence[Measurement], labels: Sequence[Label], settings: Settings, *, skipped: int = 0
) -> CalibrationRecord:
    """Calibrate on cases that ``admit`` returned."""
    promise, family, used = settings.promise, settings.families[0], list(cases)
    if settings.search:
        family, used = settings.search.choose(cases, labels, promise)

    entries: list[LabelMargin] = []
    uncalibrated: list[tuple[Label, int]] = []
    shortages = []
    groups = by_group(used)
    for label in labels:
        together = labels if promise.joint else [label]
        try:
            entries += [
                _margin(members, label, together, family, promise) for members in groups.values()
            ]
        except TooFewCasesError as shortage:
            if settings.require_labels:
                raise
            shortages.append(str(shortage))
            uncalibrated.append((label, len(unit_curves(used, [label], family, promise.loss))))
    if not entries:
        raise TooFewCasesError("\n".join(shortages))
    if shortages:
        warn("\n  ".join(["these labels are left uncalibrated, and get no output:", *shortages]))

    spacings = np.array([case.grid.spacing for case in used if case.grid.spacing])
    channels = used[0].traits.get(CHANNELS_TRAIT)
    return CalibrationRecord(
        promise=promise,
        family=family,
        entries=tuple(entries),
        ndim=used[0].grid.ndim,
        spacing_range=(tuple(spacings.min(0).tolist()), tuple(spacings.max(0).tolist()))
        if len(spacings) == len(used)
        else None,
        cases=len(used),
        uncalibrated=tuple(uncalibrated),
        skipped_cases=skipped,
        set_aside_cases=len(cases) - len(used),
        threshold=settings.reading.threshold,
        channels=channels if isinstance(channels, tuple) else None,
        axes=used[0].grid.axes if family.directional else None,
        fingerprints=tuple(sorted({case.fingerprint for case in cases if case.fingerprint})),
    )


def _margin(
    cases: Sequence[Measurement],
    label: Label,
    together: Sequence[Label],
    family: Family,
    promise: Promise,
) -> LabelMargin:
    group = cases[0].id.group
    name = f"label {label.name}" + (f" in group {group}" if group is not None else "")
    loss, rule = promise.loss, promise.rule
    curves = unit_curves(cases, together, family, loss)
    present = [case.labels[label.name] for case in cases if label.name in case.labels]
    counting = [entry for entry in present if loss.applies(entry.truth_size, entry.prediction_size)]
    with blaming(name):
        if not counting:
            rule.require(0, "cases with this label")
        rule.require(len(curves), f"{promise.unit}s")
    margin, scores = rule.choose(curves, family)
    empty = sum(entry.prediction_size == 0 for entry in counting)
    if margin == math.inf:
        hopeless = sum(curve.score == math.inf for curve in curves)
        cause = (
            f"the prediction is empty in {counted(empty, 'case')} with the structure"
            if empty
            else "no margin reaches the truth, as another label's prediction is empty or the "
            "element cannot get there"
        )
        warn(
            f"{name}: the margin is infinite, so the set is the whole image (and a core is empty). "
            f"{hopeless} of {len(curves)} scores are infinite: {cause}"
        )
    if not promise.risk:
        scores = [family.check_margin(score) for score in scores]
    return LabelMargin(
        label, family.check_margin(margin), tuple(scores), len(cases) - len(counting), empty, group
    )
