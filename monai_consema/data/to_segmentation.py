"""One stored side of a case, with its parts, names and ignored voxels, as a segmentation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from monai_consema.data.alignment import align
from monai_consema.data.label_matching import BY_VALUE
from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import Part, RawImage, spatial
from monai_consema.data.read_options import Reading
from monai_consema.data.segmentation import LabelMap, Segmentation, Segments
from monai_consema.data.voxel_interpretation import interpret, split_ignored
from monai_consema.errors import GridError, MaskError, error_context, warn
from monai_consema.morphology.boxes import bbox_union, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate


def to_segmentation(stored: RawImage, reading: Reading, *, is_truth: bool) -> Segmentation:
    with error_context(stored.name):
        _warn_of_lacking_rois(stored, reading, is_truth)
        if stored.parts:
            if reading.needs_probabilities and not is_truth:
                raise MaskError(
                    "has a file, layer or segment for each structure, which are read as masks, but "
                    "this family needs probabilities. Save those as the channels of one file"
                )
            masks = (
                found
                for part in stored.parts
                for found in _masks_in(part, stored, reading, is_truth)
            )
            return Segments(spatial(stored.data).shape[1:], masks)
        side = interpret(spatial(stored.data), reading, stored.encoding, is_truth=is_truth)
        if is_truth and side.is_soft and side.layout is None and side.foreground().is_empty:
            warn(
                f"{stored.name}: none of its values reaches the threshold, so it counts as a truth "
                "without the structure"
            )
        side.names = None if reading.by_value and stored.kind != "picture" else stored.names
        if (
            stored.structure
            and not side.names
            and isinstance(side, LabelMap)
            and len(side.values) == 1
        ):
            name, side.sole_label = stored.structure
            if side.sole_label is None:
                labels = abbreviate(label.title for label in reading.labels or ())
                raise MaskError(
                    f"is named after the structure {name}, but the labels are {labels}. If its "
                    f"name says nothing of what it holds, use a pattern, or {BY_VALUE}"
                )
    return side


def _masks_in(
    part: Part, whole_side: RawImage, reading: Reading, is_truth: bool
) -> Iterator[tuple[str | None, CroppedMask]]:
    only = reading.only_structures
    is_spared = only and part.names and only.isdisjoint(map(name_key, part.names))
    if is_spared or (part.on_request and not _is_asked_for(part, whole_side, reading)):
        yield from (
            (name, CroppedMask.empty(spatial(whole_side.data).shape[1:])) for name in part.names
        )
        return
    stored = part.read()
    plain = Reading(threshold=reading.threshold, background=reading.background)
    side = to_segmentation(stored, plain, is_truth=is_truth)
    grid_transform = align(
        whole_side, stored, replace(plain, trust_grid=reading.trust_grid), "part"
    ).grid_transform
    if bbox_union(
        whole_box(grid_transform.shape), grid_transform.box_of(stored.shape)
    ) != whole_box(grid_transform.shape):
        raise GridError(f"{stored.name} reaches beyond the grid of the case's other files")
    if None in part.names.values() and len(side.values) > 1:
        raise MaskError(
            f"{stored.name} is named as one structure, but holds the values "
            f"{abbreviate(side.values)}"
        )
    names: Mapping[Any, int | None] = part.names or {None: None}
    for name, value in names.items():
        yield (
            name,
            grid_transform.patch(
                side.foreground() if value is None else side.mask(Label.of(value))
            ),
        )


def _warn_of_lacking_rois(stored: RawImage, reading: Reading, is_truth: bool) -> None:
    if unfilled := [name for name in stored.unfilled if name_key(name) in reading.structures]:
        warn(
            f"{stored.name}: has only points or open contours for {abbreviate(unfilled)}, so no "
            "voxels"
        )
    names = {name_key(n): n for part in stored.parts if part.on_request for n in part.names}
    unused = [name for key, name in names.items() if key not in reading.structures]
    for label in reading.labels or () if unused and not is_truth else ():
        if label.segments and names.keys().isdisjoint(map(name_key, label.segments)):
            warn(
                f"{stored.name}: has no ROI for the label {label.name}. Is it spelled otherwise? "
                f"Passed over: {abbreviate(unused)}"
            )


def _is_asked_for(part: Part, side: RawImage, reading: Reading) -> bool:
    """A label that has only a number takes a side's only structure."""
    if reading.labels is None:
        return True
    wanted = reading.structures.union(map(name_key, reading.ignored_segments))
    by_number = len(side.parts) == 1 and not all(label.segments for label in reading.labels)
    return by_number or not wanted.isdisjoint(map(name_key, part.names))


def without_ignored_values(
    truth: RawImage, reading: Reading
) -> tuple[RawImage, CroppedMask | None]:
    if not reading.ignore:
        return truth, None
    wanted = {name_key(name) for label in reading.labels or () for name in label.segments}
    names = {} if reading.by_value else truth.names or {}
    hit = [
        name
        for name, own in names.items()
        if name_key(name) in wanted and set(own) & set(reading.ignore)
    ]
    with error_context(truth.name):
        if hit:
            raise MaskError(
                f"gives {hit[0]} a value that is to be ignored. Name what is: --ignore NAME"
            )
        if truth.parts:
            return truth, None
        data, ignored = split_ignored(spatial(truth.data), reading)
    return replace(truth, data=data.reshape(truth.data.shape)), ignored


def has_classes(stored: RawImage) -> bool:
    return stored.encoding is not None and stored.encoding.classes


def check_numbering(pred: Segmentation, other: Segmentation, reading: Reading, role: str) -> None:
    """Files are matched by name before they are read, but tensors cannot be."""
    if any(label.segments for label in reading.labels or ()):
        return
    theirs = {name_key(name): values for name, values in (other.names or {}).items()}
    for name, values in (pred.names or {}).items():
        if (
            isinstance(pred, LabelMap)
            and name[:1] != "#"
            and theirs.get(name_key(name), values) != values
        ):
            raise MaskError(
                f"prediction and {role} give {name} different values. Name the labels (labels=), "
                "or pass a list of the files' paths, so that they are matched by name"
            )
