"""NRRD and MetaImage, through SimpleITK."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.io.formats import mitk, slicer
from monai_consema.io.formats.format import Format
from monai_consema.io.formats.layers import Segment, with_segments
from monai_consema.io.formats.length_units import mm_per_common_unit
from monai_consema.masks.orientation import LPS_TO_RAS, is_placeholder
from monai_consema.masks.placement import shifted
from monai_consema.masks.stored import Encoding, Stored, channels_first, check_size, no_voxels
from monai_consema.morphology.patch import Array, Box, Patch


def _simpleitk() -> Any:
    try:
        import SimpleITK
    except ImportError:
        raise MaskError(
            "NRRD and MetaImage files need SimpleITK: install the extra 'itk', or run "
            "pip install SimpleITK"
        ) from None
    return SimpleITK


@dataclass(frozen=True)
class _Header:
    ndim: int
    #: ITK takes every length for mm, whatever the header says, so the unit is kept apart.
    unit: str = ""


def read(path: Path, voxels: bool) -> Stored:
    sitk = _simpleitk()
    is_nrrd = path.suffix.lower() in (".nrrd", ".nhdr")
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    components, ndim = reader.GetNumberOfComponents(), reader.GetDimension()
    one_voxel = sitk.Image([1, 1], reader.GetPixelID(), components)
    check_size((*reader.GetSize(), components), sitk.GetArrayViewFromImage(one_voxel).itemsize)
    fields = _nrrd_fields(path) if is_nrrd else {}
    space = min(ndim, 3)
    shape = (
        *reader.GetSize(),
        *[1] * (ndim == 2 and components > 1),
        *[components] * (components > 1),
    )

    @cache
    def channels(wanted: bool) -> Array:
        data = no_voxels(shape)
        if wanted:
            data = sitk.GetArrayFromImage(reader.Execute())
            data = data.reshape(*reader.GetSize()[::-1], components)
            data = (
                np.moveaxis(data, -1, 0).T.reshape(shape, order="A")
                if components > 1
                else data[..., 0].T
            )
        return channels_first(data)[(..., 0) if data.ndim > 3 and ndim == 2 else ...]

    affine = np.eye(4)
    directions = np.reshape(reader.GetDirection(), (ndim, ndim)) * reader.GetSpacing()
    affine[:space, :space] = directions[:space, :space]
    affine[:space, 3] = reader.GetOrigin()[:space]
    units = re.findall(r'"(.*?)"', fields.get("space units") or fields.get("units", ""))[-ndim:][
        :space
    ]
    affine[:space] *= mm_per_common_unit(units)
    affine = LPS_TO_RAS @ affine
    stored = Stored(
        str(path),
        channels(False),
        "volume",
        affine,
        Encoding(timed=ndim > 3 or "time" in fields.get("kinds", "")),
        _Header(space, next(filter(None, units), "")),
        placeholder=is_placeholder(affine),
    )
    # MITK's frames of time would pass for its groups.
    segments = slicer.segments_in(fields) if ndim > 3 else segments_in(fields)
    return slicer.uncropped(with_segments(stored, segments, channels, voxels), fields)


def segments_in(keys: Mapping[str, str]) -> list[Segment] | None:
    """None for a file that neither 3D Slicer nor MITK has saved as a segmentation."""
    found = slicer.segments_in(keys)
    return mitk.segments_in(keys) if found is None else found


def _nrrd_fields(path: Path) -> dict[str, str]:
    """The header's fields and keys, of which ITK does not pass on the units."""
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(1 << 22), maxsplit=1)[0]
    lines = re.findall(r"(?m)^([^#:\n][^:\n]*):[= ](.*?)\r?$", header.decode(errors="replace"))
    return {key: unescaped(value) for key, value in lines}


def unescaped(value: str) -> str:
    """NRRD spells out line breaks and backslashes."""
    return re.sub(r"\\([\\n])", lambda match: match[1].replace("n", "\n"), value)


def _write(like: Stored, mask: Patch, path: Path, title: str) -> None:
    header = like.header if isinstance(like.header, _Header) else _Header(len(like.shape))
    data = mask.dense().view(np.uint8).reshape((*mask.shape, 1)[: header.ndim])
    named = title and path.suffix == ".nrrd"
    assert like.affine is not None
    keys = slicer.segment_keys([Segment(title, 0, 1, mask.box)]) if named else {}
    write_image(data, like.affine, path, keys, unit=header.unit)


def write_image(
    data: Array,
    affine: Array,
    path: Path,
    keys: Mapping[str, str],
    *,
    unit: str = "",
    layered: bool = False,
) -> None:
    """``data`` has x first; if it is ``layered``, its layers come before that."""
    sitk, ndim = _simpleitk(), data.ndim - layered
    image = sitk.GetImageFromArray(data.T, isVector=layered)
    lps = LPS_TO_RAS @ affine / mm_per_common_unit([unit])
    spacing = np.linalg.norm(lps[:ndim, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((lps[:ndim, :ndim] / spacing).ravel().tolist())
    image.SetOrigin(lps[:ndim, 3].tolist())
    for key, value in keys.items():
        image.SetMetaData(key, value)
    try:
        sitk.WriteImage(image, str(path), useCompression=True, compressionLevel=1)
        del image
        if (unit or layered) and path.suffix == ".nrrd":
            _amend_nrrd_header(path, unit, ndim)
        # ITK does not report a full disk, so the file has to prove itself.
        back = sitk.ReadImage(str(path))
        read_back = sitk.GetArrayViewFromImage(back).ravel()
        whole = np.array_equal(read_back, data.T.ravel(), equal_nan=data.dtype.kind == "f")
    except RuntimeError as error:
        raise OSError(str(error).splitlines()[-1]) from error
    if not whole:
        raise OSError("the file does not read back as it was written")


def _amend_nrrd_header(path: Path, unit: str, ndim: int) -> None:
    """ITK writes no units, and calls layers a vector where 3D Slicer expects a list."""
    header, _, voxels = path.read_bytes().partition(b"\n\n")
    header = header.replace(b"\nkinds: vector", b"\nkinds: list")
    if unit:
        header += ("\nspace units:" + f' "{unit}"' * ndim).encode()
    path.write_bytes(header + b"\n\n" + voxels)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    scan = read(path, True)
    assert scan.affine is not None
    data, layered = scan.data[(slice(None), *box)], len(scan.data) > 1
    affine, unit = shifted(scan.affine, box), scan.header.unit
    return partial(
        write_image, data if layered else data[0], affine, keys={}, unit=unit, layered=layered
    )


_ENDINGS = {".nrrd": ".nrrd", ".nhdr": ".nrrd", ".mha": ".mha", ".mhd": ".mha"}
FORMAT = Format(_ENDINGS, read, _write, crop=_crop)
