"""Masks in memory: arrays, tensors and MetaTensors, read without importing torch."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from monai_consema.data.raw_image import RawImage
from monai_consema.data.to_numpy import as_array
from monai_consema.dataset.tensors.geometry import locate
from monai_consema.dataset.tensors.metadata import file_shape_of, is_meta_tensor
from monai_consema.dataset.tensors.resampling_detection import resampled_by
from monai_consema.errors import MaskError, error_context
from monai_consema.formats.nrrd import segments_in
from monai_consema.formats.nrrd_header import unescaped
from monai_consema.formats.nrrd_segments import names_of_segments


def from_memory(
    data: Any, name: str, *, channel_first: bool, reversing: Collection[str] = ()
) -> RawImage:
    """Return an array or a tensor as an image, with a MetaTensor's geometry and segment names.

    ``reversing`` lists the readers, of "itk" and "pil", that are known to reverse a file's axes.
    """
    with error_context(name):
        array = as_array(data)
        if not channel_first and array.ndim not in (2, 3):
            raise MaskError(
                f"has the shape {array.shape}, but a plain array must be 2D or 3D, without a "
                "channel or batch axis. Pass channels as a MetaTensor"
            )
        if not channel_first:
            array = array[None]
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
        image = locate(data, RawImage(name, array, "array"), reversing).stored
        segments = segments_in(_segment_fields(data.meta))
        return replace(image, names=names_of_segments(segments), resampled_by=resampled_by(data))


def _segment_fields(meta: Mapping[str, Any]) -> dict[str, str]:
    """Return the fields of an NRRD header in which 3D Slicer and MITK describe segments."""
    # NrrdReader passes the header on as it is, its encoding included; ITK unescapes it.
    is_escaped = "encoding" in meta
    fields = {}
    for key, value in meta.items():
        if str(key).startswith(("Segment", "org.mitk")):
            fields[key] = unescaped(str(value)) if is_escaped else str(value)
    return fields


def _lacks_channel_axis(data: Any) -> bool:
    """Return whether a MetaTensor with three axes is its file's volume, and no 2D channels."""
    if not is_meta_tensor(data) or data.ndim != 3 or data.shape[0] == 1:
        return False
    return file_shape_of(data) == tuple(data.shape)
