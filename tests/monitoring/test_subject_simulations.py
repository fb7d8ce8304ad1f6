"""False alarms and delays under a guarantee for subjects. ``pytest -s`` prints the figures."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from monai_consema import calibrate
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.monitoring.drift_tests import Monitoring
from tests.cohorts import line_pair

pytestmark = pytest.mark.slow

CALIBRATING, WATCHED, VISITS = 30, 80, 4
#: By how many subjects a subject's visits lie apart.
SPREADS = {"together": 0, "overlapping": 20, "visit by visit": 1000}
KINDS = ["tied", "dropping out", "ever harder", "the same each time"]


def subjects_of(kind, rng):
    """The scores of each subject's visits. All subjects are drawn alike."""
    shape = CALIBRATING + WATCHED, VISITS
    if kind == "tied":
        return list(rng.poisson(rng.uniform(1, 5, (shape[0], 1)), shape))
    scores = rng.integers(0, 20, shape)
    if kind == "dropping out":
        return [visits[: rng.geometric(0.5)] for visits in scores]
    if kind == "ever harder":
        return list(scores + 5 * np.arange(VISITS))
    return list(scores[:, :1].repeat(VISITS, axis=1))


@cache
def any_calibration():
    names = np.arange(2 * CALIBRATING) // 2
    return calibrate([line_pair(1)] * len(names), subjects=names, tau=1)


def calibrated(subjects):
    """A calibration with these subjects' worst scores. Scoring masks for each run takes long."""
    (entry,) = any_calibration().entries
    scores = tuple(sorted(float(max(visits)) for visits in subjects))
    return replace(any_calibration(), entries=(replace(entry, scores=scores),))


def run_after_each(calibration, arrivals):
    """Test arrivals of (subject, score) as a run after each of them would.

    Only a rise in the score of a subject other than the last can undo an alarm. So it is enough to
    look before each such case.
    """
    cases, looks, worst = [], [], {}
    for place, (subject, score) in enumerate(arrivals):
        if subject in worst and score > worst[subject] and subject != next(reversed(worst)):
            looks.append(place)
        names = f"{place}", f"p{subject}", None, "1"
        cases.append([LogRecord(*names, subject not in worst, float(score), 1.0, None, None)])
        worst[subject] = max(score, worst.get(subject, 0))
    return Monitoring(calibration, cases, True, alarms_kept_after=looks)


@pytest.mark.parametrize("order", SPREADS)
@pytest.mark.parametrize("kind", KINDS)
def test_false_alarms_are_rare_however_the_cases_come(kind, order):
    rng, alarms = np.random.default_rng(0), []
    for _ in range(200):
        subjects = subjects_of(kind, rng)
        timed = [
            (subject + SPREADS[order] * visit, subject, visit, score)
            for subject, visits in enumerate(subjects[CALIBRATING:])
            for visit, score in enumerate(visits)
        ]
        arrivals = [(subject, score) for _, subject, _, score in sorted(timed)]
        alarms.append(run_after_each(calibrated(subjects[:CALIBRATING]), arrivals).alarm)
    print(f"{kind}, {order}: {np.mean(alarms):.1%} false alarms")
    assert np.mean(alarms) <= 0.05


@pytest.mark.parametrize(
    ("failing", "most"), [("new subjects", 6), ("second visits", 4), ("mixed visits", 12)]
)
def test_a_run_of_failures_soon_rings(failing, most):
    """After 100 good subjects. Under "mixed visits", they have had one to three visits."""
    rng, delays = np.random.default_rng(0), []
    for _ in range(100):
        calibration = calibrated(rng.integers(0, 20, (CALIBRATING, VISITS)))
        good = list(range(100))
        if failing == "mixed visits":
            good += [*range(66), *range(33)]
        bad = rng.permutation(100)[:30]
        if failing == "new subjects":
            bad += 100
        arrivals = [(subject, rng.integers(0, 20)) for subject in good]
        arrivals += [(subject, rng.integers(30, 40)) for subject in bad]
        alarms = run_after_each(calibration, arrivals).alarms
        delays.append(min(int(test.alarm.case) for test in alarms) + 1 - len(good))
    print(f"{failing}: median {np.median(delays)}, at most {max(delays)}")
    assert 0 < np.median(delays) <= most
