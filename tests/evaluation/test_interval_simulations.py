"""Both interval guarantees, and what evaluate prints of them, against a known population."""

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
from monai_consema.evaluation.case_evaluation import EvaluatedCase
from monai_consema.evaluation.json_summary import document_of
from monai_consema.evaluation.results import Results
from monai_consema.options.parsing import parse_options
from monai_consema.options.settings import settings_from
from tests import oracle

ALPHA, RUNS, LABELS = 0.2, 300, [Label.of(1)]
NAMES = ("volume", "dice")
SETTINGS = settings_from(parse_options(alpha=ALPHA, labels=[1], intervals=NAMES), has_members=True)


class Kind(NamedTuple):
    """A case whose masks are rows of these lengths, which start at the same pixel."""

    pred: int
    truth: int
    member: int
    spacing: float

    def masks(self):
        masks = np.zeros((3, 3, 300), np.uint8)
        for mask, length in zip(masks, self[:3], strict=True):
            mask[1, 1 : 1 + length] = 1
        return masks

    @cache  # noqa: B019
    def scored(self):
        pred, truth, member = self.masks()
        plan = replace(SETTINGS.plan, options=replace(SETTINGS.plan.options, spacing=self.spacing))
        with collecting_warnings():
            case = load_case(ManifestRow(CaseId("c"), pred, truth, members=(member,)), plan)
        how = SETTINGS.families, [SETTINGS.guarantee.loss]
        return score_case(CaseId("c"), case, LABELS, *how, quantities=SETTINGS.quantities)

    @cache  # noqa: B019
    def true_score(self, name):
        """The oracle's score, or NaN if the case does not count."""
        pred, truth, member = self.masks()
        if name == "volume":
            counts = self.pred or self.truth
            return oracle.volume_score(pred, truth, (self.spacing,) * 2) if counts else np.nan
        if not self.pred:
            return np.nan
        return (1 - oracle.dice(pred, truth)) / oracle.members_uncertainty(pred, member)


def population(error=10, *, tied=False, with_empty=False):
    rng = np.random.default_rng(error)
    if tied:
        return [Kind(40, 40 + extra, 50, 1.0) for extra in (0, 0, 3, 3, 3, 3, 3, 3, 3, 9)]
    kinds = []
    for pred in rng.integers(60, 160, 120).tolist():
        truth, member = (pred + np.rint(rng.normal(0, error, 2))).clip(1, 290).astype(int).tolist()
        kinds.append(Kind(pred, truth, member, float(rng.uniform(0.7, 1.4))))
    if with_empty:
        kinds += [Kind(0, 0, 0, 1.0)] * 80
        kinds += [Kind(0, length, 0, 1.0) for length in range(20, 28)]
        kinds += [Kind(length, 0, 0, 1.0) for length in range(30, 38)]
    return kinds


def draw(rng, populations, units, scans=1):
    """Each unit is a subject with this many independent cases."""
    cases = []
    for group, kinds in populations.items():
        for number, index in enumerate(rng.integers(len(kinds), size=units * scans)):
            subject = f"{group}.{number // scans}" if scans > 1 else None
            who = CaseId(f"{group}.{number}", None, subject, group)
            cases.append(replace(kinds[index].scored(), id=who))
    return Scores(cases)


def fit(cases, **terms):
    with collecting_warnings():
        guarantee = replace(SETTINGS.guarantee, **terms)
        return fit_margins(cases, LABELS, replace(SETTINGS, guarantee=guarantee))


def true_coverage(entry, name, kinds, scans=1):
    """The chance that all intervals hold in a subject that counts, by the oracle's true values."""
    (calibrated,) = (c for c in entry.quantities if c.quantity.name == name)
    counts = fails = 0
    for kind in kinds:
        if np.isnan(kind.true_score(name)):
            continue
        estimate, _ = kind.scored().labels["1"].measurements[calibrated.quantity]
        if name == "volume":
            true_value = kind.truth * kind.spacing**2
        else:
            true_value = 2 * min(kind.pred, kind.truth) / (kind.pred + kind.truth)
        holds = calibrated.interval(estimate).holds(true_value)
        assert holds == (kind.true_score(name) <= calibrated.quantile * (1 + 1e-7))
        counts, fails = counts + 1, fails + (not holds)
    any_fails, any_counts = (1 - (1 - n / len(kinds)) ** scans for n in (fails, counts))
    return 1 - any_fails / any_counts


def coverages(populations, units, scans=1, **terms):
    """By group and quantity: the true coverage of each run's calibration."""
    rng, found = np.random.default_rng(0), {}
    for _ in range(RUNS):
        calibration = fit(draw(rng, populations, units, scans), by_subject=scans > 1, **terms)
        for entry in calibration.entries:
            for name in NAMES:
                coverage = true_coverage(entry, name, populations[entry.group], scans)
                found.setdefault((entry.group, name), []).append(coverage)
    return {key: np.array(values) for key, values in found.items()}


@pytest.mark.parametrize(
    ("populations", "units", "scans"),
    [
        pytest.param({None: population()}, 19, 1, id="plain"),
        pytest.param({None: population(with_empty=True)}, 40, 1, id="empty masks"),
        pytest.param({None: population(with_empty=True)}, 19, 3, id="subjects"),
        pytest.param({"easy": population(4), "hard": population(25)}, 19, 1, id="groups"),
    ],
)
def test_the_mean_coverage_is_as_promised_and_no_more(populations, units, scans):
    for key, found in coverages(populations, units, scans).items():
        luck = 3 * found.std() / np.sqrt(RUNS)
        # A conformal quantile of n scores overshoots by less than 1 / (n + 1).
        assert 1 - ALPHA - luck <= found.mean() <= 1 - ALPHA + 1 / 20 + luck, key


def test_cases_that_tie_with_the_quantile_are_inside():
    for key, found in coverages({None: population(tied=True)}, 19).items():
        # Seven cases in ten have the very score that most calibrations pick.
        assert np.median(found) == pytest.approx(0.9), key
        assert found.mean() >= 1 - ALPHA, key


def test_delta_bounds_the_share_of_unlucky_calibrations():
    kinds = {None: population()}
    without = coverages(kinds, 40)
    for key, found in coverages(kinds, 40, delta=0.1).items():
        assert np.mean(found < 1 - ALPHA) <= 0.1 + 3 * np.sqrt(0.09 / RUNS), key
        assert np.mean(without[key] < 1 - ALPHA) > 0.25, key


@pytest.mark.parametrize("scans", [1, 3])
def test_what_evaluate_prints_is_wrong_no_more_often_than_it_says(scans):
    rng, kinds = np.random.default_rng(1), population(with_empty=True)
    alarms, overstated, outside, errors = [], [], [], []
    for _ in range(RUNS):
        calibration = fit(draw(rng, {None: kinds}, 30, scans), by_subject=scans > 1)
        cases = [EvaluatedCase.of(case) for case in draw(rng, {None: kinds}, 40, scans)]
        printed = document_of(Results(calibration, cases, 0, 0))["labels"]["1"]["intervals"]
        alarms.append(not all(printed[name]["consistent"] for name in NAMES))
        for name in NAMES:
            true = true_coverage(calibration.entries[0], name, kinds, scans)
            low, high = printed[name]["coverage_interval"]
            overstated.append(printed[name]["coverage_at_least"] > true)
            outside.append(not low <= true <= high)
            errors.append(printed[name]["coverage"] - true)
    for wrong in (alarms, overstated, outside):
        assert np.mean(wrong) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(wrong))
    assert abs(np.mean(errors)) < 0.01
