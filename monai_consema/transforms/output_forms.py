"""The forms in which the transforms return a case's prediction sets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, Literal, get_args

import numpy as np
import torch
from monai.config.type_definitions import NdarrayOrTensor
from monai.data import MetaTensor

from monai_consema.data.case import Case
from monai_consema.data.labels import Label
from monai_consema.errors import SettingsError, WarnOnce
from monai_consema.inference.label_map import LabelMapper
from monai_consema.inference.prediction_sets import ConformalSet
from monai_consema.morphology.boxes import Array
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate
from monai_consema.transforms.tensor_growing import GrownCase

OutputForm = Literal["channels", "one_hot", "label_map"]


class OutputBuilder:
    """A builder of a transform's result: channels, channels after a background, or a label map."""

    def __init__(self, form: OutputForm | None, dtype: Any) -> None:
        """Check the transform's ``output`` and ``dtype``.

        Without a form the result is channels, and without a type it has that of the input.
        """
        if form not in (None, *get_args(OutputForm)):
            raise SettingsError(
                f"output must be one of {', '.join(get_args(OutputForm))}, not {form!r}"
            )
        self._form = form
        self._dtype = None if dtype is None else _dtype_name(dtype)
        self._warn = WarnOnce()

    def build(self, grown: GrownCase, pred: Any) -> NdarrayOrTensor:
        """Return the sets as the same kind of object as ``pred``, which they grew from."""
        dtype = self._dtype or _name_of(pred)
        if grown.calibration and grown.calibration.instances:
            return self._instance_map(grown, pred, dtype)
        if self._form == "label_map":
            return self._label_map(grown, pred, dtype)
        if self._form == "one_hot":
            self._check_one_hot(grown)
        elif self._form is None and _is_one_hot(grown.case):
            self._warn(
                "the prediction is one-hot with a background channel, but the result has no such "
                "channel, so a step that expects one, such as DiceMetric, would take each label "
                "for the one before. Pass output='one_hot' to keep the background first, "
                "output='label_map' for one channel, or output='channels' to keep this result"
            )
        return self._channels(grown, pred, dtype)

    def _channels(self, grown: GrownCase, pred: Any, dtype: str) -> NdarrayOrTensor:
        """Return a 0/1 channel for each set. The one-hot form has the background before them."""
        building_dtype = _building_dtype(dtype, pred, np.dtype(np.uint8))
        count, shape = len(grown.names), grown.case.frame.shape
        if self._form == "one_hot":
            channels = np.zeros((1 + count, *shape), building_dtype)
            channels[0] = 1
            _write_sets(channels[1:], grown.sets, background=channels[0])
        else:
            channels = np.zeros((count, *shape), building_dtype)
            _write_sets(channels, grown.sets)
        return _as_type(channels, pred, dtype)

    def _label_map(self, grown: GrownCase, pred: Any, dtype: str) -> NdarrayOrTensor:
        """Return one channel of the labels' values."""
        case, calibration = grown.case, grown.calibration
        mapper = LabelMapper.of(calibration) if calibration else LabelMapper(grown.labels)
        dtype = self._wide_enough(dtype, list(mapper.values.values()))
        merged = mapper.merge(grown.sets, case.pred.shape, case.grid.spacing)
        for message in merged.warnings:
            self._warn(message)
        return _one_channel(merged.label_map, case, pred, dtype)

    def _instance_map(self, grown: GrownCase, pred: Any, dtype: str) -> NdarrayOrTensor:
        """Return one channel of the prediction's own IDs."""
        if self._form not in (None, "label_map"):
            raise SettingsError(
                f"instances are returned as one channel of their IDs, so output cannot be "
                f"{self._form!r}. Leave it out"
            )
        (conformal,) = grown.sets
        assert conformal.ids is not None
        dtype = self._wide_enough(dtype, np.unique(conformal.ids.data).tolist())
        return _one_channel(conformal.ids, grown.case, pred, dtype)

    def _wide_enough(self, dtype: str, values: list[int]) -> str:
        """Return ``dtype`` if it holds the values, or a wider one if the user has not chosen it."""
        if _holds(dtype, values):
            return dtype
        if self._dtype:
            raise SettingsError(
                f"the dtype {dtype} cannot hold the labels' values, which go up to "
                f"{max(values)}. Pass a wider one, such as int32"
            )
        narrowest_first = "uint8", "int16", "int32", "int64"
        return next(name for name in narrowest_first if _holds(name, values))

    def _check_one_hot(self, grown: GrownCase) -> None:
        """Check that the sets have a one-hot form, and warn if its order could mislead."""
        if len(grown.names) > len(grown.labels):
            raise SettingsError(
                "output='one_hot' has one channel for each label, but the calibration has both a "
                "prediction set and an inner set for each. Pass output='channels'"
            )
        if _would_be_misread(grown.labels, grown.case):
            self._warn(
                "after the background, the result has a channel for each of the labels "
                f"{abbreviate(label.text for label in grown.labels)}, in that order. That is not "
                "the layout of AsDiscrete(to_onehot=...), where channel i is the value i. For that "
                "layout, pass output='label_map', and put AsDiscrete after this step"
            )


def _one_channel(label_map: CroppedMask, case: Case, pred: Any, dtype: str) -> NdarrayOrTensor:
    """Return a label map as the same kind of object as ``pred``."""
    image = np.zeros(label_map.shape, _building_dtype(dtype, pred, label_map.data.dtype))
    image[label_map.box] = label_map.data
    return _as_type(image.reshape(1, *case.frame.shape), pred, dtype)


def _is_one_hot(case: Case) -> bool:
    """Return whether the prediction is 0/1 channels that begin with the background."""
    return case.pred.layout == "background_first" and not case.pred.has_probabilities


def _would_be_misread(labels: Sequence[Label], case: Case) -> bool:
    """Return whether these labels' channels would pass for MONAI's one-hot layout, and not be it.

    For example, the labels 2 and 1, in that order; or the label 2 alone of a one-hot input.
    """
    values = [label.values for label in labels]
    if _is_one_hot(case):
        return values != _values_up_to(len(case.frame.data) - 1)
    in_order = _values_up_to(len(labels))
    return values != in_order and sorted(values) == in_order


def _values_up_to(last: int) -> list[tuple[int, ...]]:
    """Return the values of the plain labels from 1 to ``last``: ``[(1,), (2,)]`` for 2."""
    return [(value,) for value in range(1, last + 1)]


def _write_sets(
    channels: Array, sets: Iterable[ConformalSet], background: Array | None = None
) -> None:
    """Write each set into its channel, and clear its voxels in ``background``.

    Only each set's box is written, so that the rest of a channel never takes any memory.
    """
    for channel, conformal in zip(channels, sets, strict=True):
        mask = conformal.mask
        channel.reshape(mask.shape)[mask.box] = mask.data
        if background is not None:
            np.copyto(background.reshape(mask.shape)[mask.box], False, where=mask.data)


# Types are passed round by name, since NumPy and torch each have objects of their own for them.


def _name_of(data: Any) -> str:
    """Return the name of a tensor's or an array's type, such as "float32"."""
    if isinstance(data, torch.Tensor):
        return str(data.dtype).removeprefix("torch.")
    return np.asarray(data).dtype.name


def _dtype_name(dtype: Any) -> str:
    """Return "uint8" for ``torch.uint8``, for ``np.uint8``, and for either as text."""
    given = dtype
    if isinstance(dtype, str) and dtype.startswith(("torch.", "bfloat")):
        dtype = getattr(torch, dtype.removeprefix("torch."), dtype)
    if dtype is torch.bfloat16:
        return "bfloat16"
    if isinstance(dtype, torch.dtype):
        dtype = str(dtype).removeprefix("torch.")
    with suppress(TypeError, ValueError):
        numpy_dtype = np.dtype(dtype)
        if numpy_dtype.kind in "buif":
            return str(numpy_dtype.name)
    raise SettingsError(f"dtype must be a type of real numbers, such as uint8, not {given!r}")


def _holds(dtype: str, values: list[int]) -> bool:
    """Return whether a type holds each of the values exactly."""
    if dtype == "bfloat16":
        return torch.tensor(values).bfloat16().tolist() == values
    with np.errstate(over="ignore"):
        return bool(np.array(values).astype(dtype).tolist() == values)


def _building_dtype(dtype: str, pred: Any, smallest: np.dtype[Any]) -> np.dtype[Any]:
    """Return the NumPy type to build the result in.

    That is its final type, which saves a copy. A result for a GPU, or in bfloat16, is copied
    anyway, so it is built in the ``smallest`` type.
    """
    on_gpu = isinstance(pred, torch.Tensor) and pred.device.type != "cpu"
    return smallest if on_gpu or dtype == "bfloat16" else np.dtype(dtype)


def _as_type(array: Array, pred: Any, dtype: str) -> NdarrayOrTensor:
    """Return the array as a tensor of ``dtype`` if ``pred`` is a tensor, and else as it is."""
    if isinstance(pred, torch.Tensor):
        return like(array, pred, dtype=getattr(torch, dtype))
    if dtype == "bfloat16":
        raise SettingsError("the prediction is a NumPy array, and NumPy has no dtype bfloat16")
    return array


def like(array: Array, model: torch.Tensor, *, dtype: torch.dtype) -> torch.Tensor:
    """Return ``array`` as the same kind of tensor as ``model``, with a copy of its metadata."""
    tensor = torch.from_numpy(array).to(device=model.device, dtype=dtype)
    if not isinstance(model, MetaTensor):
        return tensor
    result = MetaTensor(tensor)
    result.__dict__ = deepcopy(model.__dict__)
    return result
