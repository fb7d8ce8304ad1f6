"""A first look at the headers of all cases, to settle what their values mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from monai_consema.conformal.case_id import CaseId
from monai_consema.errors import ConsemaError, SettingsError, collecting_warnings, named, some
from monai_consema.io.cases.loading import open_mask, open_prediction
from monai_consema.io.cases.table import CaseRow, StructureFiles, paths_of
from monai_consema.io.finding.path_words import structure_of
from monai_consema.io.formats.dicom.planes import is_segmentation
from monai_consema.io.formats.nnunet import declaration_for
from monai_consema.masks.label_matching import NamedSide, check_spellings, names_of, settle_labels
from monai_consema.masks.labels import name_key
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Stored


@dataclass(frozen=True)
class Survey:
    #: With a structure's name for its label, where only one side has files that name it.
    cases: list[CaseRow]
    reading: Reading
    #: The prediction's and the truth's header, for each case whose files could be opened.
    headers: dict[CaseId, tuple[Stored | None, ...]]
    problems: list[str]
    notes: list[str]


def survey(cases: Sequence[CaseRow], reading: Reading) -> Survey:
    headers, problems, settled = {}, [], []
    namings: tuple[list[NamedSide], list[NamedSide]] = [], []
    for case in cases:
        try:
            # Reading the case in full will warn of the same things.
            with collecting_warnings():
                case, sides = _look_at(case)
                members = [
                    open_mask(member, "", voxels=False)
                    for member in case.members
                    if paths_of(member)
                ]
        except ConsemaError as error:
            problems.append(named(str(error), case.id.name))
        else:
            headers[case.id] = tuple(side and side.without_voxels() for side in sides)
            for side, source, listed in zip(sides, (case.pred, case.truth), namings, strict=True):
                if source is not None:
                    listed.append(
                        NamedSide(
                            side.name if side else case.id.name, names_of(side) if side else None
                        )
                    )
            namings[0].extend(NamedSide(side.name, names_of(side)) for side in members)
        settled.append(case)
    reading, notes = _with_declarations(reading, cases)
    if not reading.calibrated:
        reading = replace(
            settle_labels(reading, *namings), sole_title=_sole_structure(cases, reading)
        )
    elif not reading.ignore_names:
        check_spellings(reading, *namings)
    return Survey(settled, reading, headers, problems, notes)


def _look_at(case: CaseRow) -> tuple[CaseRow, list[Stored | None]]:
    sources = [case.pred, case.truth]
    if any(map(is_segmentation, paths_of(case.pred))):
        pred: Stored | None = open_prediction(case.pred, Reading(), case.image)
    else:
        pred = open_mask(case.pred, "", voxels=False) if paths_of(case.pred) else None
    sides = [
        pred,
        open_mask(case.truth, "", voxels=False, grid=pred) if paths_of(case.truth) else None,
    ]
    for own, other in ((0, 1), (1, 0)):
        mine, theirs = sides[own], sides[other]
        if mine and theirs and not names_of(mine) and not mine.parts:
            name = structure_of(Path(sources[own]))
            if name and name_key(name) in map(name_key, names_of(theirs) or ()):
                sources[own] = StructureFiles(((name, Path(sources[own])),))
                sides[own] = open_mask(sources[own], "")
    return replace(case, pred=sources[0], truth=sources[1]), sides


def _sole_structure(cases: Sequence[CaseRow], reading: Reading) -> str | None:
    """The structure that every truth's file is named after, or every prediction's."""
    for side in ([case.truth for case in cases], [case.pred for case in cases]):
        names = {
            structure_of(paths[0]) if len(paths) == 1 else None for paths in map(paths_of, side)
        }
        if len(names) == 1 and None not in names and not reading.ignore_names:
            return names.pop()
    return None


def _with_declarations(reading: Reading, cases: Sequence[CaseRow]) -> tuple[Reading, list[str]]:
    """What a dataset.json states holds unless the user states otherwise."""
    folders = {
        path.parent: path
        for case in cases
        for side in (case.truth, case.pred)
        for path in paths_of(side)[:1]
    }
    declared = [found for path in folders.values() if (found := declaration_for(path))]
    wanted = {value for label in reading.labels or () for value in label.values}
    notes = []
    for option in ("ignore", "background"):
        stated = {
            getattr(found, option): found.file for found in declared if getattr(found, option)
        }
        if getattr(reading, option) not in (None, ()) or not stated:
            continue
        if len(stated) > 1:
            raise SettingsError(
                f"{some(stated.values())} declare different values to {option}: pass --{option}"
            )
        ((value, file),) = stated.items()
        if wanted.isdisjoint(np.ravel(value).tolist()):
            reading = replace(reading, **{option: value})
            notes.append(f"{file} declares --{option} {' '.join(map(str, np.ravel(value)))}.")
    return reading, notes
