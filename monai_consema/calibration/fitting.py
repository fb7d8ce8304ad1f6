"""Fitting each label's margin to the measured cases."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin, SeenGrids, margin_name
from monai_consema.calibration.family_search import choose_family
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import (
    CaseScores,
    accepted,
    by_group,
    counts,
    lesions_in,
    unit_curves,
)
from monai_consema.conformal.abstention import COLUMN, MEMBERS, PROBABILITIES
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.guarantee import Guarantee
from monai_consema.data.case import CHANNELS_TRAIT
from monai_consema.data.labels import Label
from monai_consema.errors import TooFewCasesError, warn
from monai_consema.messages import Message, summarise_by_cause
from monai_consema.options.settings import Settings
from monai_consema.text import in_natural_order, pluralize


def fit_margins(
    cases: Sequence[CaseScores], labels: Sequence[Label], settings: Settings, *, skipped: int = 0
) -> Calibration:
    """Calibrate on cases that ``admit`` returned."""
    guarantee, family, used = settings.guarantee, settings.families[0], list(cases)
    if settings.search:
        family, used = choose_family(settings.search, cases, labels, guarantee)

    groups = by_group(used).values()
    shortages: dict[Label, str] = {}
    # A label that is left out must not count towards a joint margin either, which may in turn
    # leave too few cases for another.
    while short := _shortages(
        groups, [label for label in labels if label not in shortages], family, guarantee
    ):
        if settings.require_labels:
            raise TooFewCasesError(next(iter(short.values())))
        shortages |= short
    kept = [label for label in labels if label not in shortages]
    if not kept:
        raise TooFewCasesError(
            "\n".join(line.strip() for line in summarise_by_cause([*shortages.values()]))
        )
    if shortages:
        head = "these labels are left uncalibrated, and get no output:"
        warn("\n".join([head, *summarise_by_cause([*shortages.values()])]))
    entries = [
        _margin(members, label, kept if guarantee.joint else [label], family, guarantee)
        for label in kept
        for members in groups
    ]
    uncalibrated = [
        (label, len(unit_curves(used, [label], family, guarantee.loss)))
        for label in labels
        if label in shortages
    ]

    spacings = np.array([case.grid.spacing for case in used if case.grid.spacing])
    channels = used[0].traits.get(CHANNELS_TRAIT)
    folds = in_natural_order({case.id.fold or "" for case in used}) if guarantee.fold else []
    doubt_source = None if guarantee.review is None else _doubt_source(used[0])
    # Where auto had probabilities, even the plain families grew from their masks.
    tried_soft = settings.search and all(case.families[-1].needs_probabilities for case in used)
    calibration = Calibration(
        terms=guarantee,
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
        threshold=settings.plan.threshold,
        channels=channels if isinstance(channels, tuple) else None,
        grids=SeenGrids.of([case.grid for case in used]),
        members=len(folds) if guarantee.all_folds else used[0].members,
        folds=tuple(folds),
        doubt_source=doubt_source,
        probabilities=doubt_source == PROBABILITIES or bool(tried_soft),
        background=settings.plan.background,
        ignore=(*settings.plan.ignore, *settings.plan.ignored_segments),
        axes=used[0].grid.axes if family.directional else None,
        fingerprints=tuple(sorted({case.fingerprint for case in cases if case.fingerprint})),
    )
    if guarantee.review is not None:
        review_rate = ReviewRate.of(calibration, with_labels_in_review(calibration, used))
        if review_rate.sent > guarantee.review * review_rate.cases * 1.25 + 2:
            warn(f"more cases go to review than was asked. {review_rate.text(calibration)}")
        return replace(calibration, sent_to_review=review_rate.sent)
    return calibration


def _doubt_source(case: CaseScores) -> str:
    return COLUMN if case.stated_doubt is not None else MEMBERS if case.members else PROBABILITIES


def _shortages(
    groups: Iterable[Sequence[CaseScores]],
    labels: Sequence[Label],
    family: SetFamily,
    guarantee: Guarantee,
) -> dict[Label, str]:
    """The labels that have too few cases in some group, each with the reason."""
    found: dict[Label, str] = {}
    for cases, label in itertools.product(groups, labels):
        together = labels if guarantee.joint else [label]
        try:
            if not any(counts(case, [label], family, guarantee.loss) for case in cases):
                guarantee.rule.require(0, "cases with this label")
            kept, review = accepted(cases, together, family, guarantee)
            noun = f"{guarantee.unit}s" + " that are not sent to review" * bool(review)
            guarantee.rule.require(len(unit_curves(kept, together, family, guarantee.loss)), noun)
        except TooFewCasesError as shortage:
            found.setdefault(label, Message(margin_name(label, cases[0].id.group), shortage))
    return found


def _margin(
    cases: Sequence[CaseScores],
    label: Label,
    together: Sequence[Label],
    family: SetFamily,
    guarantee: Guarantee,
) -> LabelMargin:
    group = cases[0].id.group
    name = margin_name(label, group)
    loss, rule = guarantee.loss, guarantee.rule
    kept, review = accepted(cases, together, family, guarantee)
    curves = unit_curves(kept, together, family, loss)
    absent = sum(not counts(case, [label], family, loss) for case in cases)
    counting = [case.labels[label.name] for case in kept if counts(case, [label], family, loss)]
    margin, scores = rule.choose(curves, family)
    empty = sum(entry.prediction_size == 0 for entry in counting)
    if margin == math.inf:
        hopeless = sum(curve.score == math.inf for curve in curves)
        cause = (
            f"the prediction is empty in {pluralize(empty, 'case')} with the structure"
            if empty
            else "no margin reaches the truth, as another label's prediction is empty or the "
            "element cannot get there"
        )
        warn(
            Message(
                name,
                f"the margin is infinite, so the set is the whole image (and a core is empty). "
                f"{hopeless} of {len(curves)} scores are infinite: {cause}",
            )
        )
    if not guarantee.risk:
        scores = [family.check_margin(score) for score in scores]
    return LabelMargin(
        label=label,
        margin=family.check_margin(margin),
        scores=tuple(scores),
        absent=absent,
        empty_predictions=empty,
        group=group,
        review=review,
        lesions=lesions_in(kept, label.name, family, guarantee),
    )
