"""The names that a tensor's file gives its structures, as far as its voxels bear them out.

A network's output carries the file name of its scan, and a transform may have renumbered a mask.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from monai_consema.data.file_structures import BY_VALUE
from monai_consema.data.grid import usable_affine
from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import Names, RawImage, spatial
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.voxel_interpretation import interpret
from monai_consema.dataset.discovery.mask_files import values_in
from monai_consema.dataset.loading.name_checks import named_after_its_file
from monai_consema.dataset.manifest import FileNames
from monai_consema.errors import ConsemaError, collecting_warnings, warn
from monai_consema.formats import nnunet, read_file
from monai_consema.messages import Message
from monai_consema.text import abbreviate

#: At most so many voxels of each value are compared with the file.
_SAMPLE_VOXELS = 2000
#: The share of those that must agree with it.
_AGREEMENT = 0.9


def _names_in(files: Sequence[Path]) -> Names:
    """Return the structures that a mask's one file names. Several files or a bad one give none."""
    if len(files) == 1:
        with suppress(ConsemaError), collecting_warnings():
            header = read_file(files[0], voxels=False)
            return nnunet.with_declared_names(header, files[0]).names or {}
    return {}


def with_names_from_file(
    path: Path, tensor: RawImage, plan: ReadPlan, how: FileNames, other_side: Sequence[Path]
) -> RawImage:
    """Return the tensor with the names of structures from the file that it was loaded from.

    If the file has liver = 6, and a transform has made that 1, the tensor gets liver = 1. The names
    are compared with the labels'. Where no label has a name, those in ``other_side`` count: the
    files of the case's other mask.
    """
    if plan.options.by_value:
        return tensor
    named_labels = {
        label.title: label.values for label in plan.labels or () if not label.title.isdecimal()
    }
    expected = named_labels or _names_in(other_side)
    if not expected:
        return tensor
    try:
        with collecting_warnings() as objections:
            header = read_file(path, voxels=False)
            file = nnunet.with_declared_names(header, path)
            objections.clear()
            file = named_after_its_file(file, path, plan, how)
    except ConsemaError:
        return tensor
    if file.parts or len(file.data) > 1:
        return tensor

    in_file = {name_key(name): values for name, values in (file.names or {}).items()}
    renumbered = [
        name for name, values in expected.items() if in_file.get(name_key(name), values) != values
    ]
    lacks_a_label = in_file and any(name_key(name) not in in_file for name in named_labels)
    # Reading a scan again is slow, so names from outside the file are checked only if they matter.
    names_matter = (
        (header.names and named_labels)
        or renumbered
        or lacks_a_label
        or objections
        or file.structure
    )
    if not names_matter:
        return tensor
    sources = _source_values(tensor, path, plan)
    if sources is None:
        if renumbered:
            way = "those names" if tensor.names else "the labels' values"
            warn(
                Message(
                    path,
                    f"gives {abbreviate(renumbered)} other values than the labels have, and the "
                    f"tensor cannot be checked against it. Going by {way}; if the labels' hold, "
                    f"{BY_VALUE}",
                )
            )
        return tensor
    if file.names:
        return replace(tensor, names=_carried_over(file.names, sources))
    # Only the file's own name is left to go by, and that speaks only for a binary mask.
    if len(sources) != 1 or len(values_in(path) or ()) != 1:
        return tensor
    for objection in objections:
        warn(objection)
    if not (file.structure and file.structure[1]):
        return replace(tensor, structure=file.structure)
    names = {}
    for label in plan.labels or ():
        for name in label.structure_names:
            names[name] = tuple(sources) if label.name == file.structure[1] else ()
    return replace(tensor, names=names)


def _carried_over(names: Names, sources: dict[int, int]) -> Names:
    """Return a file's names with the tensor's values. ``sources`` is from ``_source_values``.

    A structure that the tensor lacks keeps those of its values that the tensor does not use.
    """
    carried = {}
    for name, values in names.items():
        in_tensor = tuple(new for new, old in sources.items() if old in values)
        carried[name] = in_tensor or tuple(value for value in values if value not in sources)
    return carried


def _source_values(tensor: RawImage, path: Path, plan: ReadPlan) -> dict[int, int] | None:
    """Return, for each of the tensor's values, the one that its file has in the same place.

    It is a majority vote of evenly spaced voxels, mapped through both affines. Return None if they
    cannot be compared, or if too few agree for the tensor to be that file's mask.
    """
    if tensor.affine is None:
        return None
    try:
        with collecting_warnings():
            file = read_file(path)
            segmentation = interpret(spatial(tensor.data), plan)
            to_file = np.linalg.solve(usable_affine(file), usable_affine(tensor))
    except ConsemaError:
        return None
    if segmentation.layout == "per_label":
        return None
    file_voxels = np.atleast_3d(file.data[0])
    last_index = np.array(file_voxels.shape)[:, None] - 1
    sources = {}
    agreeing = compared = 0
    for value in segmentation.values:
        voxels = segmentation.mask(Label.of(value)).coordinates()
        voxels = voxels[:, :: voxels.shape[1] // _SAMPLE_VOXELS + 1]
        indices = np.rint(to_file[:3, : len(voxels)] @ voxels + to_file[:3, 3:]).astype(int)
        in_file = file_voxels[tuple(indices.clip(0, last_index))]
        # Filling holes or smoothing adds voxels where the file has none, so up to half may be 0.
        candidates, votes = np.unique(in_file[in_file != 0], return_counts=True)
        compared += max(votes.sum(), len(in_file) // 2)
        if len(candidates):
            sources[value] = round(candidates[votes.argmax()].item())
            agreeing += votes.max()
    return sources if agreeing >= _AGREEMENT * compared else None
