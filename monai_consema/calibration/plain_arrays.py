"""The method's three steps on plain arrays: grow, score, and take the quantile."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monai_consema.conformal.exact_numbers import check_number, exact
from monai_consema.conformal.families.family import SetFamily
from monai_consema.conformal.losses import LossInputs, MiscoverageLoss
from monai_consema.conformal.rules import PACQuantile, SplitConformal
from monai_consema.data.labels import Label
from monai_consema.data.prediction import Prediction
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.segmentation import LabelMap, Segmentation
from monai_consema.data.to_numpy import as_array
from monai_consema.data.voxel_interpretation import interpret
from monai_consema.dataset.loading.scan_loader import intensities_of_array
from monai_consema.errors import GridError, MaskError, SettingsError, error_context
from monai_consema.morphology.boxes import Array, memory_order
from monai_consema.morphology.element_parsing import parse_spacing
from monai_consema.options.declarations import DEFAULTS
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option, parse_options
from monai_consema.options.settings import family_from, warn_if_scan_is_unused

_ONE = Label.of(1)


@described()
def add_margin(
    mask: Any,
    margin: float,
    *,
    element: Any = DEFAULTS["element"],
    spacing: Any = None,
    allow_negative: bool = False,
    family: str = DEFAULTS["family"],
    floor: float | None = None,
    power: float | None = None,
    image: Any = None,
) -> NDArray[np.bool_]:
    """Grow a mask by a margin.

    Example:
        >>> from monai_consema import add_margin
        >>> add_margin([[0, 0, 0], [0, 1, 0], [0, 0, 0]], 1).astype(int)
        array([[0, 1, 0],
               [1, 1, 1],
               [0, 1, 0]])

    Args:
        mask: a 2D or 3D array, without a channel axis; all that is not 0 is foreground. For the
            families blend, hybrid and threshold, probabilities.
        margin: whole voxels, or a length for ball. Infinity gives the whole image.
        spacing: the voxel size in mm: one number, or one for each axis. Without it, lengths are in
            pixels.
        family: ... Here it cannot be auto, which takes a calibration.
        image: for the family guided, the scan: an array of the mask's shape, with any channels
            first or last.

    Returns:
        A new boolean array of the same shape.
    """
    sets = family_from(
        parse_options(
            family=family, element=element, allow_negative=allow_negative, floor=floor, power=power
        )
    )
    with error_context("mask"):
        array = _without_channels(mask)
    prediction = _prediction(array, "mask", sets, spacing, image)
    return sets.grow(prediction, sets.check_margin(margin)).dense(memory_order(array))


@described(add_margin)
def nonconformity_score(
    pred: Any,
    truth: Any,
    *,
    tau: float = DEFAULTS["tau"],
    element: Any = DEFAULTS["element"],
    spacing: Any = None,
    allow_negative: bool = False,
    family: str = DEFAULTS["family"],
    floor: float | None = None,
    power: float | None = None,
    image: Any = None,
) -> float:
    """The smallest margin by which a prediction must grow to cover the truth.

    Example:
        >>> from monai_consema import nonconformity_score
        >>> nonconformity_score([[1, 0, 0, 0]], [[1, 1, 1, 1]], tau=0.75)
        2

    Args:
        pred: the predicted mask, as ``add_margin`` takes it: a 2D or 3D array without a channel
            axis.
        truth: the true mask, of the same shape.

    Returns:
        The margin. It is 0 if the truth is empty, and infinite if no margin
        covers it, as when only the prediction is empty.
    """
    sets = family_from(
        parse_options(
            family=family, element=element, allow_negative=allow_negative, floor=floor, power=power
        )
    )
    loss = MiscoverageLoss(parse_option("tau", tau))
    prediction = _prediction(pred, "pred", sets, spacing, image)
    with error_context("truth"):
        target = _binary(_without_channels(truth)).foreground()
    if prediction.mask.shape != target.shape:
        raise GridError(f"pred has shape {prediction.mask.shape}, but truth has {target.shape}")
    score = loss.curve(LossInputs(sets, prediction, target, [loss])).score if target.count else 0
    return sets.check_margin(score)


@described()
def conformal_quantile(
    scores: Iterable[float], *, alpha: float = DEFAULTS["alpha"], delta: float | None = None
) -> float:
    """The margin that follows from the margins that single cases needed.

    It is the k-th smallest of the n scores, with k = ceil((n + 1)(1 - alpha)),
    or a higher one with ``delta``.

    Example:
        >>> from monai_consema import conformal_quantile
        >>> conformal_quantile(range(1, 20), alpha=0.1)
        18

    Args:
        scores: the ``nonconformity_score`` of each calibration case that has the structure. Keep
            the infinite ones.

    Raises:
        ConsemaError: for too few scores, such as under ``1 / alpha - 1``.
    """
    parse_option("alpha", alpha)
    values = [getattr(score, "item", lambda score=score: score)() for score in scores]
    for value in values:
        check_number("each score", value)
    if delta is None:
        return SplitConformal(exact(alpha)).pick(values)
    return PACQuantile(exact(alpha), parse_option("delta", delta)).pick(values)


def _without_channels(data: Any) -> Array:
    """Return a mask as an array, unless it is a MetaTensor that shows itself to have channels."""
    array = as_array(data)
    file_shape = np.ravel(getattr(data, "meta", {}).get("spatial_shape", ()))
    if len(file_shape) == 2 and array.ndim == 3 and min(array.shape) > 1:
        raise MaskError(
            f"has the shape {array.shape}, but comes from a 2D file, so one of its axes holds "
            "channels. Pass one channel"
        )
    return array


def _binary(array: Array, plan: ReadPlan | None = None) -> Segmentation:
    """Return a 2D or 3D array as a segmentation of one label."""
    if array.ndim not in (2, 3):
        raise MaskError(
            f"must be 2D or 3D, without a channel or batch axis, but has shape {array.shape}"
        )
    read = interpret(array[None], plan or ReadPlan())
    return read.binarised() if isinstance(read, LabelMap) else read


def _prediction(mask: Any, role: str, family: SetFamily, spacing: Any, image: Any) -> Prediction:
    """Return a mask as a family takes it. ``role`` is what errors call the mask."""
    soft = None
    if family.needs_probabilities:
        soft = ReadPlan(ReadOptions(threshold=0.5), needs_probabilities=True)
    with error_context(role):
        array = _without_channels(mask)
        read = _binary(array, soft)
        lengths = parse_spacing(1 if spacing is None else spacing, array.ndim)
    if image is not None:
        warn_if_scan_is_unused(family, "image")
    if not family.needs_scan:
        return Prediction(read, _ONE, lengths)
    if image is None:
        raise SettingsError(f"the family {family.name} follows the scan: pass it as image")
    scan = intensities_of_array(image, array.shape)
    return Prediction(read, _ONE, lengths, lambda: scan)
