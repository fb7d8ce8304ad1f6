"""The transform that copies a bundle's instance map onto the grid of its image's file."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from monai.data import MetaTensor
from monai.transforms import MapTransform
from scipy.stats import rankdata

from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.tensors.geometry import ON_FILE_GRID
from monai_consema.dataset.tensors.metadata import file_name_of
from monai_consema.errors import GridError, MaskError
from monai_consema.formats import read_scan_file
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, strided_sample
from monai_consema.options.docstrings import described
from monai_consema.transforms.dictionary import ConformalDilationd
from monai_consema.transforms.tensor_growing import with_pending_applied
from monai_consema.transforms.to_file_grid import ConformalLabelsd

#: The copy is float32, which holds every whole number up to this.
_GREATEST_ID = 2**24
#: An image is its file's if the ranks of their intensities correlate at least this well.
_SAME_PICTURE = 0.9
_SAMPLE_PIXELS = 1 << 18


@described(ConformalLabelsd)
class ConformalInstancesd(MapTransform):
    """Copy an instance map onto the grid of its image's file.

    The configs that ``monai-consema bundle`` writes use it. It does what
    ``ConformalLabelsd`` does, and also takes a map without a channel axis. If
    a loader of the bundle's own has read the picture, its axes are found by
    comparing it with the file, and one that it has resized is refused.

    Example:
        >>> import torch
        >>> from monai.data import MetaTensor
        >>> from monai_consema import ConformalInstancesd
        >>> meta = {"filename_or_obj": "scan.nii", "spatial_shape": (2, 2)}
        >>> meta["original_channel_dim"] = 0  # as LoadImaged sets it
        >>> image = MetaTensor(torch.zeros(1, 2, 2), meta=meta)
        >>> sample = {"image": image, "pred": torch.tensor([[0, 7], [9, 9]])}
        >>> ConformalInstancesd("pred", new_key="copy")(sample)["copy"].tolist()
        [[[0.0, 7.0], [9.0, 9.0]]]

    Args:
        keys: the one instance map to copy.
    """

    def __init__(self, keys: Hashable, *, new_key: Hashable, image_key: Hashable = "image") -> None:
        super().__init__(keys)
        self.new_key, self.image_key = new_key, image_key
        self._copy = ConformalLabelsd(keys, new_key=new_key, image_key=image_key)

    @described(ConformalDilationd.__call__)
    def __call__(self, data: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        """Return a copy of ``data`` with the instance map added."""
        key, image = self.keys[0], data.get(self.image_key)
        ids = with_pending_applied(data[key])
        if as_array(ids).max(initial=0) > _GREATEST_ID:
            raise MaskError(f"{key!r} has IDs above {_GREATEST_ID:,}. Number them from 1")
        if isinstance(image, MetaTensor) and ids.ndim == image.ndim - 1:
            ids = as_array(ids)[None]
        file = file_name_of(image)
        if file and isinstance(image, MetaTensor) and "original_channel_dim" not in image.meta:
            return {**data, self.new_key: _as_in_picture(as_array(ids), as_array(image), file)}
        return {**data, self.new_key: self._copy({**data, key: ids})[self.new_key]}


def _as_in_picture(ids: Array, image: Array, file: str) -> MetaTensor:
    """Return the instance map of an image that MONAI has not loaded, on the grid of its file.

    Nothing records in which order such a loader gives the axes, so the pixels have to show it.
    """
    picture = read_scan_file(Path(file))
    stored, seen = picture.data.mean(axis=0), image.mean(axis=0)
    rows_first, columns_first = _likeness(seen, stored), _likeness(seen.T, stored)
    # A blank picture shows nothing, but then there is no instance to misplace either.
    is_certain = max(rows_first, columns_first) >= _SAME_PICTURE or not ids.any()
    shapes_fit = ids.shape[1:] == seen.shape and stored.shape in (seen.shape, seen.T.shape)
    if not (picture.kind == "picture" and shapes_fit and is_certain):
        raise GridError(
            Message(
                file,
                "was not loaded by LoadImaged, and it cannot be told where the instance map lies "
                "in it. Run the bundle, and use the commands calibrate --instances and apply on "
                "its files",
            )
        )
    # On the grid of a file, x comes first.
    if rows_first >= columns_first:
        ids = np.stack([channel.T for channel in ids])
    meta = {"filename_or_obj": file, "spatial_shape": np.array(ids.shape[1:]), ON_FILE_GRID: True}
    return MetaTensor(torch.from_numpy(ids.astype(np.float32)), meta=meta)


def _likeness(image: Array, stored: Array) -> float:
    """Return the rank correlation of two images, or -1 if their shapes differ."""
    if image.shape != stored.shape:
        return -1.0
    image = strided_sample(image[None], _SAMPLE_PIXELS)
    stored = strided_sample(stored[None], _SAMPLE_PIXELS)
    if not (np.ptp(image) and np.ptp(stored)):
        return 0.0
    return float(np.corrcoef(rankdata(image), rankdata(stored))[0, 1])
