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
from monai_consema.formats.nnunet import Declaration, dataset_json_for, reorients
from monai_consema.formats.npz import holds_probabilities
from monai_consema.messages import Message
from monai_consema.morphology.boxes import Array
from monai_consema.text import abbreviate

_RAS = orientations.axcodes2ornt("RAS")
_KEEP = "Keep nnU-Net's plans.json and dataset.json beside it"


def probabilities_beside(mask: Path) -> Path | None:
    """Return the .npz file that has a mask's stem and folder, or None."""
    beside = mask.parent / f"{stem_of(mask.name)}.npz"
    return beside if beside != mask and os.path.isfile(beside) else None


def with_probabilities(
    prediction: RawImage, path: Path, plan: ReadPlan, *, wanted: bool
) -> RawImage:
    """Return a prediction as nnU-Net's probabilities, with its channels explained, if it has any.

    They are the prediction itself if that is an .npz file. Otherwise, if ``wanted``, they are those
    that lie beside it.
    """
    beside = probabilities_beside(path) if wanted else None
    if not beside and not holds_probabilities(path):
        return prediction
    declared = dataset_json_for(path)
    regions = declared if declared and declared.has_regions else None
    if beside:
        probabilities = read_file(beside)
        if not holds_probabilities(beside):
            raise MaskError(
                Message(beside, "holds no array named 'probabilities', as nnU-Net 2 saves them")
            )
        prediction = _on_grid_of_mask(probabilities, prediction, path, regions)
    if regions and plan.options.channels != "per_label":
        names = _channels_of_labels(prediction, regions, plan)
        return replace(prediction, encoding=Encoding(layout="no_background"), names=names)
    if (
        beside
        and not plan.options.channels
        and plan.layout_for(len(prediction.data)) == "no_background"
    ):
        raise MaskError(
            Message(prediction.name, f"does not say which region each channel is. {_KEEP}")
        )
    return prediction


def check_orientation(preds: Sequence[Path], truth: RawImage) -> None:
    """Check that probabilities without masks were not turned to RAS, away from the ground truth.

    On their own, they do not say how their scan lies.
    """
    npz_files = [path for path in preds if holds_probabilities(path)]
    if npz_files and _turn_from_ras(truth) is not None and reorients(npz_files[0]):
        raise GridError(
            Message(
                npz_files[0],
                f"nnU-Net has turned it to RAS, and {truth.name} lies otherwise. Pass the "
                "masks that were saved beside it, with --threshold",
            )
        )


def _turn_from_ras(mask: RawImage) -> Array | None:
    """Return nibabel's transform from RAS to a 3D volume's orientation, or None if none is due."""
    if mask.kind != "volume" or len(mask.shape) != 3:
        return None
    orientation = orientations.io_orientation(usable_affine(mask))
    if np.array_equal(orientation, _RAS):
        return None
    return np.asarray(orientations.ornt_transform(_RAS, orientation))


def _on_grid_of_mask(
    probabilities: RawImage, mask: RawImage, path: Path, regions: Declaration | None
) -> RawImage:
    """Return the probabilities in the axis order of their mask, and with its geometry.

    The mask has to bear that order out: the two must agree.
    """
    data, turn = probabilities.data, _turn_from_ras(mask)
    turned = turn is not None and reorients(path)
    if mask.kind == "picture":
        data = np.moveaxis(spatial(data).T, -1, 0)
    elif turned and turn is not None:
        data = np.moveaxis(orientations.apply_orientation(np.moveaxis(data, 0, -1), turn), -1, 0)
    fits = spatial(data).shape[1:] == spatial(mask.data).shape[1:]
    if fits:
        data = data.reshape((len(data), *mask.shape))
    if not fits or not _agree(data, mask.data[0], regions):
        raise GridError(
            Message(
                probabilities.name,
                f"does not match {mask.name} when it is read as (channels, z, y, x). Was "
                f"it saved by another run, or reoriented? {_KEEP}",
            )
        )
    if turned is None and not mask.data.any():
        warn(
            Message(
                probabilities.name,
                f"its empty mask cannot show whether it was saved reoriented. {_KEEP}",
            )
        )
    return replace(
        mask, name=probabilities.name, data=data, encoding=Encoding(layout="background_first")
    )


def _agree(probabilities: Array, mask: Array, regions: Declaration | None) -> bool:
    """Return whether the probabilities predict at least 98% of the mask's foreground as it is.

    Only the foreground is compared: postprocessing may have removed small parts from the mask,
    but it adds none. So a mask of 100 voxels agrees if 98 of them are predicted, among any others.
    """
    foreground = mask != 0
    values, channels = mask[foreground], probabilities[:, foreground]
    if regions is None:
        predicted = channels.argmax(axis=0)
        by_value = len(probabilities) > 2
    else:
        predicted = np.zeros(len(values), int)
        class_order = regions.class_order or [1] * len(channels)
        for channel, value in zip(channels, class_order, strict=False):
            predicted[channel > 0.5] = value
        by_value = bool(regions.class_order)
    agreeing = predicted == values if by_value else predicted > 0
    return bool(agreeing.sum() >= 0.98 * len(values))


def _channels_of_labels(probabilities: RawImage, declared: Declaration, plan: ReadPlan) -> Names:
    """Return the channels, counted from 1, of each region and of each label that is asked for.

    A channel is a region, and not the value of its number. A label that is no region by name gets
    all regions that lie inside it, which must make up its values exactly.
    """
    regions = {name: set(values) for name, values in declared.names.items() if any(values)}
    if len(regions) != len(probabilities.data):
        raise MaskError(
            Message(
                probabilities.name,
                f"has {len(probabilities.data)} channels, but {declared.file} declares "
                f"{len(regions)} regions",
            )
        )
    names: dict[str, tuple[int, ...]] = {
        name: (channel,) for channel, name in enumerate(regions, start=1)
    }
    known = set(map(name_key, names))
    listed = abbreviate(
        f"{name} ({'+'.join(map(str, sorted(region_values)))})"
        for name, region_values in regions.items()
    )
    if plan.options.by_value or plan.labels is None:
        raise MaskError(
            Message(
                probabilities.name,
                f"its channels are the regions {listed}, which have no one value. Name "
                "them with --labels, and without --by-value",
            )
        )
    for label in plan.labels:
        if set(map(name_key, label.structure_names)) <= known:
            continue
        inside = [
            name for name, region_values in regions.items() if region_values <= set(label.values)
        ]
        if not inside or set().union(*(regions[name] for name in inside)) != set(label.values):
            raise MaskError(
                Message(
                    probabilities.name,
                    f"its channels are the regions {listed}, so it holds no probability "
                    f"for the label {label.name}. Name regions with --labels, or use the masks "
                    "alone",
                )
            )
        channels = tuple(names[name][0] for name in inside)
        names |= dict.fromkeys(label.structure_names, channels)
    return names
