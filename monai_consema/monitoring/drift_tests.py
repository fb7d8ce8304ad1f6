"""Testing whether the cases of a log are exchangeable with the calibration cases.

Each label and measure has its own conformal test martingale. They share the chance of a false alarm
equally (Bonferroni).
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.martingale import ODDS, Martingale, rank_martingale
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.dataset.history.since import is_of_subjects, subject_keys
from monai_consema.errors import SettingsError
from monai_consema.evaluation.outcomes import average
from monai_consema.evaluation.results import JOINT
from monai_consema.monitoring.log_records import as_logged
from monai_consema.monitoring.subjects import Placed, subjects_come_together, whole_subjects
from monai_consema.text import printable

SCORE, VOLUME, DOUBT = "score", "volume", "doubt"
#: The coverage over time is that of this many cases.
WINDOW = 30


class MonitoredStream(NamedTuple):
    """One measure of one label over time, and the direction in which it is tested for drift."""

    #: None for all labels at once.
    entry: LabelMargin | None
    group: str | None
    #: ``SCORE``, ``VOLUME`` or ``DOUBT``, each of which names a field of ``LogRecord``.
    measure: str
    #: Whether the test is for higher values, rather than lower ones.
    rising: bool
    #: The calibration cases' values.
    reference: Sequence[float]
    #: Those that count, in the order of the log. Under a guarantee for subjects, a score is that of
    #: the whole subject.
    cases: list[LogRecord]

    @property
    def values(self) -> list[float]:
        """The measure of each case."""
        return [getattr(case, self.measure) for case in self.cases]

    @property
    def name(self) -> str:
        """Its label and any group, as messages name them."""
        name = f"label {self.entry.label.text}" if self.entry else JOINT
        return name if self.group is None else f"{name} in group {printable(self.group)}"


@dataclass(frozen=True)
class DriftTest:
    """A stream, and the test martingale that has been run on it."""

    series: MonitoredStream
    martingale: Martingale

    @property
    def evidence(self) -> list[float]:
        """The martingale's value after each case."""
        return np.exp(self.martingale.log_wealth.clip(max=700)).tolist()  # type: ignore[no-any-return]

    @property
    def latest_evidence(self) -> float:
        """The martingale's value now. It is 1 before the first case."""
        evidence = self.evidence
        return evidence[-1] if evidence else 1.0

    def coverage(self, start: int = 0, stop: int | None = None) -> float:
        """Return the mean coverage of the cases from ``start`` to ``stop``, or NaN without any."""
        cases = self.series.cases[start:stop]
        return average(case.covered for case in cases if case.covered is not None)

    @property
    def recent_coverage(self) -> list[float]:
        """The moving average of the coverage after each case, over the last ``WINDOW``."""
        stops = range(1, len(self.series.cases) + 1)
        return [self.coverage(max(stop - WINDOW, 0), stop) for stop in stops]

    def to_dict(self) -> dict[str, Any]:
        """Return this test's entry under "watched" in the JSON."""
        series, martingale = self.series, self.martingale
        names = [case.case for case in series.cases]
        with_truths = series.measure == SCORE
        alarm: dict[str, Any] | None = None
        if martingale.alarm is not None and martingale.start is not None:
            alarm = {"case": names[martingale.alarm], "likely_start": names[martingale.start]}
            if with_truths:
                alarm["coverage_since_start"] = self.coverage(martingale.start)
        entry = {
            "label": series.entry.label.name if series.entry else JOINT,
            "group": series.group,
            "measure": series.measure,
            "direction": "up" if series.rising else "down",
            "n": len(names),
            "evidence": self.latest_evidence,
            "alarm": alarm,
        }
        over_time = {"case": names, series.measure: series.values, "evidence": self.evidence}
        if with_truths:
            entry["coverage"] = self.coverage()
            over_time["coverage"] = self.recent_coverage
        return {**entry, "over_time": over_time}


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
    #: See ``Log.alarm_kept_after``.
    alarm_kept_after: int | None = None

    @property
    def size(self) -> int:
        """The number of cases that the log watches."""
        return len(self._cases)

    @cached_property
    def drift_tests(self) -> list[DriftTest]:
        """A test of each stream: of scores with ground truths, and else of the predictions."""
        streams = list(self._score_streams() if self.with_truths else self._prediction_streams())
        # Ties are broken by a seed from the calibration cases. Their volumes make it differ between
        # calibrations whose scores are all alike.
        first = self.calibration.entries[0].reference
        volumes = [as_logged(volume) for volume in first.volumes] if first else []
        drift_tests = []
        for place, series in enumerate(streams):
            # The martingale looks for high values, so a fall is tested as a rise of the negatives.
            sign = 1 if series.rising else -1
            reference = [sign * as_logged(value) for value in series.reference]
            values = [sign * value for value in series.values]
            seed = f"{place} {reference} {volumes}"
            martingale = rank_martingale(reference, values, len(streams), seed=seed)
            drift_tests.append(DriftTest(series, martingale))
        return drift_tests

    @property
    def alarms(self) -> list[DriftTest]:
        """The tests that have raised an alarm."""
        return [test for test in self.drift_tests if test.martingale.alarm is not None]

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
        raised = {test.series.cases[test.martingale.alarm or 0].case for test in self.alarms}
        return max(raised, key=self._places.__getitem__, default=None)

    @cached_property
    def _places(self) -> dict[str, int]:
        """Each case's place in the log, by its name."""
        return {records[0].case: place for place, records in enumerate(self._cases)}

    def count_after(self, name: str) -> int:
        """Count the cases after this one, of new subjects, for the label that has the fewest."""
        stop = self._places[name] + 1
        earlier = subject_keys(records[0].subject for records in self._cases[:stop])
        groups = {records[0].group for records in self._cases}
        counts = []
        for test in self.drift_tests:
            if test.series.group in groups and test.series.measure != DOUBT:
                later = [case for case in test.series.cases if self._places[case.case] >= stop]
                counts.append(sum(not is_of_subjects(case.subject, earlier) for case in later))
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
        return "subject" if self.merges_subjects else "case"

    @property
    def threshold(self) -> int:
        """The evidence at which a test raises the alarm, by Ville's inequality and Bonferroni."""
        return ODDS * len(self.drift_tests)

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

    @cached_property
    def _counted(self) -> dict[tuple[str | None, str | None], list[LogRecord]]:
        """The records that count, by group and label. The label None has each case's worst."""
        merges = self.merges_subjects
        by_stream: dict[tuple[str | None, str | None], list[Placed]] = defaultdict(list)
        for place, records in enumerate(self._cases):
            if merges:
                counted = [record for record in records if record.score is not None]
            else:
                counted = [record for record in records if record.counted]
            for record in counted:
                by_stream[record.group, record.label].append((place, record))
            if scored := [record for record in counted if record.score is not None]:
                worst = max(scored, key=attrgetter("score"))
                by_stream[worst.group, None].append((place, worst))
        units: dict[tuple[str | None, str | None], list[LogRecord]] = defaultdict(list)
        for stream, placed in by_stream.items():
            if merges:
                units[stream] = whole_subjects(self.calibration, placed, self.alarm_kept_after)
            else:
                units[stream] = [record for _, record in placed]
        return units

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
