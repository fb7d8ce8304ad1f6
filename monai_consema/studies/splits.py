"""Random half splits, and the mean of what their test halves show."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from statistics import stdev
from typing import Any

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import (
    CaseScores,
    by_group,
    counts,
    is_accepted,
    lesions_in,
    unit_of,
)
from monai_consema.conformal.families.family import SetFamily
from monai_consema.data.grid import volume_unit
from monai_consema.evaluation.outcomes import Outcome, average, summarise

#: For one label of one case: the sizes of its set and core at a margin, and its bare loss.
Look = Callable[[CaseScores, LabelMargin, SetFamily], tuple[tuple[int, int | None], float]]
#: The group, and the label or None for all at once.
_RowKey = tuple[str | None, str | None]
_REVIEW_SHARES = ("review_share", "review_share_all", "review_share_any_label")


def random_halves(
    cases: Sequence[CaseScores], runs: int, seed: int
) -> Iterator[tuple[list[CaseScores], list[CaseScores]]]:
    """Each group is halved, and a subject's cases stay together."""
    rng = np.random.default_rng(seed)
    groups = [list(dict.fromkeys(map(unit_of, members))) for members in by_group(cases).values()]
    for _ in range(runs):
        calibrating: dict[object, bool] = {}
        for units in groups:
            for unit, place in zip(units, np.argsort(rng.permutation(len(units))), strict=True):
                calibrating.setdefault(unit, bool(place < len(units) // 2))
        yield (
            [case for case in cases if calibrating[unit_of(case)]],
            [case for case in cases if not calibrating[unit_of(case)]],
        )


@dataclass(frozen=True)
class Split:
    """A calibration on one half, and the other half."""

    record: Calibration
    test: list[CaseScores]

    def _accepted(self, entry: LabelMargin) -> list[CaseScores]:
        own = (case for case in self.test if case.id.group == entry.group)
        return [case for case in own if is_accepted(case, self.record, entry)]

    def _counting(self, cases: Iterable[CaseScores], entry: LabelMargin) -> list[CaseScores]:
        family, loss = self.record.family, self.record.terms.loss
        return [case for case in cases if counts(case, [entry.label], family, loss)]

    def trials(self) -> Iterator[tuple[CaseScores, LabelMargin]]:
        for entry in self.record.entries:
            yield from ((case, entry) for case in self._counting(self._accepted(entry), entry))

    def figures(self, look: Look) -> Iterator[tuple[_RowKey, dict[str, float]]]:
        family, guarantee = self.record.family, self.record.terms
        outcomes: dict[_RowKey, list[Outcome]] = defaultdict(list)
        lesions = {}
        for entry in self.record.entries:
            kept, name = self._accepted(entry), entry.label.name
            lesions[entry.group, name] = lesions_in(kept, name, family, guarantee)
            for case in self._counting(kept, entry):
                sizes, bare = look(case, entry, family)
                outcome = Outcome.of(
                    case, name, family, guarantee.loss, entry.margin, bare_loss=bare, sizes=sizes
                )
                for row in (name, None) if guarantee.joint else (name,):
                    outcomes[entry.group, row].append(outcome)
        reviewed = with_labels_in_review(self.record, self.test if guarantee.review else [])
        own = {group: [p for p in reviewed if p[0].id.group == group] for group, _ in outcomes}
        any_label = {group: ReviewRate.of(self.record, own[group]).share for group in own}
        for (group, label), listed in outcomes.items():
            review_rate = ReviewRate.of(self.record, own[group], label)
            figures = asdict(summarise(listed, guarantee)) | {
                "review_share": review_rate.share_of_counting,
                "review_share_all": review_rate.share,
                "review_share_any_label": any_label[group],
            }
            if label is not None and (count := lesions[group, label]):
                figures["missed_lesions"] = count.missed / (count.lesions or math.nan)
                figures["cases_with_missed_lesion"] = count.cases_with_miss / (
                    count.cases or math.nan
                )
                figures["small_lesions"] = count.small / ((count.lesions + count.small) or math.nan)
            yield (group, label), figures


def mean_rows(splits: Sequence[Split], look: Look) -> Iterator[dict[str, Any]]:
    """A row for each label and group, with the columns of ``study --csv``.

    The label of a joint row is None.
    """
    record, guarantee = splits[0].record, splits[0].record.terms
    found = defaultdict(list)
    for split in splits:
        for key, figures in split.figures(look):
            found[key].append(figures)
    chosen = Counter(split.record.family for split in splits)
    for (group, label), runs in found.items():

        def column(name: str, runs: list[dict[str, float]] = runs) -> list[float]:
            # Margins of different families have different units, and no mean.
            values = (
                []
                if name == "margin" and len(chosen) > 1
                else [run.get(name, math.nan) for run in runs]
            )
            return [value for value in values if not math.isnan(value)]

        row: dict[str, Any] = {"label": label, "alpha": guarantee.alpha, "tau": guarantee.tau}
        measures = ("coverage", "stretch", "added", "margin")
        row |= {name: average(column(name)) for name in measures}
        row |= {f"{name}_sd": _deviation(column(name)) for name in measures}
        row["coverage_without_margin"] = average(column("coverage_without_margin"))
        if guarantee.side != "outer":
            row["core_share"] = average(column("core_share"))
        if record.family.is_crop:
            row["kept_share"] = average(column("kept_share"))
        row["unit"] = record.unit if len(chosen) == 1 else ""
        row["family"] = "; ".join(
            family.short_name + f" ({count})" * (len(chosen) > 1)
            for family, count in chosen.most_common()
        )
        row["runs"] = len(runs)
        if group is not None:
            row["group"] = group
        row["added_volume"], row["added_volume_sd"] = (
            average(column("added_volume")),
            _deviation(column("added_volume")),
        )
        row["volume_unit"] = volume_unit(record.ndim) if column("added_volume") else ""
        given_up = [
            *(_REVIEW_SHARES if guarantee.review is not None else ()),
            *["missed_lesions", "cases_with_missed_lesion"] * guarantee.found_lesions,
            *["small_lesions"] * (guarantee.min_lesion is not None),
        ]
        yield row | {name: average(column(name)) for name in given_up}


def _deviation(values: Sequence[float]) -> float:
    return stdev(values) if len(values) > 1 and all(map(math.isfinite, values)) else math.nan
