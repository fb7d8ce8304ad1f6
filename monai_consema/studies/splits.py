"""Random half splits, and the mean of what their test halves show."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import asdict, dataclass
from statistics import stdev
from typing import Any

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.calibration.review_rate import ReviewRate, with_labels_in_review
from monai_consema.calibration.scores import CaseScores, Scores
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.lesions import LesionCount
from monai_consema.data.grid import volume_unit
from monai_consema.evaluation.interval_coverage import interval_rows, size_names
from monai_consema.evaluation.outcomes import MeasuredSet, Outcome, average, summarise

#: Gives the set that an entry's margin makes of a case, in a family.
SetLookup = Callable[[CaseScores, LabelMargin, SetFamily], MeasuredSet]
#: The group, and the label or None for all at once.
_RowKey = tuple[str | None, str | None]
_MAIN_FIGURES = ("coverage", "stretch", "added", "margin")
_REVIEW_SHARES = ("review_share", "review_share_all", "review_share_any_label")


def random_halves(cases: Scores, runs: int, seed: int) -> Iterator[tuple[Scores, Scores]]:
    """Yield the calibration half and the test half of each run.

    Each group is halved, and a subject's cases stay together. A subject in several groups goes
    where the first of them puts it.
    """
    rng = np.random.default_rng(seed)
    groups = [group.subjects() for group in cases.by_group().values()]
    for _ in range(runs):
        is_calibrating: dict[Hashable, bool] = {}
        for subjects in groups:
            places = np.argsort(rng.permutation(len(subjects)))
            for subject, place in zip(subjects, places, strict=True):
                is_calibrating.setdefault(subject, bool(place < len(subjects) // 2))
        yield cases.split({subject for subject, chosen in is_calibrating.items() if chosen})


@dataclass(frozen=True)
class Split:
    """One run: a calibration on one half of the cases, and the other half to test it on."""

    calibration: Calibration
    test: Scores

    def trials(self) -> Iterator[tuple[CaseScores, LabelMargin]]:
        """Yield each test case with each entry whose guarantee is about it."""
        for entry in self.calibration.entries:
            for case in self.test.guaranteed_by(self.calibration, entry):
                yield case, entry

    def figures(self, look_up: SetLookup) -> Iterator[tuple[_RowKey, dict[str, float]]]:
        """Yield the figures of this run, for each group and label that has a test case."""
        calibration, guarantee = self.calibration, self.calibration.terms
        outcomes: dict[_RowKey, list[Outcome]] = defaultdict(list)
        for case, entry in self.trials():
            measured = look_up(case, entry, calibration.family)
            outcome = Outcome.of(calibration, case, entry.label.name, measured)
            outcomes[entry.group, entry.label.name].append(outcome)
            if guarantee.joint:
                outcomes[entry.group, None].append(outcome)

        lesions, intervals = self._lesions(), self._intervals()
        reviewed = with_labels_in_review(calibration, self.test) if guarantee.review else []
        by_group = defaultdict(list)
        for case, sent in reviewed:
            by_group[case.id.group].append((case, sent))
        groups = {group for group, _ in outcomes}
        any_label = {group: ReviewRate.of(calibration, by_group[group]) for group in groups}
        for (group, label), of_row in outcomes.items():
            review_rate = ReviewRate.of(calibration, by_group[group], label)
            figures = asdict(summarise(of_row, guarantee)) | {
                "review_share": review_rate.share_of_counting,
                "review_share_all": review_rate.share,
                "review_share_any_label": any_label[group].share,
            }
            if count := lesions.get((group, label)):
                figures |= _lesion_shares(count)
            if label and (instances := self.test.in_group(group).instances(label)):
                figures["unmatched_true"] = instances.unmatched_true / instances.true
                figures["unmatched_predicted"] = instances.unmatched_predicted / instances.predicted
            yield (group, label), figures | intervals[group, label]

    def _intervals(self) -> defaultdict[_RowKey, dict[str, float]]:
        """Try each entry's intervals on the test cases, and return their figures by column."""
        figures: defaultdict[_RowKey, dict[str, float]] = defaultdict(dict)
        for row in interval_rows(self.calibration, self.test):
            columns = figures[row.entry.group, row.entry.label.name]
            for name, value in {"coverage": row.coverage, **row.sizes}.items():
                columns[f"{row.quantity.name}_{name}"] = value
        return figures

    def _lesions(self) -> dict[_RowKey, LesionCount | None]:
        """Count each entry's lesions, in the test cases that it accepts."""
        family, loss = self.calibration.family, self.calibration.terms.loss
        counts: dict[_RowKey, LesionCount | None] = {}
        for entry in self.calibration.entries:
            accepted = self.test.accepted_by(self.calibration, entry)
            counts[entry.group, entry.label.name] = accepted.lesions(entry.label.name, family, loss)
        return counts


def _lesion_shares(count: LesionCount) -> dict[str, float]:
    return {
        "missed_lesions": count.missed / (count.lesions or math.nan),
        "cases_with_missed_lesion": count.cases_with_miss / (count.cases or math.nan),
        "small_lesions": count.small / ((count.lesions + count.small) or math.nan),
    }


def mean_rows(splits: Sequence[Split], look_up: SetLookup) -> Iterator[dict[str, Any]]:
    """Yield a row for each label and group, with the columns of ``study --csv``.

    The label of a joint row is None.
    """
    runs_by_row = defaultdict(list)
    for split in splits:
        for key, figures in split.figures(look_up):
            runs_by_row[key].append(figures)
    families = Counter(split.calibration.family for split in splits)
    for key, runs in runs_by_row.items():
        yield _mean_row(key, runs, splits[0].calibration, families)


def _mean_row(
    key: _RowKey,
    runs: Sequence[dict[str, float]],
    calibration: Calibration,
    families: Counter[SetFamily],
) -> dict[str, Any]:
    """Average one row over its runs. ``families`` counts how often each was chosen."""
    (group, label), guarantee = key, calibration.terms
    is_one_family = len(families) == 1

    def column(name: str) -> list[float]:
        if name == "margin" and not is_one_family:
            # Margins of different families have different units, and no mean.
            return []
        return [run[name] for run in runs if name in run and not math.isnan(run[name])]

    def means(*names: str) -> dict[str, float]:
        return {name: average(column(name)) for name in names}

    row: dict[str, Any] = {"label": label, "alpha": guarantee.alpha, "tau": guarantee.tau}
    row |= means(*_MAIN_FIGURES)
    row |= {f"{name}_sd": _deviation(column(name)) for name in _MAIN_FIGURES}
    row |= means("coverage_without_margin")
    if guarantee.side != "outer":
        row |= means("core_share")
    if calibration.family.is_crop:
        row |= means("kept_share")
    if is_one_family:
        row |= {"unit": calibration.unit, "family": calibration.family.short_name}
    else:
        counted = (f"{family.short_name} ({count})" for family, count in families.most_common())
        row |= {"unit": "", "family": "; ".join(counted)}
    row["runs"] = len(runs)
    if group is not None:
        row["group"] = group
    row |= means("added_volume")
    row["added_volume_sd"] = _deviation(column("added_volume"))
    row["volume_unit"] = volume_unit(calibration.ndim) if column("added_volume") else ""
    if guarantee.review is not None:
        row |= means(*_REVIEW_SHARES)
    if guarantee.found_lesions:
        row |= means("missed_lesions", "cases_with_missed_lesion")
    if guarantee.instances:
        row |= means("unmatched_true", "unmatched_predicted")
    if guarantee.min_lesion is not None:
        row |= means("small_lesions")
    for quantity in calibration.quantities:
        name = quantity.name
        row |= means(f"{name}_coverage")
        row[f"{name}_coverage_sd"] = _deviation(column(f"{name}_coverage"))
        row |= means(*(f"{name}_{size}" for size in size_names(quantity)))
    return row


def _deviation(values: Sequence[float]) -> float:
    """Return the standard deviation, or NaN for a single value or an infinite one."""
    return stdev(values) if len(values) > 1 and all(map(math.isfinite, values)) else math.nan
