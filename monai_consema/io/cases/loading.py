"""The one way in: from files, tensors or arrays to a case."""

from __future__ import annotations

import glob
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monai_consema.errors import CaseError, GridError, MaskError, collecting_warnings, counted, warn
from monai_consema.io.cases.table import CaseRow, StructureFiles, paths_of
from monai_consema.io.cases.tensor_metadata import is_meta_tensor
from monai_consema.io.cases.tensors import from_memory
from monai_consema.io.finding.identity import conflict_text
from monai_consema.io.finding.images import open_image
from monai_consema.io.finding.path_words import is_anatomy, structure_key, structure_of
from monai_consema.io.formats import ending_of, read_file, stem_of
from monai_consema.io.formats.dicom import seg_reader as dicom
from monai_consema.io.formats.dicom.planes import is_segmentation
from monai_consema.io.formats.dicom.series import Series
from monai_consema.io.formats.nnunet import Declaration, declaration_for
from monai_consema.masks.alignment import on_grid_of
from monai_consema.masks.case import Case, make_case
from monai_consema.masks.label_matching import names_of, stated_names
from monai_consema.masks.labels import Label, name_key
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Encoding, Part, Stored, no_voxels, spatial
from monai_consema.morphology.patch import Patch


def open_mask(source: Any, name: str, *, voxels: bool = True, grid: Stored | None = None) -> Stored:
    """Files, a channel-first MetaTensor, or a plain array.

    ``name`` is for those in memory, and ``grid`` places the slices of a DICOM-SEG.
    """
    if isinstance(source, Stored):
        return source
    if isinstance(source, StructureFiles):
        return _open_structures(source, grid)
    if not isinstance(source, str | os.PathLike):
        return from_memory(source, name, channel_first=is_meta_tensor(source))
    stored = _read_on(grid, Path(source), voxels)
    declared = declaration_for(Path(source))
    named = (stored.names and stored.kind != "picture") or stored.parts or stored.colour
    if declared and not named and (len(stored.data) == 1 or not declared.has_regions):
        return replace(stored, names=stated_names(declared.names or None))
    return stored


def _read_on(grid: Stored | None, path: Path, voxels: bool = True) -> Stored:
    if ending_of(path.name) != ".dcm":
        return read_file(path, voxels=voxels)
    placed = grid if grid and grid.kind == "volume" and not grid.placeholder else None
    return read_file(path, voxels=voxels, read=partial(dicom.read, grid=placed))


def _open_structures(source: StructureFiles, grid: Stored | None) -> Stored:
    """On the grid of the largest file. The voxels are read later, one file at a time."""
    headers = [_read_on(grid, path, voxels=False) for _, path in source.files]
    largest = max(headers, key=lambda header: math.prod(header.shape))
    if grid and any(is_segmentation(path) for _, path in source.files):
        largest = replace(grid, encoding=Encoding(), cropped=False)
    parts = tuple(
        Part({name: None} if name else {}, partial(_read_on, grid, path))
        for name, path in source.files
    )
    data = no_voxels((1, *largest.shape))
    return replace(largest, name=str(source), data=data, parts=parts, names=None, colour=None)


def open_prediction(source: Any, reading: Reading, image: Path | Series | None = None) -> Stored:
    """With the probabilities beside it if they are wanted, and on the whole grid of its image."""
    grid = None if image is None else open_image(image, voxels=False)
    stored = open_mask(source, "prediction", grid=grid)
    wanted = reading.needs_probabilities or reading.prefers_probabilities
    if wanted and isinstance(source, str | os.PathLike):
        path = Path(source)
        if beside := probabilities_beside(path):
            stored = _with_probabilities(stored, read_file(beside), declaration_for(path))
    if grid and stored.kind == "volume":
        stored = on_grid_of(stored, grid)
    return stored


def probabilities_beside(mask: Path) -> Path | None:
    beside = mask.parent / f"{stem_of(mask.name)}.npz"
    return beside if beside != mask and os.path.isfile(beside) else None


def _with_probabilities(mask: Stored, soft: Stored, declared: Declaration | None) -> Stored:
    """nnU-Net's probabilities on the grid of its mask, which has to bear their axis order out."""
    data = soft.data
    if mask.kind == "picture":
        data = np.moveaxis(spatial(data).T, -1, 0)
    regions = declared.names if declared and declared.has_regions else {}
    agree = False
    if spatial(data).shape[1:] == spatial(mask.data).shape[1:]:
        data = data.reshape((len(data), *mask.shape))
        likely = data.max(axis=0) > 0.5 if regions else data[0] < data.max(axis=0)
        found, predicted = Patch.of(likely), Patch.of(mask.data[0] != 0)
        # Postprocessing may have removed small parts from the mask, but it adds none.
        agree = found.shared_with(predicted) >= 0.98 * predicted.count
    if not agree:
        raise GridError(
            f"{soft.name}: does not match {mask.name} when it is read as (channels, z, y, x). Was "
            "it saved reoriented, or by another run?"
        )
    names = {name: (channel,) for channel, name in enumerate(regions, start=1)} or mask.names
    encoding = Encoding(layout="no_background" if regions else "background_first")
    return replace(mask, name=soft.name, data=data, encoding=encoding, names=names)


def load_case(files: CaseRow, reading: Reading) -> Case:
    if files.id.names_conflict and not reading.ignore_names:
        raise CaseError(conflict_text(files.id))
    _check_one_scan(files)
    pred = open_prediction(files.pred, reading, files.image)
    truth = (
        None if files.truth is None else open_mask(files.truth, "truth", grid=pred.without_voxels())
    )
    pred = _with_structure(pred, files.pred, reading)
    case = make_case(pred, truth and _with_structure(truth, files.truth, reading), reading)
    del pred, truth
    return replace(case, doubt=files.doubt).with_members(
        open_members(files.members, case.frame, reading), reading
    )


def open_members(members: Iterable[Any], frame: Stored, reading: Reading) -> Iterator[Stored]:
    for member in members:
        yield _with_structure(open_mask(member, "member", grid=frame), member, reading)


def _check_one_scan(files: CaseRow) -> None:
    """Two scans may have the same grid, but DICOM says which is which."""
    paths = [path for side in (files.pred, files.truth, *files.members) for path in paths_of(side)]
    references = {path: dicom.reference_of(path) for path in filter(is_segmentation, paths)}
    spaces = {reference.frame_of_reference: str(path) for path, reference in references.items()}
    if isinstance(files.image, Series):
        spaces.setdefault(files.image.frame_of_reference, str(files.image))
        for path in paths_of(files.pred):
            if path in references:
                _check_source(references[path], files.image, path)
    spaces.pop("", None)
    if len(spaces) > 1:
        raise GridError(
            f"{' and '.join(spaces.values())} are of different scans: their frames of reference "
            "differ"
        )


def _check_source(reference: dicom.Reference, series: Series, path: Path) -> None:
    if lacking := reference.images - series.images:
        raise GridError(
            f"{path}: {series} lacks {counted(len(lacking), 'image')} that it refers to, so its "
            "set would be cut off"
        )
    if reference.patient != series.patient:
        warn(f"{path}: has another patient ID than {series}, which it refers to")


def _with_structure(stored: Stored, source: Any, reading: Reading) -> Stored:
    """Where a lone file is named after one label, or after an organ that no label is."""
    if reading.calibrated and not reading.ignore_names:
        _check_organs(stored, reading.labels or ())
    name = structure_of(Path(source)) if isinstance(source, str | os.PathLike) else None
    if not name or not reading.labels or reading.ignore_names:
        return stored
    own = structure_key(name)
    keys = {
        label.name: [*map(structure_key, label.segments or [label.name])]
        for label in reading.labels
    }
    holding = [label for label, known in keys.items() if own in known]
    if len(holding) == 1:
        return replace(stored, structure=(name, holding[0]))
    anatomical = all(
        is_anatomy(label.title) and "lesion" not in structure_key(label.title)
        for label in reading.labels
    )
    if (
        anatomical
        and all(own.isdisjoint(key) for known in keys.values() for key in known)
        and is_anatomy(name)
    ):
        return replace(stored, structure=(name, None))
    return stored


def _check_organs(stored: Stored, labels: Sequence[Label]) -> None:
    """A label that is matched by its value must not take a segment that is another organ."""
    names = names_of(stored) or {}
    for label in labels:
        if (
            label.segments
            or name_key(label.name) in map(name_key, names)
            or not is_anatomy(label.name)
        ):
            continue
        for name, values in names.items():
            taken = set(values) & set(label.values) or (not values and len(names) == 1)
            keys = structure_key(name), structure_key(label.name)
            if (
                taken
                and is_anatomy(name)
                and keys[0].isdisjoint(keys[1])
                and "lesion" not in keys[0] | keys[1]
            ):
                raise MaskError(
                    f"{stored.name}: holds {name} where the label {label.name} should be. If they "
                    "are one structure, pass --ignore-names"
                )


def files_behind(mask: Path) -> list[Path]:
    """A mask's file, and the others on which its reading depends."""
    found = [mask, *filter(None, [probabilities_beside(mask)])]
    with collecting_warnings():
        found += [declared.file for declared in filter(None, [declaration_for(mask)])]
    if mask.name.lower().endswith((".hdr", ".hdr.gz", ".img", ".img.gz", ".mhd", ".nhdr")):
        with suppress(OSError):
            stem = re.sub(r"\.\w+(\.gz)?$", "", mask.name, flags=re.IGNORECASE)
            found += sorted(mask.parent.glob(f"{glob.escape(stem)}.*"))
            with mask.open("rb") as file:
                named = re.search(rb"(?:ElementDataFile *=|data ?file:) *(.+)", file.read(1 << 20))
            found += [mask.parent / os.fsdecode(named[1].strip())] if named else []
    return found
