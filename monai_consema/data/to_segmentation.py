"""Turning a raw image, with its parts, names and ignored voxels, into a segmentation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from monai_consema.data.alignment import align
from monai_consema.data.file_structures import BY_VALUE
from monai_consema.data.instance_reading import read_instances
from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import Part, RawImage, spatial
from monai_consema.data.read_options import ReadOptions, ReadPlan
from monai_consema.data.segmentation import LabelMap, Segmentation, Segments
from monai_consema.data.voxel_interpretation import interpret, split_ignored
from monai_consema.errors import GridError, MaskError, error_context, warn
from monai_consema.messages import Message
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.text import abbreviate


def to_segmentation(image: RawImage, plan: ReadPlan, *, is_truth: bool) -> Segmentation:
    """Return the segmentation that an image holds. Any error names the image."""
    if plan.instances:
        return read_instances(image)
    with error_context(image.name):
        _warn_of_lacking_rois(image, plan, is_truth)
        if image.parts:
            if plan.needs_probabilities and not is_truth:
                raise MaskError(
                    "has a file, layer or segment for each structure, which are read as masks, but "
                    "this family needs probabilities. Save those as the channels of one file"
                )
            return Segments(spatial(image.data).shape[1:], _masks_of_parts(image, plan, is_truth))

        segmentation = interpret(spatial(image.data), plan, image.encoding, is_truth=is_truth)
        is_soft_truth = is_truth and segmentation.is_soft and segmentation.layout is None
        if is_soft_truth and segmentation.foreground().is_empty:
            warn(
                Message(
                    image.name,
                    "none of its values reaches the threshold, so it counts as a truth "
                    "without the structure",
                )
            )
        if image.kind == "picture" or not plan.options.by_value:
            segmentation.names = image.names
        if image.structure and _is_one_unnamed_structure(segmentation):
            name, segmentation.sole_label = image.structure
            if segmentation.sole_label is None:
                labels = abbreviate(label.title for label in plan.labels or ())
                raise MaskError(
                    f"is named after the structure {name}, but the labels are {labels}. If its "
                    f"name says nothing of what it holds, use a pattern, or {BY_VALUE}"
                )
    return segmentation


def _is_one_unnamed_structure(segmentation: Segmentation) -> bool:
    """Return whether this is a label map of one value, which only its file's name can identify."""
    return (
        isinstance(segmentation, LabelMap)
        and not segmentation.names
        and len(segmentation.values) == 1
    )


def _masks_of_parts(
    image: RawImage, plan: ReadPlan, is_truth: bool
) -> Iterator[tuple[str | None, CroppedMask]]:
    """Yield the name and the mask of each structure, with only one part in memory at a time.

    A part that no label needs is not read, and its masks are empty.
    """
    only, asked_for = plan.only_structures, _names_asked_for(image, plan)
    for part in image.parts:
        keys = set(map(name_key, part.names))
        is_skipped = only and keys and only.isdisjoint(keys)
        if is_skipped or (part.on_request and asked_for.isdisjoint(keys)):
            for name in part.names:
                yield name, CroppedMask.empty(spatial(image.data).shape[1:])
        else:
            yield from _masks_in(part, image, plan, is_truth)


def _masks_in(
    part: Part, image: RawImage, plan: ReadPlan, is_truth: bool
) -> Iterator[tuple[str | None, CroppedMask]]:
    """Yield the name and the mask of each structure in a part of ``image``, on the image's grid."""
    part_image = part.read()
    grid_options = ReadOptions(trust_grid=plan.options.trust_grid)
    grid_transform = align(image, part_image, grid_options, "part").grid_transform
    if grid_transform.reaches_outside(part_image.shape):
        raise GridError(f"{part_image.name} reaches beyond the grid of the case's other files")
    if part_image.mask is not None:
        for name in part.names:
            yield name, grid_transform.apply_to_mask(part_image.mask)
        return

    part_plan = ReadPlan(ReadOptions(threshold=plan.threshold, background=plan.background))
    segmentation = to_segmentation(part_image, part_plan, is_truth=is_truth)
    if None in part.names.values() and len(segmentation.values) > 1:
        raise MaskError(
            f"{part_image.name} is named as one structure, but holds the values "
            f"{abbreviate(segmentation.values)}"
        )

    if not part.names:
        yield None, grid_transform.apply_to_mask(segmentation.foreground())
    for name, value in part.names.items():
        if value is None:
            yield name, grid_transform.apply_to_mask(segmentation.foreground())
        else:
            yield name, grid_transform.apply_to_mask(segmentation.mask(Label.of(value)))


def _warn_of_lacking_rois(image: RawImage, plan: ReadPlan, is_truth: bool) -> None:
    """Warn of wanted ROIs that enclose nothing, and of labels that a prediction may misspell."""
    wanted = plan.structures
    if unfilled := [name for name in image.unfilled if name_key(name) in wanted]:
        warn(
            Message(
                image.name,
                f"has only points or open contours for {abbreviate(unfilled)}, so no voxels",
            )
        )
    names = {}
    for part in image.parts:
        if part.on_request:
            names.update({name_key(name): name for name in part.names})
    unused = [name for key, name in names.items() if key not in wanted]
    if is_truth or not unused:
        return
    for label in plan.labels or ():
        if label.segments and names.keys().isdisjoint(map(name_key, label.segments)):
            warn(
                Message(
                    image.name,
                    f"has no ROI for the label {label.name}. Is it spelled otherwise? "
                    f"Passed over: {abbreviate(unused)}",
                )
            )


def _names_asked_for(image: RawImage, plan: ReadPlan) -> set[str]:
    """Return the keys of the names that a label needs, or that are to be ignored.

    Without labels, all are needed. A label that has only a number takes an image's only structure.
    """
    by_number = len(image.parts) == 1 and not all(label.segments for label in plan.labels or ())
    if plan.labels is None or by_number:
        return {name_key(name) for part in image.parts for name in part.names}
    return plan.structures.union(map(name_key, plan.ignored_segments))


def without_ignored_values(truth: RawImage, plan: ReadPlan) -> tuple[RawImage, CroppedMask | None]:
    """Return the ground truth with its ignored values as background, and the mask of those.

    The mask is None if no values are ignored, or if the ground truth is stored in parts.
    """
    if not plan.ignore:
        return truth, None
    wanted = {name_key(name) for label in plan.labels or () for name in label.segments}
    names = {} if plan.options.by_value else truth.names or {}
    with error_context(truth.name):
        for name, values in names.items():
            if name_key(name) in wanted and set(values) & set(plan.ignore):
                raise MaskError(
                    f"gives {name} a value that is to be ignored. Name what is: --ignore NAME"
                )
        if truth.parts:
            return truth, None
        data, ignored = split_ignored(spatial(truth.data), plan)
    return replace(truth, data=data.reshape(truth.data.shape)), ignored


def has_classes(image: RawImage) -> bool:
    """Return whether a palette shows the image's values to be classes, so that 255 is not white."""
    return image.encoding is not None and image.encoding.classes


def check_numbering(pred: Segmentation, other: Segmentation, plan: ReadPlan, role: str) -> None:
    """Refuse masks that give one name different values, where labels go by value.

    Files are matched by name before they are read, but tensors cannot be.
    """
    if any(label.segments for label in plan.labels or ()) or not isinstance(pred, LabelMap):
        return
    other_values = {name_key(name): values for name, values in (other.names or {}).items()}
    for name, values in (pred.names or {}).items():
        is_colour = name.startswith("#")
        if not is_colour and other_values.get(name_key(name), values) != values:
            raise MaskError(
                f"prediction and {role} give {name} different values. Name the labels (labels=), "
                "or pass a list of the files' paths, so that they are matched by name"
            )
