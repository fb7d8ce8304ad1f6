"""The names that a tensor's file gives its structures, as far as its voxels bear them out.

A network's output carries the file name of its scan, and a transform may have renumbered a mask.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from monai_consema.data.grid import usable_affine
from monai_consema.data.label_matching import BY_VALUE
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

_SAMPLE_VOXELS, _AGREEMENT = 2000, 0.9


def _names_in(files: Sequence[Path]) -> Names:
    if len(files) == 1:
        with suppress(ConsemaError), collecting_warnings():
            header = read_file(files[0], voxels=False)
            return nnunet.with_declared_names(header, files[0]).names or {}
    return {}


def named_as_in(
    path: Path, tensor: RawImage, plan: ReadPlan, how: FileNames, other_side: Sequence[Path]
) -> RawImage:
    """Where no label has a name, those in the files of the case's other side count."""
    if plan.options.by_value:
        return tensor
    wanted = {x.title: x.values for x in plan.labels or () if not x.title.isdecimal()}
    if not (expected := wanted or _names_in(other_side)):
        return tensor
    try:
        with collecting_warnings() as objections:
            header = read_file(path, voxels=False)
            file = nnunet.with_declared_names(header, path)
            objections.clear()
            file = named_after_its_file(file, path, plan, how)
    except ConsemaError:
        return tensor
    own = {name_key(name): values for name, values in (file.names or {}).items()}
    unlike = [name for name, v in expected.items() if own.get(name_key(name), v) != v]
    lacking = own and not own.keys() >= set(map(name_key, wanted))
    # Reading a scan again is slow, so names from outside the file are checked only if they matter.
    matter = (header.names and wanted) or unlike or lacking or objections or file.structure
    if file.parts or len(file.data) > 1 or not matter:
        return tensor
    sources = _source_values(tensor, path, plan)
    if sources is None:
        if unlike:
            way = "those names" if tensor.names else "the labels' values"
            warn(
                Message(
                    path,
                    f"gives {abbreviate(unlike)} other values than the labels have, and the "
                    f"tensor cannot be checked against it. Going by {way}; if the labels' hold, "
                    f"{BY_VALUE}",
                )
            )
        return tensor
    if file.names:
        carried = {
            name: tuple(new for new, old in sources.items() if old in values)
            or tuple(value for value in values if value not in sources)
            for name, values in file.names.items()
        }
        return replace(tensor, names=carried)
    if len(sources) != 1 or len(values_in(path) or ()) != 1:
        return tensor
    for objection in objections:
        warn(objection)
    if not (file.structure and file.structure[1]):
        return replace(tensor, structure=file.structure)
    held = {
        name: tuple(sources) if label.name == file.structure[1] else ()
        for label in plan.labels or ()
        for name in label.segments or [label.name]
    }
    return replace(tensor, names=held)


def _source_values(tensor: RawImage, path: Path, plan: ReadPlan) -> dict[int, int] | None:
    """For each of the tensor's values, the one that the file has there. None if there is none."""
    if tensor.affine is None:
        return None
    try:
        with collecting_warnings():
            file, side = read_file(path), interpret(spatial(tensor.data), plan)
            to_file = np.linalg.solve(usable_affine(file), usable_affine(tensor))
    except ConsemaError:
        return None
    if side.layout == "per_label":
        return None
    data, sources, agreeing, seen = np.atleast_3d(file.data[0]), {}, 0, 0
    for value in side.values:
        voxels = side.mask(Label.of(value)).coordinates()
        voxels = voxels[:, :: voxels.shape[1] // _SAMPLE_VOXELS + 1]
        at = np.rint(to_file[:3, : len(voxels)] @ voxels + to_file[:3, 3:]).astype(int)
        there = data[tuple(at.clip(0, np.array(data.shape)[:, None] - 1))]
        # Filling holes or smoothing adds voxels where the file has none.
        found, counts = np.unique(there[there != 0], return_counts=True)
        seen += max(counts.sum(), len(there) // 2)
        if len(found):
            sources[value], agreeing = round(found[counts.argmax()].item()), agreeing + counts.max()
    return sources if agreeing >= _AGREEMENT * seen else None
