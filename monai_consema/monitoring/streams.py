"""One measure of one label over time, and what a test martingale has found in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from monai_consema.calibration.entries import LabelMargin
from monai_consema.conformal.martingale import Martingale
from monai_consema.dataset.history.log_file import LogRecord
from monai_consema.evaluation.outcomes import average
from monai_consema.evaluation.results import JOINT
from monai_consema.text import printable

SCORE, VOLUME, DOUBT = "score", "volume", "doubt"
CASE, SUBJECT, FOLLOW_UP = "case", "subject", "follow-up visit"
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
    #: A record for each ``unit`` that counts, in the order of the log.
    cases: list[LogRecord]
    #: What one record stands for: ``CASE``, ``SUBJECT`` or ``FOLLOW_UP``.
    unit: str = CASE

    @property
    def values(self) -> list[float]:
        """The measure of each case."""
        return [getattr(case, self.measure) for case in self.cases]

    @property
    def name(self) -> str:
        """Its label and any group, as messages name them."""
        name = f"label {self.entry.label.text}" if self.entry else JOINT
        if self.group is not None:
            name += f" in group {printable(self.group)}"
        if self.unit == FOLLOW_UP:
            name += " at follow-up visits"
        return name


class Alarm(NamedTuple):
    """When a test raised the alarm, by the order in which the cases arrived."""

    #: The name of the case whose arrival raised it, and of the first that had likely changed.
    case: str
    likely_start: str
    #: A record for each of the stream's units, made of its cases from the likely start on.
    since_start: Sequence[LogRecord]

    @property
    def coverage(self) -> float:
        """The mean coverage since the likely start."""
        return _mean_coverage(self.since_start)


def _mean_coverage(records: Sequence[LogRecord]) -> float:
    return average(record.covered for record in records if record.covered is not None)


@dataclass(frozen=True)
class DriftTest:
    """A stream, and the test martingale that has been run on it."""

    series: MonitoredStream
    martingale: Martingale
    alarm: Alarm | None

    @classmethod
    def of_cases(cls, series: MonitoredStream, martingale: Martingale) -> DriftTest:
        """Return the test of a stream whose records are single cases, in the order of arrival."""
        if martingale.alarm is None or martingale.start is None:
            return cls(series, martingale, None)
        since_start = series.cases[martingale.start :]
        alarm = Alarm(series.cases[martingale.alarm].case, since_start[0].case, since_start)
        return cls(series, martingale, alarm)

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
        return _mean_coverage(self.series.cases[start:stop])

    @property
    def recent_coverage(self) -> list[float]:
        """The moving average of the coverage after each case, over the last ``WINDOW``."""
        stops = range(1, len(self.series.cases) + 1)
        return [self.coverage(max(stop - WINDOW, 0), stop) for stop in stops]

    def to_dict(self) -> dict[str, Any]:
        """Return this test's entry under "watched" in the JSON."""
        series = self.series
        names = [case.case for case in series.cases]
        with_truths = series.measure == SCORE
        alarm: dict[str, Any] | None = None
        if self.alarm:
            alarm = {"case": self.alarm.case, "likely_start": self.alarm.likely_start}
            if with_truths:
                alarm["coverage_since_start"] = self.alarm.coverage
        entry = {
            "label": series.entry.label.name if series.entry else JOINT,
            "group": series.group,
            "measure": series.measure,
            "direction": "up" if series.rising else "down",
            "unit": series.unit,
            "n": len(names),
            "evidence": self.latest_evidence,
            "alarm": alarm,
        }
        over_time = {"case": names, series.measure: series.values, "evidence": self.evidence}
        if with_truths:
            entry["coverage"] = self.coverage()
            over_time["coverage"] = self.recent_coverage
        return {**entry, "over_time": over_time}
