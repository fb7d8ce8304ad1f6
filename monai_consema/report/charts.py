"""Charts of the scores, of the scores against uncertainty, and of what higher coverage costs."""

from __future__ import annotations

import math
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from monai_consema.calibration.calibration import Calibration
from monai_consema.calibration.entries import LabelMargin
from monai_consema.errors import SettingsError
from monai_consema.evaluation.case_evaluation import tradeoff_margins
from monai_consema.evaluation.evaluate import Evaluation
from monai_consema.evaluation.outcomes import per_unit
from monai_consema.options.docstrings import described
from monai_consema.report.figure_style import (
    FOUND,
    MARGIN,
    MISSED,
    RECOVERED,
    NotebookFigure,
    entry_of,
)


def plot_scores(
    source: Calibration | Evaluation, *, label: Any = None, group: str | None = None
) -> Figure:
    """Chart the margin that each case needed, and the calibrated one.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_scores
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibrate(pairs), test)
        >>> figure = plot_scores(evaluation)

    Args:
        source: a calibration, or an evaluation to show the test cases
            beside it.
        label: the label's name; by default the first.
        group: the group, if the calibration has groups.

    Returns:
        A Matplotlib figure. A notebook shows it, and ``savefig`` writes it.
    """
    calibration = source.calibration if isinstance(source, Evaluation) else source
    entry, guarantee = entry_of(calibration, label, group), calibration.terms
    series = {"calibration": list(entry.scores)}
    if isinstance(source, Evaluation) and (tested := _test_scores(source, entry)):
        series["test"] = tested
    mark = guarantee.alpha if guarantee.controls_risk else entry.margin
    finite, names = [], []
    for name, scores in series.items():
        shown = [score for score in scores if math.isfinite(score)]
        counts = str(len(scores))
        if len(shown) < len(scores):
            counts += f", {len(scores) - len(shown)} infinite"
        finite.append(shown)
        names.append(f"{name} ({counts})")

    figure = NotebookFigure(figsize=(7.5, 2.8))
    axes = figure.subplots()
    whole_numbers = calibration.family.whole_margins and not guarantee.controls_risk
    if whole_numbers:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    bins = _bin_edges(list(np.concatenate(finite)), mark, whole_numbers=whole_numbers)
    # As shares, and one over the other, so that a shift between the two shows.
    styles: list[dict[str, Any]] = [
        {"color": MARGIN, "rwidth": 0.9},
        {"color": FOUND, "histtype": "step", "linewidth": 1.8},
    ]
    for shown, scores, name, style in zip(finite, series.values(), names, styles, strict=False):
        weights = np.full(len(shown), 1 / len(scores))
        axes.hist(shown, bins.tolist(), weights=weights, label=name, **style)
    if guarantee.controls_risk:
        axes.axvline(mark, color=MISSED, linestyle="--", label="promised mean, at most")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        missed = "of matched instances not covered" if guarantee.instances else "missed"
        axes.set_xlabel(
            f"Share {missed} with the margin of {calibration.margin_text(entry.margin)}"
        )
    else:
        name = f"margin: {calibration.margin_text(mark)}"
        if math.isfinite(mark):
            axes.axvline(mark, color=MISSED, linestyle="--", label=name)
        else:
            axes.plot([], [], " ", label=name)
        axes.set_xlabel(f"Score: the margin that a {guarantee.unit} needed ({calibration.unit})")
    axes.set_ylabel(f"Share of {guarantee.unit}s")
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _bin_edges(scores: list[float], mark: float, *, whole_numbers: bool) -> np.ndarray:
    """Return a histogram's bin edges, which span zero, the finite scores and the mark.

    One bin ends at the mark, so that no bar mixes covered cases with uncovered ones.
    """
    values = [*scores, mark] if math.isfinite(mark) else scores
    low, high = min([*values, 0]), max(values, default=0)
    edge = mark if math.isfinite(mark) else high
    if whole_numbers:
        edge += 0.5
        width: float = math.ceil((high - low + 1) / 40)
    else:
        width = (high - low) / 30 or 1
    edge += 1e-4 * width
    return edge + width * np.arange((low - edge) // width, (high - edge) // width + 2)


def _test_scores(evaluation: Evaluation, entry: LabelMargin) -> list[float]:
    """Return the test cases' counterpart of the calibration's scores: losses under risk control."""
    guarantee = evaluation.calibration.terms
    label = None if guarantee.joint else entry.label.name
    outcomes = evaluation.outcomes(label, entry.group)
    units = per_unit(
        outcomes, guarantee, attrgetter("loss" if guarantee.controls_risk else "score")
    )
    return [score for _, score in units]


@described(plot_scores)
def plot_doubt(evaluation: Evaluation, *, label: Any = None, group: str | None = None) -> Figure:
    """Chart the margin that each test case needed against its doubt.

    It needs a calibration with ``review``, whose limit it marks.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_doubt
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> options = {"alpha": 0.2, "review": 0.2, "doubt": range(9)}
        >>> calibration = calibrate(pairs, **options)
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibration, test, doubt=[3])
        >>> figure = plot_doubt(evaluation)

    Args:
        evaluation: the result of ``evaluate``.
    """
    calibration = evaluation.calibration
    entry = entry_of(calibration, label, group)
    if entry.review is None:
        raise SettingsError("the calibration sends nothing to review, so it has no doubts to show")
    risk = calibration.terms.controls_risk
    points = _uncertainties_and_scores(evaluation, entry)
    marks = np.array([entry.review.limit, calibration.alpha if risk else entry.margin])
    accepted = points[:, 0] < marks[0]
    placed = _with_infinities_at_the_edge(np.vstack([points, marks]))
    x, y = placed[:-1].T
    infinite = ~np.isfinite(points).all(axis=1)

    figure = NotebookFigure(figsize=(7.5, 3))
    axes = figure.subplots()
    for chosen, colour, title in (
        (accepted, FOUND, "accepted"),
        (~accepted, RECOVERED, "sent to review"),
    ):
        axes.scatter(
            x[chosen],
            y[chosen],
            s=16,
            color=colour,
            alpha=0.75,
            linewidths=0,
            label=f"{title} ({chosen.sum()})",
        )
    if infinite.any():
        axes.scatter(
            x[infinite],
            y[infinite],
            s=70,
            facecolors="none",
            edgecolors="black",
            linewidths=0.7,
            label=f"infinite, at the edge ({infinite.sum()})",
        )
    axes.axvline(placed[-1, 0], color="black", linestyle=":", label=f"review limit: {marks[0]:.3g}")
    axes.axhline(
        placed[-1, 1],
        color=MISSED,
        linestyle="--",
        label="promised mean" if risk else f"margin: {calibration.margin_text(entry.margin)}",
    )
    if 0 < 30 * x.min(initial=math.inf) < x.max(initial=0):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set(xlabel="Doubt", ylabel="Share missed" if risk else f"Score ({calibration.unit})")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _uncertainties_and_scores(evaluation: Evaluation, entry: LabelMargin) -> np.ndarray:
    """Return a row for each test case that counts: its uncertainty score, and its score or loss."""
    family, guarantee = evaluation.calibration.family, evaluation.calibration.terms
    name = entry.label.name
    points = []
    for result in evaluation.cases:
        if result.id.group != entry.group:
            continue
        if curve := result.labels[name].curves.get((family, guarantee.loss)):
            score = curve.at(family.limit(entry.margin)) if guarantee.controls_risk else curve.score
            points.append((result.doubts[name], score))
    return np.array(points).reshape(-1, 2)


def _with_infinities_at_the_edge(points: np.ndarray) -> np.ndarray:
    """Return the points with each infinite coordinate moved to just beyond all finite ones."""
    placed = points.copy()
    for values in placed.T:
        finite = values[np.isfinite(values)]
        if not finite.size:
            finite = np.zeros(1)
        room = 0.08 * (np.ptp(finite) or 1)
        values[:] = values.clip(finite.min() - room, finite.max() + room)
    return placed


@described(plot_scores)
def plot_tradeoff(evaluation: Evaluation, *, label: Any = None, group: str | None = None) -> Figure:
    """Chart the margin and the added volume against the probability.

    Another probability, picked from this chart, needs fresh cases.

    Example:
        >>> from monai_consema import calibrate, evaluate
        >>> from monai_consema.report import plot_tradeoff
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> test = [([[0, 1, 0, 0]], [[0, 1, 1, 1]])]
        >>> evaluation = evaluate(calibrate(pairs), test)
        >>> figure = plot_tradeoff(evaluation)

    Args:
        evaluation: the result of ``evaluate``.
    """
    calibration = evaluation.calibration
    entry = entry_of(calibration, label, group)
    if calibration.terms.controls_risk:
        raise SettingsError(
            "risk control keeps no scores for other alphas: compare them with study"
        )
    margins = tradeoff_margins(calibration, entry)
    cases = [
        (result.added[entry.label.name], result.grid.spacing)
        for result in evaluation.cases
        if entry.label.name in result.added and result.id.group == entry.group
    ]
    physical = bool(cases) and all(spacing for _, spacing in cases)
    if calibration.ndim == 3:
        extent, unit_size = "volume", 1000
        unit = "mL" if physical else "voxels"
    else:
        extent, unit_size = "area", 1
        unit = "mm²" if physical else "pixels"
    volumes = []
    for added_voxels, spacing in cases:
        voxel_size = math.prod(spacing or ()) / unit_size if physical else 1
        volumes.append(np.multiply(added_voxels, voxel_size))
    added = np.mean(volumes, axis=0) if cases else np.full(len(margins), np.nan)

    figure = NotebookFigure(figsize=(7.5, 2.8))
    kind = "Intended" if calibration.terms.all_folds else "Promised"
    panels = [
        (list(margins.values()), f"Margin ({calibration.unit})"),
        (added, f"Mean added {extent} ({unit})"),
    ]
    for axes, (values, title) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.plot(list(margins), values, "o-", color=FOUND, markersize=4)
        axes.axvline(1 - calibration.alpha, color=MISSED, linestyle="--", label="this calibration")
        axes.set(xlabel=f"{kind} probability, 1 - alpha", ylabel=title, xlim=(None, 1))
        axes.axhline(0, color="black", linewidth=0.5)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, loc="upper left")
    return figure
