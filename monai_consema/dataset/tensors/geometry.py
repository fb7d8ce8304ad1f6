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
from typing import Any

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
_SPACES = {
    **dict.fromkeys(("lps", "left-posterior-superior"), LPS_TO_RAS),
    **dict.fromkeys(("las", "left-anterior-superior"), np.diag([-1.0, 1, 1, 1])),
}
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Location:
    stored: RawImage
    #: From the tensor's indices to the file's x, y and z; None unless that is certain.
    to_file: Array | None = None
    #: Along x, y and z.
    file_shape: Shape = ()


def locate(data: Any, bare: RawImage, reversing: Collection[str] = ()) -> Location:
    """``bare`` holds the tensor's voxels, as an array."""
    name, affine = file_name_of(data), as_4x4(data.affine)
    if name is None and "original_affine" not in data.meta:
        if _began_as_identity(data):
            return Location(bare)
        return Location(replace(bare, kind="volume", affine=_in_ras_mm(affine, data.meta)))

    original = as_4x4(data.meta.get("original_affine", np.eye(4)))
    file = _file_of(data, name or "", original)
    if len(bare.shape) == 2 and np.shape(data.affine) == (3, 3) and len(file.shape) == 3:
        return _squeezed_slice(bare, affine, original, file)
    loading = (
        inv_ornt_aff(io_orientation(original), file.shape)
        if _is_canonical(data) and len(file.shape) == 3
        else np.eye(4)
    )
    moves = _with_transposes(
        _without_noise(np.linalg.pinv(original) @ affine), loading, spatial_steps(data)
    )
    if moves is None:
        cause = "Transposed, between other spatial transforms, has left its affine wrong"
        return Location(replace(bare, caveat=cause))
    order, certain, caveat = _axis_order(data, bare, file, moves, reversing)
    to_file = np.eye(4)[:, [*order, *sorted({0, 1, 2} - set(order)), 3]] @ moves
    assert file.affine is not None
    stored = replace(
        bare,
        kind=file.kind,
        affine=file.affine @ to_file,
        placeholder=file.placeholder,
        pixel_size=file.pixel_size,
        caveat=caveat,
        cropped=file.cropped or None,
        file_spacing=tuple(np.linalg.norm(file.affine[:3, : len(file.shape)], axis=0).tolist()),
    )
    return Location(stored, to_file if certain else None, file.shape)


def _without_noise(moves: Array) -> Array:
    """So that a tensor that was only turned has its file's spacing to the last bit."""
    return np.asarray(np.where(np.abs(moves - np.rint(moves)) < 1e-9, np.rint(moves), moves))


def _is_canonical(data: Any) -> bool:
    """Then the reader has turned the voxels and ``spatial_shape``, but not ``original_affine``."""
    return "dim" in data.meta and any(numbers_in(data.meta.get("as_closest_canonical")))


def _file_of(data: Any, name: str, original: Array) -> RawImage:
    """The tensor's file, x first: from its header or, if it has gone, from the metadata."""
    shape, found = file_shape_of(data)[-3:], format_of(name)
    if _is_canonical(data):
        shape = tuple(numbers_in(data.meta["dim"])[1 : len(shape) + 1])
    voxels = no_voxels((1, *(shape or data.shape[1:])))
    if found in (npy.FORMAT, npz.FORMAT):
        return RawImage(name, voxels, "array", np.eye(4))
    header = None
    if found not in (None, pictures.FORMAT):
        with suppress(ConsemaError):
            header = read_file(Path(name), voxels=False)
    if found in (pictures.FORMAT, tiff.FORMAT):
        return RawImage(
            name, voxels, "picture", np.eye(4), pixel_size=header.pixel_size if header else None
        )
    affine = _in_ras_mm(original, data.meta)
    if is_segmentation(Path(name)):
        _check_frames(Path(name), affine)
    if header and header.shape in (shape, shape[::-1]) and _describes(header, data, affine):
        return header
    stated = "original_affine" in data.meta or not _began_as_identity(data)
    placeholder = not stated or ("original_affine" in data.meta and is_placeholder(original))
    # MONAI loads what is stored, where the file's own reader may know of a larger image.
    cropped = header and header.cropped is not None and (header.cropped or header.shape != shape)
    return RawImage(name, voxels, "volume", affine, placeholder=placeholder, cropped=bool(cropped))


def _check_frames(segmentation: Path, affine: Array) -> None:
    if not Planes.of([header_of(segmentation)]).lie_evenly(float(np.linalg.norm(affine[:3, 2]))):
        raise GridError(
            Message(
                segmentation,
                "is a DICOM-SEG that leaves slices out, and MONAI has not put them "
                "back. Pass its path and its series (images=), as to the commands",
            )
        )


def _describes(header: RawImage, data: Any, loaded: Array) -> bool:
    """The file may have been replaced, and ``ResampleToMatch`` keeps only its name."""
    if "original_affine" not in data.meta or _took_other_metadata(data):
        return False
    assert header.affine is not None
    axes = [axis for axis, length in enumerate(header.shape) if length > 1]
    if "as_closest_canonical" in data.meta:
        return bool(np.allclose(loaded[:, [*axes, 3]], header.affine[:, [*axes, 3]], atol=1e-3))
    # The other readers have their own ways with axes, origins and units, but not with proportions.
    mine, theirs = (np.sort(np.linalg.norm(a[:3, axes], axis=0)) for a in (loaded, header.affine))
    return any(np.allclose(mine * unit, theirs, rtol=1e-3) for unit in MM_PER_UNIT.values())


def _took_other_metadata(data: Any) -> bool:
    return any("ResampleToMatch" in str(step.get("class")) for step in spatial_steps(data))


def _in_ras_mm(affine: Array, meta: Mapping[str, Any]) -> Array:
    space = str(meta.get("space")).lower().rpartition(".")[2]
    affine = _SPACES.get(space, np.eye(4)) @ affine
    # ITK's reader has already applied a NIfTI header's unit, and nibabel's has not.
    if "as_closest_canonical" in meta:
        return nifti.in_mm(affine, int(meta.get("xyzt_units", 0)))
    scale = mm_per_common_unit(meta.get("space units", ()))
    return np.asarray(np.diag([scale, scale, scale, 1]) @ affine)


def _began_as_identity(data: Any) -> bool:
    """Whether the affine is only what transforms have made of the default that MONAI gives."""
    affine, steps = as_4x4(data.affine), spatial_steps(data)
    if not steps:
        return bool(np.allclose(affine, np.eye(4), atol=1e-6))
    lengths, shape = np.linalg.norm(affine[:3, :3], axis=0), list(data.shape[1:])
    for step in reversed(steps):
        before, extra = numbers_in(step.get("orig_size")), step.get("extra_info") or {}
        earlier = extra.get("src_affine", extra.get("original_affine"))
        if earlier is not None and not isinstance(earlier, str):
            lengths = np.linalg.norm(as_4x4(earlier)[:3, :3], axis=0)
        elif step.get("class") == "Resize" and len(before) == len(shape):
            lengths[: len(shape)] *= np.divide(shape, before)
        elif "Zoom" in str(step.get("class")):
            # Its factor is not recorded, so only uneven spacing is sure to have been stated.
            return bool(np.ptp(lengths[: len(shape)]) < 0.1 * lengths[0])
        shape = before or shape
    return bool(np.allclose(lengths, 1, atol=_ROUNDING))


def _with_transposes(
    moves: Array, loading: Array, steps: Sequence[Mapping[str, Any]]
) -> Array | None:
    """``Transposed`` leaves the affine as it is. None where it cannot be put back in its place."""
    places = [place for place, step in enumerate(steps) if step.get("class") == "Transposed"]
    if not places:
        return moves
    indices = numbers_in(steps[places[0]].get("extra_info", {}).get("indices"))
    if len(places) > 1 or len(indices) not in (3, 4) or (indices[0] and places[0]):
        return None
    order = np.argsort(np.argsort(indices[1:])).tolist()
    swap = np.eye(4)[:, [*order, *range(len(order), 4)]]
    if not places[0]:
        return np.asarray(loading @ swap @ np.linalg.inv(loading) @ moves)
    later = np.eye(4)
    for step in steps[places[0] + 1 :]:
        extra = step.get("extra_info") or {}
        if "padded" in extra:
            later[: len(order), 3] -= numbers_in(extra["padded"])[2::2]
        elif "cropped" in extra and "pad_info" not in extra:
            later[: len(order), 3] += numbers_in(extra["cropped"])[::2]
        else:
            return None
    return np.asarray(moves @ np.linalg.inv(later) @ swap @ later)


def _axis_order(
    data: Any, bare: RawImage, file: RawImage, moves: Array, reversing: Collection[str]
) -> tuple[tuple[int, ...], bool, str | None]:
    """The file's axis for each that the reader gave; whether that is certain; and any caveat."""
    ndim = len(bare.shape)
    same = tuple(range(ndim))
    if file.kind == "array" or data.meta.get(ON_FILE_GRID):
        return same, True, None
    expected = file_shape_of(data)[-3:] or file.shape
    loaded = _loaded_shape(data, bare, moves)
    if ndim < len(expected):
        return _plane_of_slice(loaded, file)
    if ndim > len(expected):
        return same, True, None
    reader = "pil" if "mode" in data.meta else "itk" if "spacing" in data.meta else "other"
    if reader in reversing or ("encoding" in data.meta and _nrrd_in_c_order(data, file)):
        return same[::-1], True, None
    if loaded is None or loaded == expected:
        unseen = reader != "other" and expected == expected[::-1]
        return (
            same[::-1] if unseen and _values_are_reversed(data, bare, file, moves) else same,
            True,
            None,
        )
    fitting = [o for o in itertools.permutations(same) if tuple(expected[a] for a in o) == loaded]
    if fitting:
        return fitting[-1], reader != "other" and fitting[-1] == same[::-1], None
    return (
        same,
        True,
        (
            f"has the shape {loaded} under the affine of its file, whose shape is {expected}. If "
            "it was resized outside MONAI's transforms, pass spacing="
        ),
    )


def _loaded_shape(data: Any, bare: RawImage, moves: Array) -> Shape | None:
    """The shape before the first transform that left a trace; None if the trace is not whole."""
    steps = spatial_steps(data)
    if not steps:
        return bare.shape if np.allclose(moves[:3, :3], np.eye(3), atol=_ROUNDING) else None
    classes = " ".join(str(step.get("class")) for step in steps)
    turned = np.abs(moves[:3, :3]).argmax(axis=0).tolist() != [0, 1, 2]
    untraced = turned and not re.search("Orient|Rotat|Transp", classes)
    if untraced or classes.startswith("Transposed") or _took_other_metadata(data):
        return None
    return tuple(numbers_in(steps[0].get("orig_size"))) or None


def _plane_of_slice(
    loaded: Shape | None, file: RawImage
) -> tuple[tuple[int, ...], bool, str | None]:
    """Indexing a volume drops an axis and keeps the affine."""
    assert file.affine is not None
    planes = [(0, 1), (0, 2), (1, 2)]
    fitting = [p for p in planes if tuple(file.shape[axis] for axis in p) == loaded] or planes
    lengths = np.linalg.norm(file.affine[:3, :3], axis=0)
    if file.shape[2] == 1 or all(
        np.allclose(lengths[[*p]], lengths[[*fitting[0]]]) for p in fitting
    ):
        return fitting[0], file.shape[2] == 1, None
    return (
        fitting[0],
        False,
        "is a slice of a volume, along an axis that is not recorded. Pass spacing=",
    )


def _squeezed_slice(bare: RawImage, affine: Array, original: Array, file: RawImage) -> Location:
    """``SqueezeDim`` drops a row of the affine too, and with it a part of any oblique length."""
    assert file.affine is not None
    linear, full = affine[:2, :2], np.linalg.norm(file.affine[:3, :3], axis=0)
    for kept in ([0, 1], [0, 2], [1, 2]):
        if np.allclose(linear, original[np.ix_(kept, kept)]):
            lengths = full[kept]
            break
    else:
        lengths = np.linalg.norm(linear, axis=0) * full[0] / np.linalg.norm(original[:3, 0])
        if np.count_nonzero(original[:3, :3].round(4)) > 3 or np.linalg.matrix_rank(linear) < 2:
            return Location(
                replace(bare, caveat="SqueezeDim has dropped a part of its oblique affine")
            )
    flat = np.diag([*lengths, 1, 1])
    if np.linalg.matrix_rank(linear) == 2 and np.count_nonzero(linear.round(4)) == 2:
        flat[:2, :2], flat[:2, 3] = np.sign(linear.round(4)) * lengths, affine[:2, 3]
    stored = replace(bare, kind=file.kind, affine=flat, placeholder=file.placeholder)
    return Location(stored, np.eye(4) if file.shape == (*bare.shape, 1) else None, file.shape)


def _nrrd_in_c_order(data: Any, file: RawImage) -> bool:
    """``NrrdReader(index_order="C")`` reverses the shape, and mirrors the affine in itself."""
    if file.in_memory or file.affine is None:
        return False
    if file.shape != file.shape[::-1]:
        return file_shape_of(data) == file.shape[::-1]
    ndim = len(file.shape)
    theirs, ours = (
        abs(a[:ndim, [*range(ndim), 3]])
        for a in (as_4x4(data.meta["original_affine"]), file.affine)
    )
    return not np.allclose(theirs / theirs.max(), ours / ours.max(), atol=1e-5)


def _values_are_reversed(data: Any, bare: RawImage, file: RawImage, moves: Array) -> bool:
    """On a square or a cube only the values can show it, if the tensor is the file's own mask."""
    assert file.affine is not None
    ndim = len(bare.shape)
    lengths = np.linalg.norm(file.affine[:3, :ndim], axis=0)
    even = file.kind == "volume" and np.allclose(lengths, lengths[::-1])
    if even or len(bare.data) > 1 or data.meta.get("mode") in ("RGB", "RGBA"):
        return False
    voxels = CroppedMask.of(bare.data[0] != 0).coordinates()
    voxels = voxels[:, :: voxels.shape[1] // 2000 + 1]
    try:
        with collecting_warnings():
            source = read_file(Path(file.name))
    except ConsemaError:
        return False
    values = source.data[0].T if source.kind == "picture" else source.data[0]
    if not voxels.size or values.shape != file.shape:
        return False
    at = (
        np.rint(moves[:ndim, :ndim] @ voxels + moves[:ndim, 3:])
        .astype(int)
        .clip(0, np.array(values.shape)[:, None] - 1)
    )
    own = bare.data[0][tuple(voxels)]
    plain, reverse = (np.mean(values[tuple(index)] == own) for index in (at, at[::-1]))
    return bool(reverse > 0.9 and reverse > plain + 0.05)
