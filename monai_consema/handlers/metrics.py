"""Coverage and stretch as MONAI metrics, with their Ignite handlers."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from monai.handlers import IgniteMetricHandler
from monai.metrics import CumulativeIterationMetric
from monai.metrics.utils import do_metric_reduction
from monai.utils import MetricReduction

from monai_consema.calibration.options import DEFAULTS, parse_option
from monai_consema.calibration.settings import make_reading
from monai_consema.conformal.losses import allowed_errors
from monai_consema.errors import GridError, MaskError, SettingsError
from monai_consema.io.cases.tensors import from_memory
from monai_consema.masks.case import make_case
from monai_consema.masks.labels import Label
from monai_consema.masks.stored import spatial
from monai_consema.morphology.patch import Patch


class _SetMetric(CumulativeIterationMetric):
    """Compares each channel of the conformal sets with the same label of a reference."""

    def __init__(
        self,
        *,
        labels: Any = None,
        channels: str | None = None,
        reduction: MetricReduction | str = MetricReduction.MEAN,
        get_not_nans: bool = False,
    ) -> None:
        super().__init__()
        self.reading = make_reading(labels=labels, channels=channels)
        self.reduction, self.get_not_nans = reduction, get_not_nans

    @abstractmethod
    def _value(self, conformal: Patch, reference: Patch) -> float:
        """For a reference that is not empty."""

    def _compute_tensor(
        self, y_pred: torch.Tensor, y: torch.Tensor | None = None, **kwargs: Any
    ) -> torch.Tensor:
        if y is None or y_pred.ndim < 4 or (len(y), y.shape[2:]) != (len(y_pred), y_pred.shape[2:]):
            raise GridError(
                "the sets and their reference must both be (batch, channels, x, y[, z]) on one "
                f"grid, not {tuple(y_pred.shape)} and {None if y is None else tuple(y.shape)}"
            )
        pairs = zip(y_pred.as_subclass(torch.Tensor), y.as_subclass(torch.Tensor), strict=True)
        values = [self._case(sets, reference) for sets, reference in pairs]
        return torch.tensor(values, dtype=torch.float32, device=y_pred.device)

    def _case(self, sets: torch.Tensor, reference: torch.Tensor) -> list[float]:
        masks = spatial(from_memory(sets, "conformal sets", channel_first=True).data)
        if not ((masks == 0) | (masks == 1)).all():
            raise MaskError("y_pred must be the 0/1 channels that ConformalDilationd returns")
        stored = from_memory(reference, "reference", channel_first=True)
        labels = self.reading.labels or tuple(map(Label.of, range(1, len(masks) + 1)))
        # One channel more than there are sets can only be the background.
        extra = len(reference) == len(masks) + 1 and self.reading.labels is None
        channels = self.reading.channels or ("background_first" if extra else None)
        read = make_case(stored, None, make_reading(labels=labels, channels=channels)).pred
        if len(labels) != len(masks) or (
            self.reading.labels is None and max(read.values, default=0) > len(masks)
        ):
            raise SettingsError(
                f"there are {len(masks)} conformal channels, which does not fit the labels (the "
                f"reference holds {list(read.values)}). Pass labels=calibration.labels"
            )
        references = [read.mask(label) for label in labels]
        return [
            self._value(Patch.of(np.asarray(mask != 0)), target) if target.count else math.nan
            for mask, target in zip(masks, references, strict=True)
        ]

    def aggregate(self, reduction: MetricReduction | str | None = None) -> Any:
        """Reduce over cases and labels, leaving NaN out. With nothing to count, it is NaN."""
        values = self.get_buffer()
        if not isinstance(values, torch.Tensor):
            raise SettingsError("the metric has seen no case yet")
        chosen = reduction or self.reduction
        result, not_nans = do_metric_reduction(values.clone(), chosen)
        if chosen != MetricReduction.NONE:
            result = torch.where(not_nans > 0, torch.as_tensor(result), math.nan)
        return (result, not_nans) if self.get_not_nans else result


class ConformalCoverageMetric(_SetMetric):
    """1 where a conformal set covers at least ``tau`` of the truth, else 0; NaN without truth.

    Call it with ``y_pred``, the output of ``ConformalDilationd``, and ``y``, the truth as a label
    map or channels.

    Args:
        tau: the share of the truth to cover. Use the calibration's.
        **options: ``labels``, if the channels are not the values 1, 2, ... (pass
            ``calibration.labels``); ``channels``, the layout of ``y``; and ``reduction`` and
            ``get_not_nans`` as in MONAI's metrics. ``mean_batch`` gives a value per label.
    """

    def __init__(self, *, tau: float = DEFAULTS["tau"], **options: Any) -> None:
        super().__init__(**options)
        self.tau = parse_option("tau", tau)

    def _value(self, conformal: Patch, reference: Patch) -> float:
        return float(
            reference.without(conformal).count <= allowed_errors(reference.count, self.tau)
        )


class ConformalStretchMetric(_SetMetric):
    """The size of a conformal set over that of its prediction; NaN where that is empty.

    Call it with ``y_pred``, the output of ``ConformalDilationd``, and ``y``, the prediction before
    it. It takes the options of :class:`ConformalCoverageMetric`, but for ``tau``.
    """

    def _value(self, conformal: Patch, reference: Patch) -> float:
        return conformal.count / reference.count


class ConformalCoverageHandler(IgniteMetricHandler):
    """:class:`ConformalCoverageMetric` for an evaluator's ``additional_metrics``.

    Args:
        output_transform: such as ``from_engine(["pred_conformal", "label"])``.
        save_details: keep each case's values for ``MetricsSaver``.
        **options: those of the metric.
    """

    def __init__(
        self,
        *,
        output_transform: Callable[[Any], Any] = lambda output: output,
        save_details: bool = True,
        **options: Any,
    ) -> None:
        metric = ConformalCoverageMetric(**options)
        super().__init__(metric, output_transform=output_transform, save_details=save_details)


class ConformalStretchHandler(IgniteMetricHandler):
    """:class:`ConformalStretchMetric` for an evaluator's ``additional_metrics``.

    Its ``output_transform`` is such as ``from_engine(["pred_conformal", "pred"])``; the other
    arguments are as in :class:`ConformalCoverageHandler`.
    """

    def __init__(
        self,
        *,
        output_transform: Callable[[Any], Any] = lambda output: output,
        save_details: bool = True,
        **options: Any,
    ) -> None:
        metric = ConformalStretchMetric(**options)
        super().__init__(metric, output_transform=output_transform, save_details=save_details)
