"""Holding the cases of a log against the calibration cases."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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
    """One thing that is watched."""

    #: None for all labels at once.
    entry: LabelMargin | None
    group: str | None
    measure: str
    rising: bool
    reference: Sequence[float]
    #: Those that count, in the order of the log.
    cases: list[LogRecord]

    @property
    def values(self) -> list[float]:
        return [getattr(case, self.measure) for case in self.cases]

    @property
    def name(self) -> str:
        name = f"label {self.entry.label.text}" if self.entry else JOINT
        return name if self.group is None else f"{name} in group {printable(self.group)}"


@dataclass(frozen=True)
class DriftTest:
    series: MonitoredStream
    martingale: Martingale

    @property
    def evidence(self) -> list[float]:
        """The wealth after each case."""
        return np.exp(self.martingale.log_wealth.clip(max=700)).tolist()  # type: ignore[no-any-return]

    @property
    def latest_evidence(self) -> float:
        """The martingale's value now. It is 1 before the first case."""
        evidence = self.evidence
        return evidence[-1] if evidence else 1.0

    def coverage(self, start: int = 0, stop: int | None = None) -> float:
        return average(c.covered for c in self.series.cases[start:stop] if c.covered is not None)

    @property
    def recent_coverage(self) -> list[float]:
        """After each case."""
        stops = range(1, len(self.series.cases) + 1)
        return [self.coverage(max(stop - WINDOW, 0), stop) for stop in stops]

    def to_dict(self) -> dict[str, Any]:
        series, martingale = self.series, self.martingale
        names, with_truths = [case.case for case in series.cases], series.measure == SCORE
        alarm: dict[str, Any] | None = None
        if martingale.alarm is not None and martingale.start is not None:
            alarm = {"case": names[martingale.alarm], "likely_start": names[martingale.start]}
            alarm |= (
                {"coverage_since_start": self.coverage(martingale.start)} if with_truths else {}
            )
        return {
            "label": series.entry.label.name if series.entry else JOINT,
            "group": series.group,
            "measure": series.measure,
            "direction": "up" if series.rising else "down",
            "n": len(names),
            "evidence": [1.0, *self.evidence][-1],
            "alarm": alarm,
            **({"coverage": self.coverage()} if with_truths else {}),
            "over_time": {
                "case": names,
                series.measure: series.values,
                "evidence": self.evidence,
                **({"coverage": self.recent_coverage} if with_truths else {}),
            },
        }


def check_can_do_without_truths(calibration: Calibration) -> None:
    if any(entry.reference is None for entry in calibration.entries):
        cause = (
            "its predictions were those of several folds' models"
            if calibration.terms.all_folds
            else "it is of an older format, without the predicted volumes. Or calibrate again"
        )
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
        return len(self._cases)

    @cached_property
    def drift_tests(self) -> list[DriftTest]:
        every = [*(self._of_scores() if self.with_truths else self._of_predictions())]
        drift_tests = []
        for series in every:
            sign = 1 if series.rising else -1
            reference = [sign * as_logged(value) for value in series.reference]
            stream = [sign * value for value in series.values]
            drift_tests.append(DriftTest(series, rank_martingale(reference, stream, len(every))))
        return drift_tests

    @property
    def alarms(self) -> list[DriftTest]:
        return [
            drift_test for drift_test in self.drift_tests if drift_test.martingale.alarm is not None
        ]

    @property
    def alarm(self) -> bool:
        """Whether an alarm has been raised, in this call or an earlier one."""
        return bool(self.alarms)

    @property
    def threshold(self) -> int:
        return ODDS * len(self.drift_tests)

    @property
    def is_proven(self) -> bool:
        """Whether the calibration's scores are drawn just as new ones are, or higher."""
        guarantee, entry = self.calibration.terms, self.calibration.entries[0]
        return not (guarantee.all_folds or (guarantee.risk and entry.reference is None))

    @cached_property
    def _counted(self) -> dict[tuple[str | None, str | None], list[LogRecord]]:
        """By group and label. Under None is each case's worst label."""
        found: dict[tuple[str | None, str | None], list[LogRecord]] = defaultdict(list)
        for case in self._cases:
            counted = [own for own in case if own.counted]
            for own in counted:
                found[own.group, own.label].append(own)
            if scored := [(own.score, own) for own in counted if own.score is not None]:
                found[case[0].group, None].append(max(scored, key=lambda pair: pair[0])[1])
        return found

    def _of_scores(self) -> Iterator[MonitoredStream]:
        calibration = self.calibration
        joint = calibration.terms.joint and len(calibration.labels) > 1
        for entry in calibration.entries[: len(calibration.groups) or 1 if joint else None]:
            scores = (entry.reference and entry.reference.own_margins) or entry.scores
            cases = self._counted[entry.group, None if joint else entry.label.name]
            yield MonitoredStream(None if joint else entry, entry.group, SCORE, True, scores, cases)

    def _of_predictions(self) -> Iterator[MonitoredStream]:
        for entry in self.calibration.entries:
            assert entry.reference
            cases, doubts = self._counted[entry.group, entry.label.name], entry.reference.doubts
            # A hard mask has a doubt only if it is empty, so from there on the rest would mislead.
            with_doubts = [*itertools.takewhile(lambda case: case.doubt is not None, cases)]
            for rising in (True, False):
                yield MonitoredStream(
                    entry, entry.group, VOLUME, rising, entry.reference.volumes, cases
                )
            for rising in (True, False) if doubts else ():
                yield MonitoredStream(entry, entry.group, DOUBT, rising, doubts, with_doubts)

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
