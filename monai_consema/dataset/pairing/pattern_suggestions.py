"""Offering the patterns that fit a cohort's files, each with what it would mean.

``candidate_sides`` proposes which files to pair, and ``candidate_patterns`` how to name their
fields. Nothing is offered that has not passed its ``Trial``.
"""

from __future__ import annotations

import itertools
import os
import shlex
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from monai_consema.dataset.grouping import group_by_subject, subjects_counted_twice
from monai_consema.dataset.manifest import Manifest, StructureFiles, paths_of
from monai_consema.dataset.names.name_structure import Template
from monai_consema.dataset.pairing.candidate_patterns import candidate_patterns
from monai_consema.dataset.pairing.candidate_sides import (
    Sides,
    kept_apart,
    narrowed_sides,
    splits_in_two,
    support_by_words,
)
from monai_consema.dataset.pairing.trial import Trial
from monai_consema.text import abbreviate, pluralize, printable

_MOST_SHOWN = 3
_MOST_PATTERNS_TRIED = 12
_MOST_SIDES_TRIED = 5
BY_TABLE = "List the cases in a table (--cases); --dry-run --write-cases FILE.csv writes a start."
_ORDER_IS_OPEN = (
    "The files cannot show which side is the prediction, and the wrong order gives a wrong "
    "margin: the model's masks must come first, so swap the patterns if need be."
)
_IF_PROBABILITIES = (
    "The predictions hold shades, and no labels. Only if they are probabilities, and no scans, go "
    "on, with --threshold."
)


@dataclass(frozen=True)
class _Offer:
    """Patterns that have passed their trial, and the manifest that they gave."""

    patterns: Sequence[str]
    manifest: Manifest
    #: It is the offer before it, with the prediction and the ground truth exchanged.
    is_swapped: bool = False

    @property
    def unpaired(self) -> int:
        """The number of masks without a partner."""
        return len(self.manifest.rows) - len(self.manifest.cases)

    @property
    def units(self) -> frozenset[frozenset[Hashable]]:
        """The pairs of masks, in the groups that count as independent."""
        groups = group_by_subject(self.manifest.cases, lambda row: row.id)
        return frozenset(frozenset((row.pred, row.truth) for row in rows) for rows in groups)

    @cached_property
    def splits_a_subject(self) -> bool:
        """Whether cases count as independent although their names show one subject."""
        return bool(subjects_counted_twice([row.id for row in self.manifest.cases]))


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
            masks = [trial.masks_among(sides[0], soft=soft), *map(trial.masks_among, sides[1:])]
        else:
            masks = [trial.masks_among(listed[0], soft=soft)]
        if not all(masks) or (soft and masks[0] == trial.masks_among(masks[0])):
            continue
        if sides:
            offers, heading = _offers_for_given_sides(trial, masks, soft), _heading(masks)
        else:
            offers, heading = _offers_for_one_set(trial, masks[0], soft), _heading(listed)
            heading = f"{_ORDER_IS_OPEN} {heading}"
        if offers:
            if soft:
                heading = f"{_IF_PROBABILITIES} {heading}"
            return "\n".join([heading, *(_offer_text(offer, masks) for offer in offers)])
    return otherwise


def _offers_for_given_sides(trial: Trial, sides: Sides, soft: bool) -> list[_Offer]:
    """Return the offers for all masks of both sides, or for a part of one if that pairs better."""
    best = _offers(trial, sides, soft)
    if best and 2 * best[0].unpaired < len(best[0].manifest.cases):
        return best
    offers = []
    for narrowed in narrowed_sides(sides)[:_MOST_SIDES_TRIED]:
        offers.append(_offers(trial, narrowed, soft))
    offers = [found for found in offers if found]
    if not offers:
        return best
    fewest = min(found[0].unpaired for found in offers)
    if best and best[0].unpaired <= fewest:
        return best
    return _best_and_rivals(trial, [found for found in offers if found[0].unpaired == fewest])


def _offers_for_one_set(trial: Trial, paths: Sequence[Path], soft: bool) -> list[_Offer]:
    """Return the offers that take both sides from the same files."""
    offers = []
    for sides in splits_in_two(paths)[:_MOST_SIDES_TRIED]:
        found = _offers(trial, sides, soft)
        if not found and soft:
            found = _offers(trial, sides[::-1], soft)
        if found and support_by_words(sides) > 0:
            return found
        if found:
            offers.append(found)
    if not offers:
        return []
    first, *others = _best_and_rivals(trial, offers)
    swapped = first.patterns[::-1]
    if manifest := trial.manifest_of(swapped, soft=soft):
        return [first, _Offer(swapped, manifest, is_swapped=True), *others]
    return [first, *others]


def _best_and_rivals(trial: Trial, choices: Sequence[list[_Offer]]) -> list[_Offer]:
    """Return the offers of the sides whose masks overlap most, and the first of each rival.

    ``choices`` holds the offers for each choice of sides. Two frames of a film overlap too, and so
    remain a rival. Two structures do not.
    """
    overlaps = [trial.overlap(offers[0].manifest) for offers in choices]
    best, *rivals = sorted(range(len(choices)), key=lambda place: -overlaps[place])
    close = [place for place in rivals if 2 * overlaps[place] >= overlaps[best]]
    return choices[best] + [choices[place][0] for place in close[: _MOST_SHOWN - 1]]


def _offers(trial: Trial, sides: Sides, soft: bool) -> list[_Offer]:
    """Try the likeliest patterns for these sides, and return the best few that pass.

    Those with the fewest problems come first, and no two come to the same.
    """
    templates = [Template.of(paths) for paths in sides]
    by_units: dict[Hashable, _Offer] = {}
    for patterns in itertools.islice(candidate_patterns(templates), _MOST_PATTERNS_TRIED):
        if manifest := trial.manifest_of(patterns, soft=soft):
            offer = _Offer(patterns, manifest)
            by_units.setdefault(offer.units, offer)
        flawed = [o for o in by_units.values() if o.manifest.problems or o.splits_a_subject]
        if len(by_units) - len(flawed) == _MOST_SHOWN:
            break
    offers = list(by_units.values())
    offers = [offer for offer in offers if not offer.splits_a_subject] or offers
    return sorted(offers, key=lambda offer: len(offer.manifest.problems))[:_MOST_SHOWN]


def _heading(sides: Sides) -> str:
    """Return the sentence above the offers. It warns if the sides' names have different words."""
    arguments = "PRED and TRUTH" if len(sides) > 1 else "PRED"
    how = f"it in a table (--cases), or with the right patterns as {arguments}:"
    pred_words, truth_words = (Template.of(paths).shared_words for paths in (sides[0], sides[-1]))
    only_preds, only_truths = sorted(pred_words - truth_words), sorted(truth_words - pred_words)
    if only_preds and only_truths:
        return (
            f"The sides' names differ ({' '.join(only_preds)} against {' '.join(only_truths)}). "
            f"Only if they are of one scan and one structure, state {how}"
        )
    return f"State {how}"


def _offer_text(offer: _Offer, masks: Sides) -> str:
    """Return two lines: the patterns to type, and what they would mean."""
    if offer.is_swapped:
        meaning = "the same, with the sides swapped"
    else:
        meaning = _meaning(offer.manifest) + _other_files(offer.manifest, masks)
    return f"  {printable(quoted(offer.patterns))}\n      {printable(meaning)}"


def quoted(patterns: Sequence[str]) -> str:
    """Return the patterns as they are typed. Windows' cmd knows only double quotes."""
    if os.name == "nt":
        return " ".join(f'"{pattern}"' for pattern in patterns)
    return shlex.join(patterns)


def _other_files(manifest: Manifest, masks: Sides) -> str:
    """Say which masks in question the manifest leaves out, and how many others it takes in."""
    listed = {os.path.abspath(path) for paths in masks for path in paths}
    matched: set[str] = set()
    for row in manifest.rows:
        matched.update(map(os.path.abspath, (*paths_of(row.pred), *paths_of(row.truth))))
    text = ""
    if unused := listed - matched:
        text += (
            f"; leaves out {pluralize(len(unused), 'mask')}, such as {Path(min(unused)).name}, "
            "which is sound only if they are not this model's cases"
        )
    if added := matched - listed:
        text += f"; takes in {pluralize(len(added), 'further file')}"
    return text


def _meaning(manifest: Manifest) -> str:
    """Describe a manifest in a line, such as "2 patients (1, 2), 3 cases each; 1 unpaired"."""
    case_counts = Counter(row.id.subject for row in manifest.cases)
    if None in case_counts:
        text = pluralize(len(manifest.cases), "independent case")
    else:
        low, high = min(case_counts.values()), max(case_counts.values())
        each = pluralize(high, "case") if low == high else f"{low} to {high} cases"
        patients = pluralize(len(case_counts), "patient")
        text = f"{patients} ({abbreviate(case_counts, 2)}), {each} each"
    structures: set[str] = set()
    for row in manifest.cases:
        for mask in (row.pred, row.truth):
            if isinstance(mask, StructureFiles):
                structures.update(str(name) for name, _ in mask.files)
    if structures:
        text += f", with a margin for each structure ({abbreviate(sorted(structures), 3)})"
    if unpaired := len(manifest.rows) - len(manifest.cases):
        text += f"; {unpaired} unpaired"
    return text
