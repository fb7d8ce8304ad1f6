"""Which labels there are, where files name their structures.

Names come before numbers. A label keeps its number as its name only where every file gives each
name the same value.
"""

from __future__ import annotations

import itertools
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from monai_consema.data.labels import SYNTAX, Label, file_safe, name_key, parse_labels
from monai_consema.data.raw_image import Names, RawImage
from monai_consema.data.read_options import ReadPlan
from monai_consema.errors import SettingsError, warn, warn_briefly
from monai_consema.text import abbreviate, pluralize

#: What editors call a structure that nobody has named.
_DEFAULT_NAME = re.compile(r"(segment|label|class|roi|structure)? ?\d*")
_COLOUR = re.compile(r"#[0-9a-f]{6}")
BY_VALUE = "pass --by-value (by_value=True)"

#: What the files call each value. None stands for the value of a binary mask.
Titles = dict[int | None, tuple[str, ...]]


@dataclass(frozen=True)
class NamedSide:
    """The structures that one side of one case names, with their values if it has a label map."""

    file: str
    names: Names | None


def stated_names(names: Names | None) -> Names | None:
    """None where no name is more than an editor's default."""
    if names and all(_DEFAULT_NAME.fullmatch(name_key(name)) for name in names):
        return None
    return names


def match_labels(
    plan: ReadPlan, preds: Sequence[NamedSide], truths: Sequence[NamedSide]
) -> tuple[ReadPlan, Titles]:
    """The reading, with labels that mean the same structure in every file."""
    if _are_plain_colours(preds) and _are_plain_colours(truths):
        preds = truths = ()
    if plan.options.by_value:
        preds, truths = ([_without_numbered(naming) for naming in side] for side in (preds, truths))
    plan, preds, truths = _without_ignored(plan, preds, truths)
    check_spellings(plan, preds, truths)
    sides = [_values_by_name(side) for side in (preds, truths)]
    both = _values_by_name([*preds, *truths])
    _warn_of_names_read_as_unions(plan, [name for name, _ in both.values()])
    for segment in (name for label in plan.labels or () for name in label.segments):
        if name_key(segment) not in both and not all(label.values for label in plan.labels or ()):
            known = f" They name {abbreviate(name for name, _ in both.values())}." * bool(both)
            raise SettingsError(f"no file names a structure {segment!r}: {SYNTAX}.{known}")
    if not both or plan.options.channels == "per_label":
        return plan, {}
    numbered = all(len(values) == 1 and () not in values for _, values in both.values()) and all(
        len({min(values) for _, values in side.values()}) == len(side) for side in sides
    )
    unnamed = [naming.file for naming in (*preds, *truths) if naming.names is None]
    if plan.labels:
        labels = [_completed(label, both, numbered, unnamed) for label in plan.labels]
    elif numbered and all(len(min(values)) == 1 for _, values in both.values()):
        return plan, _titles(*sides)
    else:
        found = sides[1] or sides[0]
        labels = [
            Label(file_safe(name), min(both[key][1]) if numbered else (), (name,))
            for key, (name, _) in found.items()
        ]
        if unnamed and not numbered and len(labels) == 1:
            labels = [replace(labels[0], values=(1,))]
        if sides[0] and (
            missing := [name for key, (name, _) in sides[0].items() if key not in found]
        ):
            warn(f"these structures are in predictions but in no truth: {abbreviate(missing)}")
    if unnamed and (lacking := [label.name for label in labels if not label.values]):
        example = shlex.join(f"{name}={value}" for value, name in enumerate(lacking[:2], start=1))
        raise SettingsError(
            f"{unnamed[0]} does not name its structures, so it is not known which of its values "
            f"are {abbreviate(lacking)}. Give each name its value in that file, as in --labels "
            f"{example}"
        )
    return plan.with_findings(labels=parse_labels(labels)), {}


def _warn_of_names_read_as_unions(plan: ReadPlan, names: Sequence[str]) -> None:
    """Planning systems have names such as Cord+5."""
    for label, name in itertools.product(plan.labels or (), names):
        asked = {*map(name_key, label.segments), *map(str, label.values)}
        if (
            "+" in name
            and name_key(name) not in asked
            and {*map(name_key, name.split("+"))} <= asked
        ):
            escaped = shlex.quote(name.replace("+", "\\+"))
            warn(
                f"the files name a structure {name}, but the label {label.name} is read as a union "
                f"of its words. For that structure, write {escaped}"
            )


def _without_numbered(naming: NamedSide) -> NamedSide:
    numbered = (
        naming.names and all(naming.names.values()) and not _COLOUR.fullmatch(min(naming.names))
    )
    return replace(naming, names=None) if numbered else naming


def _without_ignored(
    plan: ReadPlan, preds: Sequence[NamedSide], truths: Sequence[NamedSide]
) -> tuple[ReadPlan, Sequence[NamedSide], Sequence[NamedSide]]:
    """An ignored structure is no label. Where it has one value everywhere, that is ignored too."""
    seen, ignored = _values_by_name(truths), set(map(name_key, plan.ignored_segments))
    if unknown := ignored - seen.keys():
        raise SettingsError(f"no truth names a structure {min(unknown)!r}, so it cannot be ignored")
    if plan.ignore and any(() in values for _, values in seen.values()):
        warn(
            "--ignore gives a value, but some truths only name their structures: give its name too"
        )
    values = [min(seen[key][1]) for key in ignored if len(seen[key][1]) == 1]
    others = {value for key in seen.keys() - ignored for own in seen[key][1] for value in own}
    safe = {value for own in values for value in own} - others

    def kept(naming: NamedSide) -> NamedSide:
        names = naming.names and {
            n: v for n, v in naming.names.items() if name_key(n) not in ignored
        }
        return replace(naming, names=names)

    return (
        plan.with_findings(ignore=tuple(sorted({*plan.ignore, *safe}))),
        [*map(kept, preds)],
        [*map(kept, truths)],
    )


def check_spellings(
    plan: ReadPlan, preds: Sequence[NamedSide], truths: Sequence[NamedSide]
) -> None:
    """Two names for one value that no file holds together may be one structure, spelled twice.

    Matching them by name would drop the cases of one spelling without a word.
    """
    labels, predicted = plan.labels or (), _values_by_name(preds)
    known = plan.structures
    files = [set(map(name_key, naming.names or ())) for naming in (*preds, *truths)]
    holders: dict[tuple[int, ...], dict[str, str]] = defaultdict(dict)
    for label in labels if plan.calibrated else ():
        holders[label.values].update({name_key(name): name for name in label.segments})
    for key, (name, seen) in _values_by_name(truths).items():
        for values in seen - {()}:
            holders[values][key] = name
    for values, names in holders.items():
        for first, second in itertools.combinations(names, 2):
            apart = not any(first in file and second in file for file in files)
            told = {first, second} <= known or {first, second} <= predicted.keys()
            matters = (
                not labels
                or {first, second} & known
                or any(label.values == values for label in labels)
            )
            if apart and matters and not told:
                raise SettingsError(
                    f"the value {abbreviate(values)} is called {names[first]} in some files and "
                    f"{names[second]} in others. If they are one structure, {BY_VALUE}. "
                    "If they are two, calibrate with both names in --labels"
                )
    _report_stand_ins(plan, preds, truths)


def _report_stand_ins(
    plan: ReadPlan, preds: Sequence[NamedSide], truths: Sequence[NamedSide]
) -> None:
    """A name that is only ever where a wanted one is not may be that one, spelled another way."""
    holders: dict[str, set[int]] = defaultdict(set)
    for place, side in enumerate((*truths, *preds)):
        for name in side.names or ():
            holders[name_key(name)].add(place)
    # A file that has any of a label's spellings does not lack that label.
    for label in plan.labels or ():
        keys = [*map(name_key, label.segments)]
        holders |= dict.fromkeys(keys, set().union(*(holders[key] for key in keys)))
    seen = _values_by_name([*truths, *preds])
    wanted = plan.structures or _values_by_name(preds).keys()
    unwanted = _values_by_name(truths).keys() - plan.structures
    unwanted -= set(map(name_key, plan.ignored_segments))
    found = []
    for key, other in itertools.product(sorted(wanted & seen.keys()), sorted(unwanted)):
        (name, values), (spelling, others) = seen[key], seen[other]
        valued = () not in values | others and values.isdisjoint(others)
        if holders[key].isdisjoint(holders[other]) and not (valued or _COLOUR.fullmatch(name)):
            count = sum(place < len(truths) for place in holders[other])
            union = shlex.quote(f"{file_safe(name)}={name}+{spelling}")
            text = (
                f"{pluralize(count, 'truth')} with {spelling} and without {name}, such as "
                f"{truths[min(holders[other])].file}, would not count for {name}. If those are one "
                f"structure, calibrate with --labels {union}"
            )
            if _DEFAULT_NAME.fullmatch(other) and not _DEFAULT_NAME.fullmatch(key) and () in others:
                raise SettingsError(f"{text}. If not, pass --ignore {shlex.quote(spelling)}")
            found.append(text)
    warn_briefly(found)


#: By ``name_key``: the first spelling, and the values that the name has in any file.
_Seen = dict[str, tuple[str, set[tuple[int, ...]]]]


def _values_by_name(side: Sequence[NamedSide]) -> _Seen:
    seen: _Seen = {}
    for naming in side:
        for name, values in (naming.names or {}).items():
            own = () if _COLOUR.fullmatch(name) else values
            seen.setdefault(name_key(name), (name, set()))[1].add(own)
    return seen


def _are_plain_colours(side: Sequence[NamedSide]) -> bool:
    """One colour makes a binary mask, and greys make a label map."""
    names = {name for naming in side for name in naming.names or ()}
    if not all(map(_COLOUR.fullmatch, names)):
        return False
    return len(names) <= 1 or all(name[1:3] * 3 == name[1:] for name in names)


def _titles(preds: _Seen, truths: _Seen) -> Titles:
    titles: Titles = {}
    for name, values in (truths | {k: v for k, v in preds.items() if k not in truths}).values():
        titles[min(values)[0]] = (*titles.get(min(values)[0], ()), name)
    if differing := [
        f"{v} is {' and '.join(names)}" for v, names in titles.items() if len(names) > 1
    ]:
        warn(
            "truths and predictions give one value different names, and are matched by that "
            f"value: {abbreviate(differing)}"
        )
    return titles


def _completed(label: Label, seen: _Seen, numbered: bool, unnamed: Sequence[str]) -> Label:
    """A label that the user gave by name or by value, with both."""
    segments = label.segments
    if not segments and name_key(label.name) in seen:
        name, values = seen[name_key(label.name)]
        # "liver=1+2" may widen the files' liver, where 1 and 2 mean the same everywhere.
        if len(label.values) == 1 or not numbered:
            if numbered and min(values) != label.values and not unnamed:
                warn(
                    f"the files give {name} the value {abbreviate(min(values))}; using that, by "
                    "its name"
                )
            segments = (name,)
    if segments:
        keys = [key for key in map(name_key, segments) if key in seen]
        implied = sorted({v for key in keys for v in min(seen[key][1])}) if numbered else ()
        by_name = numbered and not unnamed and keys
        return Label(label.name, tuple(implied if by_name else label.values or implied), segments)
    if numbered:
        inside = [(name, min(v)) for name, v in seen.values() if set(min(v)) <= set(label.values)]
        whole = {value for _, values in inside for value in values} == set(label.values)
        return replace(label, segments=tuple(name for name, _ in inside) if whole else ())
    if len(seen) == 1:
        return (
            replace(label, segments=(next(iter(seen.values()))[0],)) if 1 in label.values else label
        )
    names = [name for name, _ in seen.values()]
    raise SettingsError(
        f"the label {label.name} is given by value, but the files' structures "
        f"({abbreviate(names)}) have no values that hold in all of them. Give it by name, as in "
        f"--labels {shlex.quote(names[0])}"
    )


def names_of(stored: RawImage) -> Names | None:
    """Structures in parts of their own have no values."""
    return {name: () for part in stored.parts for name in part.names} or stored.names
