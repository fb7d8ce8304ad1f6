"""nnU-Net's saved probabilities: which way they lie, and what each channel stands for."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel import orientations

from monai_consema.data.grid import usable_affine
from monai_consema.data.labels import name_key
from monai_consema.data.raw_image import Encoding, Names, RawImage, spatial
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import GridError, MaskError, warn
from monai_consema.formats import read_file, stem_of
from monai_consema.formats.nnunet import Declaration, declaration_for, reorients
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.text import abbreviate

_RAS = orientations.axcodes2ornt("RAS")
_KEEP = "Keep nnU-Net's plans.json and dataset.json beside it"


def probabilities_beside(mask: Path) -> Path | None:
    beside = mask.parent / f"{stem_of(mask.name)}.npz"
    return beside if beside != mask and os.path.isfile(beside) else None


def with_probabilities(stored: RawImage, path: Path, plan: ReadPlan, *, wanted: bool) -> RawImage:
    """The prediction, if it is itself such a file; else, if ``wanted``, any that lie beside it."""
    beside = probabilities_beside(path) if wanted else None
    if not beside and path.suffix.lower() != ".npz":
        return stored
    declared = declaration_for(path)
    regions = declared if declared and declared.has_regions else None
    if beside:
        stored = _on_grid_of_mask(read_file(beside), stored, path, regions)
    if regions and plan.options.channels != "per_label":
        names = _channels_of_labels(stored, regions, plan)
        return replace(stored, encoding=Encoding(layout="no_background"), names=names)
    if (
        beside
        and not plan.options.channels
        and plan.layout_for(len(stored.data)) == "no_background"
    ):
        raise MaskError(Message(stored.name, f"does not say which region each channel is. {_KEEP}"))
    return stored


def check_orientation(preds: Sequence[Path], truth: RawImage) -> None:
    """Probabilities on their own do not say how their scan lies."""
    bare = [path for path in preds if path.suffix.lower() == ".npz"]
    if bare and _turn_from_ras(truth) is not None and reorients(bare[0]):
        raise GridError(
            Message(
                bare[0],
                f"nnU-Net has turned it to RAS, and {truth.name} lies otherwise. Pass the "
                "masks that were saved beside it, with --threshold",
            )
        )


def _turn_from_ras(mask: RawImage) -> Array | None:
    if mask.kind != "volume" or len(mask.shape) != 3:
        return None
    own = orientations.io_orientation(usable_affine(mask))
    return None if np.array_equal(own, _RAS) else np.asarray(orientations.ornt_transform(_RAS, own))


def _on_grid_of_mask(
    soft: RawImage, mask: RawImage, path: Path, regions: Declaration | None
) -> RawImage:
    """The mask has to bear the axis order out."""
    data, turn = soft.data, _turn_from_ras(mask)
    turned = turn is not None and reorients(path)
    if mask.kind == "picture":
        data = np.moveaxis(spatial(data).T, -1, 0)
    elif turned and turn is not None:
        data = np.moveaxis(orientations.apply_orientation(np.moveaxis(data, 0, -1), turn), -1, 0)
    fits = spatial(data).shape[1:] == spatial(mask.data).shape[1:]
    if not (fits and _agree(data := data.reshape((len(data), *mask.shape)), mask.data[0], regions)):
        raise GridError(
            Message(
                soft.name,
                f"does not match {mask.name} when it is read as (channels, z, y, x). Was "
                f"it saved by another run, or reoriented? {_KEEP}",
            )
        )
    if turned is None and not mask.data.any():
        warn(
            Message(
                soft.name, f"its empty mask cannot show whether it was saved reoriented. {_KEEP}"
            )
        )
    return replace(mask, name=soft.name, data=data, encoding=Encoding(layout="background_first"))


def _agree(soft: Array, mask: Array, regions: Declaration | None) -> bool:
    """Postprocessing may have removed small parts from the mask, but it adds none."""
    inside = mask != 0
    values, there = mask[inside], soft[:, inside]
    if regions is None:
        found = there.argmax(axis=0)
    else:
        found = np.zeros(len(values), int)
        for channel, value in zip(there, regions.class_order or [1] * len(there), strict=False):
            found[channel > 0.5] = value
    by_value = len(soft) > 2 if regions is None else bool(regions.class_order)
    return bool((found == values if by_value else found > 0).sum() >= 0.98 * len(values))


def _channels_of_labels(stored: RawImage, declared: Declaration, plan: ReadPlan) -> Names:
    """A channel is a region, and not the value of its number."""
    regions = {name: set(values) for name, values in declared.names.items() if any(values)}
    if len(regions) != len(stored.data):
        raise MaskError(
            Message(
                stored.name,
                f"has {len(stored.data)} channels, but {declared.file} declares "
                f"{len(regions)} regions",
            )
        )
    names: dict[str, tuple[int, ...]] = {
        name: (channel,) for channel, name in enumerate(regions, start=1)
    }
    known = set(map(name_key, names))
    listed = abbreviate(
        f"{name} ({'+'.join(map(str, sorted(own)))})" for name, own in regions.items()
    )
    if plan.options.by_value or plan.labels is None:
        raise MaskError(
            Message(
                stored.name,
                f"its channels are the regions {listed}, which have no one value. Name "
                "them with --labels, and without --by-value",
            )
        )
    for label in plan.labels:
        if set(map(name_key, label.segments or [label.name])) <= known:
            continue
        inside = [name for name, own in regions.items() if own <= set(label.values)]
        if not inside or set().union(*(regions[name] for name in inside)) != set(label.values):
            raise MaskError(
                Message(
                    stored.name,
                    f"its channels are the regions {listed}, so it holds no probability "
                    f"for the label {label.name}. Name regions with --labels, or use the masks "
                    "alone",
                )
            )
        channels = tuple(names[name][0] for name in inside)
        names |= dict.fromkeys(label.segments or [label.name], channels)
    return names
