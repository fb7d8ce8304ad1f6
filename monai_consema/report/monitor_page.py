"""The report of ``monitor``: the evidence, and the coverage or the predictions over time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from monai_consema.calibration.serialization import identity_of
from monai_consema.data.grid import volume_unit
from monai_consema.monitoring.drift_tests import Monitoring
from monai_consema.monitoring.streams import DOUBT, WINDOW, DriftTest
from monai_consema.report import monitor_wording
from monai_consema.report.figure_style import (
    FOUND,
    MARGIN,
    MISSED,
    NEUTRAL,
    RECOVERED,
    NotebookFigure,
)
from monai_consema.report.html_rendering import MOST_SECTIONS, embedded, write_page
from monai_consema.report.settings_line import settings_line


def write_monitor_report(result: Monitoring, commands: Sequence[str], path: Path) -> None:
    """Write the HTML page, with figures for the streams that raised an alarm first."""
    groups = _by_figure(result.drift_tests)
    groups.sort(key=lambda group: all(test.alarm is None for test in group))
    sections = []
    for group in groups[:MOST_SECTIONS]:
        series = group[0].series
        title = series.name if result.with_truths else f"{series.name}: {series.measure}"
        sections.append((title, embedded(_figure(result, group))))
    write_page(
        "monitor.html",
        path,
        result=result,
        identity=identity_of(result.calibration),
        settings=settings_line(result.calibration),
        headline=monitor_wording.headline(result),
        findings=monitor_wording.findings(result),
        commands=commands,
        counts=monitor_wording.counts_text(result),
        rows=monitor_wording.drift_test_rows(result),
        sections=sections,
        undrawn=len(groups) - len(sections),
    )


def _by_figure(drift_tests: Sequence[DriftTest]) -> list[list[DriftTest]]:
    """Group the tests that share a figure, and leave out those without cases.

    The two directions of a volume or an uncertainty score share one.
    """
    neighbours = itertools.groupby(
        drift_tests, lambda test: (test.series.name, test.series.measure)
    )
    groups = [list(group) for _, group in neighbours]
    return [group for group in groups if group[0].series.cases]


def _figure(result: Monitoring, drift_tests: Sequence[DriftTest]) -> Figure:
    """Draw one stream's cases over time, above the evidence of each of its tests."""
    figure = NotebookFigure(figsize=(9, 4.6))
    above, below = figure.subplots(2, 1, sharex=True)
    positions = np.arange(1, len(drift_tests[0].series.cases) + 1)
    if result.with_truths:
        _draw_coverage(above, result, drift_tests[0], positions)
    else:
        _draw_values(above, result, drift_tests[0], positions)
    for drift_test, colour in zip(drift_tests, (FOUND, RECOVERED), strict=False):
        below.plot(
            positions,
            drift_test.evidence,
            color=colour,
            label=monitor_wording.change_text(drift_test),
        )
    below.axhline(result.threshold, color=MISSED, linestyle="--", label="alarm from here")
    below.set(
        yscale="log",
        ylabel="Evidence",
        xlabel=f"{drift_tests[0].series.unit.capitalize()}s that count, in the order of the log",
    )
    lowest = min(min(drift_test.evidence) for drift_test in drift_tests)
    # Far above the threshold, the curve leaves the figure.
    below.set_ylim(min(0.5, lowest), 100 * result.threshold)
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    for drift_test in drift_tests:
        martingale = drift_test.martingale
        if martingale.alarm is not None and martingale.start is not None:
            span = martingale.start + 0.5, martingale.alarm + 1.5
            above.axvspan(*span, color=MISSED, alpha=0.12, linewidth=0)
            below.axvspan(*span, color=MISSED, alpha=0.12, linewidth=0, label="raised the alarm")
    for axes in (above, below):
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_coverage(
    axes: Axes, result: Monitoring, drift_test: DriftTest, positions: np.ndarray
) -> None:
    """Draw whether each case was covered, and the moving average of that."""
    guarantee = result.calibration.terms
    covered = np.array([case.covered for case in drift_test.series.cases], float)
    axes.plot(
        positions, covered, "|", color=NEUTRAL, markersize=5, label=f"each {drift_test.series.unit}"
    )
    axes.plot(positions, drift_test.recent_coverage, color=FOUND, label=f"the last {WINDOW}")
    axes.axhline(1 - guarantee.alpha, color=MISSED, linestyle="--", label="1 - alpha")
    axes.set(ylabel=guarantee.measure.capitalize(), ylim=(-0.05, 1.05))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_values(
    axes: Axes, result: Monitoring, drift_test: DriftTest, positions: np.ndarray
) -> None:
    """Draw each case's volume or uncertainty score, over the calibration's middle 90%."""
    series, calibration = drift_test.series, result.calibration
    finite = [value for value in series.reference if math.isfinite(value)]
    axes.axhspan(
        *np.percentile(finite or [0], (5, 95)),
        color=MARGIN,
        alpha=0.5,
        linewidth=0,
        label="9 in 10 at calibration",
    )
    axes.plot(positions, series.values, ".", color=FOUND, markersize=4, label="each case")
    unit = volume_unit(calibration.ndim) if calibration.spacing_range else "voxels"
    axes.set_ylabel("Doubt" if series.measure == DOUBT else f"Predicted ({unit})")
