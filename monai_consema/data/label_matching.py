"""Which labels there are, where files name their structures.

Names come before numbers. A label keeps its number as its name only where every file gives each
name the same value.
"""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import replace

from monai_consema.data.file_structures import (
    COLOUR,
    FileStructures,
    NamedStructure,
    NamedStructures,
    collect_structures,
    name_keys,
)
from monai_consema.data.label_spellings import check_spellings, warn_of_names_read_as_unions
from monai_consema.data.labels import SYNTAX, Label, file_safe, name_key, parse_labels, union_text
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.truth_labels import TRUTH_LABELS
from monai_consema.errors import SettingsError, error_context, warn
from monai_consema.text import abbreviate

#: What the files call each value. None stands for the value of a binary mask.
Titles = dict[int | None, tuple[str, ...]]


class UnknownValuesError(SettingsError):
    """Some of ``labels`` have only names, but a file has only values."""

    def __init__(self, message: str, labels: Sequence[Label] = ()) -> None:
        super().__init__(message)
        self.labels = labels


def match_labels(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> tuple[ReadPlan, Titles]:
    """Return the plan with labels that mean the same structure in every file, and any titles.

    For example, if every file calls the value 6 "liver", the label stays 6, with the title
    "liver". If the liver is 6 in one file and 1 in another, the label is "liver".
    """
    if _are_plain_colours(preds) and _are_plain_colours(truths):
        preds = truths = ()
    if plan.options.by_value:
        preds = [_without_numbered(pred) for pred in preds]
        truths = [_without_numbered(truth) for truth in truths]
    plan, preds, truths = _without_ignored(plan, preds, truths)
    check_spellings(plan, preds, truths)
    in_all = collect_structures([*preds, *truths])
    warn_of_names_read_as_unions(plan, in_all)
    if plan.labels:
        return _with_completed_labels(plan, preds, truths), {}

    in_preds = collect_structures(preds)
    in_truths = collect_structures(truths)
    if not in_all:
        return plan, {}
    numbered = _are_numbered_alike(in_all, in_preds, in_truths)
    if numbered and all(len(structure.values) == 1 for structure in in_all.values()):
        return plan, _titles(in_preds, in_truths)
    labels = _label_for_each_structure(in_preds, in_truths, numbered)
    unnamed_files = _unnamed_files([*preds, *truths])
    if unnamed_files and not numbered and len(labels) == 1:
        labels = [replace(labels[0], values=(1,))]
    _check_labels_have_values(labels, unnamed_files)
    return plan.with_findings(labels=parse_labels(labels)), {}


def match_new_cases(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> ReadPlan:
    """Check new files' names against a calibration's labels, and match any new ``truth_labels``."""
    if plan.options.by_value:
        truths = [_without_numbered(truth) for truth in truths]
    else:
        check_spellings(plan, preds, truths)
    if plan.options.truth_labels and truths:
        return _with_completed_truth_labels(plan, truths)
    return plan


def _with_completed_labels(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> ReadPlan:
    """Return the plan with the user's labels given both names and values, where the files tell.

    A label that is in ``truth_labels`` is looked up in the predictions alone.
    """
    stated = plan.labels or ()
    listed = {truth_label.name for truth_label in plan.truth_labels}
    of_preds = [label for label in stated if label.name in listed]
    of_both = [label for label in stated if label.name not in listed]
    per_label = plan.options.channels == "per_label"
    completed = {}
    for label in _labels_in_files(of_preds, preds, (), "prediction", per_label=per_label):
        completed[label.name] = label
    for label in _labels_in_files(of_both, preds, truths, "file", per_label=per_label):
        completed[label.name] = label
    labels = parse_labels([completed[label.name] for label in stated])
    return _with_completed_truth_labels(plan.with_findings(labels=labels), truths)


def _with_completed_truth_labels(plan: ReadPlan, truths: Sequence[FileStructures]) -> ReadPlan:
    """Return the plan with both names and values in ``truth_labels``, where the files tell."""
    nameless = [truth_label.nameless() for truth_label in plan.truth_labels]
    with error_context(TRUTH_LABELS):
        completed = _labels_in_files(nameless, (), truths, "ground truth")
    truth_labels = []
    for stated, label in zip(plan.truth_labels, completed, strict=True):
        truth_labels.append(replace(label, name=stated.name))
    return plan.with_findings(truth_labels=tuple(truth_labels))


def _labels_in_files(
    labels: Sequence[Label],
    preds: Sequence[FileStructures],
    truths: Sequence[FileStructures],
    noun: str,
    *,
    per_label: bool = False,
) -> Sequence[Label]:
    """Return the labels with the names and values that they have in these files.

    ``noun`` is what errors call such a file. With ``per_label``, channels stand for the labels in
    their order, so the labels need no values.
    """
    in_all = collect_structures([*preds, *truths])
    _check_segments_exist(labels, in_all, noun)
    if not in_all or per_label:
        return labels
    numbered = _are_numbered_alike(in_all, collect_structures(preds), collect_structures(truths))
    unnamed_files = _unnamed_files([*preds, *truths])
    completed = [_completed(label, in_all, numbered, unnamed_files) for label in labels]
    _check_labels_have_values(completed, unnamed_files)
    return completed


def _unnamed_files(masks: Sequence[FileStructures]) -> list[str]:
    return [mask.file for mask in masks if mask.names is None]


def _check_segments_exist(labels: Sequence[Label], structures: NamedStructures, noun: str) -> None:
    """Refuse a structure that no file names, unless every label has values to fall back on."""
    if all(label.values for label in labels):
        return
    for label in labels:
        for segment in label.segments:
            if name_key(segment) not in structures:
                message = f"no {noun} names a structure {segment!r}: {SYNTAX}."
                if structures:
                    names = [structure.name for structure in structures.values()]
                    message += f" They name {abbreviate(names)}."
                raise SettingsError(message)


def _are_numbered_alike(
    in_all: NamedStructures, in_preds: NamedStructures, in_truths: NamedStructures
) -> bool:
    """Return whether each name has the same values in every file.

    Two names may share their values only if one is the predictions' and one the ground truths'.
    """
    for structure in in_all.values():
        if len(structure.numberings) != 1 or () in structure.numberings:
            return False
    for structures in (in_preds, in_truths):
        distinct = {structure.values for structure in structures.values()}
        if len(distinct) != len(structures):
            return False
    return True


def _label_for_each_structure(
    in_preds: NamedStructures, in_truths: NamedStructures, numbered: bool
) -> list[Label]:
    """Return a label for each structure of the ground truths, or else of the predictions."""
    structures = in_truths or in_preds
    labels = []
    for structure in structures.values():
        values = structure.values if numbered else ()
        labels.append(Label(file_safe(structure.name), values, (structure.name,)))
    only_predicted = [in_preds[key].name for key in in_preds if key not in structures]
    if only_predicted:
        warn(f"these structures are in predictions but in no truth: {abbreviate(only_predicted)}")
    return labels


def _check_labels_have_values(labels: Sequence[Label], unnamed_files: Sequence[str]) -> None:
    """Refuse labels that have only names, as they cannot be found in a file that names nothing."""
    lacking = [label.name for label in labels if not label.values]
    if lacking and unnamed_files:
        raise UnknownValuesError(
            f"{unnamed_files[0]} does not name its structures, so it is not known which of its "
            f"values are {abbreviate(lacking)}. Give each label its value in that file, as "
            "NAME=VALUE in --labels",
            labels,
        )


def _without_numbered(mask: FileStructures) -> FileStructures:
    """Drop a file's names for ``--by-value``, if all have values and they are not colours."""
    if mask.names and all(mask.names.values()) and not COLOUR.fullmatch(min(mask.names)):
        return replace(mask, names=None)
    return mask


def _without_ignored(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> tuple[ReadPlan, Sequence[FileStructures], Sequence[FileStructures]]:
    """Drop the ignored structures from the files' names, so that they become no labels.

    Where one has the same values everywhere, and no other structure has them, the plan that is
    returned ignores those values too.
    """
    in_truths = collect_structures(truths)
    ignored = name_keys(plan.ignored_segments)
    if unknown := ignored - in_truths.keys():
        raise SettingsError(f"no truth names a structure {min(unknown)!r}, so it cannot be ignored")
    if plan.ignore and any(() in structure.numberings for structure in in_truths.values()):
        warn(
            "--ignore gives a value, but some truths only name their structures: give its name too"
        )

    ignored_values: set[int] = set()
    other_values: set[int] = set()
    for key, structure in in_truths.items():
        if key not in ignored:
            other_values.update(*structure.numberings)
        elif len(structure.numberings) == 1:
            ignored_values.update(structure.values)
    ignore = set(plan.ignore) | (ignored_values - other_values)

    def kept(mask: FileStructures) -> FileStructures:
        if not mask.names:
            return mask
        names = {name: mask.names[name] for name in mask.names if name_key(name) not in ignored}
        return replace(mask, names=names)

    return (
        plan.with_findings(ignore=tuple(sorted(ignore))),
        [kept(pred) for pred in preds],
        [kept(truth) for truth in truths],
    )


def _are_plain_colours(masks: Sequence[FileStructures]) -> bool:
    """Return whether the files' only names, if any, are colours that need no matching.

    One colour makes a binary mask, and greys such as #010101 and #020202 make a label map.
    """
    names = {name for mask in masks for name in mask.names or ()}
    if not all(COLOUR.fullmatch(name) for name in names):
        return False
    return len(names) <= 1 or all(name[1:3] == name[3:5] == name[5:7] for name in names)


def _titles(in_preds: NamedStructures, in_truths: NamedStructures) -> Titles:
    """Return the names of each value, the ground truths' first. Warn if a value has several."""
    structures = dict(in_truths)
    for key, structure in in_preds.items():
        structures.setdefault(key, structure)
    titles: Titles = {}
    for structure in structures.values():
        value = structure.values[0]
        titles[value] = (*titles.get(value, ()), structure.name)
    differing = []
    for titled_value, names in titles.items():
        if len(names) > 1:
            differing.append(f"{titled_value} is {' and '.join(names)}")
    if differing:
        warn(
            "truths and predictions give one value different names, and are matched by that "
            f"value: {abbreviate(differing)}"
        )
    return titles


def _completed(
    label: Label, structures: NamedStructures, numbered: bool, unnamed_files: Sequence[str]
) -> Label:
    """Return a label that the user gave by name or by value, with both where the files tell.

    ``numbered`` says that each name has the same values in every file.
    """
    segments = label.segments
    if not segments and name_key(label.name) in structures:
        namesake = structures[name_key(label.name)]
        # "liver=1+2" may widen the files' liver, where 1 and 2 mean the same everywhere.
        if len(label.values) == 1 or not numbered:
            if numbered and namesake.values != label.values and not unnamed_files:
                warn(
                    f"the files give {namesake.name} the value {abbreviate(namesake.values)}; "
                    "using that, by its name"
                )
            segments = (namesake.name,)
    if not segments:
        return _with_segments(label, list(structures.values()), numbered)

    file_values: set[int] = set()
    if numbered:
        for key in name_keys(segments) & structures.keys():
            file_values.update(structures[key].values)
    # The user's values are still needed for any file that names nothing.
    if label.values and (unnamed_files or not file_values):
        return Label(label.name, label.values, segments)
    return Label(label.name, tuple(sorted(file_values)), segments)


def _with_segments(label: Label, structures: Sequence[NamedStructure], numbered: bool) -> Label:
    """Return a label that has only values, with the names of the structures that make it up."""
    if numbered:
        names = []
        named_values: set[int] = set()
        for structure in structures:
            if set(structure.values) <= set(label.values):
                names.append(structure.name)
                named_values.update(structure.values)
        if named_values == set(label.values):
            return replace(label, segments=tuple(names))
        return label
    names = [structure.name for structure in structures]
    if len(names) == 1:
        # As in a binary mask, the only structure is the value 1.
        return replace(label, segments=(names[0],)) if 1 in label.values else label
    raise SettingsError(
        f"the label {label.name} is given by value, but the files' structures "
        f"({abbreviate(names)}) have no values that hold in all of them. Give it by name, such as "
        f"{shlex.quote(union_text(names[:1]))}"
    )
