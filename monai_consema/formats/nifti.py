"""NIfTI-1, NIfTI-2 and Analyze. nibabel reads the header; the voxels stream through isal."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np

from monai_consema.data.grid_transform import shifted
from monai_consema.data.orientation import axis_codes, is_placeholder
from monai_consema.data.raw_image import (
    Encoding,
    Names,
    RawImage,
    channels_first,
    check_size,
    no_voxels,
)
from monai_consema.errors import MaskError, warn
from monai_consema.formats.compressed_writing import write_gzipped
from monai_consema.formats.format import Format, stored_type
from monai_consema.formats.unstated_spacing import with_unstated_lengths
from monai_consema.formats.voxel_streams import Stream, open_stream, read_voxels
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Box, Shape
from monai_consema.morphology.cropped_mask import CroppedMask

#: By the low bits of ``xyzt_units``. Files that give no unit are in mm by convention.
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}

_LABEL = re.compile(r'<Label Key="(\d{1,9})"[^>]*><!\[CDATA\[([^\]]+)\]\]>')
_LARGEST_TABLE = 1 << 22

#: The bits of ``xyzt_units`` for the unit of time, and seconds, milliseconds and microseconds.
_TIME_BITS, _TIME_UNITS = 56, (8, 16, 24)

_QUIET = logging.Logger("header repairs")
_QUIET.addHandler(logging.NullHandler())


class _Source(NamedTuple):
    """A parsed header: its geometry, and what is needed to write a mask on the same grid."""

    #: As nibabel repairs it, and its pixdim from before that.
    header: Any
    raw_pixdim: Array
    affine: Array
    placeholder: bool
    #: Where the header contradicts itself.
    warning: str | None


def in_mm(affine: Array, xyzt_units: int) -> Array:
    """Return an affine in mm, given one in the spatial unit that ``xyzt_units`` states."""
    scale = _MM_PER_UNIT.get(xyzt_units & 7, 1.0)
    return np.asarray(np.diag([scale, scale, scale, 1.0]) @ affine)


def read(path: Path, voxels: bool) -> RawImage:
    """Read a NIfTI file, or a pair of .hdr and .img, with any label names in its extensions."""
    with open_stream(path) as stream:
        source = _source_in(_header_block(stream))
        header = source.header
        shape = header.get_data_shape()
        if getattr(header, "is_single", False):
            extension_bytes = min(header.get_data_offset() - stream.position, _LARGEST_TABLE)
            names = _label_table(stream.read(max(extension_bytes, 0)))
            image_file = None
        else:
            names = None
            image_file = _image_beside(path)
        if not voxels:
            data, encoding = no_voxels(shape), Encoding()
        elif image_file:
            with open_stream(image_file) as image_stream:
                data, encoding = _read_voxels(image_stream, header)
        else:
            data, encoding = _read_voxels(stream, header)
    if source.warning:
        warn(Message(path, source.warning))
    image = RawImage(
        str(path),
        channels_first(data),
        "volume",
        source.affine.copy(),
        replace(encoding, timed=_has_time_axis(header)),
        source,
        placeholder=source.placeholder,
        names=names,
    )
    return with_unstated_lengths(image, _unstated_axes(source))


def _unstated_axes(source: _Source) -> list[int]:
    """Return the axes whose pixdim is 0, which nibabel makes 1, unless an sform states them."""
    header = source.header
    if isinstance(header, nibabel.Nifti1Header) and header["sform_code"]:
        return []
    return [axis for axis in range(3) if source.raw_pixdim[1 + axis] == 0]


def _has_time_axis(header: Any) -> bool:
    """Return whether the fourth axis is longer than 1, and has a unit of time."""
    if not isinstance(header, nibabel.Nifti1Header):
        return False
    shape = header.get_data_shape()
    has_time_unit = (int(header["xyzt_units"]) & _TIME_BITS) in _TIME_UNITS
    return bool(has_time_unit and len(shape) > 3 and shape[3] > 1)


def _read_voxels(stream: Stream, header: Any) -> tuple[Array, Encoding]:
    """Read the voxels, scaled by the header's slope and intercept."""
    slope, intercept = header.get_slope_inter()
    slope, intercept = slope or 1.0, intercept or 0.0
    stream.skip_to(header.get_data_offset())
    data, filled = read_voxels(
        stream, header.get_data_shape(), header.get_data_dtype(), slope, intercept
    )
    stream.finish()
    # With a small range the step is that of a probability map, not of rounded labels.
    step = abs(slope) if abs(slope) < 0.5 and data.max() > 1.5 else 0.0
    return data, Encoding(step=step, filled=filled[:3])


def _label_table(extensions: bytes) -> Names | None:
    """Return the label names in the header's extensions, without the background's, or None.

    TotalSegmentator and the Connectome Workbench put them there.
    """
    labels = _LABEL.findall(extensions.decode(errors="replace"))
    return {name: (int(value),) for value, name in labels if int(value)} or None


def _image_beside(path: Path) -> Path:
    """Return the .img or .img.gz file that holds a .hdr file's voxels."""
    stem = path.name[: path.name.lower().rindex(".hdr")]
    suffixes = {
        sibling.name[len(stem) :].lower(): sibling
        for sibling in path.parent.iterdir()
        if sibling.name.startswith(stem)
    }
    if ".mat" in suffixes:
        raise MaskError("keeps its geometry in a .mat file: convert it to .nii.gz first")
    if image_file := suffixes.get(".img") or suffixes.get(".img.gz"):
        return image_file
    raise MaskError(f"is a header without its voxels: {stem}.img is missing")


def _header_block(stream: Stream) -> bytes:
    """Read the header's bytes: 348 for NIfTI-1 and Analyze, or 540 for NIfTI-2."""
    block = stream.read(348)
    sizes = {int.from_bytes(block[:4], "little"), int.from_bytes(block[:4], "big")}
    if not sizes & {348, 540}:
        raise MaskError("is not a NIfTI file" if block else "is empty")
    size = max(sizes & {348, 540})
    block += stream.read(size - len(block))
    if len(block) < size:
        raise MaskError("is truncated: it ends before its header does")
    return block


@lru_cache(maxsize=1024)
def _source_in(block: bytes) -> _Source:
    """Parse and repair a header, and work out its affine.

    The result is cached: a header is read before its voxels and again with them, and a case's
    files mostly share theirs.
    """
    header = _header_class(block)(block, check=False)
    raw_pixdim = header["pixdim"].copy()
    if isinstance(header, nibabel.Nifti1Header) and header["sform_code"]:
        # nibabel would make a pixdim of 0 into 1, which would then overrule the sform.
        lengths = np.linalg.norm(header.get_sform()[:3, :3], axis=0)
        header["pixdim"][1:4] = np.where(raw_pixdim[1:4] == 0, lengths, raw_pixdim[1:4])
    header.check_fix(logger=_QUIET)
    check_size(header.get_data_shape(), header.get_data_dtype().itemsize)
    if isinstance(header, nibabel.Nifti1Header):
        affine, warning = _affine(header)
        oriented = bool(header["qform_code"] or header["sform_code"])
    else:
        affine, warning = header.get_best_affine(), None
        oriented = False
    placeholder = is_placeholder(affine if oriented else np.diag(np.abs(affine.diagonal())))
    return _Source(header, raw_pixdim, affine, placeholder, warning)


def _header_class(block: bytes) -> Any:
    """Return nibabel's class for a header, by its length and its magic string."""
    if len(block) > 348:
        return nibabel.Nifti2Header if block[4:7] == b"n+2" else nibabel.nifti2.Nifti2PairHeader
    by_magic = {b"n+1": nibabel.Nifti1Header, b"ni1": nibabel.nifti1.Nifti1PairHeader}
    return by_magic.get(block[344:347], nibabel.Spm2AnalyzeHeader)


def _affine(header: Any) -> tuple[Array, str | None]:
    """Return the affine in mm, and a warning if the sform contradicts the qform or pixdim.

    It is the one that MONAI would use, so that the commands and the transform agree. For example,
    with an sform of 1 mm voxels, and a qform and pixdim of 2 mm, that is the qform.
    """
    affine, warning = header.get_best_affine(), None
    if header["sform_code"]:
        zooms = np.array(header.get_zooms())
        space = min(len(zooms), 3)
        stated, implied = zooms[:space], np.linalg.norm(affine[:3, :space], axis=0)
        if len(zooms) < 5 and not _has_zooms(affine, zooms):
            qform = header.get_qform()
            if _has_zooms(qform, zooms):
                affine = qform
        used = "sform" if np.array_equal(affine, header.get_sform()) else "qform"
        if not np.allclose(stated, implied, rtol=1e-3):
            warning = (
                f"its sform gives the spacing {implied.round(5).tolist()}, but its qform and "
                f"pixdim give {stated.astype(float).round(5).tolist()}. Using the {used}, as "
                "MONAI does; other tools may differ, so mend the header"
            )
        elif header["qform_code"] and _forms_differ_in_orientation(header):
            warning = f"its qform and sform differ in orientation. Using the {used}, as MONAI does"
    return in_mm(affine, int(header["xyzt_units"])), warning


def _forms_differ_in_orientation(header: Any) -> bool:
    return axis_codes(header.get_qform()[:3, :3]) != axis_codes(header.get_sform()[:3, :3])


def _has_zooms(affine: Array, zooms: Array) -> bool:
    """Return whether the affine's columns are as long as ``zooms`` says.

    This is MONAI's test: over as many rows and columns as the file has axes, even 2 or 4.
    """
    lengths = np.linalg.norm(affine[: len(zooms), : len(zooms)], axis=0)
    return bool(np.allclose(np.where(lengths == 0, 1, lengths), zooms))


_GEOMETRY = (
    *("pixdim", "xyzt_units", "dim_info", "qform_code", "sform_code"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("srow_x", "srow_y", "srow_z"),
)


def _output_header(source: Any, raw_pixdim: Array) -> Any:
    """Return a fresh header with the geometry of ``source``, but not its label table or scaling."""
    header: Any = (
        nibabel.Nifti2Header()
        if isinstance(source, nibabel.Nifti2Header)
        else nibabel.Nifti1Header()
    )
    shape = source.get_data_shape()
    header.set_data_shape(shape if math.prod(shape[3:]) == 1 else shape[:3])
    if not isinstance(source, nibabel.Nifti1Header):
        header.set_zooms(source.get_zooms()[: len(header.get_data_shape())])
        # Tools place an Analyze file as they do a NIfTI file without codes, SPM's origin aside.
        if not np.allclose(header.get_best_affine(), source.get_best_affine()):
            header.set_sform(source.get_best_affine(), code="aligned")
        return header
    for name in _GEOMETRY:
        header[name] = source[name]
    # ITK mirrors an axis whose pixdim is negative, where nibabel drops the sign.
    header["pixdim"][1:4] *= np.where(raw_pixdim[1:4] < 0, -1, 1)
    if len(shape) != len(header.get_data_shape()) and source["sform_code"]:
        # MONAI settles a conflict differently in 3D; make both readings the one that was used.
        affine = source.get_sform()
        lengths = np.linalg.norm(affine[:3, :3], axis=0)
        if len(shape) > 4 or not _has_zooms(source.get_qform(), np.array(source.get_zooms())):
            header.set_zooms(lengths)
    return header


def _header_for(shape: Shape, affine: Array) -> Any:
    """Return a new header whose qform and sform both state ``affine``, in mm."""
    header: Any = nibabel.Nifti1Image(no_voxels(shape), affine).header
    header.set_qform(affine, code="scanner")
    header.set_sform(affine, code="scanner")
    header.set_xyzt_units("mm")
    return header


def _write(like: RawImage, mask: CroppedMask, path: Path, title: str) -> None:
    """Write a mask or a label map as .nii.gz, with ``title`` as its description."""
    assert like.affine is not None
    if isinstance(like.header, _Source):
        header = _output_header(like.header.header, like.header.raw_pixdim)
        if like.kind == "array":
            # A mask without a spacing must not gain one.
            header["pixdim"][1:4][_unstated_axes(like.header)] = 0
    else:
        header = _header_for(mask.shape, like.affine)
    header.set_data_dtype(stored_type(mask))
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    header["descrip"] = title.encode()[:79].decode(errors="ignore").encode()
    write_gzipped(path, header.binaryblock + bytes(4), mask)


def _crop(path: Path, box: Box) -> Callable[[Path], None]:
    """Read a box of a scan, and return a function that saves it with its origin moved there."""
    # nibabel stops reading before the checksum.
    read(path, True)
    source: Any = nibabel.load(path)
    is_nifti2 = isinstance(source.header, nibabel.Nifti2Header)
    kind = nibabel.Nifti2Image if is_nifti2 else nibabel.Nifti1Image
    image: Any = kind(np.array(source.dataobj.get_unscaled()[box]), None, source.header)
    header = image.header
    header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    if not (header["qform_code"] or header["sform_code"]):
        warn(
            Message(
                path,
                "states no place in space (no qform or sform), so its crop lines up with it "
                "in nibabel and MONAI, but not in ITK. Go by the indices of --table",
            )
        )
    if header["qform_code"]:
        origin = shifted(header.get_qform(), box)[:3, 3]
        header["qoffset_x"], header["qoffset_y"], header["qoffset_z"] = origin
    if header["sform_code"] or not header["qform_code"]:
        header.set_sform(shifted(source.affine, box), code=int(header["sform_code"]) or "aligned")
    return image.to_filename  # type: ignore[no-any-return]


def scan_writer(
    data: Array, affine: Array, slope: float, intercept: float
) -> Callable[[Path], None]:
    """Return a function that saves unscaled values as NIfTI, with their slope and intercept."""
    image: Any = nibabel.Nifti1Image(data, None, _header_for(data.shape, affine), dtype=data.dtype)
    image.header.set_slope_inter(slope, intercept)
    return image.to_filename  # type: ignore[no-any-return]


_SUFFIXES = dict.fromkeys((".nii.gz", ".nii", ".hdr", ".hdr.gz"), ".nii.gz")
FORMAT = Format(_SUFFIXES, read, _write, crop=_crop)
