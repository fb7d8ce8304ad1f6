"""Cropping round a coarse mask, by a calibrated margin."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from monai.config import KeysCollection
from monai.data import MetaTensor
from monai.transforms import CropForeground, CropForegroundd
from monai.transforms.utils import compute_divisible_spatial_size

from monai_consema.dataset.manifest import ManifestRow
from monai_consema.dataset.sources.monai_samples import SampleRows
from monai_consema.dataset.tensors.metadata import as_4x4
from monai_consema.errors import GridError, SettingsError, warn
from monai_consema.inference.prediction_sets import check_can_crop, crop_around
from monai_consema.morphology.boxes import Array, box_shape, box_start
from monai_consema.options.docstrings import described
from monai_consema.options.settings import warn_if_scan_is_unused
from monai_consema.transforms.array import ConformalDilation
from monai_consema.transforms.collation import LabelsInReview
from monai_consema.transforms.dictionary import ConformalDilationd
from monai_consema.transforms.tensor_growing import (
    CalibratedMargins,
    CalibrationLike,
    row_of,
    row_of_call,
)

#: MONAI's ways to choose the box, which would void the guarantee.
_NOT_TAKEN = {"select_fn", "channel_indices", "margin", "allow_smaller"}
#: Two grids count as one if their affines differ by no more than this, in voxels.
_NOISE = 0.1


@described()
class ConformalCropForeground(CropForeground):
    """Crop an image round a predicted mask, with a calibrated margin.

    It is MONAI's ``CropForeground`` with another box: the one round all labels'
    grown masks, within the image. An empty prediction, or a label that is sent
    to review, keeps the whole image.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalCropForeground, calibrate
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> boxes = calibrate(pairs, family="box", tau=1)
        >>> image = torch.tensor([[[5, 6, 7, 8]]])
        >>> pred = torch.tensor([[[0, 0, 0, 1]]])
        >>> ConformalCropForeground(boxes)(image, source=pred).tolist()
        [[[7, 8]]]

    Args:
        calibration: ... The family box gives the smallest crops, and with ``tau=1`` promises all of
            the structure.
        return_coords: also return the start and the end of the box.
        k_divisible: enlarge the box until each side is a multiple of this.
        mode: how to pad where that reaches beyond the image, as in MONAI's ``Pad``.
        lazy: leave the crop pending, for MONAI's lazy resampling.
        **pad_kwargs: other arguments of ``np.pad`` or ``torch.nn.functional.pad``.
    """

    def __init__(
        self,
        calibration: CalibrationLike,
        *,
        return_coords: bool = False,
        k_divisible: Sequence[int] | int = 1,
        mode: str = "constant",
        lazy: bool = False,
        spacing: Any = None,
        channels: str | None = None,
        group: Any = None,
        by_value: bool = False,
        **pad_kwargs: Any,
    ) -> None:
        if given := sorted(_NOT_TAKEN & pad_kwargs.keys()):
            raise SettingsError(f"leave {', '.join(given)} out: the calibration sets the box")
        super().__init__(
            allow_smaller=True,
            return_coords=return_coords,
            k_divisible=k_divisible,
            mode=mode,
            lazy=lazy,
            **pad_kwargs,
        )
        self.group = group
        self._grow = CalibratedMargins(
            calibration, with_intervals=False, channels=channels, spacing=spacing, by_value=by_value
        )

    @described(ConformalDilation.__call__)
    def compute_bounding_box(
        self,
        img: torch.Tensor,
        *,
        group: Any = None,
        members: Sequence[Any] = (),
        doubt: Any = None,
        image: Any = None,
    ) -> tuple[Array, Array]:
        """Return the start and the end of the box, with the end just outside it.

        Example:
            >>> import torch
            >>> from monai_consema import ConformalCropForeground, calibrate
            >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
            >>> crop = ConformalCropForeground(calibrate(pairs, family="box"))
            >>> crop.compute_bounding_box(torch.tensor([[[0, 0, 0, 1]]]))
            (array([0, 2]), array([1, 4]))
        """
        if image is not None:
            warn_if_scan_is_unused(self._grow.family, "image")
        row = row_of_call(img, self.group, group=group, members=members, doubt=doubt, image=image)
        start, end, in_review = self._box_of(row)
        if in_review:
            warn(f"the label {', '.join(in_review)} is sent to review, so nothing is cropped")
        return start, end

    def _box_of(self, row: ManifestRow) -> tuple[Array, Array, list[str] | None]:
        """Return the box's start and end, and the labels in review (None without abstention)."""
        calibration = self._grow.calibration.value
        check_can_crop(calibration)
        grown = self._grow(row)
        crop, in_review = crop_around(grown.sets)
        # The tensor may have a last axis of length 1 that the masks lack.
        box = (*crop.box, slice(0, 1))[: len(grown.case.frame.shape)]
        size = np.array(box_shape(box))
        divisible = np.array(compute_divisible_spatial_size(size.tolist(), k=self.k_divisible))
        start = box_start(box) - (divisible - size) // 2
        return start, start + divisible, None if calibration.terms.review is None else in_review

    @described(ConformalDilation.__call__)
    def __call__(  # type: ignore[override]
        self,
        img: torch.Tensor,
        mode: str | None = None,
        lazy: bool | None = None,
        *,
        source: Any = None,
        group: Any = None,
        members: Sequence[Any] = (),
        doubt: Any = None,
        image: Any = None,
        **pad_kwargs: Any,
    ) -> Any:
        """Crop one image.

        Args:
            img: the image, channel-first and without a batch axis.
            mode: how to pad, in place of the constructor's.
            lazy: whether to leave the crop pending, in place of the constructor's.
            source: the predicted mask, on the grid of ``img``, if that is not ``img`` itself.
            **pad_kwargs: other arguments of ``np.pad`` or ``torch.nn.functional.pad``.
        """
        source = img if source is None else source
        start, end = self.compute_bounding_box(
            source, group=group, members=members, doubt=doubt, image=image
        )
        _check_one_grid(img, source, "the image", "its source")
        lazy = bool(self.lazy if lazy is None else lazy)
        cropped = self.crop_pad(img, start, end, mode, lazy=lazy, **pad_kwargs)
        return (cropped, start, end) if self.return_coords else cropped


@described(ConformalCropForeground, ConformalDilationd)
class ConformalCropForegroundd(CropForegroundd):
    """Crop the images in a dictionary round a mask, with a calibrated margin.

    It is MONAI's ``CropForegroundd`` with another box: the one round all
    labels' grown masks, within the image. An empty prediction keeps the whole
    image. So does a label that is sent to review, which is listed under the key
    ``<source_key>_review``.

    Example:
        >>> import torch
        >>> from monai_consema import ConformalCropForegroundd, calibrate
        >>> pairs = [([[1, 0, 0, 0]], [[1, 1, 0, 0]])] * 9
        >>> boxes = calibrate(pairs, family="box", tau=1)
        >>> image = torch.tensor([[[5, 6, 7, 8]]])
        >>> pred = torch.tensor([[[0, 0, 0, 1]]])
        >>> crop = ConformalCropForegroundd("image", "pred", boxes)
        >>> crop({"image": image, "pred": pred})["image"].tolist()
        [[[7, 8]]]

    Args:
        keys: the images to crop. They must lie on the grid of the mask.
        source_key: the predicted mask.
        mode: ... Give one for all keys, or one for each.
        start_coord_key: where to put the start of the box, or None.
        end_coord_key: where to put its end, or None.
        **pad_kwargs: ...
    """

    cropper: ConformalCropForeground

    def __init__(
        self,
        keys: KeysCollection,
        source_key: str,
        calibration: CalibrationLike,
        *,
        k_divisible: Sequence[int] | int = 1,
        mode: Sequence[str] | str = "constant",
        start_coord_key: str | None = "foreground_start_coord",
        end_coord_key: str | None = "foreground_end_coord",
        spacing: Any = None,
        channels: str | None = None,
        group: Any = None,
        group_key: Hashable | None = None,
        members: Any = None,
        doubt: Hashable | None = None,
        image_key: Hashable | None = None,
        by_value: bool = False,
        allow_missing_keys: bool = False,
        lazy: bool = False,
        **pad_kwargs: Any,
    ) -> None:
        super().__init__(
            keys,
            source_key,
            allow_smaller=True,
            mode=mode,
            start_coord_key=start_coord_key,
            end_coord_key=end_coord_key,
            allow_missing_keys=allow_missing_keys,
            lazy=lazy,
        )
        self.cropper = ConformalCropForeground(
            calibration,
            k_divisible=k_divisible,
            lazy=lazy,
            spacing=spacing,
            channels=channels,
            group=group,
            by_value=by_value,
            **pad_kwargs,
        )
        self._rows = SampleRows(
            members=members, doubt=doubt, group_key=group_key, image_key=image_key
        )

    @described(ConformalDilationd.__call__, ConformalCropForeground.__call__)
    def __call__(
        self, data: Mapping[Hashable, Any], lazy: bool | None = None
    ) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the images cropped."""
        result, source = dict(data), self.source_key
        if self._rows.image_key is not None:
            warn_if_scan_is_unused(self.cropper._grow.family, "image_key")
        row = row_of(self._rows, data, source, self.cropper.group)
        start, end, in_review = self.cropper._box_of(row)
        for key, corner in [(self.start_coord_key, start), (self.end_coord_key, end)]:
            if key is not None:
                result[key] = corner
        if in_review is not None:
            result[f"{source}_review"] = LabelsInReview(in_review)
        lazy = bool(self.lazy if lazy is None else lazy)
        for name, mode in self.key_iterator(data, self.mode):
            _check_one_grid(data[name], data[source], repr(name), repr(source))
            result[name] = self.cropper.crop_pad(data[name], start, end, mode, lazy=lazy)
        return result


def _grid_of(data: Any) -> tuple[tuple[int, ...], Array | None]:
    """Return the spatial shape and the affine that data will have after its pending operations.

    An identity affine states nothing, and is given as None.
    """
    if not isinstance(data, MetaTensor):
        return np.shape(data)[1:], None
    affine = as_4x4(data.peek_pending_affine())
    shape = tuple(map(int, data.peek_pending_shape()))
    return shape, None if np.array_equal(affine, np.eye(4)) else affine


def _check_one_grid(image: Any, source: Any, image_name: str, source_name: str) -> None:
    """Check that an image lies on the grid of the mask that its box comes from.

    MONAI does not check this, and a cascade's coarse mask often has another resolution.
    """
    shape, affine = _grid_of(image)
    source_shape, source_affine = _grid_of(source)
    problem = None
    if shape != source_shape:
        problem = f"the shapes {shape} and {source_shape}"
    elif affine is not None and source_affine is not None:
        error = (np.linalg.pinv(affine) @ source_affine - np.eye(4))[: len(shape)]
        # An error in an axis's step adds up over its length. One in the origin counts once.
        lengths = (*shape, 0)[:3]
        if np.abs(error @ np.diag([*lengths, 1])).max() > _NOISE:
            problem = "different affines"
    if problem:
        raise GridError(
            f"{image_name} and {source_name} have {problem}, so the box of one does not fit the "
            "other. Bring the mask to the image's grid first (Invertd, or ResampleToMatchd)"
        )


ConformalCropForegroundD = ConformalCropForegroundDict = ConformalCropForegroundd
