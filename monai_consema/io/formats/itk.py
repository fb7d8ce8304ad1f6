"""NRRD and MetaImage, through SimpleITK."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import MaskError
from monai_consema.io.formats.format import Format
from monai_consema.masks.orientation import LPS_TO_RAS
from monai_consema.masks.stored import Storage, Stored, channels_first, check_size
from monai_consema.morphology.patch import Array, Patch

_MM_PER_UNIT = {"": 1, "mm": 1, "m": 1e3, "cm": 10, "um": 1e-3, "micron": 1e-3, "nm": 1e-6}


def _simpleitk() -> Any:
    try:
        import SimpleITK
    except ImportError:
        raise MaskError(
            "NRRD and MetaImage files need SimpleITK: install the extra 'itk', or run "
            "pip install SimpleITK"
        ) from None
    return SimpleITK


def read(path: Path) -> Stored:
    sitk = _simpleitk()
    is_nrrd = path.suffix.lower() in (".nrrd", ".nhdr")
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    components = reader.GetNumberOfComponents()
    check_size((*reader.GetSize(), components), 1)
    if components > 1 and reader.HasMetaDataKey("Segment0_Layer"):
        raise MaskError(
            "is a 3D Slicer segmentation with overlapping layers, whose values repeat from layer "
            "to layer. Export it as one label map"
        )
    image = reader.Execute()
    ndim = image.GetDimension()
    space = min(ndim, 3)
    data = sitk.GetArrayFromImage(image)
    data = np.moveaxis(data, -1, 0).T if components > 1 else data.T
    if components > 1 and ndim == 2:
        data = data[:, :, None]

    affine = np.eye(4)
    directions = np.reshape(image.GetDirection(), (ndim, ndim)) * image.GetSpacing()
    affine[:space, :space] = directions[:space, :space]
    affine[:space, 3] = image.GetOrigin()[:space]
    affine[:space] *= _nrrd_unit(path) if is_nrrd else 1
    affine = LPS_TO_RAS @ affine
    channels = channels_first(data)[(..., 0) if data.ndim > 3 and ndim == 2 else ...]
    return Stored(str(path), channels, "volume", affine, Storage(), (affine, space))


def _nrrd_unit(path: Path) -> float:
    """ITK takes every length for mm, whatever the header says."""
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(1 << 20))[0].decode("latin-1")
    line = re.search(r"^(?:space )?units:(.*)$", header, re.MULTILINE)
    units = {unit.lower().rstrip("s") for unit in re.findall(r'"(.+?)"', line[1])} if line else ()
    scales = {_MM_PER_UNIT.get(unit.strip('" ')) for unit in units} or {1}
    if len(scales) > 1 or None in scales:
        raise MaskError(f"has the spatial units {sorted(units)}: save it in mm")
    return scales.pop() or 1


def _write(header: tuple[Array, int], mask: Patch, path: Path) -> None:
    affine, ndim = header
    sitk = _simpleitk()
    data = mask.dense().view(np.uint8).reshape((*mask.shape, 1)[:ndim])
    image = sitk.GetImageFromArray(data.T)
    lps = LPS_TO_RAS @ affine
    spacing = np.linalg.norm(lps[:ndim, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((lps[:ndim, :ndim] / spacing).ravel().tolist())
    image.SetOrigin(lps[:ndim, 3].tolist())
    try:
        sitk.WriteImage(image, str(path), useCompression=True)
        # ITK does not report a full disk, so the file has to prove itself.
        whole = np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(str(path))), data.T)
    except RuntimeError as error:
        raise OSError(str(error).splitlines()[-1]) from error
    if not whole:
        raise OSError("the file does not read back as it was written")


FORMAT = Format({".nrrd": ".nrrd", ".nhdr": ".nrrd", ".mha": ".mha", ".mhd": ".mha"}, read, _write)
