"""Masks in memory: arrays, tensors and MetaTensors, read without importing torch."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from monai_consema.data.arrays import as_array
from monai_consema.data.raw_image import RawImage
from monai_consema.dataset.tensors.geometry import locate
from monai_consema.dataset.tensors.metadata import file_shape_of, is_meta_tensor
from monai_consema.dataset.tensors.resampling import resampled_by
from monai_consema.errors import MaskError, error_context
from monai_consema.formats.nrrd import segments_in
from monai_consema.formats.nrrd_header import unescaped
from monai_consema.formats.nrrd_segments import names_of_segments


def from_memory(
    data: Any, name: str, *, channel_first: bool, reversing: Collection[str] = ()
) -> RawImage:
    """``reversing``: the readers, of "itk" and "pil", that are known to reverse the file's axes."""
    with error_context(name):
        array = as_array(data)
        if not channel_first and array.ndim not in (2, 3):
            raise MaskError(
                f"has the shape {array.shape}, but a plain array must be 2D or 3D, without a "
                "channel or batch axis. Pass channels as a MetaTensor"
            )
        array = array if channel_first else array[None]
        if array.ndim > 4 or getattr(data, "is_batch", False):
            raise MaskError(
                f"has the shape {array.shape}, with a batch axis. Decollate it first "
                "(decollate_batch), so that each case is (channels, x, y[, z])"
            )
        if array.ndim < 3 or _lacks_channel_axis(data):
            raise MaskError(
                f"has the shape {array.shape}, without a channel axis. Add EnsureChannelFirstd, "
                "so that it is (channels, x, y[, z])"
            )
        if not is_meta_tensor(data):
            return RawImage(name, array, "array")
        stored = locate(data, RawImage(name, array, "array"), reversing).stored
        own = (key for key in data.meta if str(key).startswith(("Segment", "org.mitk")))
        # NrrdReader passes the header on as it is, its encoding included; ITK unescapes it.
        text = unescaped if "encoding" in data.meta else str
        segments = segments_in({key: text(str(data.meta[key])) for key in own})
        return replace(stored, names=names_of_segments(segments), resampled_by=resampled_by(data))


def _lacks_channel_axis(data: Any) -> bool:
    if not is_meta_tensor(data) or data.ndim != 3 or data.shape[0] == 1:
        return False
    return file_shape_of(data) == tuple(data.shape)
