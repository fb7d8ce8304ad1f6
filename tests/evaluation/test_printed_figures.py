"""Every bound and share that is printed, simulated on a population whose truth is known.

A case is one of about a hundred kinds. Each kind is measured once, from real masks, and cohorts are
drawn from those measurements, so only the draws are random.
"""

import itertools
from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from monai_consema.calibration.fitting import fit_margins
from monai_consema.calibration.scores import Scores
from monai_consema.calibration.scoring import score_case
from monai_consema.data.labels import Label
from monai_consema.dataset.loading.case_loader import load_case
from monai_consema.dataset.manifest import CaseId, ManifestRow
from monai_consema.errors import collecting_warnings
from monai_consema.evaluation.case_evaluation import evaluate_case
from monai_consema.evaluation.json_summary import document_of
from monai_consema.evaluation.results import Results
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import settings_from

ALPHA, REVIEW, RUNS, UNITS = 0.2, 0.2, 40, 30
LABELS = [Label.of(1)]
SETTINGS = settings_from(parse_options(alpha=ALPHA, tau=1, found_lesions=True, labels=[1]))


class Kind(NamedTuple):
    #: How far the found lesion runs past the union of prediction and member; None if none is found.
    gap: int | None
    has_miss: bool
    #: The member's length, by which the doubt grows.
    length: int

    @property
    def doubt(self):
        return np.inf if self.gap is None else round(1 - 1 / self.length, 10)

    @cache  # noqa: B019
    def case(self):
        pred, member, truth = np.zeros((3, 5, 200), np.uint8)
        if self.gap is not None:
            pred[1, 1], member[1, 1 : 1 + self.length] = 1, 1
            truth[1, 1 : 1 + self.length + self.gap] = 1
        truth[3, 190] = self.has_miss
        return load_case(ManifestRow(CaseId("c"), pred, truth, members=(member,)), SETTINGS.plan)

    @cache  # noqa: B019
    def measured(self):
        how = SETTINGS.families, [SETTINGS.guarantee.loss]
        return score_case(CaseId("c"), self.case(), LABELS, *how, with_doubts=True)


def population(group, healthy):
    """Misses go with high doubts, and one group is harder than the other."""
    rng = np.random.default_rng(0)
    found = [
        Kind(int(rng.integers(12)) + 3 * (group == "hard"), rng.random() < length / 150, length)
        for length in range(2, 62)
    ]
    return found + [Kind(None, True, 0)] * 8 + [Kind(None, False, 0)] * (30 * healthy)


def draw(rng, populations, with_subjects):
    """A subject has two kinds, the first of them in up to four scans."""
    cases = []
    for (group, kinds), unit in itertools.product(populations.items(), range(UNITS)):
        first, second = (kinds[index] for index in rng.integers(len(kinds), size=2))
        own = [first] * rng.choice([1, 4]) + [second] if with_subjects else [first]
        subject = f"{group}{unit}" if with_subjects else None
        cases += [
            (CaseId(f"{group}{unit}.{i}", None, subject, group), kind) for i, kind in enumerate(own)
        ]
    return cases


def share(kinds, event, among, of_subjects=False):
    """``of_subjects``: the chance that it befalls either of two kinds."""
    inner, outer = (np.mean([among(k) and test(k) for k in kinds]) for test in (event, among))
    return (1 - (1 - inner) ** 2) / (1 - (1 - outer) ** 2) if of_subjects else inner / outer


def simulate(tried, subjects, grouped, review, healthy):
    """For each figure, how far it was wrong in each run and group."""
    rng, errors = np.random.default_rng(1), defaultdict(list)
    groups = ("easy", "hard") if grouped else (None,)
    populations = {group: population(group, healthy) for group in groups}
    by_subject = subjects == "in both"
    guarantee = replace(
        SETTINGS.guarantee, by_subject=by_subject, review=REVIEW if review else None
    )
    for _ in range(RUNS // len(groups)):
        old = [replace(k.measured(), id=who) for who, k in draw(rng, populations, by_subject)]
        with collecting_warnings():
            record = fit_margins(Scores(old), LABELS, replace(SETTINGS, guarantee=guarantee))
        entries = {entry.group: entry for entry in record.entries}
        limits = {g: e.review.limit if review else None for g, e in entries.items()}
        new, results = draw(rng, populations, subjects != "none"), []
        for who, kind in new:
            key = kind, entries[who.group].margin, review and kind.doubt >= limits[who.group]
            if key not in tried:
                tried[key] = evaluate_case(record, who, kind.case())
            results.append(replace(tried[key], id=who))
        found = document_of(Results(record, results, skipped=0, reused=0))
        for group, kinds in populations.items():
            row = (found["groups"][group] if grouped else found)["labels"]["1"]
            tested = [kind for who, kind in new if who.group == group]
            own = compare(entries[group], limits[group], row, kinds, tested, subjects)
            for figure, error in own.items():
                errors[figure].append(error)
    return errors


def compare(entry, limit, row, kinds, tested, subjects):
    def accepted(kind):
        return limit is None or kind.doubt < limit

    def counts(kind):
        return kind.gap is not None

    def missing(of_subjects):
        holders = lambda k: accepted(k) and (counts(k) or k.has_miss)  # noqa: E731
        return share(kinds, lambda k: k.has_miss, holders, of_subjects)

    coverage = 1 - share(
        kinds,
        lambda k: k.gap > entry.margin,
        lambda k: counts(k) and accepted(k),
        subjects == "in both",
    )
    low, high = row["coverage_interval"]
    errors = {
        "promise": 1 - ALPHA - coverage,
        "coverage": row["coverage"] - coverage,
        "coverage_at_least": row["coverage_at_least"] > coverage,
        "coverage_interval": not low <= coverage <= high,
        "consistent": not row["consistent"],
        "calibration's miss_bound": entry.lesions.miss_bound < missing(subjects == "in both"),
        "test's miss_bound": row["lesions"]["miss_bound"] < missing(subjects != "none"),
        "lesions consistent": not row["lesions"]["consistent"],
    }
    if limit is not None:
        assert row["n_review_all"] == sum(not accepted(kind) for kind in tested)
        assert row["n_review"] == sum(counts(kind) and not accepted(kind) for kind in tested)
        errors |= {
            "share asked for": share(kinds, lambda k: not accepted(k), counts) - REVIEW,
            "review_share_all": row["review_share_all"] - np.mean([not accepted(k) for k in kinds]),
            "review_consistent": not row["review_consistent"],
        }
    return errors


CROSSED = [
    (subjects, grouped, review, healthy)
    for subjects, grouped, review, healthy in itertools.product(
        ("none", "in the test", "in both"), *[(False, True)] * 3
    )
    if not (review and subjects == "in both")
]
MEANS = ("coverage", "review_share_all")
AT_MOST = ("promise", "share asked for")


def test_every_printed_bound_and_share_holds():
    pooled, tried = defaultdict(list), {}
    for crossing in CROSSED:
        for figure, errors in simulate(tried, *crossing).items():
            pooled[figure, crossing[0]] += errors
            # Each crossing has few runs, so only a gross fault shows in it alone.
            assert np.mean(errors) <= (0.04 if figure in MEANS + AT_MOST else 0.15), crossing
    for (figure, subjects), errors in pooled.items():
        if figure in MEANS:
            assert np.mean(errors) == pytest.approx(0, abs=0.015), (figure, subjects)
        else:
            assert np.mean(errors) <= (0.005 if figure in AT_MOST else 0.06), (figure, subjects)
    # A bound that is never crossed says nothing.
    for figure in ("coverage_at_least", "calibration's miss_bound", "consistent"):
        assert np.mean(pooled[figure, "none"]) > 0.005, figure
