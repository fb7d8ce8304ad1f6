"""PNG, TIFF, BMP and JPEG masks, with rows first."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from monai_consema.errors import MaskError
from monai_consema.io.formats.format import Format
from monai_consema.masks.stored import Storage, Stored
from monai_consema.morphology.patch import Array, Patch

_EXIF_ORIENTATION = 0x0112
#: JPEG's colour conversion moves the channels of a grey pixel apart by up to about this much.
_CHROMA_NOISE = 32


def read(path: Path) -> Stored:
    with warnings.catch_warnings():
        # Pillow's hard limit, twice the size at which it warns, still applies.
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG", "TIFF", "BMP", "JPEG"]) as picture:
            if getattr(picture, "n_frames", 1) > 1:
                raise MaskError("has several pages, but a picture must be 2D: save it as NIfTI")
            if picture.getexif().get(_EXIF_ORIENTATION, 1) not in (0, 1):
                raise MaskError(
                    "has an EXIF rotation, which some tools apply and others ignore: save it "
                    "upright, without one"
                )
            lossy = picture.format == "JPEG" or "jpeg" in str(picture.info.get("compression"))
            data, colour = _grey(picture, lossy)
            sixteen_bits = data.dtype.itemsize == 2 or (picture.format, picture.mode) == (
                "PNG",
                "I",
            )
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    full_scale = 255 if data.dtype == np.uint8 else 65535 if sixteen_bits else None
    storage = Storage(full_scale, lossy)
    return Stored(str(path), data[None], "picture", None, storage, colour=colour)


def _write(_header: None, mask: Patch, path: Path) -> None:
    """Black and white, since a picture of 0 and 1 looks empty."""
    Image.fromarray(mask.dense() * np.uint8(255)).save(path)


def _grey(picture: Image.Image, lossy: bool) -> tuple[Array, str | None]:
    if picture.mode == "P" and _indices_are_labels(picture):
        return np.asarray(picture), None
    if len(picture.getbands()) == 1 and picture.mode != "P":
        return np.asarray(picture), None

    rgba = np.asarray(picture.convert("RGBA"))
    rgb, alpha = rgba[..., :3], rgba[..., 3]
    one_colour = bool((rgb == rgb[0, 0]).all())
    if alpha.min() < alpha.max():
        if one_colour or not rgb[alpha > 0].any():
            return alpha, None
        rgb = rgb * (alpha > 0)[..., None]
    elif one_colour and not alpha.any():
        return alpha, None

    spread = int(np.ptp(rgb, axis=-1).max())
    if spread <= (_CHROMA_NOISE if lossy else 0):
        return np.asarray(Image.fromarray(rgb).convert("L")), None
    foreground = rgb.any(axis=-1)
    colours = rgb[foreground]
    if lossy or (colours != colours[0]).any():
        raise MaskError(
            "has several colours, so it is a photograph (an intensity image) or a colour-coded "
            "mask. Save masks as grey or palette pictures, with one value for each label"
        )
    return np.asarray(foreground * np.uint8(255)), "#" + bytes(colours[0]).hex()


def _indices_are_labels(picture: Image.Image) -> bool:
    """False where the palette only compresses a grey picture, as PNG optimisers make it do."""
    used = np.flatnonzero(picture.histogram())
    palette = np.zeros((256, 3), int)
    listed = np.reshape(picture.getpalette() or [], (-1, 3))
    palette[: len(listed)] = listed
    colours = palette[used]
    black = used[~colours.any(axis=1)]
    if black.size and black[0] != 0:
        return False
    all_grey = not np.ptp(colours, axis=1).any()
    return not (all_grey and (len(used) > 16 or (used[0] == 0 and colours[0].any())))


_LOSSLESS = {ending: ending for ending in (".png", ".tif", ".tiff", ".bmp")}
FORMAT = Format({**_LOSSLESS, ".jpg": ".png", ".jpeg": ".png"}, read, _write)
