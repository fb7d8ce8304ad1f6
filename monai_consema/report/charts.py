"""The score distribution, and what a higher promise costs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from monai_consema.batch.evaluate import Evaluation
from monai_consema.calibration.record import CalibrationRecord, LabelMargin
from monai_consema.errors import SettingsError
from monai_consema.evaluation.cases import tradeoff_margins
from monai_consema.evaluation.metrics import per_unit
from monai_consema.evaluation.results import JOINT
from monai_consema.report.canvas import FOUND, MARGIN, MISSED, NotebookFigure, entry_of


def plot_scores(
    source: CalibrationRecord | Evaluation, *, label: Any = None, group: str | None = None
) -> Figure:
    """The margin that each case needed, with the calibrated margin marked.

    Args:
        source: a calibration, or an evaluation to show the test cases beside it.
        label: the label's name; by default the first.
        group: the group, if the calibration has groups.
    """
    calibration = source.calibration if isinstance(source, Evaluation) else source
    entry, promise = entry_of(calibration, label, group), calibration.promise
    series = {"calibration": list(entry.scores)}
    if isinstance(source, Evaluation) and (tested := _test_scores(source, entry)):
        series["test"] = tested
    mark = promise.alpha if promise.risk else entry.margin
    finite = [[score for score in scores if math.isfinite(score)] for scores in series.values()]
    names = []
    for (name, scores), shown in zip(series.items(), finite, strict=True):
        hidden = f", {len(scores) - len(shown)} infinite" * (len(shown) < len(scores))
        names.append(f"{name} ({len(scores)}{hidden})")

    figure = NotebookFigure(figsize=(7.5, 2.8))
    axes = figure.subplots()
    values = [*np.concatenate(finite), *[mark] * math.isfinite(mark)] or [0]
    low, high = min(*values, 0), max(values)
    # One bin ends at the mark, so that no bar mixes cases that hold with cases that do not.
    edge, width = mark if math.isfinite(mark) else high, (high - low) / 30 or 1
    if calibration.family.whole_margins and not promise.risk:
        edge, width = edge + 0.5, math.ceil((high - low + 1) / 40)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    edge += 1e-4 * width
    bins = edge + width * np.arange((low - edge) // width, (high - edge) // width + 2)
    colours = [MARGIN, FOUND][: len(finite)]
    axes.hist(finite, bins.tolist(), color=colours, label=names, stacked=True, rwidth=0.9)
    if promise.risk:
        axes.axvline(mark, color=MISSED, linestyle="--", label="promised mean, at most")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"Share missed with the margin of {calibration.margin_text(entry.margin)}")
    else:
        name = f"margin: {calibration.margin_text(mark)}"
        if math.isfinite(mark):
            axes.axvline(mark, color=MISSED, linestyle="--", label=name)
        else:
            axes.plot([], [], " ", label=name)
        axes.set_xlabel(f"Score: the margin that a {promise.unit} needed ({calibration.unit})")
    axes.set_ylabel(f"{promise.unit.capitalize()}s")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _test_scores(evaluation: Evaluation, entry: LabelMargin) -> list[float]:
    """The test cases' counterpart of the calibration's scores."""
    promise = evaluation.calibration.promise
    outcomes = evaluation.outcomes(JOINT if promise.joint else entry.label.name, entry.group)
    return per_unit(outcomes, promise, lambda o: o.loss if promise.risk else o.score)


def plot_tradeoff(evaluation: Evaluation, *, label: Any = None, group: str | None = None) -> Figure:
    """The margin, and the volume that it adds to the test cases, against 1 - alpha.

    The arguments are those of :func:`plot_scores`.
    """
    calibration = evaluation.calibration
    entry = entry_of(calibration, label, group)
    if calibration.promise.risk:
        raise SettingsError(
            "risk control keeps no scores for other alphas: compare them with study"
        )
    margins = tradeoff_margins(calibration, entry)
    cases = [
        (result.added[entry.label.name], result.measurement.grid.spacing)
        for result in evaluation.results
        if entry.label.name in result.added and result.measurement.id.group == entry.group
    ]
    physical = bool(cases) and all(spacing for _, spacing in cases)
    per_unit = 1000 if calibration.ndim == 3 else 1
    volumes = [
        np.multiply(added, math.prod(spacing or ()) / per_unit if physical else 1)
        for added, spacing in cases
    ]
    units = ("mm²", "mL") if physical else ("pixels", "voxels")
    size = f"Mean added {('area', 'volume')[calibration.ndim - 2]} ({units[calibration.ndim - 2]})"
    added = np.mean(volumes, axis=0) if cases else np.full(len(margins), np.nan)

    figure = NotebookFigure(figsize=(7.5, 2.8))
    panels = [(list(margins.values()), f"Margin ({calibration.unit})"), (added, size)]
    for axes, (values, title) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.plot(list(margins), values, "o-", color=FOUND, markersize=4)
        axes.axvline(1 - calibration.alpha, color=MISSED, linestyle="--", label="this calibration")
        axes.set(xlabel="Promised probability, 1 - alpha", ylabel=title, xlim=(None, 1))
        axes.axhline(0, color="black", linewidth=0.5)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, loc="upper left")
    return figure
