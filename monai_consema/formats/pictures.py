"""PNG, BMP, GIF and JPEG masks, with rows first. So are single TIFF pages in colour."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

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
        sixteen_bits = data.dtype.itemsize == 2 or (picture.format, picture.mode) == ("PNG", "I")
    data = data.astype(data.dtype.newbyteorder("="), copy=False)
    full_scale = 255 if data.dtype == np.uint8 else 65535 if sixteen_bits else None
    stored = RawImage(
        str(path),
        data[None],
        "picture",
        rows_first(2),
        Encoding(None if classes else full_scale, lossy, classes=classes),
    )
    if colours is None:
        return stored
    grey = all(name[1:3] * 3 == name[1:] for name in colours)
    if len(colours) > 1 and not grey:
        indexed = replace(stored, encoding=Encoding())
        return replace(stored, parts=(Part(colours, lambda: indexed),))
    names = {name: (value,) for name, value in colours.items()}
    return replace(stored, names=names, colour=None if grey else next(iter(colours)))


def check_upright(orientation: int) -> None:
    if orientation not in (0, 1):
        raise MaskError(
            "has an EXIF rotation, which some tools apply and others ignore: save it upright, "
            "without one"
        )


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    with warnings.catch_warnings():
        # Pillow's hard limit, twice the size at which it warns, still applies.
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["PNG", "TIFF", "BMP", "GIF", "JPEG"]) as picture:
            yield picture


def pixels_of(mask: CroppedMask) -> Array:
    """Return a label map's values, or a mask in black and white, since 0 and 1 look empty."""
    return mask.dense() * np.uint8(255) if mask.data.dtype == bool else mask.dense()


def _write(_like: RawImage, mask: CroppedMask, path: Path, _title: str) -> None:
    bits = 16 if path.suffix == ".png" else 8
    if 8 * mask.data.itemsize > bits:
        raise OutputError(
            f"a {path.suffix} picture holds values up to {2**bits - 1}, which is too few for the "
            "labels. Leave --label-map out"
        )
    Image.fromarray(pixels_of(mask)).save(path)


def photograph_grid(path: Path) -> RawImage:
    with opened(path) as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise MaskError("has several frames, which are not those of a grey stack")
        check_upright(picture.getexif().get(_EXIF_ORIENTATION, 1))
        voxels = no_voxels((1, *picture.size[::-1]))
    return RawImage(str(path), voxels, "picture", rows_first(2), Encoding())


def crop(path: Path, box: Box) -> Callable[[Path], None]:
    rows, columns = box
    with opened(path) as picture:
        part = picture.crop((columns.start, rows.start, columns.stop, rows.stop))
    return (part.convert("RGB") if part.mode == "CMYK" else part).save


def _decode(picture: Image.Image, path: Path, lossy: bool) -> tuple[Array, dict[str, int] | None]:
    """The values and, where they stand for colours, the value of each."""
    # A GIF's palette is made anew for each file, so its indices mean nothing.
    indexed = picture.mode == "P" and picture.format != "GIF" and _indices_are_labels(picture)
    if indexed or (len(picture.getbands()) == 1 and picture.mode != "P"):
        return np.asarray(picture), None
    deep = path.read_bytes()[24:25] == b"\x10" if picture.format == "PNG" else False
    rgba = np.asarray(picture.convert("RGBA"))
    if deep and not np.array_equal(low := _low_bytes(path), rgba):
        if (
            np.ptp(rgba[..., :3], axis=-1).any()
            or np.ptp(low[..., :3], axis=-1).any()
            or np.ptp(rgba[..., 3])
        ):
            raise MaskError("has 16 bits for each colour: save it as a grey picture, or with 8")
        return rgba[..., 0].astype(np.uint16) << 8 | low[..., 0], None

    rgb, alpha = rgba[..., :3], rgba[..., 3]
    one_colour = bool((rgb == rgb[0, 0]).all())
    if alpha.min() < alpha.max():
        if one_colour or not rgb[alpha > 0].any():
            return alpha, None
        rgb = rgb * (alpha > 0)[..., None]
    elif one_colour and not alpha.any():
        return alpha, None

    coloured = Image.fromarray(rgb)
    used = sorted(
        colour
        for _, colour in coloured.getcolors(_MOST_COLOURS) or [(0, None)]
        if colour != (0, 0, 0)
    )  # type: ignore[type-var]
    names = None if lossy or None in used else ["#" + bytes(colour).hex() for colour in used]  # type: ignore[arg-type]
    if int(np.ptp(rgb, axis=-1).max()) <= (_CHROMA_NOISE if lossy else 0):
        greys = None if names is None else {name: int(name[1:3], 16) for name in names}
        return np.asarray(coloured.convert("L")), greys
    if names is None:
        raise ScanError(
            "has many colours, so it is a photograph (an intensity image), or a colour-coded mask "
            "that was blurred or saved as JPEG. Save masks without loss, with one colour for each "
            "label"
        )
    values = dict(zip(names, range(1, len(names) + 1) if len(names) > 1 else [255], strict=True))
    data = np.zeros(rgb.shape[:2], np.uint8)
    for colour, value in zip(used, values.values(), strict=True):
        data[(rgb == colour).all(axis=-1)] = value
    return data, values


def _low_bytes(path: Path) -> Array:
    """Of a 16-bit colour Pillow keeps the high byte; told the other byte order, the low."""
    with opened(path) as picture:
        name, box, offset, layout = picture.tile[0]  # type: ignore[attr-defined]
        if layout not in ("RGB;16B", "RGBA;16B"):
            raise MaskError("has 16 bits of grey and of alpha: save it without the alpha")
        swapped = (name, box, offset, layout.replace("16B", "16L"))
        tile = picture.tile[0]  # type: ignore[attr-defined]
        picture.tile = [tile._make(swapped) if hasattr(tile, "_make") else swapped]  # type: ignore[attr-defined]
        return np.asarray(picture.convert("RGBA"))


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


def _has_class_palette(picture: Image.Image) -> bool:
    """As in PASCAL VOC: black, then colours, up to the void's at 255."""
    palette = (
        np.reshape(picture.getpalette() or [], (-1, 3)) if picture.mode == "P" else np.empty(0)
    )
    coloured = (
        len(palette) == 256
        and not np.any(palette[0])
        and np.ptp([palette[1], palette[255]], axis=1).all()
    )
    return bool(coloured) and picture.format != "GIF" and _indices_are_labels(picture)


_LOSSLESS = {suffix: suffix for suffix in (".png", ".bmp", ".gif")}
FORMAT = Format({**_LOSSLESS, ".jpg": ".png", ".jpeg": ".png"}, read, _write, crop=crop)
