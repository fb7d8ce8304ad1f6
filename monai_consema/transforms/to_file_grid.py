"""Transforms that copy a bundle's prediction onto the grid of its image's file."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import MapTransform, Transform
from monai.utils import get_equivalent_dtype
from scipy.ndimage import affine_transform

from monai_consema.data.raw_image import RawImage
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.sources.monai_samples import SampleRows, member_mask_key
from monai_consema.dataset.tensors.geometry import ON_FILE_GRID, locate
from monai_consema.dataset.tensors.metadata import (
    FINAL_MASK_KEY,
    as_4x4,
    file_name_of,
    file_shape_of,
)
from monai_consema.errors import GridError, MaskError, SettingsError
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.options.docstrings import described
from monai_consema.options.parsing import parse_option
from monai_consema.transforms.dictionary import ConformalDilationd
from monai_consema.transforms.output_forms import like
from monai_consema.transforms.tensor_growing import (
    CalibrationLike,
    LazyCalibration,
    with_pending_applied,
)

_ROUNDING = 1e-3


@described()
class ConformalLabelsd(MapTransform):
    """Copy a discrete prediction onto the grid of its image's file.

    The configs that ``monai-consema bundle`` writes use it. A prediction that
    was not inverted is brought back through its affine, by nearest neighbour.
    If ``new_key`` is already there, from ``ConformalProbabilitiesd``, it stays.
    The copy then goes to ``<new key>_mask``, for the intervals.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from monai_consema import ConformalLabelsd
        >>> meta = {"filename_or_obj": "scan.nii", "spatial_shape": (2, 2)}
        >>> pred = MetaTensor(torch.tensor([[[0, 1], [1.6, 2]]]), meta=meta)
        >>> step = ConformalLabelsd("pred", new_key="copy", saved_dtype="uint8")
        >>> step({"pred": pred})["copy"].tolist()
        [[[0.0, 1.0], [1.0, 2.0]]]

    Args:
        keys: the one prediction to copy.
        new_key: where to put the copy.
        saved_dtype: the ``output_dtype`` of the bundle's ``SaveImaged``, for labels that linear
            interpolation has left fractional. An integer type truncates them, as saving does. In
            a float type they stay fractions, and so belong to no label.
        image_key: the image whose metadata to use, if the network's output has none.
    """

    def __init__(
        self,
        keys: Hashable,
        *,
        new_key: Hashable,
        saved_dtype: Any = None,
        image_key: Hashable = "image",
    ) -> None:
        super().__init__(keys)
        self.new_key, self.image_key = new_key, image_key
        self.saved_dtype = (
            None if saved_dtype is None else np.dtype(get_equivalent_dtype(saved_dtype, np.ndarray))
        )

    @described(ConformalDilationd.__call__)
    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the labels added."""
        if self.new_key not in data:
            return {**data, self.new_key: self._copy(data)}
        result, probabilities = dict(data), data[self.new_key]
        if not (isinstance(probabilities, MetaTensor) and ON_FILE_GRID in probabilities.meta):
            return result
        mask_key = f"{self.new_key}_mask"
        try:
            result[mask_key] = self._copy(data)
        except Exception as error:
            # A margin needs only the probabilities, so a pipeline need not end in a usable mask.
            # Intervals do need it, and they raise this.
            result[mask_key] = f"{type(error).__name__}: {error}"
        result[self.new_key] = like(
            as_array(probabilities), probabilities, dtype=probabilities.dtype
        )
        result[self.new_key].meta[FINAL_MASK_KEY] = mask_key
        return result

    def _copy(self, data: Mapping[Hashable, Any]) -> MetaTensor:
        """Return the prediction's labels, on the grid of its image's file."""
        pred = _located(data[self.keys[0]], data.get(self.image_key))
        labels = as_array(pred)
        if self.saved_dtype is not None and labels.dtype.kind == "f" and np.isfinite(labels).all():
            if self.saved_dtype.kind == "f":
                nearest = np.rint(labels)
                labels = np.where(np.abs(labels - nearest) <= _ROUNDING, nearest, 0)
            else:
                labels = np.trunc(labels)
        return _on_image_grid(labels, pred, order=0)


@described(ConformalLabelsd)
class ConformalProbabilitiesd(MapTransform):
    """Copy a network's output as probabilities, onto its image file's grid.

    The configs that ``monai-consema bundle`` writes use it. It goes before the
    bundle's postprocessing, whose ``Invertd`` may also undo the intensity
    normalisation and so leave values that are no probabilities.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from monai_consema import ConformalProbabilitiesd
        >>> meta = {"filename_or_obj": "scan.nii", "spatial_shape": (2, 2)}
        >>> logits = MetaTensor(torch.zeros(1, 2, 2), meta=meta)
        >>> step = ConformalProbabilitiesd(
        ...     "pred", new_key="copy", activation="sigmoid"
        ... )
        >>> step({"pred": logits})["copy"].tolist()
        [[[0.5, 0.5], [0.5, 0.5]]]

    Args:
        calibration: ... If it is given, and was not made from probabilities, nothing is copied.
    """

    def __init__(
        self,
        keys: Hashable,
        *,
        new_key: Hashable,
        activation: str | None,
        calibration: CalibrationLike | None = None,
        image_key: Hashable = "image",
    ) -> None:
        super().__init__(keys)
        self.new_key, self.image_key = new_key, image_key
        self.activation = parse_option("activation", activation)
        self._calibration = None if calibration is None else LazyCalibration(calibration)

    @described(ConformalDilationd.__call__)
    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the probabilities added."""
        if self._calibration and self._calibration.value.threshold is None:
            return dict(data)
        if self.keys[0] not in data:
            raise SettingsError(
                f"there is no {self.keys[0]!r} yet to take probabilities from. With an ensemble, "
                "calibrate on its masks"
            )
        pred = _located(data[self.keys[0]], data.get(self.image_key))
        probabilities = _probabilities(pred, self.activation)
        return {**data, self.new_key: _on_image_grid(probabilities, pred, order=1)}


@described(ConformalLabelsd)
class ConformalMembersd(Transform):
    """Make masks of other networks' raw outputs, on their image file's grid.

    The configs that ``monai-consema bundle`` writes use it. It goes before the
    bundle's postprocessing. The handler and the transforms then take these
    masks for the same ``members``.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from monai_consema import ConformalMembersd
        >>> meta = {"filename_or_obj": "scan.nii", "spatial_shape": (2, 2)}
        >>> logits = MetaTensor(torch.tensor([[[-3, 3], [3, 3]]]), meta=meta)
        >>> step = ConformalMembersd(["second"], activation="sigmoid")
        >>> step({"second": logits})["conformal_member_second"].tolist()
        [[[0.0, 1.0], [1.0, 1.0]]]

    Args:
        members: the keys of the outputs. Names that are no keys are passed over, as they may be
            folders.
    """

    def __init__(
        self, members: Any, *, activation: str | None, image_key: Hashable = "image"
    ) -> None:
        self.members, self.image_key = SampleRows(members=members).members, image_key
        self.activation = parse_option("activation", activation)

    @described(ConformalDilationd.__call__)
    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the masks added."""
        result = dict(data)
        for key in self.members:
            if key not in data:
                continue
            output = _located(data[key], data.get(self.image_key))
            values = _probabilities(output, self.activation)
            # Channels that sum to 1 are rival classes. Any others are each a mask of their own.
            exclusive = (
                len(values) > 1
                and self.activation != "sigmoid"
                and np.allclose(values.sum(axis=0), 1, atol=1e-2)
            )
            mask = values.argmax(axis=0)[None] if exclusive else values >= 0.5
            result[member_mask_key(key)] = _on_image_grid(mask.astype(np.float32), output, order=0)
        return result


def _probabilities(output: MetaTensor, activation: str | None) -> Array:
    """Return a network's output after its activation: "softmax", "sigmoid" or "none"."""
    if activation is None:
        raise SettingsError(
            "probabilities need the network's activation (conformal_activation): softmax, sigmoid "
            "or none"
        )
    values = output.as_tensor().float()
    if activation == "softmax":
        values = values.softmax(0)
    elif activation != "none":
        values = values.sigmoid()
    return as_array(values)


def _located(pred: Any, image: Any) -> MetaTensor:
    """Return the prediction with metadata that says truly where it lies.

    One that has none takes the image's, and so must have the image's shape.
    """
    pred = with_pending_applied(pred)
    if not isinstance(pred, torch.Tensor | np.ndarray):
        raise MaskError(f"the prediction is a {type(pred).__name__}, not a tensor")
    # MONAI Deploy makes its images in memory, so they have an affine but no file.
    has_affine = isinstance(pred, MetaTensor) and "original_affine" in pred.meta
    has_metadata = has_affine or file_name_of(pred) is not None
    if not isinstance(image, MetaTensor):
        if has_metadata:
            return pred  # type: ignore[return-value]
        raise GridError("neither prediction nor image has metadata: load images as MetaTensors")
    on_input_grid = not has_metadata or (
        isinstance(pred, MetaTensor)
        and len(pred.applied_operations) == len(image.applied_operations)
        and torch.equal(pred.affine, image.affine)
    )
    if (
        on_input_grid
        and pred.shape[1:] != image.shape[1:]
        and file_shape_of(pred) != pred.shape[1:]
    ):
        raise GridError(
            Message(
                file_name_of(image),
                f"the prediction has the shape {tuple(pred.shape)} and the "
                f"network's input {tuple(image.shape)}, so it is not known where it lies",
            )
        )
    if has_metadata:
        return pred  # type: ignore[return-value]
    array = as_array(pred)
    return like(array, image, dtype=torch.from_numpy(array).dtype)  # type: ignore[return-value]


def _on_image_grid(values: Array, pred: MetaTensor, order: int) -> MetaTensor:
    """Resample values from the prediction's grid onto that of its image's file.

    ``order`` is 0 for nearest neighbour, and 1 for linear interpolation.
    """
    name = file_name_of(pred) or "prediction"
    location = locate(pred, RawImage(name, values, "array"))
    shape, ndim = location.file_shape, values.ndim - 1
    if location.to_file is None or len(shape) != ndim or location.stored.caveat:
        cause = location.stored.caveat or f"the prediction has the shape {values.shape[1:]}"
        raise GridError(
            Message(
                name,
                f"cannot be brought back to the file's grid, of shape {file_shape_of(pred)}: "
                f"{cause}. Turn images with Orientationd, or invert the prediction first (Invertd)",
            )
        )
    if shape != values.shape[1:] or not np.allclose(location.to_file, np.eye(4), atol=_ROUNDING):
        to_pred = np.linalg.inv(location.to_file)
        resample = partial(
            affine_transform,
            matrix=to_pred[:ndim, :ndim],
            offset=to_pred[:ndim, 3],
            output_shape=shape,
        )
        # The prediction's outermost voxels hold up to their faces. Beyond those, nothing was seen.
        seen = resample(np.ones(values.shape[1:], np.uint8), order=0, mode="grid-constant")
        source = values.astype(np.float32, copy=False)
        values = np.stack(
            [resample(channel, order=order, mode="nearest") * seen for channel in source]
        )
    result = like(np.array(values), pred, dtype=torch.float32)
    assert isinstance(result, MetaTensor)
    result.affine = torch.from_numpy(as_4x4(pred.meta.get("original_affine", np.eye(4))))
    result.applied_operations = []
    result.meta.update({ON_FILE_GRID: True, "spatial_shape": np.array(shape)})
    return result
