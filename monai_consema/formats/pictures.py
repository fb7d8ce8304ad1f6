"""PNG, BMP, GIF and JPEG masks, with rows first. So are single TIFF pages in colour."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from monai_consema.data.raw_image import Encoding, Part, RawImage, no_voxels, rows_first
from monai_consema.errors import MaskError, OutputError, ScanError
from monai_consema.formats.format import Format
from monai_consema.morphology.boxes import Array, Box
from monai_consema.morphology.cropped_mask import CroppedMask

_EXIF_ORIENTATION = 0x0112
#: JPEG's colour conversion moves the channels of a grey pixel apart by up to about this much.
_CHROMA_NOISE = 32
_MOST_COLOURS = 64
_GREY_MODES = ("1", "L", "I", "I;16", "I;16B", "F")


def read(path: Path, voxels: bool) -> RawImage:
    """Read a picture as a 2D mask. Its colours, if it has any, name structures as "#rrggbb"."""
    with opened(path) as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise MaskError("is an animation, but a picture must be 2D: save it as a TIFF stack")
        check_upright(picture.getexif().get(_EXIF_ORIENTATION, 1))
        lossy = picture.format == "JPEG" or "jpeg" in str(picture.info.get("compression"))
        # Colours name structures, so only those pictures are needed whole to know their names.
        if not voxels and (lossy or picture.mode in _GREY_MODES):
            data, colours = no_voxels(picture.size[::-1]), None
        else:
            data, colours = _decode(picture, path, lossy)
        classes = _has_class_palette(picture)
        full_scale = None if classes else _full_scale(picture, data)
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    encoding = Encoding(full_scale, lossy, classes=classes)
    image = RawImage(str(path), data[None], "picture", rows_first(2), encoding)
    if colours is None:
        return image
    all_grey = all(name[1:3] == name[3:5] == name[5:7] for name in colours)
    if len(colours) > 1 and not all_grey:
        indexed = replace(image, encoding=Encoding())
        return replace(image, parts=(Part(colours, lambda: indexed),))
    names = {name: (value,) for name, value in colours.items()}
    return replace(image, names=names, colour=None if all_grey else next(iter(colours)))


def _full_scale(picture: Image.Image, data: Array) -> int | None:
    """Return the value of white in an 8- or 16-bit picture, and None in any other."""
    if data.dtype == np.uint8:
        return 255
    if data.dtype.itemsize == 2 or (picture.format, picture.mode) == ("PNG", "I"):
        return 65535
    return None


def check_upright(orientation: int) -> None:
    """Check that an EXIF orientation asks for no rotation or mirroring."""
    if orientation not in (0, 1):
        raise MaskError(
            "has an EXIF rotation, which some tools apply and others ignore: save it upright, "
            "without one"
        )


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """Open a picture with Pillow, in one of the supported formats only."""
    with warnings.catch_warnings():
        # Pillow's hard limit, twice the size at which it warns, still applies.
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG", "TIFF", "BMP", "GIF", "JPEG"]) as picture:
            yield picture


def pixels_of(mask: CroppedMask) -> Array:
    """Return a label map's values, or a mask in black and white, since 0 and 1 look empty."""
    return mask.dense() * np.uint8(255) if mask.data.dtype == bool else mask.dense()


def _write(_like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    """Write a mask or a label map as a grey picture: up to 16 bits in a PNG, and otherwise 8."""
    bits = 16 if path.suffix == ".png" else 8
    if 8 * mask.data.itemsize > bits:
        raise OutputError(
            f"a {path.suffix} picture holds values up to {2**bits - 1}, which is too few for the "
            "labels. Leave --label-map out"
        )
    Image.fromarray(pixels_of(mask)).save(path)


def read_scan(path: Path) -> RawImage:
    """Read a picture's intensities: one channel if it is grey, or else red, green and blue."""
    grid = photograph_grid(path)
    with opened(path) as picture:
        if picture.mode in _GREY_MODES:
            data = np.asarray(picture)[None]
        elif picture.mode == "LA":
            data = np.asarray(picture.convert("L"))[None]
        else:
            has_16_bits = _has_16_bits(picture, path)
            rgba = np.asarray(picture.convert("RGBA"))
            if has_16_bits:
                rgba = rgba.astype(np.uint16) << 8 | _low_bytes(path)
            data = np.moveaxis(rgba[..., :3], -1, 0)
    return replace(grid, data=data)


def photograph_grid(path: Path) -> RawImage:
    """Return a picture's grid, without looking at its colours."""
    with opened(path) as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise MaskError("has several frames, which are not those of a grey stack")
        check_upright(picture.getexif().get(_EXIF_ORIENTATION, 1))
        voxels = no_voxels((1, *picture.size[::-1]))
    return RawImage(str(path), voxels, "picture", rows_first(2), Encoding())


def crop(path: Path, box: Box) -> Callable[[Path], None]:
    """Read a box of a picture, and return a function that saves it. CMYK becomes RGB."""
    rows, columns = box
    with opened(path) as picture:
        part = picture.crop((columns.start, rows.start, columns.stop, rows.stop))
    return (part.convert("RGB") if part.mode == "CMYK" else part).save


def _decode(picture: Image.Image, path: Path, lossy: bool) -> tuple[Array, dict[str, int] | None]:
    """Return one value for each pixel and, where values stand for colours, the value of each.

    A mask that is drawn only in the alpha channel is read from that: one colour throughout, with
    an alpha of 0 or 255, gives 0 and 255.
    """
    # A GIF's palette is made anew for each file, so its indices mean nothing.
    indexed = picture.mode == "P" and picture.format != "GIF" and _indices_are_labels(picture)
    if indexed or (len(picture.getbands()) == 1 and picture.mode != "P"):
        return np.asarray(picture), None
    has_16_bits = _has_16_bits(picture, path)
    rgba = np.asarray(picture.convert("RGBA"))
    if has_16_bits:
        low = _low_bytes(path)
        if not np.array_equal(low, rgba):
            return _grey_of_16_bits(rgba, low), None

    rgb, alpha = rgba[..., :3], rgba[..., 3]
    one_colour = bool((rgb == rgb[0, 0]).all())
    if alpha.min() < alpha.max():
        if one_colour or not rgb[alpha > 0].any():
            return alpha, None
        rgb = rgb * (alpha > 0)[..., None]
    elif one_colour and not alpha.any():
        return alpha, None
    return _decode_colours(rgb, lossy)


def _has_16_bits(picture: Image.Image, path: Path) -> bool:
    """Return whether this is a PNG with 16 bits for each sample, which it states at byte 24."""
    return picture.format == "PNG" and path.read_bytes()[24:25] == b"\x10"


def _grey_of_16_bits(high: Array, low: Array) -> Array:
    """Join the high and low bytes of a 16-bit RGBA picture, which must be grey, with even alpha."""
    has_colour = np.ptp(high[..., :3], axis=-1).any() or np.ptp(low[..., :3], axis=-1).any()
    if has_colour or np.ptp(high[..., 3]):
        raise MaskError("has 16 bits for each colour: save it as a grey picture, or with 8")
    return np.asarray(high[..., 0].astype(np.uint16) << 8 | low[..., 0])


def _decode_colours(rgb: Array, lossy: bool) -> tuple[Array, dict[str, int] | None]:
    """Return one value for each RGB pixel, and the value of each colour if they can be listed.

    Greys keep their level. A single colour on black becomes 255, and several are numbered in
    order: blue and red give ``{"#0000ff": 1, "#ff0000": 2}``.
    """
    picture = Image.fromarray(rgb)
    colours = None if lossy else _colours_in(picture)
    tolerance = _CHROMA_NOISE if lossy else 0
    if int(np.ptp(rgb, axis=-1).max()) <= tolerance:
        grey = np.asarray(picture.convert("L"))
        if colours is None:
            return grey, None
        return grey, {name: colour[0] for name, colour in colours.items()}
    if colours is None:
        raise ScanError(
            "has many colours, so it is a photograph (an intensity image), or a colour-coded mask "
            "that was blurred or saved as JPEG. Save masks without loss, with one colour for each "
            "label"
        )
    data = np.zeros(rgb.shape[:2], np.uint8)
    values = {}
    for number, (name, colour) in enumerate(colours.items(), start=1):
        values[name] = number if len(colours) > 1 else 255
        data[(rgb == colour).all(axis=-1)] = values[name]
    return data, values


def _colours_in(picture: Image.Image) -> dict[str, tuple[int, ...]] | None:
    """Return an RGB picture's colours but black, by name and in order, or None for too many."""
    counts: Any = picture.getcolors(_MOST_COLOURS)
    if not counts:
        return None
    colours = sorted(colour for _, colour in counts if colour != (0, 0, 0))
    return {f"#{bytes(colour).hex()}": colour for colour in colours}


def _low_bytes(path: Path) -> Array:
    """Return the low bytes of a 16-bit colour PNG, as RGBA.

    Pillow keeps only the high byte of each sample. Told the other byte order, it keeps the low.
    """
    with opened(path) as picture:
        name, box, offset, layout = picture.tile[0]  # type: ignore[attr-defined]
        if layout not in ("RGB;16B", "RGBA;16B"):
            raise MaskError("has 16 bits of grey and of alpha: save it without the alpha")
        swapped = (name, box, offset, layout.replace("16B", "16L"))
        tile = picture.tile[0]  # type: ignore[attr-defined]
        picture.tile = [tile._make(swapped) if hasattr(tile, "_make") else swapped]  # type: ignore[attr-defined]
        return np.asarray(picture.convert("RGBA"))


def _indices_are_labels(picture: Image.Image) -> bool:
    """Return whether a palette picture's indices are its labels.

    They are not where the palette only compresses a grey picture, as PNG optimisers make it do. For
    example, black, red and green are labels, but white at index 0 and black at 1 are not.
    """
    used = np.flatnonzero(picture.histogram())
    palette = np.zeros((256, 3), int)
    listed = np.reshape(picture.getpalette() or [], (-1, 3))
    palette[: len(listed)] = listed
    colours = palette[used]
    black = used[~colours.any(axis=1)]
    if black.size and black[0] != 0:
        return False
    all_grey = not np.ptp(colours, axis=1).any()
    if not all_grey:
        return True
    zero_is_not_black = used[0] == 0 and colours[0].any()
    return len(used) <= 16 and not zero_is_not_black


def _has_class_palette(picture: Image.Image) -> bool:
    """Return whether the palette colours classes, so that 255 is a class and not white.

    That is so in PASCAL VOC, whose 256 entries are black, then colours, up to the void's at 255.
    """
    if picture.mode != "P":
        return False
    palette = np.reshape(picture.getpalette() or [], (-1, 3))
    if len(palette) != 256 or palette[0].any():
        return False
    ends_are_coloured = bool(np.ptp(palette[1]) and np.ptp(palette[255]))
    return ends_are_coloured and picture.format != "GIF" and _indices_are_labels(picture)


_LOSSLESS = {suffix: suffix for suffix in (".png", ".bmp", ".gif")}
FORMAT = Format(
    {**_LOSSLESS, ".jpg": ".png", ".jpeg": ".png"}, read, _write, read_scan=read_scan, crop=crop
)
