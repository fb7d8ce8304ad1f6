"""Checks of the scored cases as a whole: that they are alike, and which labels they hold."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from monai_consema.calibration.instance_detection import check_not_instance_maps
from monai_consema.calibration.interval_fitting import (
    check_one_uncertainty_source,
    check_true_values_are_known,
)
from monai_consema.calibration.plausibility import warn_of_implausible_masks
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.label_matching import Titles
from monai_consema.data.labels import Label
from monai_consema.data.orientation_check import check_overlaps
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.truth_labels import TRUTH_LABELS
from monai_consema.errors import GridError, MaskError, warn
from monai_consema.messages import Message
from monai_consema.options.settings import Settings
from monai_consema.text import abbreviate

_BY_NAME = ". Pass a list of the files' paths, so that labels are matched by name"
_UNIT = "unit of length"
_GIVE_SPACING = (
    ". A margin in mm and a volume interval need the spacing of all cases, or of none: save it in "
    "their files, or pass --spacing (spacing=)"
)


def validate_cohort(
    cases: Scores, settings: Settings, titles: Titles
) -> tuple[tuple[Label, ...], Settings]:
    """Check that the cases can be calibrated together, and return their labels.

    The settings come back with what only the cases show: that subjects repeat, the one fold, and
    the background.
    """
    plan, guarantee = settings.plan, settings.guarantee
    if not cases:
        guarantee.rule.require(0)
    if plan.labels is None:
        check_not_instance_maps(cases)
    if len(cases.subjects()) < len(cases):
        guarantee = replace(guarantee, by_subject=True)
    if guarantee.fold is None and len({case.id.fold for case in cases}) == 1:
        guarantee = replace(guarantee, fold=cases[0].id.fold)
    in_mm = (
        guarantee.min_lesion is not None
        or any(family.uses_spacing for family in settings.families)
        or any(quantity.uses_spacing for quantity in settings.quantities)
    )
    check_alike(cases, settings.families, in_mm=in_mm)
    if in_mm:
        _check_spacing_is_stated(cases)
    labels = labels_in(cases, plan, titles, chosen=settings.require_labels)
    check_true_values_are_known(cases, settings.quantities)
    check_one_uncertainty_source(cases, labels, settings.quantities)
    if _edge_is_a_label(cases, labels, settings) and plan.background is None:
        plan = plan.with_findings(background=0)
    return labels, replace(settings, guarantee=guarantee, plan=plan)


def _check_spacing_is_stated(cases: Sequence[CaseScores]) -> None:
    """Warn of cases whose spacing of 1 mm may only be a library's default."""
    defaults = [case.id.name for case in cases if case.grid.source == "default"]
    if not defaults:
        return
    grids = [case.grid for case in cases if case.grid.source != "default"]
    stated = [grid.file_spacing or grid.spacing or 1 for grid in grids]
    if not all(np.allclose(spacing, 1, rtol=0.01) for spacing in stated):
        warn(
            Message(
                abbreviate(defaults, 4),
                "the affine is a library's default (1 mm, at the origin), "
                "where other cases state another spacing. If that is not their true spacing, their "
                "scores are wrong: save them with their images' affines",
            )
        )
    if not stated:
        warn(
            "every affine is a library's default (1 mm, at the origin), so what is given in mm "
            "may only be voxels. Save the masks with their images' affines, or state it: --spacing "
            "(spacing=)"
        )


def _edge_is_a_label(cases: Scores, labels: Sequence[Label], settings: Settings) -> bool:
    """Return whether a label fills the image's edge in most cases, as a background would.

    That is an error which asks for the background, unless the user has named it or the labels. For
    example, masks that are 255 round a lesion of 0 are refused until ``--background 255`` is given.
    """
    background = settings.plan.background
    # With another background, 0 is a label too.
    suspects = [Label.of(0), *labels] if background else labels
    for label in suspects:
        filling = [
            case
            for case in cases
            if label.name in case.labels and case.labels[label.name].fills_edge
        ]
        if 2 * len(filling) <= len(cases):
            continue
        value = filling[0].white if filling[0].white is not None else next(iter(label.values), None)
        found = (
            f"fills the edge of the image in {len(filling)} of {len(cases)} cases, such as "
            f"{filling[0].id.name}"
        )
        if background and value == 0:
            raise MaskError(
                f"the value 0 {found}, but the background is given as {background}. Both sides "
                "must use the same"
            )
        if background is None and not settings.require_labels:
            advice = (
                "name the other labels with --labels"
                if value is None
                else f"pass --background {value} (background={value})"
            )
            raise MaskError(
                f"the label {label.name if value is None else value} {found}. If it is the "
                f"background, {advice}. If it is a structure, pass --background 0"
            )
        return True
    return False


def warn_of_changed_truths(cases: Sequence[CaseScores]) -> None:
    """Warn of truths that were resampled or cropped, which takes away what a model misses."""
    remedy = (
        "Leave the label out of the spatial transforms, and bring the prediction back to its grid "
        "with Invertd. The calibrator and the handler can also read the label files themselves "
        "(truth=FOLDER)"
    )
    if transforms := [case.truth_resampled_by for case in cases if case.truth_resampled_by]:
        warn(
            f"{len(transforms)} of {len(cases)} ground truths were resampled after loading (by "
            f"{abbreviate(sorted(set(transforms)))}), as Spacingd does, so the guarantee does not "
            "hold on the scans' own grid, where a margin found this way is often too small. "
            f"{remedy}"
        )
    if cut := [case.id.name for case in cases if case.truth_is_cut]:
        warn(
            f"{len(cut)} of {len(cases)} ground truths were cropped after loading, and hold fewer "
            f"voxels than their files ({abbreviate(cut, 3)}). The guarantee does not cover what "
            f"was cut off. {remedy}"
        )


def check_alike(
    cases: Sequence[CaseScores], families: Sequence[SetFamily], *, in_mm: bool = False
) -> None:
    """Refuse cases whose scores would not be comparable."""
    directional = any(family.directional for family in families)
    follows_scan = any(family.needs_scan for family in families)
    first: dict[str, tuple[str, object]] = {}
    for case in cases:
        traits: dict[str, object] = {
            "number of dimensions": case.grid.ndim,
            "number of members": case.members,
            **case.traits,
        }
        if in_mm:
            traits[_UNIT] = "mm" if case.grid.spacing else "none (pixels)"
        if case.scan and follows_scan:
            traits["number of the scan's channels"] = case.scan.channels
        if directional:
            traits["direction of the axes, which matters to this element"] = case.grid.axes
        for trait, value in traits.items():
            name, expected = first.setdefault(trait, (case.id.name, value))
            if value != expected:
                advice = ""
                if trait.startswith("name of"):
                    advice = _BY_NAME
                elif trait == _UNIT:
                    advice = _GIVE_SPACING
                raise GridError(
                    f"the cases differ in the {trait}: {name} has {expected}, "
                    f"but {case.id.name} has {value}{advice}"
                )
    check_overlaps(
        [case.overlaps for case in cases], order_unknown=any(case.order_unknown for case in cases)
    )
    whites = {case.white: case for case in cases if case.white is not None}
    for case in cases:
        for value in whites.keys() & {*case.truth_values, *case.predicted_values}:
            raise MaskError(
                f"the value {value} is ambiguous: it is the only one in {whites[value].id.name}, "
                f"as in a binary mask, but one of several in {case.id.name}. Name all the labels, "
                f"{value} among them (--labels), or if it marks voxels that do not count, pass "
                f"--ignore {value}"
            )


def labels_in(cases: Scores, plan: ReadPlan, titles: Titles, *, chosen: bool) -> tuple[Label, ...]:
    """Return the named labels, or else every value in the ground truths.

    It warns of each sign that predictions and ground truths number them differently. ``chosen``
    says that the user has picked the labels, and so needs no word of the other values.
    """
    in_truth = {value for case in cases for value in case.truth_values}
    predicted = {value for case in cases for value in case.predicted_values} - {*plan.ignore}
    if plan.labels is None and not in_truth:
        raise MaskError(f"every truth is empty, in all {len(cases)} cases: nothing to calibrate")
    if in_truth == {1} and None in titles:
        titles = {1: titles[None]}
    labels = plan.labels or tuple(
        Label(str(value), (value,), titles.get(value, ())) for value in sorted(in_truth)
    )

    if not plan.instances:
        _warn_of_unpredicted(cases, labels, predicted)
    warn_of_implausible_masks(cases, labels, plan)
    if cases[0].members:
        _warn_of_disagreeing_members(cases, labels)
    renumbered = [label for label in labels if plan.in_truth(label) != label]
    predicted -= _values_of(renumbered)
    if chosen:
        predicted &= _values_of(labels)
    elif unknown := sorted(in_truth - _values_of(map(plan.in_truth, labels))):
        warn(f"the values {unknown} are in the truth, but belong to no label and get no margin")
    if stray := sorted(predicted - in_truth):
        warn(
            f"the values {stray} are in predictions but in no truth (those hold "
            f"{sorted(in_truth)}). Do both sides number the labels alike? If not, pass "
            f"{TRUTH_LABELS}"
        )
    return labels


def _values_of(labels: Iterable[Label]) -> set[int]:
    return {value for label in labels for value in label.values}


def _warn_of_unpredicted(cases: Scores, labels: Sequence[Label], predicted: set[int]) -> None:
    unpredicted = []
    for label in labels:
        scores = cases.of_label(label.name)
        with_truth = sum(score.truth_size > 0 for score in scores)
        if with_truth and not any(score.prediction_size for score in scores):
            unpredicted.append(f"label {label.text} is in {with_truth} of {len(cases)} truths")
    if unpredicted:
        held = f" (those hold {abbreviate(sorted(predicted), 20)})" if predicted else ""
        warn(
            f"{abbreviate(unpredicted, 4)} but in no prediction{held}. Do both sides number and "
            f"name the labels alike? If not, pass {TRUTH_LABELS}"
        )


def _warn_of_disagreeing_members(cases: Scores, labels: Sequence[Label]) -> None:
    for label in labels:
        agreed = [score.agreed for score in cases.of_label(label.name) if score.prediction_size]
        if 2 * sum(agreed) < len(agreed):
            warn(
                f"label {label.text}: in most cases, no voxel is in the prediction and all its "
                "members. Does each member hold this label, under the same number?"
            )
