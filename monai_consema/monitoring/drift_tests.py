"""Testing whether the cases of a log are exchangeable with the calibration cases.

Each label and measure has its own conformal test martingale. They share the chance of a false alarm
equally (Bonferroni).
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from typing import Any

from monai_consema.calibration.calibration import Calibration
from monai_consema.conformal.martingale import ODDS, rank_martingale
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.dataset.history.since import is_of_subjects, subject_keys
from monai_consema.errors import SettingsError
from monai_consema.monitoring.log_records import as_logged
from monai_consema.monitoring.streams import (
    CASE,
    DOUBT,
    FOLLOW_UP,
    SCORE,
    SUBJECT,
    VOLUME,
    DriftTest,
    MonitoredStream,
)
from monai_consema.monitoring.subject_drift import SubjectDrift
from monai_consema.monitoring.subjects import Placed, by_subject, subjects_come_together

#: A group and a label. The label None stands for each case's worst.
_StreamKey = tuple[str | None, str | None]


def check_can_do_without_truths(calibration: Calibration) -> None:
    """Check that the calibration has the volumes to hold predictions against."""
    if all(entry.reference is not None for entry in calibration.entries):
        return
    if calibration.terms.all_folds:
        cause = "its predictions were those of several folds' models"
    else:
        cause = "it is of an older format, without the predicted volumes. Or calibrate again"
    raise SettingsError(f"this calibration must have truths to be monitored: {cause}")


@dataclass(frozen=True, repr=False)
class Monitoring:
    """What all cases so far say of a calibration, as ``monitor`` returns it.

    Its members other than ``alarm`` and ``to_dict()`` are internal.

    Example:
        >>> from monai_consema import calibrate, monitor
        >>> calibration = calibrate([([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 50)
        >>> result = monitor(calibration, [([[0, 0, 0, 1]], [[0, 0, 1, 1]])])
        >>> result.alarm, result.to_dict()["n_cases"]
        (False, 1)

    Attributes:
        alarm: whether an alarm has been raised, in this call or an earlier one.
    """

    calibration: Calibration
    #: Each case's labels, in the order of the log.
    _cases: Sequence[Sequence[LogRecord]]
    with_truths: bool
    #: The numbers of cases that this call has added, and of predictions that wait for their truth.
    new: int = 0
    waiting: int = 0
    #: The number of cases that the log has, but does not watch.
    left_out: int = 0
    #: Whether the cases' names put them in order, and no date or number.
    order_from_names: bool = False
    #: See ``Log.alarms_kept_after``.
    alarms_kept_after: Sequence[int] = ()
    #: Filled in after an alarm: for each logged case that this call was given too, whether
    #: ``--since`` would leave it out.
    is_earlier: dict[str, bool] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of cases that the log watches."""
        return len(self._cases)

    @cached_property
    def drift_tests(self) -> list[DriftTest]:
        """A test of each stream, and after those any tests of follow-up visits."""
        streams = list(self._score_streams() if self.with_truths else self._prediction_streams())
        # Ties are broken by a seed from the calibration cases. Their volumes make it differ between
        # calibrations whose scores are all alike.
        first = self.calibration.entries[0].reference
        volumes = [as_logged(volume) for volume in first.volumes] if first else []
        drift_tests, follow_ups = [], []
        for place, series in enumerate(streams):
            # The martingale looks for high values, so a fall is tested as a rise of the negatives.
            sign = 1 if series.rising else -1
            reference = [sign * as_logged(value) for value in series.reference]
            seed = f"{place} {reference} {volumes}"
            if self.merges_subjects:
                cases = self._placed(series)
                drift = SubjectDrift(self.calibration, series, cases, reference, len(streams), seed)
                drift_tests.append(drift.of_whole_subjects([*self.alarms_kept_after, self.size]))
                if of_follow_ups := drift.of_follow_ups():
                    follow_ups.append(of_follow_ups)
            else:
                values = [sign * value for value in series.values]
                martingale = rank_martingale(reference, values, len(streams), seed=seed)
                drift_tests.append(DriftTest.of_cases(series, martingale))
        return [*drift_tests, *follow_ups]

    @property
    def main_tests(self) -> list[DriftTest]:
        """The tests that there are from the start, and that share the chance of a false alarm."""
        return [test for test in self.drift_tests if test.series.unit != FOLLOW_UP]

    @property
    def alarms(self) -> list[DriftTest]:
        """The tests that have raised an alarm."""
        return [test for test in self.drift_tests if test.alarm]

    @property
    def alarm(self) -> bool:
        """Whether an alarm has been raised, in this call or an earlier one."""
        return bool(self.alarms)

    @property
    def last_case(self) -> str:
        """The name of the latest case."""
        return self._cases[-1][0].case

    @cached_property
    def alarm_case(self) -> str | None:
        """The name of the latest case that raised an alarm, if any did."""
        raised = {test.alarm.case for test in self.drift_tests if test.alarm}
        return max(raised, key=self._places.__getitem__, default=None)

    @cached_property
    def _places(self) -> dict[str, int]:
        """Each case's place in the log, by its name."""
        return {records[0].case: place for place, records in enumerate(self._cases)}

    def _placed(self, series: MonitoredStream) -> list[Placed]:
        return [(self._places[record.case], record) for record in series.cases]

    @property
    def has_alarm_to_keep(self) -> bool:
        """Whether there is an alarm that later cases could undo, and that the log does not keep."""
        if not self.merges_subjects or self.alarm_case is None:
            return False
        return self._places[self.alarm_case] >= max(self.alarms_kept_after, default=0)

    @cached_property
    def _after_alarm(self) -> list[str]:
        """The names of the cases after ``alarm_case``, of subjects that had none up to it."""
        stop = self._places[self.alarm_case] + 1 if self.alarm_case else self.size
        earlier = subject_keys(records[0].subject for records in self._cases[:stop])
        later = [records[0] for records in self._cases[stop:]]
        return [first.case for first in later if not is_of_subjects(first.subject, earlier)]

    @property
    def moved_away(self) -> list[str]:
        """The names of the cases that could calibrate after the alarm, but were not given."""
        return [name for name in self._after_alarm if name not in self.is_earlier]

    @property
    def can_calibrate(self) -> int:
        """How many given subjects, or cases without one, can calibrate the rarest label."""
        later = {name for name, is_earlier in self.is_earlier.items() if not is_earlier}
        usable = later.intersection(self._after_alarm)
        groups = {records[0].group for records in self._cases}
        scored = self._by_stream(first_only=False)
        counts = []
        for series in (test.series for test in self.main_tests):
            if series.group in groups:
                cases = scored[series.group, series.entry.label.name if series.entry else None]
                counts.append(len(by_subject(case for case in cases if case[1].case in usable)))
        return min(counts)

    @property
    def lacks_subjects(self) -> bool:
        """Whether the guarantee is for subjects, but no case names one."""
        has_subjects = any(records[0].subject for records in self._cases)
        return self.calibration.terms.by_subject and bool(self._cases) and not has_subjects

    @property
    def merges_subjects(self) -> bool:
        """Whether each score is that of all a subject's cases."""
        return self.with_truths and self.calibration.terms.by_subject and not self.lacks_subjects

    @property
    def unit(self) -> str:
        """What a score and the coverage are of: "case" or "subject"."""
        return SUBJECT if self.merges_subjects else CASE

    @property
    def threshold(self) -> int:
        """The evidence at which a test raises the alarm, by Ville's inequality and Bonferroni."""
        return ODDS * len(self.main_tests)

    @property
    def why_unproven(self) -> str:
        """Why the bound on false alarms is not proven, as a clause; "" if it is.

        It is if the calibration's scores are drawn just as new ones are, and stay as they were once
        others are ranked against them.
        """
        guarantee, entry = self.calibration.terms, self.calibration.entries[0]
        if guarantee.all_folds or (guarantee.risk and entry.reference is None):
            return "for this kind of calibration"
        if self.lacks_subjects:
            return "without the subjects"
        if self.merges_subjects and not subjects_come_together(self._cases):
            return "since some subjects came back after others"
        return ""

    def _by_stream(self, *, first_only: bool) -> dict[_StreamKey, list[Placed]]:
        """Return the records that the guarantee applies to, or only each subject's first."""
        by_stream: dict[_StreamKey, list[Placed]] = defaultdict(list)
        for place, records in enumerate(self._cases):
            if first_only:
                counted = [record for record in records if record.counted]
            elif self.with_truths:
                counted = [record for record in records if record.score is not None]
            else:
                counted = list(records)
            for record in counted:
                by_stream[record.group, record.label].append((place, record))
            if scored := [record for record in counted if record.score is not None]:
                worst = max(scored, key=attrgetter("score"))
                by_stream[worst.group, None].append((place, worst))
        return by_stream

    @cached_property
    def _counted(self) -> dict[_StreamKey, list[LogRecord]]:
        """The records that enter each stream's test."""
        counted = defaultdict(list)
        for stream, cases in self._by_stream(first_only=not self.merges_subjects).items():
            counted[stream] = [record for _, record in cases]
        return counted

    def _score_streams(self) -> Iterator[MonitoredStream]:
        """Yield the nonconformity scores of each entry or, for a joint guarantee, of each group."""
        calibration = self.calibration
        joint = calibration.terms.joint and len(calibration.labels) > 1
        entries = calibration.entries
        if joint:
            # A group's labels share their scores, so those of the first label stand for all.
            entries = entries[: len(calibration.groups) or 1]
        for entry in entries:
            scores = entry.scores
            if entry.reference and entry.reference.own_margins:
                scores = entry.reference.subject_margins or entry.reference.own_margins
            cases = self._counted[entry.group, None if joint else entry.label.name]
            yield MonitoredStream(None if joint else entry, entry.group, SCORE, True, scores, cases)

    def _prediction_streams(self) -> Iterator[MonitoredStream]:
        """Yield each entry's predicted volumes and any uncertainty scores, in both directions."""
        for entry in self.calibration.entries:
            assert entry.reference
            volumes, uncertainties = entry.reference.volumes, entry.reference.doubts
            cases = self._counted[entry.group, entry.label.name]
            for rising in (True, False):
                yield MonitoredStream(entry, entry.group, VOLUME, rising, volumes, cases)
            if not uncertainties:
                continue
            # A hard mask has an uncertainty score only if it is empty. So once a case lacks one,
            # the rest would mislead.
            scored = list(itertools.takewhile(lambda case: case.doubt is not None, cases))
            for rising in (True, False):
                yield MonitoredStream(entry, entry.group, DOUBT, rising, uncertainties, scored)

    def to_dict(self) -> dict[str, Any]:
        """The numbers that ``monai-consema monitor --json`` writes.

        Returns:
            A dict of ``alarm``; ``n_cases``, of which ``n_new`` are new; and
            ``n_waiting``, the predictions that lack a truth. ``watched`` has
            an entry for each label and measure, with its ``evidence`` of a
            change, which raises the alarm once it reaches ``threshold``,
            and its own ``alarm``: None, or the ``case`` that raised it and
            the ``likely_start``. After an alarm, ``since`` is the case to
            calibrate again from. If ``order_from_names`` is true, and the
            names do not follow the time, the alarm may be false.
        """
        return {
            "alarm": self.alarm,
            "since": self.alarm_case,
            "order_from_names": self.order_from_names,
            "unit": self.unit,
            "with_truths": self.with_truths,
            "guarantee": self.calibration.guarantee,
            "n_cases": self.size,
            "n_new": self.new,
            "n_waiting": self.waiting,
            "n_left_out": self.left_out,
            "threshold": self.threshold,
            "false_alarm_bound": math.nan if self.why_unproven else 1 / ODDS,
            "watched": [drift_test.to_dict() for drift_test in self.drift_tests],
        }
