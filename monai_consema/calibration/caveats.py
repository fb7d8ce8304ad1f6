"""The sentences that follow a guarantee, and say which cases and lesions it leaves out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.abstention import COLUMN

if TYPE_CHECKING:
    from monai_consema.calibration.calibration import Calibration


def review_caveats(calibration: Calibration, entries: Sequence[LabelMargin]) -> list[str]:
    """Say how many cases these entries sent to review at calibration."""
    if calibration.terms.review is None:
        return []
    figures = [
        (entry, f"{entry.review.reviewed} of {len(entry.review.doubts)}")
        for entry in entries
        if entry.review
    ]
    others = "Doubtful cases that do not count are sent too"
    if calibration.doubt_source != COLUMN:
        others += ", as is every empty prediction"
    sentences = [
        "Cases sent to review get no set: at calibration, among the cases that count for "
        f"this promise, {_listed(figures, entries)}. {others}."
    ]
    if calibration.sent_to_review is not None:
        sentences.append(f"In all, that made {calibration.sent_to_review} of {calibration.cases}.")
    return sentences


def lesion_caveats(calibration: Calibration, entries: Sequence[LabelMargin]) -> list[str]:
    """Say how many lesions these entries left out at calibration, as missed or as too small."""
    guarantee, sentences = calibration.terms, []
    counts = [(entry, entry.lesions) for entry in entries if entry.lesions]
    if guarantee.found_lesions:
        missed = [(entry, count.missed_text(guarantee.unit)) for entry, count in counts]
        sentences.append(
            "No margin covers the lesions that the model misses outright: at calibration, among "
            f"the {guarantee.lesion_holders(guarantee.unit)}, {_listed(missed, entries)}."
        )
    if guarantee.min_lesion:
        small = [(entry, str(count.small)) for entry, count in counts]
        where = "at calibration" if guarantee.review is None else "in the accepted cases"
        sentences.append(f"Smaller lesions are left out: {where}, {_listed(small, entries)}.")
    return sentences


def instance_caveats(entries: Sequence[LabelMargin]) -> list[str]:
    """Say what a match is, and how many instances of these entries had none at calibration."""
    unmatched = [(entry, entry.instances.unmatched_text) for entry in entries if entry.instances]
    if not unmatched:
        return []
    return [
        "A true instance is matched if a predicted one has an IoU above 0.5 with it. No margin "
        f"helps those without a match: at calibration, {_listed(unmatched, entries)}."
    ]


def _listed(figures: Iterable[tuple[LabelMargin, str]], entries: Sequence[LabelMargin]) -> str:
    """Join the entries' figures. Where there are several entries, each is named."""
    if len(entries) == 1:
        return "; ".join(text for _, text in figures)
    return "; ".join(f"{text} for {entry.text}" for entry, text in figures)
