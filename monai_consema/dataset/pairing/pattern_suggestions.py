"""Offering the patterns that fit a cohort's files, each with what it would mean.

``candidate_sides`` proposes which files to pair, and ``candidate_patterns`` how to name their
fields. Nothing is offered that has not passed its ``Trial``.
"""

from __future__ import annotations

import itertools
import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import NamedTuple

from monai_consema.dataset.names.name_structure import Template
from monai_consema.dataset.pairing.candidate_patterns import candidate_patterns, variant_columns
from monai_consema.dataset.pairing.candidate_sides import (
    Sides,
    kept_apart,
    narrowed_sides,
    splits_in_two,
    support_by_words,
)
from monai_consema.dataset.pairing.offers import Offer, files_in, text_of
from monai_consema.dataset.pairing.pooling import Pool
from monai_consema.dataset.pairing.trial import Trial

_MOST_SHOWN = 3
_MOST_PATTERNS_TRIED = 12
#: Three kinds of masks in one folder can be split in six ways.
_MOST_SIDES_TRIED = 6
#: Of the values that patterns would pool, so many get an offer of their own.
_MOST_VALUES_SHOWN = 5
#: Each further part of the names that has to be fixed multiplies the trials.
_MOST_VARIANT_COLUMNS = 2
BY_TABLE = "List the cases in a table (--cases); --dry-run --write-cases FILE.csv writes a start."
_ORDER_IS_OPEN = (
    "The files cannot show which side is the prediction, and the wrong order gives a wrong "
    "margin: the model's masks must come first, so swap the patterns if need be."
)
_IF_PROBABILITIES = (
    "The predictions hold shades, and no labels. Only if they are probabilities, and no scans, go "
    "on, with --threshold."
)


class _Choice(NamedTuple):
    """A choice of sides, and the likeliest offer for it."""

    sides: Sides
    offer: Offer


def pattern_advice(files: Sequence[Sequence[str | Path]], otherwise: str = BY_TABLE) -> str:
    """Return advice that lists patterns for these files, or ``otherwise`` if none works.

    ``files`` holds the predictions' files and, if there are any, the ground truths'. For p1_a,
    p1_b, p2_a and p2_b, it offers p{subject}_{field_1}, as "2 patients (1, 2), 2 cases each".
    """
    if not files or not all(files):
        return otherwise
    listed = [[Path(path) for path in paths] for paths in files]
    trial = Trial(list(dict.fromkeys(itertools.chain(*listed))))
    sides = kept_apart(listed)
    # Probabilities cannot be told from grey scans, so they are a last resort.
    for soft in (False, True):
        if sides:
            advice = _advice_for_given_sides(trial, sides, soft)
        else:
            advice = _advice_for_one_set(trial, listed[0], soft)
        if advice:
            return f"{_IF_PROBABILITIES} {advice}" if soft else advice
        if not trial.any_holds_probabilities(listed[0]):
            break
    return otherwise


def _advice_for_given_sides(trial: Trial, sides: Sides, soft: bool) -> str | None:
    """Return the advice where the user's folders say which side is the prediction."""
    preds, *truths = sides
    masks = [trial.masks_among(preds, soft=soft), *(trial.masks_among(paths) for paths in truths)]
    if not all(masks):
        return None
    offers = _offers_for_given_sides(trial, masks, soft)
    return text_of(offers, masks) if offers else None


def _advice_for_one_set(trial: Trial, paths: Sequence[Path], soft: bool) -> str | None:
    """Return the advice where both sides lie in one folder."""
    masks = trial.masks_among(paths, soft=soft)
    offers = _offers_for_one_set(trial, masks, soft)
    return f"{_ORDER_IS_OPEN} {text_of(offers, [masks, masks])}" if offers else None


def _offers_for_given_sides(trial: Trial, sides: Sides, soft: bool) -> list[Offer]:
    """Return the offers for all masks of both sides, or for a part of one if that pairs better."""
    whole = _offers(trial, sides, soft)
    if whole and 2 * whole[0].unpaired < len(whole[0].manifest.cases):
        return whole
    choices = []
    for narrowed in narrowed_sides(sides)[:_MOST_SIDES_TRIED]:
        choices += [_Choice(narrowed, offer) for offer in _offers(trial, narrowed, soft, most=1)]
    if not choices:
        return whole
    fewest = min(choice.offer.unpaired for choice in choices)
    if whole and whole[0].unpaired <= fewest:
        return whole
    choices = [choice for choice in choices if choice.offer.unpaired == fewest]
    return _best_and_rivals(trial, choices, soft)


def _offers_for_one_set(trial: Trial, paths: Sequence[Path], soft: bool) -> list[Offer]:
    """Return the offers that take both sides from the same files."""
    splits = splits_in_two(paths)[:_MOST_SIDES_TRIED]
    if soft:
        # Only the predictions may be probabilities, so the order matters to the trial.
        splits += [sides[::-1] for sides in splits]
    choices = []
    for sides in splits:
        if support_by_words(sides) <= 0:
            choices += [_Choice(sides, offer) for offer in _offers(trial, sides, soft, most=1)]
        elif offers := _offers(trial, sides, soft):
            return offers
    if not choices:
        return []
    first, *others = _best_and_rivals(trial, choices, soft)
    swapped = first.patterns[::-1]
    if manifest := trial.manifest_of(swapped, soft=soft):
        return [first, Offer(swapped, manifest, is_swapped=True), *others]
    return [first, *others]


def _best_and_rivals(trial: Trial, choices: Sequence[_Choice], soft: bool) -> list[Offer]:
    """Return the offers for the best choice of sides, and one for each close rival.

    Only sides that overlap about as well as any count. Two frames of a film do, and two structures
    do not. The best of them uses the most files, and then overlaps most.
    """
    overlaps = [trial.overlap(choice.offer.manifest) for choice in choices]
    files = [files_in(choice.offer.manifest) for choice in choices]
    close = [place for place, overlap in enumerate(overlaps) if 2 * overlap >= max(overlaps)]
    best, *rivals = sorted(close, key=lambda place: (-len(files[place]), -overlaps[place]))
    offers = _offers(trial, choices[best].sides, soft)
    most = len(offers) + _MOST_SHOWN - 1
    for place in rivals:
        if all(choices[place].offer.pairs != offer.pairs for offer in offers):
            offers.append(choices[place].offer)
    return sorted(offers[:most], key=lambda offer: offer.pool is not None)


def _offers(trial: Trial, sides: Sides, soft: bool, most: int = _MOST_SHOWN) -> list[Offer]:
    """Return the best few offers for these sides. Pooling comes last, after each value alone.

    For c1_unet and c1_swin against c1, they are c{subject}_unet, c{subject}_swin, and only then
    c{subject}_{field_1}. With a ``most`` of 1, there is only the first.
    """
    offers = _passing_offers(trial, sides, soft, most)
    pooling = next((offer for offer in offers if offer.pool), None)
    if pooling and pooling.pool:
        unpooled = [offer for offer in offers if not offer.pool]
        fixed = _offers_for_each_value(trial, sides, pooling.pool, soft, most)
        offers = [*unpooled, *fixed, pooling]
    elif not offers and (pool := _pool_by_names(sides)):
        offers = _offers_for_each_value(trial, sides, pool, soft, most)
    offers.sort(key=lambda offer: offer.pool is not None)
    return offers[:1] if most == 1 else offers


def _pool_by_names(sides: Sides) -> Pool | None:
    """Return what patterns would pool, where none can: a field would match scans too, say."""
    variants = variant_columns([Template.of(paths) for paths in sides])
    if not 0 < len(variants) <= _MOST_VARIANT_COLUMNS:
        return None
    place, column = variants[0]
    files_by_value = defaultdict(list)
    for path, value in zip(sides[place], column, strict=True):
        files_by_value[value].append(path)
    return Pool(place, dict(files_by_value))


def _offers_for_each_value(
    trial: Trial, sides: Sides, pool: Pool, soft: bool, most: int
) -> list[Offer]:
    """Return offers that each keep one value of a pool. The likeliest value gets up to ``most``."""
    choices = []
    for files in sorted(pool.files_by_value.values(), key=len, reverse=True)[:_MOST_VALUES_SHOWN]:
        narrowed = list(sides)
        narrowed[pool.place] = files
        for offer in _offers(trial, narrowed, soft, most=1):
            choices.append(_Choice(narrowed, offer))
    if not choices:
        return []
    best, *others = sorted(
        choices, key=lambda choice: (choice.offer.unpaired, -trial.overlap(choice.offer.manifest))
    )
    return _offers(trial, best.sides, soft, most) + [choice.offer for choice in others]


def _passing_offers(trial: Trial, sides: Sides, soft: bool, most: int) -> list[Offer]:
    """Try the likeliest patterns for these sides, and return the best few that pass.

    Those with the fewest problems come first, and no two come to the same.
    """
    templates = [Template.of(paths) for paths in sides]
    by_units: dict[Hashable, Offer] = {}
    for patterns in itertools.islice(candidate_patterns(templates), _MOST_PATTERNS_TRIED):
        manifest = trial.manifest_of(patterns, soft=soft)
        if not manifest:
            continue
        matched = files_in(manifest)
        reached = [[path for path in paths if os.path.abspath(path) in matched] for paths in sides]
        if all(reached) and sum(map(len, reached)) < sum(map(len, sides)):
            # No pattern reaches files at several depths. Those it does reach have plainer ones.
            return _passing_offers(trial, reached, soft, most)
        offer = Offer(patterns, manifest, needs_values=trial.needs_values(manifest))
        by_units.setdefault(offer.units, offer)
        good = [o for o in by_units.values() if o.is_plausible and not o.manifest.problems]
        if len(good) == most:
            break
    offers = [offer for offer in by_units.values() if offer.is_plausible] or [*by_units.values()]
    return sorted(offers, key=lambda offer: len(offer.manifest.problems))[:most]
