"""Charts of the intervals against the true values of the test cases."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from monai_consema.errors import SettingsError
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.interval_coverage import IntervalRow
from monai_consema.options.docstrings import described
from monai_consema.report.charts import plot_scores
from monai_consema.report.figure_style import (
    FOUND,
    MARGIN,
    MISSED,
    NEUTRAL,
    NotebookFigure,
    entry_of,
)

#: Values that span more than this factor, as lesions' volumes do, get logarithmic axes.
_WIDE_RANGE = 30


@described(plot_scores)
def plot_intervals(
    evaluation: Evaluation, *, label: Any = None, group: str | None = None
) -> Figure:
    """Chart the true volume in its band, and the true Dice against its bound.

    It needs a calibration with ``intervals``, and has a panel for each.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_intervals
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> calibration = calibrate(pairs, intervals=["volume", "dice"])
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 0]])]
        >>> figure = plot_intervals(evaluate(calibration, test))

    Args:
        evaluation: the result of ``evaluate``.
    """
    entry = entry_of(evaluation.calibration, label, group)
    rows = [row for row in evaluation.interval_rows if row.entry == entry]
    if not rows:
        raise SettingsError("the calibration has no intervals to show: calibrate with intervals=")
    figure = NotebookFigure(figsize=(max(3.75 * len(rows), 4.5), 4.2))
    for axes, row in zip(figure.subplots(1, len(rows), squeeze=False).flat, rows, strict=True):
        if not row.outcomes:
            axes.set_axis_off()
            axes.text(0.5, 0.5, f"No test case counts\nfor the {row.title}", ha="center")
            continue
        if row.quantity.is_lower_bound:
            _draw_bound(axes, row)
        else:
            _draw_band(axes, row)
        axes.set_box_aspect(1)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, fontsize=9)
    return figure


def _draw_band(axes: Axes, row: IntervalRow) -> None:
    """Draw true against predicted values, over the interval that each predicted value gets."""
    predicted = np.array([outcome.interval.predicted for outcome in row.outcomes])
    values = np.append(predicted, [outcome.true_value for outcome in row.outcomes])
    least = values[values > 0].min()
    if values.max() > _WIDE_RANGE * least:
        # Linear near 0, where empty predictions and false positives lie.
        linear_part = 10 ** np.floor(np.log10(least))
        axes.set_xscale("symlog", linthresh=linear_part, linscale=0.4)
        axes.set_yscale("symlog", linthresh=linear_part, linscale=0.4)
        limits = (least / 1.5 if values.all() else -0.3 * linear_part, 1.5 * values.max())
        along = np.append(0, np.geomspace(linear_part / 10, limits[1], 200))
    else:
        room = 0.1 * (np.ptp(values) or least)
        limits = (values.min() - room, values.max() + room)
        along = np.linspace(max(limits[0], 0), limits[1], 200)

    estimate = row.outcomes[0].estimate
    band = [row.calibrated.interval(estimate._replace(value=value)) for value in along]
    lows, highs = [i.low for i in band], [min(i.high, limits[1]) for i in band]
    axes.fill_between(along, lows, highs, color=MARGIN, alpha=0.6, linewidth=0, label="interval")
    axes.plot(along, along, color=NEUTRAL, linewidth=0.8, label="no error")
    _draw_cases(axes, row, predicted, ("inside", "outside"))
    noun, unit = row.quantity.noun(row.calibration.ndim), row.unit.replace("^2", "²")
    axes.set(xlabel=f"Predicted {noun} ({unit})", ylabel=f"True {noun} ({unit})")
    axes.set(xlim=limits, ylim=limits)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    if limits[1] >= 10_000 or limits[0] < 0.1:
        axes.tick_params(axis="x", labelrotation=45)


def _draw_bound(axes: Axes, row: IntervalRow) -> None:
    """Draw true values against their lower bounds, over the region where a bound holds."""
    bounds = np.array([outcome.interval.low for outcome in row.outcomes])
    highest = row.outcomes[0].interval.high
    lowest = min(bounds.min(), *(outcome.true_value for outcome in row.outcomes))
    room = 0.04 * (highest - lowest or highest)
    limits = (lowest - room, highest + room)
    ends = [max(limits[0], 0), highest]
    axes.fill_between(
        ends, ends, highest, color=MARGIN, alpha=0.6, linewidth=0, label="bound holds"
    )
    axes.plot(ends, ends, color=NEUTRAL, linewidth=0.8, label="at the bound")
    _draw_cases(axes, row, bounds, ("above", "below"))
    noun = row.quantity.noun(row.calibration.ndim)
    axes.set(xlabel=f"Lower bound on the {noun}", ylabel=f"True {noun}", xlim=limits, ylim=limits)


def _draw_cases(axes: Axes, row: IntervalRow, x: np.ndarray, names: tuple[str, str]) -> None:
    """Draw each case's true value over ``x``. ``names`` are for those that hold, and the others."""
    true_values = np.array([outcome.true_value for outcome in row.outcomes])
    holds = np.array([outcome.holds for outcome in row.outcomes])
    styles: list[dict[str, Any]] = [
        {"color": FOUND, "marker": "o", "linewidths": 0},
        {"color": MISSED, "marker": "x", "linewidths": 1.2},
    ]
    for chosen, name, style in zip([holds, ~holds], names, styles, strict=True):
        label = f"{name} ({chosen.sum()})"
        axes.scatter(x[chosen], true_values[chosen], s=18, alpha=0.8, label=label, **style)
