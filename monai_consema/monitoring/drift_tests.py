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
from monai_consema.errors import SettingsError
from monai_consema.evaluation.outcomes import average
from monai_consema.evaluation.results import JOINT
from monai_consema.monitoring.log_records import LogRecord, as_logged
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
    #: Those that count, in the order of the log.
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
    new: int
    waiting: int

    @property
    def size(self) -> int:
        """The number of cases in the log."""
        return len(self._cases)

    @cached_property
    def drift_tests(self) -> list[DriftTest]:
        """A test of each stream: of scores with ground truths, and else of the predictions."""
        streams = list(self._score_streams() if self.with_truths else self._prediction_streams())
        drift_tests = []
        for series in streams:
            # The martingale looks for high values, so a fall is tested as a rise of the negatives.
            sign = 1 if series.rising else -1
            reference = [sign * as_logged(value) for value in series.reference]
            values = [sign * value for value in series.values]
            drift_tests.append(DriftTest(series, rank_martingale(reference, values, len(streams))))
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
    def threshold(self) -> int:
        """The evidence at which a test raises the alarm, by Ville's inequality and Bonferroni."""
        return ODDS * len(self.drift_tests)

    @property
    def is_proven(self) -> bool:
        """Whether the bound on false alarms is proven.

        It is if the calibration's scores are drawn just as new ones are, or higher.
        """
        guarantee, entry = self.calibration.terms, self.calibration.entries[0]
        return not (guarantee.all_folds or (guarantee.risk and entry.reference is None))

    @cached_property
    def _counted(self) -> dict[tuple[str | None, str | None], list[LogRecord]]:
        """The records that count, by group and label. The label None has each case's worst."""
        by_stream: dict[tuple[str | None, str | None], list[LogRecord]] = defaultdict(list)
        for records in self._cases:
            counted = [record for record in records if record.counted]
            for record in counted:
                by_stream[record.group, record.label].append(record)
            if scored := [record for record in counted if record.score is not None]:
                by_stream[records[0].group, None].append(max(scored, key=attrgetter("score")))
        return by_stream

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
                scores = entry.reference.own_margins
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
            the ``likely_start``.
        """
        return {
            "alarm": self.alarm,
            "with_truths": self.with_truths,
            "guarantee": self.calibration.guarantee,
            "n_cases": self.size,
            "n_new": self.new,
            "n_waiting": self.waiting,
            "threshold": self.threshold,
            "false_alarm_bound": 1 / ODDS if self.is_proven else math.nan,
            "watched": [drift_test.to_dict() for drift_test in self.drift_tests],
        }
