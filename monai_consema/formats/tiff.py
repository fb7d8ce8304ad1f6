"""TIFF: one page is a picture, and a stack is 3D, with its pages first."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.data.raw_image import Encoding, RawImage, check_size, no_voxels, rows_first
from monai_consema.errors import MaskError
from monai_consema.formats import pictures
from monai_consema.formats.format import Format
from monai_consema.formats.length_units import mm_per
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.cropped_mask import CroppedMask

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_FULL_SCALES = {np.dtype("u1"): 255, np.dtype("u2"): 65535}


def read(path: Path, voxels: bool) -> RawImage:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        series = file.series[0]
        _check_whole(file)
        single = len(file.pages) == 1 and series.shape == page.shape and not page.is_volumetric
        grey = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and page.samplesperpixel == 1
        deep = page.photometric == _RGB and page.bitspersample > 8
        if single and not (deep or (grey and page.bitspersample not in (2, 4))):
            return replace(pictures.read(path, voxels), pixel_size=_pixel_size(file, 2))
        if single:
            pictures.check_upright(page.tags.valueof("Orientation", 1))
        if any(other.shape != series.shape for other in file.series):
            raise MaskError("has pages of different sizes, so it is no stack of slices")
        shape, axes = series.shape, series.axes
        if len(file.series) > 1:
            shape, axes = (len(file.series), *shape), f"I{axes}"
        check_size(shape, series.dtype.itemsize)
        if "T" in axes:
            raise MaskError("has an axis of time. Save each frame as a file of its own")
        data = _channels_first(_pixels(file, path) if voxels else no_voxels(shape), shape, axes)
        white_is_zero = page.photometric == _WHITE_IS_ZERO
        if white_is_zero and data.dtype == bool:
            # So that --background 255 can name black: 1 is the value of a binary mask's label.
            data = data * np.uint8(255)
        encoding = Encoding(
            _FULL_SCALES.get(data.dtype),
            lossy=page.compression.name in ("JPEG", "OJPEG"),
            white_is_zero=white_is_zero,
        )
        ndim = data.ndim - 1
        size = _pixel_size(file, ndim)
    return RawImage(str(path), data, "picture", rows_first(ndim), encoding, pixel_size=size)


def _check_whole(file: Any) -> None:
    """tifffile leaves out what it cannot find, or fills it with zeros."""
    series, plane = file.series[0], file.pages[0].size
    # One unbroken block of slices needs only its first page, and cannot be read if it is short.
    in_one_block = series.dataoffset is not None and len(file.series) == 1
    held = series.size if in_one_block else sum(page.size for page in file.pages)
    claims = [
        (file.imagej_metadata or {}).get("images", 0) * plane,
        *(math.prod(stated.get("shape", ())) for stated in file.shaped_metadata or ()),
    ]
    file.filehandle.seek(file.pages.next_page_offset)
    leads_nowhere = any(file.filehandle.read(file.tiff.offsetsize))
    gaps = file.is_ome and any(page is None for page in series)
    if gaps or leads_nowhere or max(claims) > held:
        raise MaskError("lacks slices that its header claims: it is truncated, or one of a set")


def _pixels(file: Any, path: Path) -> Array:
    """The numbers as they are stored. Pillow has the decoders that tifffile alone lacks."""
    import tifffile

    first = file.pages[0]
    if first.compression in tifffile.TIFF.DECOMPRESSORS:
        parts = [series.asarray() for series in file.series]
        return np.asarray(parts[0] if len(parts) == 1 else parts)
    pictures.check_upright(first.tags.valueof("Orientation", 1))
    pages = [page.index for series in file.series for page in series]
    data = np.empty((len(pages), *first.shape), first.dtype)
    with pictures.opened(path) as picture:
        for plane, index in zip(data, pages, strict=True):
            picture.seek(index)
            values = np.asarray(picture)
            if first.photometric == _WHITE_IS_ZERO and picture.mode in ("1", "L"):
                values = ~values
            plane[:] = np.moveaxis(values, -1, 0) if first.axes[0] == "S" else values
    return data


def _channels_first(data: Array, shape: tuple[int, ...], axes: str) -> Array:
    data = data.reshape(shape)
    if "S" in axes:
        samples = np.moveaxis(data, axes.index("S"), 0)[:3]
        if (samples != samples[0]).any():
            raise MaskError(
                "has colours, in a stack or at 16 bits. Save it in grey. A stack of 3 or 4 slices "
                "needs photometric='minisblack', or tifffile stores it as one colour picture"
            )
        data, axes = samples[0], axes.replace("S", "")
    data = np.moveaxis(data, axes.index("C"), 0) if "C" in axes else data[None]
    if data.ndim not in (3, 4):
        raise MaskError(f"has the axes {axes}, but a mask has at most slices and channels")
    return data


def _pixel_size(file: Any, ndim: int) -> tuple[float, ...] | None:
    """Along x, y and z in mm, where ImageJ's or OME's metadata states it for every axis."""
    lengths: list[tuple[Any, Any]] = []
    if file.is_ome:
        stated = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', html.unescape(file.ome_metadata)))
        lengths = [(stated.get(axis), stated.get(f"{axis}Unit", "um")) for axis in "XYZ"]
    elif (imagej := file.imagej_metadata) and "XResolution" in (tags := file.pages[0].tags):
        ratios = [tags[f"{axis}Resolution"].value for axis in "XY"]
        # ImageJ leaves out a slice spacing of one unit.
        sizes = [*(above and below / above for above, below in ratios), imagej.get("spacing", 1)]
        units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in "xyz"]
        lengths = list(zip(sizes, units, strict=True))
    found = [abs(float(size or 0)) * (mm_per(str(unit)) or 0) for size, unit in lengths[:ndim]]
    return tuple(found) if found and all(0 < size < math.inf for size in found) else None


def _write(like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    _save(pictures.pixels_of(mask)[None], like.pixel_size, path)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        in_colour = len(file.pages) == 1 and page.photometric > _BLACK_IS_ZERO
        if in_colour and page.bitspersample <= 8:
            return pictures.crop(path, box)
    scan = read(path, True)
    return partial(_save, scan.data[(slice(None), *box)], scan.pixel_size)


def _save(data: Array, pixel_size: tuple[float, ...] | None, path: Path) -> None:
    """``data`` is channel-first."""
    import tifffile

    axes = "Z" * (data.ndim == 4) + "C" * (len(data) > 1) + "YX"
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {"axes": axes}}
    if pixel_size:
        x, y, *z = (1000 * size for size in pixel_size)
        options |= {"imagej": True, "resolution": (1 / x, 1 / y)}
        options["metadata"] |= {"unit": "um", **({"spacing": z[0]} if z else {})}
        if data.dtype.char not in "BHhf":  # ImageJ has no others
            sizes = zip("XYZ", (x, y, *z), strict=False)
            stated = {f"PhysicalSize{axis}": size for axis, size in sizes}
            options |= {"imagej": False, "ome": True, "metadata": {"axes": axes, **stated}}
    planes = np.moveaxis(data, 0, -3) if len(data) > 1 else data[0]
    tifffile.imwrite(path, planes, compression="zlib", **options)


FORMAT = Format({".tif": ".tif", ".tiff": ".tiff"}, read, _write, crop=_crop)
