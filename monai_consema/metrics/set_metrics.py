"""Coverage and stretch as MONAI metrics."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from monai.metrics import CumulativeIterationMetric
from monai.metrics.utils import do_metric_reduction
from monai.utils import MetricReduction

from monai_consema.conformal.losses import allowed_errors
from monai_consema.errors import GridError, SettingsError
from monai_consema.metrics.inputs import MaskPairs
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.options.declarations import DEFAULTS
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option


@described()
class _SetMetric(CumulativeIterationMetric):
    """A metric that compares each label's grown mask with the same label of a reference.

    Args:
        labels: what the channels stand for, if not the values 1, 2 and so on: pass
            ``calibration.labels``. Grown masks that are a label map need it.
        include_background: whether the first result is that of the background, as in MONAI's
            metrics, if the grown masks have one (``"one_hot"``, or a ``"label_map"`` of several
            labels). By default it is left out, since nothing is guaranteed for it.
        reduction: how to reduce over cases and labels, as in MONAI's metrics: ``"mean"`` (the
            default), or ``"mean_batch"`` for a value per label.
        get_not_nans: let ``aggregate`` also return how many values counted.
    """

    def __init__(
        self,
        *,
        labels: Any = None,
        channels: str | None = None,
        include_background: bool | None = None,
        reduction: MetricReduction | str = MetricReduction.MEAN,
        get_not_nans: bool = False,
    ) -> None:
        self._masks = MaskPairs(labels, channels, include_background)
        super().__init__()
        self.reading = self._masks.plan
        self.reduction, self.get_not_nans = reduction, get_not_nans

    def reset(self) -> None:
        """Forget the cases so far."""
        super().reset()
        self._masks.reset()

    @abstractmethod
    def _value(self, conformal: CroppedMask, reference: CroppedMask) -> float:
        """Return the metric of one label of one case, whose reference is not empty."""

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
        """Return one case's value for each label: NaN where the reference is empty."""
        return [
            self._value(conformal, target) if target.count else math.nan
            for conformal, target in self._masks.pairs(sets, reference)
        ]

    def aggregate(self, reduction: MetricReduction | str | None = None) -> Any:
        """Reduce over the cases so far, leaving NaN out; NaN if none count.

        Args:
            reduction: in place of the constructor's.
        """
        values = self.get_buffer()
        if not isinstance(values, torch.Tensor):
            raise SettingsError("the metric has seen no case yet")
        chosen = reduction or self.reduction
        result, not_nans = do_metric_reduction(values.clone(), chosen)
        if chosen != MetricReduction.NONE:
            result = torch.where(not_nans > 0, torch.as_tensor(result), math.nan)
        return (result, not_nans) if self.get_not_nans else result


@described(_SetMetric)
class ConformalCoverageMetric(_SetMetric):
    """The share of cases in which the grown mask covers the truth.

    Call it with ``y_pred``, a batch of outputs of ``ConformalDilationd``, and
    ``y``, the truths as label maps or channels. A case gives 1 if ``tau`` is
    covered, 0 if not, and NaN if its truth is empty. That is the default
    promise, with a case in review counted as covered. ``evaluate`` tests the
    other promises. In a label map, each label is measured by the voxels that
    it was left with, which can cover less than the guarantee says.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalCoverageMetric
        >>> grown = torch.tensor([[[[1, 1, 1, 0]]], [[[1, 0, 0, 0]]]])
        >>> truth = torch.tensor([[[[1, 1, 0, 0]]], [[[1, 1, 0, 0]]]])
        >>> metric = ConformalCoverageMetric(tau=0.99)
        >>> metric(grown, truth).tolist(), metric.aggregate().item()
        ([[1.0], [0.0]], 0.5)
        >>> metric.reset()

    Args:
        tau: ... Use the calibration's.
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
    ) -> None:
        super().__init__(
            labels=labels,
            channels=channels,
            include_background=include_background,
            reduction=reduction,
            get_not_nans=get_not_nans,
        )
        self.tau = parse_option("tau", tau)

    def _value(self, conformal: CroppedMask, reference: CroppedMask) -> float:
        missed = reference.without(conformal).count
        return float(missed <= allowed_errors(reference.count, self.tau))


@described(_SetMetric)
class ConformalStretchMetric(_SetMetric):
    """How many times larger the grown mask is than its prediction.

    Call it with ``y_pred``, a batch of outputs of ``ConformalDilationd``, and
    ``y``, the predictions before it. An empty prediction gives NaN.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalStretchMetric
        >>> grown = torch.tensor([[[[1, 1, 1, 0]]]])
        >>> pred = torch.tensor([[[[0, 1, 0, 0]]]])
        >>> metric = ConformalStretchMetric()
        >>> metric(grown, pred).tolist(), metric.aggregate().item()
        ([[3.0]], 3.0)
        >>> metric.reset()
    """

    def _value(self, conformal: CroppedMask, reference: CroppedMask) -> float:
        return conformal.count / reference.count
