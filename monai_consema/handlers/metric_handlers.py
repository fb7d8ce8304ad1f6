"""Ignite handlers for the coverage and stretch metrics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from monai.handlers import IgniteMetricHandler
from monai.utils import MetricReduction

from monai_consema.metrics.set_metrics import ConformalCoverageMetric, ConformalStretchMetric
from monai_consema.options.declarations import DEFAULTS
from monai_consema.options.docstrings import described


@described(ConformalCoverageMetric)
class ConformalCoverageHandler(IgniteMetricHandler):
    """``ConformalCoverageMetric``, for an evaluator's ``additional_metrics``.

    Example:
        >>> import torch
        >>> from ignite.engine import Engine
        >>> from monai_consema import ConformalCoverageHandler
        >>> grown = torch.tensor([[[1, 1, 1, 0]]])  # channel, x, y
        >>> truth = torch.tensor([[[0, 1, 0, 0]]])
        >>> engine = Engine(lambda engine, batch: batch)
        >>> ConformalCoverageHandler().attach(engine, "coverage")
        >>> engine.run([([grown], [truth])]).metrics
        {'coverage': 1.0}

    Args:
        output_transform: takes ``engine.state.output`` to (grown masks, truths), as
            ``from_engine(["grown", "label"])`` does.
        save_details: keep each case's values for ``MetricsSaver``.
    """

    def __init__(
        self,
        *,
        tau: float = DEFAULTS["tau"],
        labels: Any = None,
        channels: str | None = None,
        include_background: bool | None = None,
        reduction: MetricReduction | str = MetricReduction.MEAN,
        get_not_nans: bool = False,
        output_transform: Callable[[Any], Any] = lambda output: output,
        save_details: bool = True,
    ) -> None:
        metric = ConformalCoverageMetric(
            tau=tau,
            labels=labels,
            channels=channels,
            include_background=include_background,
            reduction=reduction,
            get_not_nans=get_not_nans,
        )
        super().__init__(metric, output_transform=output_transform, save_details=save_details)


@described(ConformalCoverageHandler)
class ConformalStretchHandler(IgniteMetricHandler):
    """``ConformalStretchMetric``, for an evaluator's ``additional_metrics``.

    Example:
        >>> import torch
        >>> from ignite.engine import Engine
        >>> from monai_consema import ConformalStretchHandler
        >>> grown = torch.tensor([[[1, 1, 1, 0]]])  # channel, x, y
        >>> pred = torch.tensor([[[0, 1, 0, 0]]])
        >>> engine = Engine(lambda engine, batch: batch)
        >>> ConformalStretchHandler().attach(engine, "stretch")
        >>> engine.run([([grown], [pred])]).metrics
        {'stretch': 3.0}

    Args:
        output_transform: takes ``engine.state.output`` to (grown masks, predictions), as
            ``from_engine(["grown", "pred"])`` does.
    """

    def __init__(
        self,
        *,
        labels: Any = None,
        channels: str | None = None,
        include_background: bool | None = None,
        reduction: MetricReduction | str = MetricReduction.MEAN,
        get_not_nans: bool = False,
        output_transform: Callable[[Any], Any] = lambda output: output,
        save_details: bool = True,
    ) -> None:
        metric = ConformalStretchMetric(
            labels=labels,
            channels=channels,
            include_background=include_background,
            reduction=reduction,
            get_not_nans=get_not_nans,
        )
        super().__init__(metric, output_transform=output_transform, save_details=save_details)
