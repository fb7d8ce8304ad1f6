"""Testing for drift under a guarantee for subjects, whose cases may come at any time.

One test ranks whole subjects, as they were calibrated, each at the place of its first case. It is
slow to see follow-up visits fail, since those lie scattered among the earlier subjects. So a second
test ranks the follow-up visits as they come.

Moving a subject to the place of its latest case would not do. The subjects with the most cases
would gather at the end, and their worst scores are higher though nothing has changed.
"""

from __future__ import annotations

import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.conformal.martingale import ODDS, Martingale, likely_start, rank_martingale
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.monitoring.streams import FOLLOW_UP, SUBJECT, Alarm, DriftTest, MonitoredStream
from monai_consema.monitoring.subjects import (
    Placed,
    before,
    by_subject,
    by_visit,
    merged,
    merged_score,
    subject_statistic,
    unit_of,
)


@dataclass(frozen=True)
class SubjectDrift:
    """The scored cases of one stream, and the two ways to test them."""

    calibration: Calibration
    series: MonitoredStream
    cases: Sequence[Placed]
    #: As for ``rank_martingale``.
    reference: Sequence[float]
    watched: int
    seed: str

    def of_whole_subjects(self, looks: Iterable[int]) -> DriftTest:
        """Test each subject's score, which merges its cases so far.

        A later case can change an earlier subject's score, and so the ranks of all after it. So the
        log is tested as it stood at each of ``looks``, which are rising numbers of cases, and the
        first alarm is kept.
        """
        alarm, kept_after, quiet = None, 0, 0
        for look in looks:
            if self._has_alarm_by(look):
                place = _place_of_alarm(self._has_alarm_by, quiet, look)
                alarm, kept_after = self._alarm_of_subjects(place), look
                break
            quiet = look
        records = [self._subject_record(cases, kept_after) for cases in self._subjects]
        series = self.series._replace(cases=records, unit=SUBJECT)
        return DriftTest(series, self._martingale(series.values, self.seed), alarm)

    def of_follow_ups(self) -> DriftTest | None:
        """Test the score of each visit after a subject's first. Return None if there are none.

        Nor is there a test unless the reference has each subject's worst score, which a single
        visit cannot exceed.
        """
        visits, _ = _follow_ups(self.cases)
        if not visits or subject_statistic(self.calibration) is not max:
            return None
        records = [merged(self.calibration, visit) for visit in visits]
        series = self.series._replace(cases=records, unit=FOLLOW_UP)
        martingale = self._follow_up_martingale(self.cases)
        if martingale.alarm is None or martingale.start is None:
            return DriftTest(series, martingale, None)

        def has_alarm(stop: int) -> bool:
            return self._follow_up_martingale(before(self.cases, stop)).alarm is not None

        places = [place for place, _ in visits[martingale.alarm]]
        raised_by = dict(self.cases)[_place_of_alarm(has_alarm, places[0], places[-1] + 1)]
        since_start = records[martingale.start :]
        alarm = Alarm(raised_by.case, since_start[0].case, since_start)
        return DriftTest(series, martingale, alarm)

    @cached_property
    def _subjects(self) -> list[list[Placed]]:
        return by_subject(self.cases)

    def _scores(self, groups: Iterable[Sequence[Placed]]) -> list[float]:
        return [merged_score(self.calibration, cases) for cases in groups]

    def _martingale(self, scores: Sequence[float], seed: str) -> Martingale:
        return rank_martingale(self.reference, scores, self.watched, seed=seed)

    def _has_alarm_by(self, stop: int) -> bool:
        """Return whether the whole subjects raise the alarm, on the log's first ``stop`` cases."""
        so_far = (before(cases, stop) for cases in self._subjects)
        scores = self._scores(cases for cases in so_far if cases)
        return self._martingale(scores, self.seed).alarm is not None

    def _subject_record(self, cases: Sequence[Placed], kept_after: int) -> LogRecord:
        """Merge a subject's cases. If it had come by a kept alarm, it keeps the score it had."""
        record = merged(self.calibration, cases)
        if by_then := before(cases, kept_after):
            return replace(record, score=merged_score(self.calibration, by_then))
        return record

    def _alarm_of_subjects(self, place: int) -> Alarm:
        """Return the alarm that the case at this place raised.

        A subject's place in the test does not say when its score rose, so the start of the change
        is looked for among the visits, in the order in which they came.
        """
        visits = by_visit(before(self.cases, place + 1))
        changed = likely_start(self.reference, self._scores(visits), seed=self.seed)
        start, first = visits[changed][0]
        later = [placed for placed in self.cases if placed[0] >= start]
        since_start = [merged(self.calibration, cases) for cases in by_subject(later)]
        return Alarm(dict(self.cases)[place].case, first.case, since_start)

    def _follow_up_martingale(self, cases: Sequence[Placed]) -> Martingale:
        """Return the greatest evidence, after each follow-up visit, of a martingale per number.

        Second visits are ranked among second visits, and so on. Thus no martingale has a subject
        twice, nor minds if later visits are always harder. That of the k-th visits starts at
        1 / (k (k - 1)), and these shares add up to 1.
        """
        visits, numbers = _follow_ups(cases)
        indices_by_number = defaultdict(list)
        for index, number in enumerate(numbers):
            indices_by_number[number].append(index)
        greatest = np.full(len(visits), -np.inf)
        for number, indices in indices_by_number.items():
            scores = self._scores(visits[index] for index in indices)
            log_wealth = self._martingale(scores, f"{self.seed} {number}").log_wealth
            # The wealth stands still while visits of other numbers come.
            steps_taken = np.searchsorted(indices, np.arange(len(visits)), side="right")
            over_time = np.append(0, log_wealth)[steps_taken] - np.log(number * (number - 1))
            greatest = np.maximum(greatest, over_time)
        reached = np.flatnonzero(greatest >= np.log(ODDS * self.watched))
        if not reached.size:
            return Martingale(greatest)
        alarm = int(reached[0])
        start = likely_start(self.reference, self._scores(visits[: alarm + 1]), seed=self.seed)
        return Martingale(greatest, alarm, start)


def _follow_ups(cases: Sequence[Placed]) -> tuple[list[list[Placed]], list[int]]:
    """Return the visits after each subject's first, and their numbers: 2 for a second visit."""
    visits, numbers = [], []
    so_far: Counter[str | int] = Counter()
    for visit in by_visit(cases):
        subject = unit_of(visit[0])
        so_far[subject] += 1
        if so_far[subject] > 1:
            visits.append(visit)
            numbers.append(so_far[subject])
    return visits, numbers


def _place_of_alarm(has_alarm: Callable[[int], bool], quiet: int, raised: int) -> int:
    """Return the place of a case whose arrival raises the alarm, found by bisection.

    ``has_alarm`` takes a number of cases. It is false for ``quiet``, and true for ``raised``.
    """
    return bisect.bisect_left(range(raised), True, lo=quiet + 1, key=has_alarm) - 1
