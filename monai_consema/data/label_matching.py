"""Which labels there are, where files name their structures.

Names come before numbers. A label keeps its number as its name only where every file gives each
name the same value.
"""

from __future__ import annotations

import itertools
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from monai_consema.data.labels import SYNTAX, Label, file_safe, name_key, parse_labels
from monai_consema.data.raw_image import Names, RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.data.truth_labels import TRUTH_LABELS
from monai_consema.errors import SettingsError, error_context, warn, warn_briefly
from monai_consema.text import abbreviate, pluralize

#: What editors call a structure that nobody has named.
_DEFAULT_NAME = re.compile(r"(segment|label|class|roi|structure)? ?\d*")
_COLOUR = re.compile(r"#[0-9a-f]{6}")
BY_VALUE = "pass --by-value (by_value=True)"

#: What the files call each value. None stands for the value of a binary mask.
Titles = dict[int | None, tuple[str, ...]]


@dataclass(frozen=True)
class FileStructures:
    """The structures that one prediction or ground truth names, with any values that they have."""

    file: str
    names: Names | None


class _Structure(NamedTuple):
    """What a number of files say about one name."""

    #: As the first of them spells it.
    name: str
    #: The values that it has in each file. () stands for a file that gives it none.
    numberings: set[tuple[int, ...]]

    @property
    def values(self) -> tuple[int, ...]:
        """Its values, where all the files agree on them."""
        return min(self.numberings)


#: By ``name_key``.
_Structures = dict[str, _Structure]


def stated_names(names: Names | None) -> Names | None:
    """Return the names, or None if all are an editor's defaults, such as "Segment_1"."""
    if names and all(_DEFAULT_NAME.fullmatch(name_key(name)) for name in names):
        return None
    return names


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
    check_spellings(plan.for_truth(), preds, truths)
    _warn_of_names_read_as_unions(plan, _collect_structures([*preds, *truths]))
    if plan.labels:
        return _with_completed_labels(plan, preds, truths), {}

    in_preds = _collect_structures(preds)
    in_truths = _collect_structures(truths)
    in_all = _collect_structures([*preds, *truths])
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
        check_spellings(plan.for_truth(), preds, truths)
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
    for label in _complete(of_preds, preds, (), "prediction", per_label=per_label):
        completed[label.name] = label
    for label in _complete(of_both, preds, truths, "file", per_label=per_label):
        completed[label.name] = label
    labels = parse_labels([completed[label.name] for label in stated])
    return _with_completed_truth_labels(plan.with_findings(labels=labels), truths)


def _with_completed_truth_labels(plan: ReadPlan, truths: Sequence[FileStructures]) -> ReadPlan:
    """Return the plan with both names and values in ``truth_labels``, where the files tell."""
    nameless = [truth_label.nameless() for truth_label in plan.truth_labels]
    with error_context(TRUTH_LABELS):
        completed = _complete(nameless, (), truths, "ground truth")
    truth_labels = []
    for stated, label in zip(plan.truth_labels, completed, strict=True):
        truth_labels.append(replace(label, name=stated.name))
    return plan.with_findings(truth_labels=tuple(truth_labels))


def _complete(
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
    in_all = _collect_structures([*preds, *truths])
    _check_segments_exist(labels, in_all, noun)
    if not in_all or per_label:
        return labels
    numbered = _are_numbered_alike(in_all, _collect_structures(preds), _collect_structures(truths))
    unnamed_files = _unnamed_files([*preds, *truths])
    completed = [_completed(label, in_all, numbered, unnamed_files) for label in labels]
    _check_labels_have_values(completed, unnamed_files)
    return completed


def _unnamed_files(masks: Sequence[FileStructures]) -> list[str]:
    return [mask.file for mask in masks if mask.names is None]


def _check_segments_exist(labels: Sequence[Label], structures: _Structures, noun: str) -> None:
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


def _are_numbered_alike(in_all: _Structures, in_preds: _Structures, in_truths: _Structures) -> bool:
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
    in_preds: _Structures, in_truths: _Structures, numbered: bool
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
        example = shlex.join(f"{name}={value}" for value, name in enumerate(lacking[:2], start=1))
        raise SettingsError(
            f"{unnamed_files[0]} does not name its structures, so it is not known which of its "
            f"values are {abbreviate(lacking)}. Give each name its value in that file, as in "
            f"--labels {example}"
        )


def _warn_of_names_read_as_unions(plan: ReadPlan, structures: _Structures) -> None:
    """Warn if a label is read as a union, though the files have a structure of that very name.

    Planning systems have names such as Cord+5, which ``--labels`` reads as Cord and the value 5.
    """
    names = [structure.name for structure in structures.values()]
    for label, name in itertools.product([*(plan.labels or ()), *plan.truth_labels], names):
        label_terms = _name_keys(label.segments) | {str(value) for value in label.values}
        name_terms = _name_keys(name.split("+"))
        if "+" in name and name_key(name) not in label_terms and name_terms <= label_terms:
            escaped = shlex.quote(name.replace("+", "\\+"))
            warn(
                f"the files name a structure {name}, but the label {label.name} is read as a union "
                f"of its words. For that structure, write {escaped}"
            )


def _without_numbered(mask: FileStructures) -> FileStructures:
    """Drop a file's names for ``--by-value``, if all have values and they are not colours."""
    if mask.names and all(mask.names.values()) and not _COLOUR.fullmatch(min(mask.names)):
        return replace(mask, names=None)
    return mask


def _without_ignored(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> tuple[ReadPlan, Sequence[FileStructures], Sequence[FileStructures]]:
    """Drop the ignored structures from the files' names, so that they become no labels.

    Where one has the same values everywhere, and no other structure has them, the plan that is
    returned ignores those values too.
    """
    in_truths = _collect_structures(truths)
    ignored = _name_keys(plan.ignored_segments)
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


def check_spellings(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> None:
    """Refuse two names for one value that no file holds together.

    They may be one structure, spelled twice: say, the value 1 is "liver" in some ground truths and
    "Leber" in the others. Matching by name would drop the cases of one spelling without a word.
    """
    labels = plan.labels or ()
    requested = plan.structures
    predicted = _collect_structures(preds).keys()
    keys_by_file = [_name_keys(mask.names or ()) for mask in (*preds, *truths)]

    names_by_values: dict[tuple[int, ...], dict[str, str]] = defaultdict(dict)
    if plan.calibrated:
        for label in labels:
            names_by_values[label.values].update({name_key(name): name for name in label.segments})
    for key, structure in _collect_structures(truths).items():
        for values in structure.numberings - {()}:
            names_by_values[values][key] = structure.name

    for values, names in names_by_values.items():
        for first, second in itertools.combinations(names, 2):
            pair = {first, second}
            ever_together = any(pair <= keys for keys in keys_by_file)
            known_as_two = pair <= requested or pair <= predicted
            matters = (
                not labels or pair & requested or any(label.values == values for label in labels)
            )
            if matters and not ever_together and not known_as_two:
                raise SettingsError(
                    f"the value {abbreviate(values)} is called {names[first]} in some files and "
                    f"{names[second]} in others. If they are one structure, {BY_VALUE}. "
                    "If they are two, calibrate with both names in --labels"
                )
    _report_stand_ins(plan, preds, truths)


def _report_stand_ins(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> None:
    """Warn of a name that occurs only where a wanted one does not, since it may stand for that.

    For example, "GTV" is wanted, and the ground truths that lack it have "GTVp". An editor's
    default name without a value, such as "Segment_1", is refused in that place.
    """
    # Files are numbered, with the ground truths first.
    files_with: dict[str, set[int]] = defaultdict(set)
    for index, mask in enumerate((*truths, *preds)):
        for name in mask.names or ():
            files_with[name_key(name)].add(index)
    # A file that has any of a label's spellings does not lack that label.
    for label in plan.labels or ():
        keys = _name_keys(label.segments)
        files_with_label: set[int] = set()
        for key in keys:
            files_with_label |= files_with[key]
        for key in keys:
            files_with[key] = files_with_label

    structures = _collect_structures([*truths, *preds])
    wanted = (plan.structures or _collect_structures(preds).keys()) & structures.keys()
    unwanted = (
        _collect_structures(truths).keys() - plan.structures - _name_keys(plan.ignored_segments)
    )
    warnings = []
    for key, other_key in itertools.product(sorted(wanted), sorted(unwanted)):
        name, numberings = structures[key]
        other_name, other_numberings = structures[other_key]
        ever_together = not files_with[key].isdisjoint(files_with[other_key])
        both_have_values = () not in numberings | other_numberings
        values_differ = both_have_values and numberings.isdisjoint(other_numberings)
        if ever_together or values_differ or _COLOUR.fullmatch(name):
            continue
        count = sum(index < len(truths) for index in files_with[other_key])
        example = truths[min(files_with[other_key])].file
        union = shlex.quote(f"{file_safe(name)}={name}+{other_name}")
        text = (
            f"{pluralize(count, 'truth')} with {other_name} and without {name}, such as "
            f"{example}, would not count for {name}. If those are one "
            f"structure, calibrate with --labels {union}"
        )
        left_unnamed = _DEFAULT_NAME.fullmatch(other_key) and not _DEFAULT_NAME.fullmatch(key)
        if left_unnamed and () in other_numberings:
            raise SettingsError(f"{text}. If not, pass --ignore {shlex.quote(other_name)}")
        warnings.append(text)
    warn_briefly(warnings)


def _name_keys(names: Iterable[str]) -> set[str]:
    return {name_key(name) for name in names}


def _collect_structures(masks: Sequence[FileStructures]) -> _Structures:
    """Return the structures that these files name. A colour's value does not count as one."""
    structures: _Structures = {}
    for mask in masks:
        for name, values in (mask.names or {}).items():
            structure = structures.setdefault(name_key(name), _Structure(name, set()))
            structure.numberings.add(() if _COLOUR.fullmatch(name) else values)
    return structures


def _are_plain_colours(masks: Sequence[FileStructures]) -> bool:
    """Return whether the files' only names, if any, are colours that need no matching.

    One colour makes a binary mask, and greys such as #010101 and #020202 make a label map.
    """
    names = {name for mask in masks for name in mask.names or ()}
    if not all(_COLOUR.fullmatch(name) for name in names):
        return False
    return len(names) <= 1 or all(name[1:3] == name[3:5] == name[5:7] for name in names)


def _titles(in_preds: _Structures, in_truths: _Structures) -> Titles:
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
    label: Label, structures: _Structures, numbered: bool, unnamed_files: Sequence[str]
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
        for key in _name_keys(segments) & structures.keys():
            file_values.update(structures[key].values)
    # The user's values are still needed for any file that names nothing.
    if label.values and (unnamed_files or not file_values):
        return Label(label.name, label.values, segments)
    return Label(label.name, tuple(sorted(file_values)), segments)


def _with_segments(label: Label, structures: Sequence[_Structure], numbered: bool) -> Label:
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
        f"({abbreviate(names)}) have no values that hold in all of them. Give it by name, as in "
        f"--labels {shlex.quote(names[0])}"
    )


def names_of(image: RawImage) -> Names | None:
    """Return the structures that an image names. Those in parts of their own have no values."""
    return {name: () for part in image.parts for name in part.names} or image.names
