"""Checking the names of a case's files and segments against the way that it is to be read."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from monai_consema.data.file_structures import BY_VALUE, names_of
from monai_consema.data.labels import Label, name_key
from monai_consema.data.raw_image import RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.dataset.manifest import FileNames, ManifestRow
from monai_consema.dataset.manifest_rows import files_of
from monai_consema.dataset.names.path_words import (
    conflict_between,
    is_anatomy,
    structure_key,
    structure_of,
    without_roles,
    words_in,
)
from monai_consema.dataset.names.vocabulary import ANATOMY
from monai_consema.errors import CaseError, MaskError, warn
from monai_consema.formats import stem_of
from monai_consema.messages import Message
from monai_consema.text import abbreviate


def check_names_agree(row: ManifestRow, plan: ReadPlan) -> ManifestRow:
    """Check that a case's two files do not name different visits, subjects or structures.

    case_7_liver beside case_7_spleen is an error, or a warning if a table lists them so. The row is
    returned as it is.
    """
    pred_files, truth_files = files_of(row.pred), files_of(row.truth)
    if row.file_names == "ignore" or plan.options.ignore_names:
        return row
    if len(pred_files) != 1 or len(truth_files) != 1:
        return row
    pred, truth = pred_files[0], truth_files[0]
    differing = conflict_between(Path(os.path.abspath(pred)), Path(os.path.abspath(truth)))
    if not differing or (differing == "structures" and plan.options.by_value):
        return row
    text = f"{pred} and {truth} name different {differing}"
    if row.file_names == "warn":
        warn(Message(row.id.name, f"{text}, and are paired as they are listed"))
        return row
    remedy = BY_VALUE if differing == "structures" else "rename them"
    raise CaseError(f"{text}. If they belong together, use a pattern or a table, or {remedy}")


def named_after_its_file(image: RawImage, mask: Any, plan: ReadPlan, how: FileNames) -> RawImage:
    """Return the image with the structure that its one file is named after, and that one's label.

    With the labels liver and spleen, case_7_liver.nii is the liver. case_7_kidney.nii is an organ
    of no label, which gets only a warning if a table lists it. ``mask`` is as the row gives it.
    """
    labels = plan.labels
    is_one_file = isinstance(mask, str | os.PathLike)
    if plan.options.by_value or not labels or how == "ignore" or not is_one_file:
        return image
    name = structure_of(Path(mask))
    file_key = structure_key(name) if name else frozenset()
    matching = [label for label in labels if file_key in map(structure_key, label.structure_names)]
    if len(matching) != 1 and (spelled_out := _label_that_ends(Path(mask), labels)):
        return replace(image, structure=(spelled_out.title, spelled_out.name))
    if not name:
        return image

    titles = abbreviate(label.title for label in labels)
    objection = Message(image.name, f"is named after the structure {name}, but is read as {titles}")
    related = [
        part for label in labels for part in label.structure_names if file_key & structure_key(part)
    ]
    is_another_part = related and all(_are_qualified_differently(name, part) for part in related)
    labels_are_organs = all(
        is_anatomy(label.title) and "lesion" not in structure_key(label.title) for label in labels
    )
    is_another_organ = labels_are_organs and is_anatomy(name) and not related
    if how == "refuse" and (is_another_organ or (len(matching) > 1 and is_another_part)):
        return replace(image, structure=(name, None))
    if (is_another_organ or is_another_part) and not names_of(image):
        warn(objection)
    if len(matching) == 1:
        return replace(image, structure=(name, matching[0].name))
    return image


def _label_that_ends(path: Path, labels: Sequence[Label]) -> Label | None:
    """Return the one of several labels whose name ends a file's name, after that of its case.

    n1_Parotid_R.nii and n1_r_parotid_pred.nii both give Parotid_R. The longest such name counts.
    """
    if len(labels) == 1:
        return None
    words = words_in(without_roles(stem_of(path.name)))
    for start in range(1, len(words)):
        ending = sorted(words[start:])
        # A bare number is the case's, even if a label has it as its name.
        if "".join(ending).isdecimal():
            break
        found = [
            label
            for label in labels
            if any(sorted(words_in(n)) == ending for n in label.structure_names)
        ]
        if found:
            return found[0] if len(found) == 1 else None
    return None


def _are_qualified_differently(name: str, other: str) -> bool:
    """Return whether each name has a word beside the organ's that the other lacks.

    Parotid_L and Parotid_R are, and "left kidney" and "kidneys" are not.
    """
    words, other_words = (set(words_in(text)) - ANATOMY for text in (name, other))
    return bool(words - other_words and other_words - words)


def check_organs(image: RawImage, plan: ReadPlan, how: FileNames) -> None:
    """Check that no calibrated label, matched by its value, takes a segment of another organ.

    The label liver = 1 must not take a segment "spleen" of the value 1.
    """
    if plan.options.by_value or not plan.calibrated:
        return
    only_warn = how == "warn" and image.in_memory
    segments = names_of(image) or {}
    for label in plan.labels or ():
        is_matched_by_name = label.segments or name_key(label.name) in map(name_key, segments)
        if is_matched_by_name or not is_anatomy(label.name):
            continue
        for name, values in segments.items():
            # A segment without values is a part of its own, and is taken if it is the only one.
            is_taken = set(values) & set(label.values) or (not values and len(segments) == 1)
            if is_taken and _is_another_organ(name, label.name):
                problem = Message(
                    image.name,
                    f"holds {name} where the label {label.name} should be. If they "
                    f"are one structure, {BY_VALUE}",
                )
                if not only_warn:
                    raise MaskError(problem)
                warn(problem)


def _is_another_organ(name: str, organ: str) -> bool:
    """Return whether a name is other anatomy than the organ's. Neither may be a lesion."""
    key, organ_key = structure_key(name), structure_key(organ)
    return is_anatomy(name) and key.isdisjoint(organ_key) and "lesion" not in key | organ_key
