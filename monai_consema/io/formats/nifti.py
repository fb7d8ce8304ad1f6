"""NIfTI-1, NIfTI-2 and Analyze. nibabel reads the header; the voxels stream through isal."""

from __future__ import annotations

import logging
import math
from pathlib import Path
from typing import IO, Any, cast

import nibabel
import numpy as np
from isal import igzip

from monai_consema.errors import MaskError, warn
from monai_consema.io.formats.format import Format
from monai_consema.masks.orientation import axis_codes
from monai_consema.masks.stored import Storage, Stored, channels_first, check_size
from monai_consema.morphology.patch import Array, Patch, whole

_CHUNK_VOXELS = 1 << 18
#: By the low bits of ``xyzt_units``. Files that give no unit are in mm by convention.
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}

_QUIET = logging.Logger("header repairs")
_QUIET.addHandler(logging.NullHandler())


def in_mm(affine: Array, xyzt_units: int) -> Array:
    scale = _MM_PER_UNIT.get(xyzt_units & 7, 1.0)
    return np.asarray(np.diag([scale, scale, scale, 1.0]) @ affine)


def read(path: Path) -> Stored:
    with _open(path) as stream:
        header = _read_header(stream)
        shape = header.get_data_shape()
        check_size(shape, header.get_data_dtype().itemsize)
        if getattr(header, "is_single", False):
            data, step = _read_voxels(stream, header)
        else:
            with _open(_image_beside(path)) as voxels:
                data, step = _read_voxels(voxels, header)
    affine = _affine(header, path)
    return Stored(
        str(path),
        channels_first(data),
        "volume",
        affine,
        Storage(step=step),
        _output_header(header),
    )


def warn_of_header_conflict(path: Path) -> None:
    """For a file that MONAI has loaded, and whose header it has repaired without a word."""
    with _open(path) as stream:
        _affine(_read_header(stream), path)


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        gzipped = stream.read(2) == b"\x1f\x8b"
    return cast("IO[bytes]", igzip.open(path, "rb")) if gzipped else path.open("rb")


def _image_beside(path: Path) -> Path:
    stem = path.name[: path.name.lower().rindex(".hdr")]
    endings = {
        sibling.name[len(stem) :].lower(): sibling
        for sibling in path.parent.iterdir()
        if sibling.name.startswith(stem)
    }
    if ".mat" in endings:
        raise MaskError("keeps its geometry in a .mat file: convert it to .nii.gz first")
    if found := endings.get(".img") or endings.get(".img.gz"):
        return found
    raise MaskError(f"is a header without its voxels: {stem}.img is missing")


def _read_header(stream: IO[bytes]) -> Any:
    block = stream.read(348)
    sizes = {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}
    kind: Any
    if 540 in sizes:
        block += stream.read(540 - 348)
        kind = nibabel.Nifti2Header if block[4:7] == b"n+2" else nibabel.nifti2.Nifti2PairHeader
    elif 348 in sizes:
        kinds = {b"n+1": nibabel.Nifti1Header, b"ni1": nibabel.nifti1.Nifti1PairHeader}
        kind = kinds.get(block[344:347], nibabel.Spm2AnalyzeHeader)
    else:
        raise MaskError("is not a NIfTI file" if block else "is empty")
    header = kind(block, check=False)
    header.check_fix(logger=_QUIET)
    return header


def _read_voxels(stream: IO[bytes], header: Any) -> tuple[Array, float]:
    """The scaled values, as uint8 if they fit, whatever the file's type; and the scale's step."""
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if dtype.kind not in "uif":
        raise MaskError(f"holds values of type {dtype}, not real numbers")
    slope, intercept = header.get_slope_inter()
    slope, intercept = slope or 1.0, intercept or 0.0
    scaled = (slope, intercept) != (1.0, 0.0)
    stream.seek(max(header.get_data_offset(), stream.tell()))
    # Pages of zeros that are never written take no memory.
    data = np.zeros(math.prod(shape), np.uint8)
    for start in range(0, data.size, _CHUNK_VOXELS):
        size = min(_CHUNK_VOXELS, data.size - start) * dtype.itemsize
        block = stream.read(size)
        if len(block) < size:
            raise MaskError(f"is truncated: it ends before its {shape} voxels do")
        if not intercept and not np.frombuffer(block, np.uint8).max():
            continue
        values = np.frombuffer(block, dtype)
        if scaled:
            values = (values * slope + intercept).astype(np.float32)
        if values.dtype != data.dtype:
            data = _widened(data, values, start)
        data[start : start + len(values)] = values
    # Only a read past the end makes gzip compare its checksum.
    stream.read(1)
    # With a small range the step is that of a probability map, not of rounded labels.
    step = abs(slope) if scaled and abs(slope) < 0.5 and data.max() > 1.5 else 0.0
    return data.reshape(shape, order="F"), step


def _widened(data: Array, values: Array, filled: int) -> Array:
    for dtype in (data.dtype, np.dtype(np.uint16), values.dtype.newbyteorder("=")):
        with np.errstate(invalid="ignore"):
            fits = np.array_equal(values.astype(dtype), values, equal_nan=dtype.kind == "f")
        if fits:
            break
    dtype = np.promote_types(dtype, data.dtype)
    if dtype == data.dtype:
        return data
    wider = np.zeros(data.size, dtype)
    wider[:filled] = data[:filled]
    return wider


def _affine(header: Any, path: Path) -> Array:
    """The affine that MONAI would use, so that the commands and the transform agree."""
    affine = header.get_best_affine()
    if not isinstance(header, nibabel.Nifti1Header):
        return np.asarray(affine)
    if header["sform_code"]:
        zooms = np.array(header.get_zooms())
        space = min(len(zooms), 3)
        stated, implied = zooms[:space], np.linalg.norm(affine[:3, :space], axis=0)
        if len(zooms) < 5 and not _has_zooms(affine, zooms):
            qform = header.get_qform()
            affine = qform if _has_zooms(qform, zooms) else affine
        used = "sform" if np.array_equal(affine, header.get_sform()) else "qform"
        if not np.allclose(stated, implied, rtol=1e-3):
            warn(
                f"{path}: its sform gives the spacing {implied.round(5).tolist()}, but its qform "
                f"and pixdim give {stated.astype(float).round(5).tolist()}. Using the {used}, as "
                "MONAI does; other tools may differ, so mend the header"
            )
        elif header["qform_code"] and axis_codes(header.get_qform()[:3, :3]) != axis_codes(
            header.get_sform()[:3, :3]
        ):
            warn(
                f"{path}: its qform and sform differ in orientation. Using the {used}, as MONAI "
                "does"
            )
    return in_mm(affine, int(header["xyzt_units"]))


def _has_zooms(affine: Array, zooms: Array) -> bool:
    """MONAI's test: over as many rows and columns as the file has axes, even 2 or 4."""
    lengths = np.linalg.norm(affine[: len(zooms), : len(zooms)], axis=0)
    return bool(np.allclose(np.where(lengths == 0, 1, lengths), zooms))


_GEOMETRY = (
    *("pixdim", "xyzt_units", "dim_info", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)


def _output_header(source: Any) -> Any:
    """A fresh uint8 header with the geometry, but not the label table or scaling, of ``source``."""
    header: Any = (
        nibabel.Nifti2Header()
        if isinstance(source, nibabel.Nifti2Header)
        else nibabel.Nifti1Header()
    )
    shape = source.get_data_shape()
    header.set_data_dtype(np.uint8)
    header.set_data_shape(shape if math.prod(shape[3:]) == 1 else shape[:3])
    if not isinstance(source, nibabel.Nifti1Header):
        header.set_zooms(source.get_zooms()[: len(header.get_data_shape())])
        header.set_sform(source.get_best_affine(), code="aligned")
        return header
    for name in _GEOMETRY:
        header[name] = source[name]
    if len(shape) != len(header.get_data_shape()) and source["sform_code"]:
        # MONAI settles a conflict differently in 3D; make both readings the one that was used.
        affine = source.get_sform()
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        if len(shape) > 4 or not _has_zooms(source.get_qform(), np.array(source.get_zooms())):
            header.set_zooms(lengths)
    return header


def write_with_affine(mask: Patch, path: Path, affine: Array) -> None:
    image: Any = nibabel.Nifti1Image(np.broadcast_to(np.uint8(0), mask.shape), affine)
    image.header.set_qform(affine, code="scanner")
    image.header.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    _write(image.header, mask, path)


def _write(header: Any, mask: Patch, path: Path) -> None:
    header = header.copy()
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    *plane, slices = whole(mask.shape)
    fortran = tuple(reversed(range(len(mask.shape))))
    thickness = max(_CHUNK_VOXELS // math.prod(mask.shape[:-1]), 1)
    with path.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream:
        stream.write(header.binaryblock + bytes(4))
        for start in range(0, slices.stop, thickness):
            slab = (*plane, slice(start, min(start + thickness, slices.stop)))
            stream.write(mask.within(slab, fortran).T.tobytes())


FORMAT = Format(dict.fromkeys((".nii.gz", ".nii", ".hdr", ".hdr.gz"), ".nii.gz"), read, _write)
