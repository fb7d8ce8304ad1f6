"""What to say about a margin that is too large to use."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.large_margin_diagnosis import EMPTY, MISSED_PARTS, OUTLINE, Diagnosis
from monai_consema.conformal.abstention import COLUMN
from monai_consema.text import abbreviate, format_number, pluralize

_MOST_LABELS = 3
_CAUSES = {
    MISSED_PARTS: "a separate part of the truth was missed outright",
    EMPTY: "the prediction is empty",
    OUTLINE: "only the outline is poor",
}


def advice_for(calibration: Calibration, diagnoses: Sequence[Diagnosis]) -> list[str]:
    """Return paragraphs of advice on the margins that are too large; none if all are usable."""
    large = sorted((d for d in diagnoses if d.causes), key=lambda d: -d.entry.margin)
    if not large:
        return []
    paragraphs = [_about(calibration, diagnosis) for diagnosis in large[:_MOST_LABELS]]
    if rest := large[_MOST_LABELS:]:
        paragraphs.append(
            f"The margin is also very large for {abbreviate(d.entry.text for d in rest)}."
        )
    return [
        *paragraphs,
        "study --compare shows what each option gains. A choice that is made on these cases needs "
        "fresh ones to calibrate on.",
    ]


def _about(calibration: Calibration, diagnosis: Diagnosis) -> str:
    """Say how large one margin is, what sets it, and what helps against the common causes."""
    entry, causes = diagnosis.entry, Counter(diagnosis.causes)
    beside = []
    if math.isfinite(diagnosis.median_score):
        beside.append(
            f"the median {calibration.terms.unit} needs "
            f"{calibration.margin_text(diagnosis.median_score)}"
        )
    if math.isfinite(diagnosis.radius):
        radius = f"{format_number(diagnosis.radius)} {diagnosis.radius_unit}"
        beside.append(f"a typical prediction's radius is {radius}")
    found = "; ".join(f"in {count}, {_CAUSES[cause]}" for cause, count in causes.most_common())
    common = [cause for cause, count in causes.most_common() if 3 * count >= causes.total()]
    size = calibration.margin_text(entry.margin)
    if beside:
        size += f", where {' and '.join(beside)}"
    sentences = [
        f"The margin for {entry.text} may be too large to use: it is {size}.",
        f"It is set by {pluralize(causes.total(), 'case')}: {found}.",
        *(_remedy(cause, calibration) for cause in common),
    ]
    if calibration.terms.all_folds:
        sentences.append("That needs one fold, in place of --fold all.")
    return " ".join(sentences)


def _remedy(cause: str, calibration: Calibration) -> str:
    """Return the options that help against one cause."""
    guarantee = calibration.terms
    if cause == MISSED_PARTS:
        return (
            "No margin suits a part that the model did not see. If such parts are findings of "
            "their own, and not pieces of one organ, --found-lesions makes the margin about those "
            "that it found, and counts the others."
        )
    if calibration.doubt_source == COLUMN:
        review = "a --doubt that ranks them higher"
    elif guarantee.by_subject:
        review = "--review, which takes only one case of each subject,"
    elif guarantee.review:
        review = "a larger --review"
    else:
        review = "--review 0.1, with --members, probabilities or a --doubt that marks them,"
    if cause == EMPTY:
        return f"Nothing grows from an empty prediction: {review} sends such cases to a person."
    members = (
        ""
        if calibration.members
        else "other networks' masks (--members) reach where one fails, and "
    )
    return f"For poor outlines, {members}{review} sends doubtful cases to a person."
