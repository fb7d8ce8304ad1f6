"""One stored side of a case, with its parts, names and ignored voxels, as a segmentation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from monai_consema.data.alignment import align
from monai_consema.data.label_matching import BY_VALUE
from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import Part, RawImage, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.segmentation import LabelMap, Segmentation, Segments
from monai_consema.data.voxel_interpretation import interpret, split_ignored
from monai_consema.errors import GridError, MaskError, error_context, warn
from monai_consema.messages import Message
from monai_consema.morphology.boxes import bbox_union, whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate


def to_segmentation(stored: RawImage, plan: ReadPlan, *, is_truth: bool) -> Segmentation:
    with error_context(stored.name):
        _warn_of_lacking_rois(stored, plan, is_truth)
        if stored.parts:
            if plan.needs_probabilities and not is_truth:
                raise MaskError(
                    "has a file, layer or segment for each structure, which are read as masks, but "
                    "this family needs probabilities. Save those as the channels of one file"
                )
            masks = (
                found for part in stored.parts for found in _masks_in(part, stored, plan, is_truth)
            )
            return Segments(spatial(stored.data).shape[1:], masks)
        side = interpret(spatial(stored.data), plan, stored.encoding, is_truth=is_truth)
        if is_truth and side.is_soft and side.layout is None and side.foreground().is_empty:
            warn(
                Message(
                    stored.name,
                    "none of its values reaches the threshold, so it counts as a truth "
                    "without the structure",
                )
            )
        side.names = None if plan.options.by_value and stored.kind != "picture" else stored.names
        if (
            stored.structure
            and not side.names
            and isinstance(side, LabelMap)
            and len(side.values) == 1
        ):
            name, side.sole_label = stored.structure
            if side.sole_label is None:
                labels = abbreviate(label.title for label in plan.labels or ())
                raise MaskError(
                    f"is named after the structure {name}, but the labels are {labels}. If its "
                    f"name says nothing of what it holds, use a pattern, or {BY_VALUE}"
                )
    return side


def _masks_in(
    part: Part, whole_side: RawImage, plan: ReadPlan, is_truth: bool
) -> Iterator[tuple[str | None, CroppedMask]]:
    only = plan.only_structures
    is_spared = only and part.names and only.isdisjoint(map(name_key, part.names))
    if is_spared or (part.on_request and not _is_asked_for(part, whole_side, plan)):
        yield from (
            (name, CroppedMask.empty(spatial(whole_side.data).shape[1:])) for name in part.names
        )
        return
    stored = part.read()
    plain = ReadPlan(ReadOptions(threshold=plan.threshold, background=plan.background))
    side = to_segmentation(stored, plain, is_truth=is_truth)
    grid_transform = align(
        whole_side, stored, ReadOptions(trust_grid=plan.options.trust_grid), "part"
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


def _warn_of_lacking_rois(stored: RawImage, plan: ReadPlan, is_truth: bool) -> None:
    if unfilled := [name for name in stored.unfilled if name_key(name) in plan.structures]:
        warn(
            Message(
                stored.name,
                f"has only points or open contours for {abbreviate(unfilled)}, so no voxels",
            )
        )
    names = {name_key(n): n for part in stored.parts if part.on_request for n in part.names}
    unused = [name for key, name in names.items() if key not in plan.structures]
    for label in plan.labels or () if unused and not is_truth else ():
        if label.segments and names.keys().isdisjoint(map(name_key, label.segments)):
            warn(
                Message(
                    stored.name,
                    f"has no ROI for the label {label.name}. Is it spelled otherwise? "
                    f"Passed over: {abbreviate(unused)}",
                )
            )


def _is_asked_for(part: Part, side: RawImage, plan: ReadPlan) -> bool:
    """A label that has only a number takes a side's only structure."""
    if plan.labels is None:
        return True
    wanted = plan.structures.union(map(name_key, plan.ignored_segments))
    by_number = len(side.parts) == 1 and not all(label.segments for label in plan.labels)
    return by_number or not wanted.isdisjoint(map(name_key, part.names))


def without_ignored_values(truth: RawImage, plan: ReadPlan) -> tuple[RawImage, CroppedMask | None]:
    if not plan.ignore:
        return truth, None
    wanted = {name_key(name) for label in plan.labels or () for name in label.segments}
    names = {} if plan.options.by_value else truth.names or {}
    hit = [
        name
        for name, own in names.items()
        if name_key(name) in wanted and set(own) & set(plan.ignore)
    ]
    with error_context(truth.name):
        if hit:
            raise MaskError(
                f"gives {hit[0]} a value that is to be ignored. Name what is: --ignore NAME"
            )
        if truth.parts:
            return truth, None
        data, ignored = split_ignored(spatial(truth.data), plan)
    return replace(truth, data=data.reshape(truth.data.shape)), ignored


def has_classes(stored: RawImage) -> bool:
    return stored.encoding is not None and stored.encoding.classes


def check_numbering(pred: Segmentation, other: Segmentation, plan: ReadPlan, role: str) -> None:
    """Files are matched by name before they are read, but tensors cannot be."""
    if any(label.segments for label in plan.labels or ()):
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
