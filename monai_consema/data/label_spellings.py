"""Checks that a structure is not lost to a second spelling of its name."""

from __future__ import annotations

import itertools
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from monai_consema.data.file_structures import (
    BY_VALUE,
    COLOUR,
    DEFAULT_NAME,
    FileStructures,
    NamedStructures,
    collect_structures,
    name_keys,
)
from monai_consema.data.labels import Label, file_safe, name_key, union_text
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import SettingsError, warn, warn_briefly
from monai_consema.text import abbreviate, pluralize


def warn_of_names_read_as_unions(plan: ReadPlan, structures: NamedStructures) -> None:
    """Warn if a label is read as a union, though the files have a structure of that very name.

    Planning systems have names such as Cord+5, which ``--labels`` reads as Cord and the value 5.
    """
    names = [structure.name for structure in structures.values()]
    for label, name in itertools.product([*(plan.labels or ()), *plan.truth_labels], names):
        label_terms = name_keys(label.segments) | {str(value) for value in label.values}
        name_terms = name_keys(name.split("+"))
        if "+" in name and name_key(name) not in label_terms and name_terms <= label_terms:
            escaped = shlex.quote(union_text([name]))
            warn(
                f"the files name a structure {name}, but the label {label.name} is read as a union "
                f"of its words. For that structure, write {escaped}"
            )


def check_spellings(
    plan: ReadPlan, preds: Sequence[FileStructures], truths: Sequence[FileStructures]
) -> None:
    """Refuse two names for one value that no file holds together.

    They may be one structure, spelled twice: say, the value 1 is "liver" in some ground truths and
    "Leber" in the others. Matching by name would drop the cases of one spelling without a word.
    """
    truth_plan = plan.for_truth()
    labels, requested = truth_plan.labels or (), truth_plan.structures
    predicted = collect_structures(preds).keys()
    keys_by_file = [name_keys(mask.names or ()) for mask in (*preds, *truths)]

    names_by_values: dict[tuple[int, ...], dict[str, str]] = defaultdict(dict)
    if plan.calibrated:
        for label in labels:
            names_by_values[label.values].update({name_key(name): name for name in label.segments})
    for key, structure in collect_structures(truths).items():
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
    truth_plan = plan.for_truth()
    for label in truth_plan.labels or ():
        keys = name_keys(label.segments)
        files_with_label: set[int] = set()
        for key in keys:
            files_with_label |= files_with[key]
        for key in keys:
            files_with[key] = files_with_label

    structures = collect_structures([*truths, *preds])
    requested: set[str] = set()
    for label in truth_plan.labels or ():
        requested |= name_keys(label.structure_names)
    wanted = (requested or collect_structures(preds).keys()) & structures.keys()
    unwanted = collect_structures(truths).keys() - requested - name_keys(plan.ignored_segments)
    warnings = []
    for key, other_key in itertools.product(sorted(wanted), sorted(unwanted)):
        name, numberings = structures[key]
        other_name, other_numberings = structures[other_key]
        ever_together = not files_with[key].isdisjoint(files_with[other_key])
        both_have_values = () not in numberings | other_numberings
        values_differ = both_have_values and numberings.isdisjoint(other_numberings)
        if ever_together or values_differ or COLOUR.fullmatch(name):
            continue
        count = sum(index < len(truths) for index in files_with[other_key])
        example = truths[min(files_with[other_key])].file

        text = (
            f"{pluralize(count, 'truth')} with {other_name} and without {name}, such as "
            f"{example}, would not count for {name}. If those are one "
            f"structure, calibrate with {_flag_that_joins(plan, name, other_name)}"
        )
        left_unnamed = DEFAULT_NAME.fullmatch(other_key) and not DEFAULT_NAME.fullmatch(key)
        if left_unnamed and () in other_numberings:
            raise SettingsError(f"{text}. If not, pass --ignore {shlex.quote(other_name)}")
        warnings.append(text)
    warn_briefly(warnings)


def _flag_that_joins(plan: ReadPlan, name: str, other_name: str) -> str:
    """Return the flag under which a structure's labels take its other spelling too.

    It repeats the user's other labels, which would be lost otherwise.
    """
    key = name_key(name)
    is_truths_own = any(key in name_keys(label.segments) for label in plan.truth_labels)
    flag = "--truth-labels" if is_truths_own else "--labels"
    labels = plan.truth_labels if is_truths_own else plan.labels
    words = []
    for label in labels or [Label(file_safe(name), (), (name,))]:
        if key in name_keys(label.structure_names):
            label = replace(label, segments=(*(label.segments or [name]), other_name))
        if is_truths_own:
            words.append(f"{label.name}={union_text(label.segments or label.values)}")
        else:
            words.append(label.as_flag)
    return shlex.join([flag, *words])
