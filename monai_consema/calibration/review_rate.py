"""How many of all cases go to a person, and why."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.scores import CaseScores
from monai_consema.conformal.exact_numbers import percent
from monai_consema.text import abbreviate, pluralize


@dataclass(frozen=True)
class ReviewRate:
    """The counts of cases that are sent to review.

    The limit is set by the cases that count for the guarantee, but every case is held to it.
    """

    cases: int = 0
    counting: int = 0
    #: Of those that are sent: the ones that count, that lack the structure, and the rest.
    sent_counting: int = 0
    sent_without: int = 0
    sent_otherwise: int = 0
    #: Of those that are sent: the ones whose doubt is that of an empty prediction.
    empty: int = 0

    @classmethod
    def of(
        cls,
        calibration: Calibration,
        cases: Iterable[tuple[CaseScores, Collection[str]]],
        label_name: str | None = None,
    ) -> ReviewRate:
        """Count the cases that a label sends to review or, without one, that any label sends.

        Each case comes with the names of its labels in review.
        """
        family, loss = calibration.family, calibration.terms.loss
        labels = calibration.calibrated_labels
        if label_name is not None:
            labels = tuple(label for label in labels if label.name == label_name)
        tally: Counter[str] = Counter()
        for case, in_review in cases:
            tally["cases"] += 1
            tally["counting"] += case.counts(labels, family, loss)
            sent = [label for label in labels if label.name in in_review]
            scores = [case.labels[label.name] for label in sent if label.name in case.labels]
            if case.counts(sent, family, loss):
                tally["sent_counting"] += 1
            elif any(score.truth_size for score in scores):
                tally["sent_otherwise"] += 1
            elif sent:
                tally["sent_without"] += 1
            predicted = sum(score.prediction_size > 0 for score in scores)
            tally["empty"] += predicted < len(sent) and case.stated_doubt is None
        return cls(**tally)

    @property
    def sent(self) -> int:
        """How many cases are sent, for any reason."""
        return self.sent_counting + self.sent_without + self.sent_otherwise

    @property
    def share(self) -> float:
        """The share of all cases that is sent; NaN if there are none."""
        return self.sent / (self.cases or math.nan)

    @property
    def share_of_counting(self) -> float:
        """The share that is sent, of the cases that count; NaN if there are none."""
        return self.sent_counting / (self.counting or math.nan)

    def text(self, calibration: Calibration) -> str:
        """Say how many cases all labels together send, and why that is more than was asked."""
        guarantee = calibration.terms
        all_cases = pluralize(self.cases, "case")
        text = f"Sent to review: {self.sent} of all {all_cases} ({self.share:.0%})."
        if len(calibration.labels) > 1 and not guarantee.joint:
            text += " Each label has its own limit, and any one sends the case."
        if self.sent > self.sent_counting:
            others = {
                "without the structure": self.sent_without,
                "with the structure but no lesion that counts": self.sent_otherwise,
            }
            listed = " and ".join(f"{count} {kind}" for kind, count in others.items() if count)
            text += (
                f" The {percent(guarantee.review)} asked for is a share of the "
                f"{pluralize(self.counting, 'case')} that count for the promise. It sends "
                f"{self.sent_counting} of those, and also {listed}."
            )
        tied = [
            f"{e.review.limit:g} for {e.text}"
            for e in calibration.entries
            if e.review and e.review.is_tied
        ]
        if tied:
            text += f" Doubts that tie at the limit are all sent: {abbreviate(tied, 4)}."
        if self.empty:
            text += f" In {self.empty} the prediction is empty, which makes the doubt infinite."
        return text


def with_labels_in_review(
    calibration: Calibration, cases: Sequence[CaseScores]
) -> list[tuple[CaseScores, list[str]]]:
    """Return each case with the names of its labels that go to review.

    The cases must have been scored with their uncertainty.
    """
    pairs = []
    for case in cases:
        entries = [entry for entry in calibration.entries if entry.group == case.id.group]
        sent = [entry.label.name for entry in entries if not case.is_accepted(calibration, entry)]
        pairs.append((case, sent))
    return pairs
