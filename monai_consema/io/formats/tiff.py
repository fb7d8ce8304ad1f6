"""TIFF: one page is a picture, and a stack is 3D, with its pages first."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.io.formats import pictures
from monai_consema.io.formats.format import Format
from monai_consema.io.formats.length_units import mm_per
from monai_consema.masks.stored import Encoding, Stored, check_size, no_voxels, rows_first
from monai_consema.morphology.patch import Patch


def read(path: Path, voxels: bool) -> Stored:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        series = file.series[0]
        in_colour = page.photometric == tifffile.PHOTOMETRIC.RGB
        plain = len(file.pages) == 1 and series.shape == page.shape and not page.is_volumetric
        if plain and not (in_colour and page.bitspersample > 8):
            return pictures.read(path, voxels)
        if len(file.series) > 1 and any(other.shape != series.shape for other in file.series):
            raise MaskError("has pages of different sizes, so it is no stack of slices")
        shape, axes = series.shape, series.axes
        if len(file.series) > 1:
            shape, axes = (len(file.series), *shape), f"I{axes}"
        check_size(shape, series.dtype.itemsize)
        if "T" in axes:
            raise MaskError("has an axis of time. Save each frame as a file of its own")
        data = no_voxels(shape)
        if voxels:
            data = (
                np.reshape([other.asarray() for other in file.series], shape)
                if len(file.series) > 1
                else series.asarray()
            )
        size = _pixel_size(file)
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
    full_scale = {np.dtype("u1"): 255, np.dtype("u2"): 65535}.get(series.dtype)
    ndim = data.ndim - 1
    return Stored(
        str(path), data, "picture", rows_first(ndim), Encoding(full_scale), pixel_size=size
    )


def _pixel_size(file: Any) -> tuple[float, ...] | None:
    """Along x, y and z in mm, where ImageJ's or OME's metadata states all three."""
    lengths: list[tuple[Any, Any]] = []
    if file.is_ome:
        stated = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', file.ome_metadata))
        lengths = [(stated.get(axis), stated.get(f"{axis}Unit", "um")) for axis in "XYZ"]
    elif (imagej := file.imagej_metadata) and "XResolution" in (tags := file.pages[0].tags):
        ratios = [tags[f"{axis}Resolution"].value for axis in "XY"]
        sizes = [*(below / above for above, below in ratios), imagej.get("spacing")]
        units = [imagej.get(f"{axis}unit", imagej.get("unit")) for axis in ("x", "y", "z")]
        lengths = list(zip(sizes, units, strict=True))
    scales = [mm_per(str(unit)) if size else None for size, unit in lengths]
    if not scales or None in scales:
        return None
    return tuple(
        float(size) * (scale or 1) for (size, _), scale in zip(lengths, scales, strict=True)
    )


def _write(like: Stored, mask: Patch, path: Path, title: str) -> None:
    if len(mask.shape) == 2:
        return pictures.FORMAT.write(like, mask, path, title)
    import tifffile

    options: dict[str, Any] = {"photometric": "minisblack", "metadata": {"axes": "ZYX"}}
    if like.pixel_size:
        x, y, z = (1000 * size for size in like.pixel_size)
        options |= {"imagej": True, "resolution": (1 / x, 1 / y)}
        options["metadata"] |= {"spacing": z, "unit": "um"}
    tifffile.imwrite(path, mask.dense() * np.uint8(255), compression="zlib", **options)
    return None


FORMAT = Format({".tif": ".tif", ".tiff": ".tiff"}, read, _write)
