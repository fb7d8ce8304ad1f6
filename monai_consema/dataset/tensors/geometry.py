"""Where a MetaTensor's voxels lie.

Its affine alone does not say. Readers differ in axis order, space and unit, fill in defaults, and
some transforms move voxels without touching the affine. So the affine serves only to map the tensor
to its file's voxels, and the file's own header says where those lie.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.orientations import inv_ornt_aff, io_orientation

from monai_consema.data.orientation import LPS_TO_RAS, is_placeholder
from monai_consema.data.raw_image import RawImage, no_voxels
from monai_consema.dataset.tensors.metadata import (
    as_4x4,
    file_name_of,
    file_shape_of,
    numbers_in,
    spatial_steps,
)
from monai_consema.errors import ConsemaError, GridError, collecting_warnings
from monai_consema.formats import format_of, nifti, npy, npz, pictures, read_file, tiff
from monai_consema.formats.dicom.frame_geometry import Planes, header_of, is_segmentation
from monai_consema.formats.length_units import MM_PER_UNIT, mm_per_common_unit
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array, Shape
from monai_consema.morphology.cropped_mask import CroppedMask

#: Set in the metadata of a tensor that we have put on its file's grid.
ON_FILE_GRID = "conformal_on_file_grid"
#: The affine to RAS from each other space that a reader may state.
_SPACES = {
    **dict.fromkeys(("lps", "left-posterior-superior"), LPS_TO_RAS),
    **dict.fromkeys(("las", "left-anterior-superior"), np.diag([-1.0, 1, 1, 1])),
}
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Location:
    """Where a tensor lies, in space and in its file."""

    #: The tensor's voxels, with the geometry that could be made out.
    stored: RawImage
    #: From the tensor's indices to the file's x, y and z; None unless that is certain.
    to_file: Array | None = None
    #: Along x, y and z.
    file_shape: Shape = ()


class _AxisOrder(NamedTuple):
    """How a reader has ordered a file's axes."""

    #: The file's axis for each one that the reader gave.
    axes: tuple[int, ...]
    is_certain: bool = True
    #: Why the affine may not describe the voxels.
    caveat: str | None = None


def locate(data: Any, bare: RawImage, reversing: Collection[str] = ()) -> Location:
    """Work out where the voxels of the MetaTensor ``data`` lie.

    ``bare`` holds those voxels, as an array. ``reversing`` lists the readers, of "itk" and "pil",
    that are known to reverse a file's axes.
    """
    name, affine = file_name_of(data), as_4x4(data.affine)
    if name is None and "original_affine" not in data.meta:
        if _began_as_identity(data):
            return Location(bare)
        return Location(replace(bare, kind="volume", affine=_in_ras_mm(affine, data.meta)))

    original = as_4x4(data.meta.get("original_affine", np.eye(4)))
    file = _file_of(data, name or "", original)
    if is_squeezed_slice(data):
        return _squeezed_slice(bare, affine, original, file)
    reorientation = np.eye(4)
    if _is_canonical(data) and len(file.shape) == 3:
        reorientation = inv_ornt_aff(io_orientation(original), file.shape)
    # From the tensor's indices now to those under the reader's affine.
    recorded_moves = _without_noise(np.linalg.pinv(original) @ affine)
    moves = _with_transposes(recorded_moves, reorientation, spatial_steps(data))
    if moves is None:
        cause = "Transposed, between other spatial transforms, has left its affine wrong"
        return Location(replace(bare, caveat=cause))
    order = _axis_order(data, bare, file, moves, reversing)
    dropped_axes = sorted({0, 1, 2} - set(order.axes))
    to_file = np.eye(4)[:, [*order.axes, *dropped_axes, 3]] @ moves
    assert file.affine is not None
    image = replace(
        bare,
        kind=file.kind,
        affine=file.affine @ to_file,
        placeholder=file.placeholder,
        pixel_size=file.pixel_size,
        caveat=order.caveat,
        cropped=file.cropped or None,
        file_spacing=tuple(np.linalg.norm(file.affine[:3, : len(file.shape)], axis=0).tolist()),
    )
    return Location(image, to_file if order.is_certain else None, file.shape)


def is_squeezed_slice(data: Any) -> bool:
    """Return whether a MetaTensor has a 2D affine, although its file has three axes."""
    return data.ndim == 3 and np.shape(data.affine) == (3, 3) and len(file_shape_of(data)) >= 3


def _without_noise(moves: Array) -> Array:
    """Round the entries that are within 1e-9 of a whole number.

    A tensor that was only turned then has its file's spacing to the last bit.
    """
    return np.asarray(np.where(np.abs(moves - np.rint(moves)) < 1e-9, np.rint(moves), moves))


def _is_canonical(data: Any) -> bool:
    """Return whether nibabel's reader was asked for ``as_closest_canonical``.

    It has then turned the voxels and ``spatial_shape``, but not ``original_affine``.
    """
    return "dim" in data.meta and any(numbers_in(data.meta.get("as_closest_canonical")))


def _file_of(data: Any, name: str, original: Array) -> RawImage:
    """Describe the tensor's file, x first: from its header or, failing that, from the metadata."""
    shape = file_shape_of(data)[-3:]
    file_format = format_of(name)
    if _is_canonical(data):
        shape = tuple(numbers_in(data.meta["dim"])[1 : len(shape) + 1])
    voxels = no_voxels((1, *(shape or data.shape[1:])))
    if file_format in (npy.FORMAT, npz.FORMAT):
        return RawImage(name, voxels, "array", np.eye(4))
    header = None
    if file_format not in (None, pictures.FORMAT):
        with suppress(ConsemaError):
            header = read_file(Path(name), voxels=False)
    if file_format in (pictures.FORMAT, tiff.FORMAT):
        return RawImage(
            name, voxels, "picture", np.eye(4), pixel_size=header.pixel_size if header else None
        )
    affine = _in_ras_mm(original, data.meta)
    if is_segmentation(Path(name)):
        _check_frames(Path(name), affine)
    if header and header.shape in (shape, shape[::-1]) and _describes(header, data, affine):
        return header
    if "original_affine" in data.meta:
        placeholder = is_placeholder(original)
    else:
        placeholder = _began_as_identity(data)
    cropped = False
    if header and header.cropped is not None:
        # MONAI loads what is stored, where the file's own reader may know of a larger image.
        cropped = bool(header.cropped or header.shape != shape)
    return RawImage(name, voxels, "volume", affine, placeholder=placeholder, cropped=cropped)


def _check_frames(segmentation: Path, affine: Array) -> None:
    """Check that a DICOM-SEG's frames lie as evenly as the affine from MONAI says."""
    if not Planes.of([header_of(segmentation)]).lie_evenly(float(np.linalg.norm(affine[:3, 2]))):
        raise GridError(
            Message(
                segmentation,
                "is a DICOM-SEG that leaves slices out, and MONAI has not put them "
                "back. Pass its path and its series (images=), as to the commands",
            )
        )


def _describes(header: RawImage, data: Any, loaded: Array) -> bool:
    """Return whether a header fits the affine that the tensor was loaded with.

    It need not: the file may have been replaced, and ``ResampleToMatch`` keeps only its name.
    """
    if "original_affine" not in data.meta or _took_other_metadata(data):
        return False
    assert header.affine is not None
    axes = [axis for axis, length in enumerate(header.shape) if length > 1]
    if "as_closest_canonical" in data.meta:
        return bool(np.allclose(loaded[:, [*axes, 3]], header.affine[:, [*axes, 3]], atol=1e-3))
    # The other readers have their own ways with axes, origins and units, but not with proportions.
    loaded_spacing = np.sort(np.linalg.norm(loaded[:3, axes], axis=0))
    header_spacing = np.sort(np.linalg.norm(header.affine[:3, axes], axis=0))
    return any(
        np.allclose(loaded_spacing * unit, header_spacing, rtol=1e-3)
        for unit in MM_PER_UNIT.values()
    )


def _took_other_metadata(data: Any) -> bool:
    """Return whether ``ResampleToMatch`` has given the tensor another image's metadata."""
    return any("ResampleToMatch" in str(step.get("class")) for step in spatial_steps(data))


def _in_ras_mm(affine: Array, meta: Mapping[str, Any]) -> Array:
    """Convert a reader's affine to RAS millimetres, from the space and unit in the metadata."""
    space = str(meta.get("space")).lower().rpartition(".")[2]
    affine = _SPACES.get(space, np.eye(4)) @ affine
    # ITK's reader has already applied a NIfTI header's unit, and nibabel's has not.
    if "as_closest_canonical" in meta:
        return nifti.in_mm(affine, int(meta.get("xyzt_units", 0)))
    scale = mm_per_common_unit(meta.get("space units", ()))
    return np.asarray(np.diag([scale, scale, scale, 1]) @ affine)


def _began_as_identity(data: Any) -> bool:
    """Return whether the affine is only what transforms have made of MONAI's default.

    The steps are undone on the spacing, last first. A spacing of 2 after a ``Resize`` from 64 to 32
    voxels began as 1, and so states nothing.
    """
    affine, steps = as_4x4(data.affine), spatial_steps(data)
    if not steps:
        return bool(np.allclose(affine, np.eye(4), atol=1e-6))
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    shape = list(data.shape[1:])
    for step in reversed(steps):
        shape_before = numbers_in(step.get("orig_size"))
        extra = step.get("extra_info") or {}
        affine_before = extra.get("src_affine", extra.get("original_affine"))
        if affine_before is not None and not isinstance(affine_before, str):
            spacing = np.linalg.norm(as_4x4(affine_before)[:3, :3], axis=0)
        elif step.get("class") == "Resize" and len(shape_before) == len(shape):
            spacing[: len(shape)] *= np.divide(shape, shape_before)
        elif "Zoom" in str(step.get("class")):
            # Its factor is not recorded, so only uneven spacing is sure to have been stated.
            return bool(np.ptp(spacing[: len(shape)]) < 0.1 * spacing[0])
        shape = shape_before or shape
    return bool(np.allclose(spacing, 1, atol=_ROUNDING))


def _with_transposes(
    moves: Array, reorientation: Array, steps: Sequence[Mapping[str, Any]]
) -> Array | None:
    """Return ``moves`` with the swap of axes by ``Transposed``, which leaves the affine as it is.

    One such step can be put back in its place if it came first, or if only pads and crops follow
    it. Otherwise return None. ``reorientation`` is what the reader did before any step.
    """
    places = [place for place, step in enumerate(steps) if step.get("class") == "Transposed"]
    if not places:
        return moves
    place = places[0]
    indices = numbers_in(steps[place].get("extra_info", {}).get("indices"))
    if len(places) > 1 or len(indices) not in (3, 4):
        return None
    moves_channel_axis = indices[0] != 0
    if moves_channel_axis and place > 0:
        return None
    order = np.argsort(np.argsort(indices[1:])).tolist()
    swap = np.eye(4)[:, [*order, *range(len(order), 4)]]
    if place == 0:
        return np.asarray(reorientation @ swap @ np.linalg.inv(reorientation) @ moves)
    later_shift = np.eye(4)
    for step in steps[place + 1 :]:
        extra = step.get("extra_info") or {}
        # Both list the voxels before and after each axis. A pad's list begins with the channels.
        if "padded" in extra:
            later_shift[: len(order), 3] -= numbers_in(extra["padded"])[2::2]
        elif "cropped" in extra and "pad_info" not in extra:
            later_shift[: len(order), 3] += numbers_in(extra["cropped"])[::2]
        else:
            return None
    return np.asarray(moves @ np.linalg.inv(later_shift) @ swap @ later_shift)


def _axis_order(
    data: Any, bare: RawImage, file: RawImage, moves: Array, reversing: Collection[str]
) -> _AxisOrder:
    """Work out in which order the reader gave the file's axes, which its affine does not show.

    A file of the shape (30, 40, 50) that was loaded as (50, 40, 30) has the order (2, 1, 0).
    """
    ndim = len(bare.shape)
    unchanged = tuple(range(ndim))
    reverse = unchanged[::-1]
    if file.kind == "array" or data.meta.get(ON_FILE_GRID):
        return _AxisOrder(unchanged)
    expected = file_shape_of(data)[-3:] or file.shape
    loaded = _loaded_shape(data, bare, moves)
    if ndim < len(expected):
        return _plane_of_slice(loaded, file)
    if ndim > len(expected):
        return _AxisOrder(unchanged)
    reader = _reader_of(data.meta)
    if reader in reversing or ("encoding" in data.meta and _nrrd_in_c_order(data, file)):
        return _AxisOrder(reverse)
    may_reverse = reader != "other"
    if loaded is None or loaded == expected:
        is_symmetric = expected == expected[::-1]
        if may_reverse and is_symmetric and _values_are_reversed(data, bare, file, moves):
            return _AxisOrder(reverse)
        return _AxisOrder(unchanged)
    # Of several orders that fit the shape, the reverse is the likeliest.
    for order in itertools.permutations(reverse):
        if tuple(expected[axis] for axis in order) == loaded:
            return _AxisOrder(order, is_certain=may_reverse and order == reverse)
    caveat = (
        f"has the shape {loaded} under the affine of its file, whose shape is {expected}. If "
        "it was resized outside MONAI's transforms, pass spacing="
    )
    return _AxisOrder(unchanged, caveat=caveat)


def _reader_of(meta: Mapping[str, Any]) -> str:
    """Return "pil", "itk" or "other", by a key that each of those readers leaves behind."""
    if "mode" in meta:
        return "pil"
    if "spacing" in meta:
        return "itk"
    return "other"


def _loaded_shape(data: Any, bare: RawImage, moves: Array) -> Shape | None:
    """Return the shape before the first recorded transform, or None if the record is not whole."""
    steps = spatial_steps(data)
    if not steps:
        return bare.shape if np.allclose(moves[:3, :3], np.eye(3), atol=_ROUNDING) else None
    classes = " ".join(str(step.get("class")) for step in steps)
    turned = np.abs(moves[:3, :3]).argmax(axis=0).tolist() != [0, 1, 2]
    untraced = turned and not re.search("Orient|Rotat|Transp", classes)
    if untraced or classes.startswith("Transposed") or _took_other_metadata(data):
        return None
    return tuple(numbers_in(steps[0].get("orig_size"))) or None


def _plane_of_slice(loaded: Shape | None, file: RawImage) -> _AxisOrder:
    """Work out which two axes of a volume a slice has, from the shape that it was loaded with.

    Indexing a volume drops an axis and keeps the affine. A (30, 50) slice of a (30, 40, 50) volume
    has the axes (0, 2). Where several planes fit, it matters only if their spacings differ.
    """
    assert file.affine is not None
    planes = [(0, 1), (0, 2), (1, 2)]
    fitting = [plane for plane in planes if tuple(file.shape[axis] for axis in plane) == loaded]
    if not fitting:
        fitting = planes
    first = fitting[0]
    if file.shape[2] == 1:
        return _AxisOrder(first)
    spacing = np.linalg.norm(file.affine[:3, :3], axis=0)
    if all(np.allclose(spacing[list(plane)], spacing[list(first)]) for plane in fitting):
        return _AxisOrder(first, is_certain=False)
    caveat = "is a slice of a volume, along an axis that is not recorded. Pass spacing="
    return _AxisOrder(first, is_certain=False, caveat=caveat)


def _squeezed_slice(bare: RawImage, affine: Array, original: Array, file: RawImage) -> Location:
    """Locate a slice that ``SqueezeDim`` has made of a volume.

    That drops a row of the affine too, and with it a part of any oblique length. So the spacing is
    the file's if the rest of the affine is unchanged, and is otherwise known only for a straight
    one.
    """
    assert file.affine is not None
    linear = affine[:2, :2]
    file_spacing = np.linalg.norm(file.affine[:3, :3], axis=0)
    for plane in ([0, 1], [0, 2], [1, 2]):
        if np.allclose(linear, original[np.ix_(plane, plane)]):
            spacing = file_spacing[plane]
            break
    else:
        # In the file's unit, which the reader's affine may not have.
        spacing = np.linalg.norm(linear, axis=0) * file_spacing[0] / np.linalg.norm(original[:3, 0])
        is_oblique = np.count_nonzero(original[:3, :3].round(4)) > 3
        if is_oblique or np.linalg.matrix_rank(linear) < 2:
            return Location(
                replace(bare, caveat="SqueezeDim has dropped a part of its oblique affine")
            )
    slice_affine = np.diag([*spacing, 1, 1])
    if np.linalg.matrix_rank(linear) == 2 and np.count_nonzero(linear.round(4)) == 2:
        slice_affine[:2, :2] = np.sign(linear.round(4)) * spacing
        slice_affine[:2, 3] = affine[:2, 3]
    image = replace(bare, kind=file.kind, affine=slice_affine, placeholder=file.placeholder)
    is_whole_file = file.shape == (*bare.shape, 1)
    return Location(image, np.eye(4) if is_whole_file else None, file.shape)


def _nrrd_in_c_order(data: Any, file: RawImage) -> bool:
    """Return whether the tensor was loaded by ``NrrdReader(index_order="C")``.

    That reverses the shape, and mirrors the affine in itself, which shows where the shape cannot.
    """
    if file.in_memory or file.affine is None:
        return False
    if file.shape != file.shape[::-1]:
        return file_shape_of(data) == file.shape[::-1]
    ndim = len(file.shape)
    columns = [*range(ndim), 3]
    loaded = abs(as_4x4(data.meta["original_affine"])[:ndim, columns])
    in_header = abs(file.affine[:ndim, columns])
    return not np.allclose(loaded / loaded.max(), in_header / in_header.max(), atol=1e-5)


def _values_are_reversed(data: Any, bare: RawImage, file: RawImage, moves: Array) -> bool:
    """Return whether the tensor's values fit its file clearly better with the axes reversed.

    On a square or a cube only the values can show that, and only if the tensor is the file's own
    mask. Up to 2000 evenly spaced foreground voxels are compared.
    """
    assert file.affine is not None
    ndim = len(bare.shape)
    spacing = np.linalg.norm(file.affine[:3, :ndim], axis=0)
    same_either_way = file.kind == "volume" and np.allclose(spacing, spacing[::-1])
    if same_either_way or len(bare.data) > 1 or data.meta.get("mode") in ("RGB", "RGBA"):
        return False
    voxels = CroppedMask.of(bare.data[0] != 0).coordinates()
    voxels = voxels[:, :: voxels.shape[1] // 2000 + 1]
    try:
        with collecting_warnings():
            source = read_file(Path(file.name))
    except ConsemaError:
        return False
    file_values = source.data[0].T if source.kind == "picture" else source.data[0]
    if not voxels.size or file_values.shape != file.shape:
        return False
    indices = np.rint(moves[:ndim, :ndim] @ voxels + moves[:ndim, 3:]).astype(int)
    indices = indices.clip(0, np.array(file_values.shape)[:, None] - 1)
    tensor_values = bare.data[0][tuple(voxels)]
    agreement = np.mean(file_values[tuple(indices)] == tensor_values)
    reversed_agreement = np.mean(file_values[tuple(indices[::-1])] == tensor_values)
    return bool(reversed_agreement > 0.9 and reversed_agreement > agreement + 0.05)
