"""Fitting each label's margin to the scores of the calibration cases."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import (
    LabelMargin,
    SeenGrids,
    margin_name,
)
from monai_consema.calibration.family_search import choose_family
from monai_consema.calibration.interval_fitting import are_of_final_masks, with_intervals
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.conformal.abstention import COLUMN, MEMBERS, PROBABILITIES
from monai_consema.conformal.exact_numbers import percent
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.conformal.losses import LossCurve
from monai_consema.conformal.rules import RiskControlRule
from monai_consema.data.case import CHANNELS_TRAIT
from monai_consema.data.labels import Label
from monai_consema.data.scan import ScanKind
from monai_consema.errors import NoFiniteMarginError, TooFewCasesError, warn
from monai_consema.messages import Message, summarise_by_cause
from monai_consema.morphology.element import Spacing
from monai_consema.options.settings import Settings
from monai_consema.text import in_natural_order, pluralize


def fit_margins(
    cases: Scores, labels: Sequence[Label], settings: Settings, *, skipped: int = 0
) -> Calibration:
    """Find a margin for each label and group, on cases that have passed ``validate_cohort``.

    ``skipped`` is the number of unusable cases that were left out, for the record.
    """
    guarantee, family, used = settings.guarantee, settings.families[0], cases
    if settings.search:
        family, used = choose_family(settings.search, cases, labels, guarantee)

    groups = list(used.by_group().values())
    kept = _labels_with_enough_cases(groups, labels, family, settings)
    entries = []
    for label, group in itertools.product(kept, groups):
        together = kept if guarantee.joint else [label]
        entries.append(_fit_entry(group, label, together, family, guarantee))
    uncalibrated = [
        (label, len(used.curves([label], family, guarantee.loss)))
        for label in labels
        if label not in kept
    ]

    channels = used[0].traits.get(CHANNELS_TRAIT)
    folds = in_natural_order({case.id.fold or "" for case in used}) if guarantee.fold else []
    doubt_source = None if guarantee.review is None else _doubt_source(used[0])
    # Where auto had probabilities, even the plain families grew from their masks.
    tried_soft = settings.search and all(case.families[-1].needs_probabilities for case in used)
    calibration = Calibration(
        terms=guarantee,
        family=family,
        entries=tuple(with_intervals(entries, cases, settings)),
        final_masks=are_of_final_masks(cases, settings.quantities),
        scan=_scan_kind(used) if family.needs_scan else None,
        ndim=used[0].grid.ndim,
        spacing_range=_spacing_range(used),
        cases=len(used),
        uncalibrated=tuple(uncalibrated),
        skipped_cases=skipped,
        set_aside_cases=len(cases) - len(used),
        threshold=settings.plan.threshold,
        channels=channels if isinstance(channels, tuple) else None,
        grids=SeenGrids.of([case.grid for case in used]),
        members=len(folds) if guarantee.all_folds else used[0].members,
        folds=tuple(folds),
        doubt_source=doubt_source,
        probabilities=doubt_source == PROBABILITIES or bool(tried_soft),
        truth_labels=tuple(
            truth_label
            for truth_label in settings.plan.truth_labels
            if any(label.name == truth_label.name for label in kept)
        ),
        background=settings.plan.background,
        resample=settings.plan.resample,
        ignore=(*settings.plan.ignore, *settings.plan.ignored_segments),
        axes=used[0].grid.axes if family.directional else None,
        fingerprints=tuple(sorted({case.fingerprint for case in cases if case.fingerprint})),
    )
    if guarantee.review is None:
        return calibration
    review_rate = ReviewRate.of(calibration, with_labels_in_review(calibration, used))
    if review_rate.sent > guarantee.review * review_rate.cases * 1.25 + 2:
        warn(f"more cases go to review than was asked. {review_rate.text(calibration)}")
    return replace(calibration, sent_to_review=review_rate.sent)


def _spacing_range(cases: Scores) -> tuple[Spacing, Spacing] | None:
    """Return the least and the greatest spacing along each axis, if every case has a spacing."""
    if not all(case.grid.spacing for case in cases):
        return None
    spacings = np.array([case.grid.spacing for case in cases])
    return tuple(spacings.min(0).tolist()), tuple(spacings.max(0).tolist())


def _scan_kind(cases: Scores) -> ScanKind:
    """Return the kind of the cases' scans, which all have the same number of channels."""
    kinds = [case.scan for case in cases if case.scan]
    channels = kinds[0].channels
    # A step such as clipping may leave some scans as they were, so one changed scan is enough.
    if any(kind.is_processed for kind in kinds):
        return ScanKind(channels, is_processed=True)
    if any(kind.is_processed is None for kind in kinds):
        return ScanKind(channels, is_processed=None)
    return ScanKind(channels, is_processed=False)


def _doubt_source(case: CaseScores) -> str:
    """Return where a case's uncertainty score came from."""
    if case.stated_doubt is not None:
        return COLUMN
    return MEMBERS if case.members else PROBABILITIES


def _labels_with_enough_cases(
    groups: Sequence[Scores], labels: Sequence[Label], family: SetFamily, settings: Settings
) -> list[Label]:
    """Return the labels that can be calibrated in every group. Warn of the others, or raise."""
    kept = list(labels)
    reasons: list[str] = []
    # A label that is left out must not count towards a joint margin either, which may in turn
    # leave too few cases for another.
    while shortages := _shortages(groups, kept, family, settings.guarantee):
        reasons += shortages.values()
        if settings.require_labels:
            raise TooFewCasesError(reasons[0])
        kept = [label for label in kept if label not in shortages]
    if not kept:
        raise TooFewCasesError("\n".join(line.strip() for line in summarise_by_cause(reasons)))
    if reasons:
        head = "these labels are left uncalibrated, and get no output:"
        warn("\n".join([head, *summarise_by_cause(reasons)]))
    return kept


def _shortages(
    groups: Sequence[Scores], labels: Sequence[Label], family: SetFamily, guarantee: Guarantee
) -> dict[Label, str]:
    """Return the labels that have too few cases in some group, each with the reason."""
    noun = f"{guarantee.unit}s"
    if guarantee.review is not None:
        noun += " that are not sent to review"
    noun_if_none_counts = "cases with this label"
    if guarantee.instances:
        noun += " with a matched instance"
        noun_if_none_counts = noun
    reasons: dict[Label, str] = {}
    for cases, label in itertools.product(groups, labels):
        together = labels if guarantee.joint else [label]
        try:
            if not any(case.counts([label], family, guarantee.loss) for case in cases):
                guarantee.rule.require(0, noun_if_none_counts)
            accepted, _ = cases.abstain(together, family, guarantee)
            guarantee.rule.require(len(accepted.curves(together, family, guarantee.loss)), noun)
        except TooFewCasesError as shortage:
            reasons.setdefault(label, Message(margin_name(label, cases[0].id.group), shortage))
    return reasons


def _fit_entry(
    cases: Scores,
    label: Label,
    together: Sequence[Label],
    family: SetFamily,
    guarantee: Guarantee,
) -> LabelMargin:
    """Fit one label's margin on one group. ``together`` are all the labels that share it."""
    group, loss = cases[0].id.group, guarantee.loss
    accepted, review = cases.abstain(together, family, guarantee)
    curves = accepted.curves(together, family, loss)
    margin, scores = guarantee.rule.choose(curves, family)
    if not guarantee.controls_risk:
        scores = [family.check_margin(score) for score in scores]

    counting = accepted.counting([label], family, loss).of_label(label.name)
    empty_predictions = sum(score.prediction_size == 0 for score in counting)
    if margin == math.inf and guarantee.instances:
        raise _no_margin_for_instances(margin_name(label, group), curves, guarantee)
    if margin == math.inf:
        _warn_of_infinite_margin(margin_name(label, group), curves, empty_predictions)
    mean_dice = cases.mean_dice(label.name)
    return LabelMargin(
        label=label,
        margin=family.check_margin(margin),
        scores=tuple(scores),
        absent=len(cases) - len(cases.counting([label], family, loss)),
        empty_predictions=empty_predictions,
        group=group,
        review=review,
        lesions=accepted.lesions(label.name, family, loss),
        instances=cases.instances(label.name),
        mean_dice=None if mean_dice is None else round(mean_dice, 6),
    )


def _no_margin_for_instances(
    name: str, curves: Sequence[LossCurve], guarantee: Guarantee
) -> NoFiniteMarginError:
    """Return the error for instances that no margin covers, as their neighbours are in the way."""
    never_covered = LossCurve.mean(curves).at(sys.float_info.max)
    allowed = RiskControlRule(guarantee.alpha).budget(len(curves)) / len(curves)
    return NoFiniteMarginError(
        Message(
            name,
            f"no margin gives the guarantee. On average, {never_covered:.1%} of the matched "
            f"instances cannot be covered to {percent(guarantee.tau)}, as too many of their voxels "
            f"lie nearer to another predicted instance. With {len(curves)} "
            f"{guarantee.unit}s, alpha = {guarantee.alpha:g} allows {allowed:.1%}. Lower --tau "
            "(tau=), raise --alpha, or calibrate on more",
        )
    )


def _warn_of_infinite_margin(name: str, curves: Sequence[LossCurve], empty: int) -> None:
    if empty:
        cause = f"the prediction is empty in {pluralize(empty, 'case')} with the structure"
    else:
        cause = (
            "no margin reaches the truth, as another label's prediction is empty or the element "
            "cannot get there"
        )
    infinite = sum(curve.score == math.inf for curve in curves)
    warn(
        Message(
            name,
            "the margin is infinite, so the set is the whole image (and a core is empty). "
            f"{infinite} of {len(curves)} scores are infinite: {cause}",
        )
    )
