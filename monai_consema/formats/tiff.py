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
from monai_consema.errors import MaskError, warn
from monai_consema.formats import pictures
from monai_consema.formats.format import Format
from monai_consema.formats.length_units import mm_per
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.cropped_mask import CroppedMask

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_FULL_SCALES = {np.dtype("u1"): 255, np.dtype("u2"): 65535}


def read(path: Path, voxels: bool, *, as_scan: bool = False) -> RawImage:
    """Read a TIFF page or stack, with any pixel size that ImageJ or OME states.

    A single page goes to the reader of pictures if it has 8-bit colours or a palette, or greys of 2
    or 4 bits. With ``as_scan``, colours are channels of intensities.
    """
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        series = file.series[0]
        _check_whole(file)
        single = len(file.pages) == 1 and series.shape == page.shape and not page.is_volumetric
        grey = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and page.samplesperpixel == 1
        deep_colour = page.photometric == _RGB and page.bitspersample > 8
        plain_grey = grey and page.bitspersample not in (2, 4)
        has_channels = as_scan and page.photometric == _BLACK_IS_ZERO and page.samplesperpixel > 1
        if single and not (deep_colour or plain_grey or has_channels):
            picture = pictures.read_scan(path) if as_scan else pictures.read(path, voxels)
            return replace(picture, pixel_size=_pixel_size(file, 2))
        if single:
            pictures.check_upright(page.tags.valueof("Orientation", 1))
        if any(other.shape != series.shape for other in file.series):
            raise MaskError("has pages of different sizes, so it is no stack of slices")
        shape, axes = series.shape, series.axes
        if len(file.series) > 1:
            shape, axes = (len(file.series), *shape), f"I{axes}"
        check_size(shape, series.dtype.itemsize)
        if as_scan and "C" not in axes:
            axes = axes.replace("S", "C")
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
        if size and ndim == 3 and data.shape[1] > 1:
            _warn_of_default_depth(file, path, size[2])
    return RawImage(str(path), data, "picture", rows_first(ndim), encoding, pixel_size=size)


def _check_whole(file: Any) -> None:
    """Check that the file has every slice that its metadata claims.

    tifffile leaves out what it cannot find, or fills it with zeros.
    """
    series, plane = file.series[0], file.pages[0].size
    # One unbroken block of slices needs only its first page, and cannot be read if it is short.
    in_one_block = series.dataoffset is not None and len(file.series) == 1
    held = series.size if in_one_block else sum(page.size for page in file.pages)
    claims = [(file.imagej_metadata or {}).get("images", 0) * plane]
    for stated in file.shaped_metadata or ():
        claims.append(math.prod(stated.get("shape", ())))
    file.filehandle.seek(file.pages.next_page_offset)
    leads_nowhere = any(file.filehandle.read(file.tiff.offsetsize))
    gaps = file.is_ome and any(page is None for page in series)
    if gaps or leads_nowhere or max(claims) > held:
        raise MaskError("lacks slices that its header claims: it is truncated, or one of a set")


def _pixels(file: Any, path: Path) -> Array:
    """Return the numbers of all pages as they are stored, never inverted.

    Pillow has the decoders that tifffile alone lacks.
    """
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
    """Return the pages as (channels, [slices,] rows, columns).

    ``axes`` has tifffile's letters. Colour samples (S) must be equal, and count as one grey.
    """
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
    """Return the pixel size along x, y and z in mm, or None unless every axis has one."""
    sizes = []
    for length, unit in _stated_lengths(file)[:ndim]:
        sizes.append(abs(float(length or 0)) * (mm_per(str(unit)) or 0))
    if sizes and all(0 < size < math.inf for size in sizes):
        return tuple(sizes)
    return None


def _warn_of_default_depth(file: Any, path: Path, depth: float) -> None:
    """Warn if ImageJ's metadata has no slice spacing.

    ImageJ itself leaves out a spacing of one unit, but other writers leave out an unknown one.
    """
    if not file.is_ome and "spacing" not in file.imagej_metadata:
        warn(
            Message(
                path,
                f"states no distance between its slices, which ImageJ takes for one unit, here "
                f"{depth:g} mm. If that is wrong, give its spacing with --spacing (spacing=)",
            )
        )


def _stated_lengths(file: Any) -> list[tuple[Any, Any]]:
    """Return a pixel's length and its unit along x, y and z, from OME's or ImageJ's metadata."""
    if file.is_ome:
        stated = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', html.unescape(file.ome_metadata)))
        return [(stated.get(axis), stated.get(f"{axis}Unit", "um")) for axis in "XYZ"]
    imagej, tags = file.imagej_metadata, file.pages[0].tags
    if not imagej or "XResolution" not in tags:
        return []
    lengths = []
    for axis in "XY":
        # A resolution is a fraction: pixels over units.
        pixels, span = tags[f"{axis}Resolution"].value
        lengths.append(span / pixels if pixels else 0)
    # ImageJ leaves out a slice spacing of one unit.
    lengths.append(imagej.get("spacing", 1))
    units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in "xyz"]
    return list(zip(lengths, units, strict=True))


def _write(like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    _save(pictures.pixels_of(mask)[None], like.pixel_size, path)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    """Read a box of a scan, and return a function that saves it."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        in_colour = len(file.pages) == 1 and page.photometric > _BLACK_IS_ZERO
        if in_colour and page.bitspersample <= 8:
            return pictures.crop(path, box)
    scan = read(path, True)
    return partial(_save, scan.data[(slice(None), *box)], scan.pixel_size)


def _save(data: Array, pixel_size: tuple[float, ...] | None, path: Path) -> None:
    """Write channel-first data as a grey TIFF, with any pixel size in ImageJ's or OME's form."""
    import tifffile

    if len(data) > 1:
        planes, axes = np.moveaxis(data, 0, -3), "CYX"
    else:
        planes, axes = data[0], "YX"
    if data.ndim == 4:
        axes = f"Z{axes}"
    metadata: dict[str, Any] = {"axes": axes}
    options: dict[str, Any] = {"photometric": "minisblack", "metadata": metadata}
    if pixel_size:
        microns = [1000 * size for size in pixel_size]
        options["resolution"] = (1 / microns[0], 1 / microns[1])
        if data.dtype.char in "BHhf":  # ImageJ has no other types.
            options["imagej"] = True
            metadata["unit"] = "um"
            if len(microns) > 2:
                metadata["spacing"] = microns[2]
        else:
            options["ome"] = True
            for axis, size in zip("XYZ", microns, strict=False):
                metadata[f"PhysicalSize{axis}"] = size
    tifffile.imwrite(path, planes, compression="zlib", **options)


FORMAT = Format(
    {".tif": ".tif", ".tiff": ".tiff"},
    read,
    _write,
    read_scan=partial(read, voxels=True, as_scan=True),
    crop=_crop,
)
