"""What nnU-Net and the Decathlon keep beside a label map: dataset.json, and probabilities."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from monai_consema.errors import GridError, SettingsError, some, warn
from monai_consema.io.formats import read_file, stem_of
from monai_consema.masks.label_matching import stated_names
from monai_consema.masks.labels import folded
from monai_consema.masks.reading import Reading
from monai_consema.masks.stored import Encoding, Stored, spatial
from monai_consema.morphology.patch import Patch


@dataclass(frozen=True)
class Declaration:
    file: Path
    #: A region has several values.
    names: dict[str, tuple[int, ...]]
    ignore: tuple[int, ...]
    background: int | None

    @property
    def has_regions(self) -> bool:
        return any(len(values) > 1 for values in self.names.values())


def declaration_for(mask: Path) -> Declaration | None:
    folder = Path(os.path.abspath(mask)).parent
    # nnU-Net keeps a fold's predictions in fold_N/validation, under the model's dataset.json.
    for above in [folder, *folder.parents][: 3 if folder.name == "validation" else 2]:
        with suppress(OSError):
            status = (above / "dataset.json").stat()
            found = _read(above / "dataset.json", status.st_mtime_ns, status.st_size)
            if isinstance(found, str):
                warn(found)
            return None if isinstance(found, str) else found
    return None


@lru_cache(maxsize=16)
def _read(file: Path, *_version: int) -> Declaration | str | None:
    """The declaration, or why it cannot be used."""
    try:
        document = json.loads(file.read_bytes())
        labels = document.get("labels") if isinstance(document, dict) else None
        if not isinstance(labels, dict):
            return None
        by_value = all(re.fullmatch(r"-?\d+", key) for key in labels)
        pairs = (
            [(str(name), value) for value, name in labels.items()] if by_value else labels.items()
        )
        names = {
            name.strip(): tuple(sorted(int(v) for v in np.ravel(values))) for name, values in pairs
        }
    except (ValueError, OverflowError, TypeError, RecursionError) as error:
        return f"{file}: cannot be read, so any names or ignore label in it are not used: {error}"
    special = {
        key: names.pop(name)
        for name in list(names)
        if (key := folded(name)) in ("background", "ignore")
    }
    background = special.get("background", (0,))[0]
    return Declaration(file, names, special.get("ignore", ()), background or None)


def with_declared_names(stored: Stored, path: Path) -> Stored:
    declared = declaration_for(path)
    named = (stored.names and stored.kind != "picture") or stored.parts or stored.colour
    if declared and not named and (len(stored.data) == 1 or not declared.has_regions):
        return replace(stored, names=stated_names(declared.names or None))
    return stored


def with_declared_values(reading: Reading, masks: Iterable[Path]) -> tuple[Reading, list[str]]:
    """What a dataset.json states holds unless the user states otherwise. Also gives notes."""
    declared = [*filter(None, map(declaration_for, {p.parent: p for p in masks}.values()))]
    wanted = {value for label in reading.labels or () for value in label.values}
    notes = []
    for option in ("ignore", "background"):
        stated = {getattr(own, option): own.file for own in declared if getattr(own, option)}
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


def probabilities_beside(mask: Path) -> Path | None:
    beside = mask.parent / f"{stem_of(mask.name)}.npz"
    return beside if beside != mask and os.path.isfile(beside) else None


def with_probabilities(mask: Stored, path: Path) -> Stored:
    """Any that lie beside a mask, on its grid. It has to bear their axis order out."""
    if not (beside := probabilities_beside(path)):
        return mask
    soft, declared = read_file(beside), declaration_for(path)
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
